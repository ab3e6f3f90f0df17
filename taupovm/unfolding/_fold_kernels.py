"""Compiled sums over any number of folds. `equations.py` states what they compute.

Spin 1/2 has branches of its own, since a size that the compiler knows lets it unroll the loops.
"""

import numpy as np

from taupovm._arrays import FloatArray, IntArray, inlined, kernel


@kernel
def products(analysers: FloatArray, count: int) -> FloatArray:
    """`h` (components, folds, events), from the `analysers` (events x folds, 2, functions) of `count` folds each."""
    size, events = analysers.shape[2] + 1, len(analysers) // count
    h = np.empty((size * size, count, events), np.float32)
    sides = np.ones((2, size, events), np.float32)
    for own in range(count):
        for side, i in np.ndindex(2, size - 1):
            for event in range(events):
                sides[side, i + 1, event] = analysers[np.uint64(event * count + own), side, i]
        for i, j in np.ndindex(size, size):
            for event in range(events):
                h[np.uint64(i * size + j), own, event] = sides[0, i, event] * sides[1, j, event]
    return h


@kernel
def smooth_sums(place: FloatArray, h: FloatArray) -> FloatArray:
    """Eq. 8 as (functions x components, events), for a weighted `place` and an `h` that are each (rows, folds, events).

    With the events last, the inner loops fill whole vector registers.
    """
    count, events = h.shape[1:]
    sums = np.empty((len(place) * len(h), events), np.float32)
    for function, component in np.ndindex(len(place), len(h)):
        row = np.uint64(function * len(h) + component)
        for event in range(events):
            sums[row, event] = place[function, 0, event] * h[component, 0, event]
        for own in range(1, count):
            for event in range(events):
                sums[row, event] += place[function, own, event] * h[component, own, event]
    return sums


@inlined
def _fill_rows(
    rows: FloatArray, slots: IntArray, analysers: FloatArray, factor: FloatArray, size: int
) -> None:
    for fold in range(len(slots)):
        slot = np.uint64(slots[fold])
        for i in range(size):
            first = factor[fold] * (analysers[fold, 0, i - 1] if i else np.float32(1))
            rows[slot, i * size] = first
            for j in range(1, size):
                rows[slot, np.uint64(i * size + j)] = first * analysers[fold, 1, j - 1]


@kernel
def fold_rows(slots: IntArray, analysers: FloatArray, factor: FloatArray, terms: FloatArray) -> FloatArray:
    """A row for each fold, in its slot: `factor h`, and then its `terms`, which are (terms, folds, events)."""
    size, (_, count, events) = analysers.shape[2] + 1, terms.shape
    rows = np.empty((len(slots), size * size + len(terms)), np.float32)
    if size == 4:
        _fill_rows(rows, slots, analysers, factor, 4)
    else:
        _fill_rows(rows, slots, analysers, factor, size)
    for own, event in np.ndindex(count, events):
        slot = np.uint64(slots[event * count + own])
        for term in range(len(terms)):
            rows[slot, np.uint64(size * size + term)] = terms[term, own, event]
    return rows


@kernel
def add_at(total: FloatArray, rows: IntArray, columns: IntArray, part: FloatArray) -> None:
    """`total[np.ix_(rows, columns)] += part`, many times faster where the columns come in runs."""
    start = 0
    for stop in range(1, len(columns) + 1):
        if stop == len(columns) or columns[stop] != columns[stop - 1] + 1:
            for row in range(len(rows)):
                target, source = total[rows[row], columns[start] :], part[row, start:stop]
                for column in range(len(source)):
                    target[column] += source[column]
            start = stop


@kernel
def touched(bins: IntArray) -> tuple[IntArray, IntArray]:
    """The bins that occur, in order, and the place of any bin among those."""
    is_touched = np.zeros(bins.max() + 1, np.int64)
    for own in bins:
        is_touched[np.uint64(own)] = 1
    return np.flatnonzero(is_touched), np.cumsum(is_touched) - 1


@inlined
def _add_fold(
    sums: FloatArray, row: int, analysers: FloatArray, fold: int, weight: np.float32, size: int
) -> None:
    at, own = np.uint64(row), np.uint64(fold)
    for i in range(size):
        first = weight * (analysers[own, 0, i - 1] if i else np.float32(1))
        sums[at, np.uint64(i * size)] += first
        for j in range(1, size):
            sums[at, np.uint64(i * size + j)] += first * analysers[own, 1, j - 1]


@kernel
def fold_sums(analysers: FloatArray, bins: IntArray, places: IntArray, weights: FloatArray) -> FloatArray:
    """Eq. 8 as (events, places x components), given the `places` of the bins and the `weights` (events, folds)."""
    size, (events, count), width = analysers.shape[2] + 1, weights.shape, places[-1] + 1
    sums = np.zeros((events * width, size * size), np.float32)
    for event in range(events):
        for own in range(count):
            fold = event * count + own
            row = event * width + places[np.uint64(bins[np.uint64(fold)])]
            if size == 4:
                _add_fold(sums, row, analysers, fold, weights[event, own], 4)
            else:
                _add_fold(sums, row, analysers, fold, weights[event, own], size)
    return sums.reshape(events, -1)


@kernel
def add_folds(total: FloatArray, analysers: FloatArray, bins: IntArray, weights: FloatArray) -> None:
    """Add Eq. 8 of all events to a `total` (bins, components), given each fold's weight."""
    size = analysers.shape[2] + 1
    for fold in range(len(bins)):
        if size == 4:
            _add_fold(total, bins[fold], analysers, fold, weights[fold], 4)
        else:
            _add_fold(total, bins[fold], analysers, fold, weights[fold], size)


@inlined
def _density(state: FloatArray, row: int, analysers: FloatArray, fold: int, size: int) -> np.float32:
    at, total = np.uint64(row), np.float32(0)
    for i in range(size):
        second = state[at, np.uint64(i * size)]
        for j in range(1, size):
            second += state[at, np.uint64(i * size + j)] * analysers[fold, 1, j - 1]
        total += second * (analysers[fold, 0, i - 1] if i else np.float32(1))
    return total


@kernel
def densities(analysers: FloatArray, bins: IntArray, state: FloatArray) -> FloatArray:
    """Eq. 2 for each fold, with a `state` (bins, components)."""
    size = analysers.shape[2] + 1
    f = np.empty(len(analysers), np.float32)
    for fold in range(len(analysers)):
        if size == 4:
            f[fold] = _density(state, bins[fold], analysers, fold, 4)
        else:
            f[fold] = _density(state, bins[fold], analysers, fold, size)
    return f
