"""Compiled sums over any number of folds. `equations.py` states what they compute."""

import numpy as np

from taupovm._arrays import FloatArray, IntArray, inlined, kernel


@inlined
def _fill_products(h: FloatArray, analysers: FloatArray, fold: int, size: int) -> None:
    for i in range(size):
        first = analysers[fold, 0, i - 1] if i else np.float32(1)
        h[i * size] = first
        for j in range(1, size):
            h[i * size + j] = first * analysers[fold, 1, j - 1]


@kernel
def products(analysers: FloatArray) -> FloatArray:
    """`h` (folds, components), from `analysers` (folds, 2, functions)."""
    size = analysers.shape[2] + 1
    h = np.empty((len(analysers), size * size), np.float32)
    for fold in range(len(analysers)):
        _fill_products(h[fold], analysers, fold, size)
    return h


@inlined
def _add_folds(
    sums: FloatArray, analysers: FloatArray, place: IntArray, weights: FloatArray, size: int
) -> None:
    count = weights.shape[1]
    for event in range(len(weights)):
        for own in range(count):
            fold = np.uint64(event * count + own)
            at = np.uint64(place[fold])
            for i in range(size):
                first = weights[event, own] * (analysers[fold, 0, i - 1] if i else np.float32(1))
                sums[event, at, i, 0] += first
                for j in range(1, size):
                    sums[event, at, i, j] += first * analysers[fold, 1, j - 1]


@kernel
def fold_sums(analysers: FloatArray, place: IntArray, places: int, weights: FloatArray) -> FloatArray:
    """Eq. 8 as (events, places x components), given each fold's `place` and the `weights` (events, folds)."""
    size = analysers.shape[2] + 1
    sums = np.zeros((len(weights), places, size, size), np.float32)
    if size == 4:  # A size that the compiler knows lets it unroll the loops.
        _add_folds(sums, analysers, place, weights, 4)
    else:
        _add_folds(sums, analysers, place, weights, size)
    return sums.reshape(len(weights), -1)


@kernel
def densities(analysers: FloatArray, bins: IntArray, state: FloatArray) -> FloatArray:
    """Eq. 2 for each fold, with a `state` (bins, components)."""
    size = analysers.shape[2] + 1
    f = np.empty(len(analysers), np.float32)
    for fold in range(len(analysers)):
        at, total = np.uint64(bins[fold]), np.float32(0)
        for i in range(size):
            row = state[at, i * size]
            for j in range(1, size):
                row += state[at, i * size + j] * analysers[fold, 1, j - 1]
            total += row * (analysers[fold, 0, i - 1] if i else np.float32(1))
        f[fold] = total
    return f
