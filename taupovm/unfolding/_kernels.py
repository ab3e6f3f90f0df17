"""The compiled loops of a pass, over events sorted by the bins of their folds.

Within a segment every event has the same bins, so the state is constant and each loop vectorises. Arithmetic
runs in float32, block by block, and totals are float64. Analysers are whole
numbers here; `PackedTable` puts their scale into the state and takes it out of the sums.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import FloatArray, IntArray, inlined, kernel

_BLOCK = 1024
_VECTOR = 32  # The events that a vectorised loop takes at a time. It takes those left over one by one.
_OFFSET = 32768


@inlined
def _whole(value: float, scale: float) -> Any:
    # The offset makes truncation round to the nearest, which vectorises where `rint` does not.
    return np.int64(np.int32(value * scale + (_OFFSET + 0.5)))


@kernel
def pack(analysers: FloatArray, scale: float, start: int, words: IntArray) -> int:
    """From `start` on, write the analysers four to a 64-bit word. Returns zero if all components fit."""
    every_bit, last = 0, len(analysers) - 1
    for word in range(len(words)):
        target, row = words[word, start:], 4 * word
        rows = (
            analysers[row],
            analysers[row + 1],
            analysers[min(row + 2, last)],
            analysers[min(row + 3, last)],
        )
        for i in range(analysers.shape[1]):
            a, b = _whole(rows[0][i], scale), _whole(rows[1][i], scale)
            c, d = _whole(rows[2][i], scale), _whole(rows[3][i], scale)
            every_bit |= a | b | c | d
            target[i] = a | b << 16 | c << 32 | d << 48
    return every_bit >> 16


@kernel
def append_equal_bin(values: FloatArray, low: float, high: float, bins: int, keys: IntArray) -> None:
    """`Axis.index` for equal bins, as one more digit of the `keys`."""
    scale, last = bins / (high - low), bins - 1.0
    for i in range(len(keys)):
        place = (values[i] - low) * scale
        keys[i] = keys[i] * np.int32(bins) + np.int32(min(place, last) if place > 0 else 0.0)


@kernel
def counting_sort(keys: IntArray, size: int) -> tuple[IntArray, IntArray]:
    """The place of each event in the stable order of the keys, and the number of events with each key."""
    counts = np.zeros(size, np.int64)
    for key in keys:
        counts[np.uint64(key)] += 1
    free, places = np.cumsum(counts) - counts, np.empty(len(keys), np.uint32)
    for i, key in enumerate(keys):
        places[i] = free[np.uint64(key)]
        free[np.uint64(key)] += 1
    return places, counts


@kernel
def scatter(values: NDArray[Any], places: IntArray, ordered: NDArray[Any]) -> None:
    """The values in the new order, as far as `ordered` reaches."""
    for i in range(len(places)):
        if places[i] < len(ordered):
            ordered[places[i]] = values[i]


@kernel
def invert(places: IntArray, order: IntArray) -> None:
    """The event in each of the first places."""
    for i in range(len(places)):
        if places[i] < len(order):
            order[places[i]] = i


@kernel
def unpack(word: IntArray, analysers: IntArray) -> None:
    for c in range(len(analysers)):
        target, shift = analysers[c], 16 * c
        for i in range(len(target)):
            target[i] = ((word[i] >> shift) & 0xFFFF) - _OFFSET


@kernel
def _density(columns: IntArray, start: int, y: FloatArray, out: FloatArray) -> None:
    """f = (1, a) y (1, b) for one fold of a block."""
    real = y.dtype.type
    y0, y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15 = y
    for i in range(len(out)):
        at = np.uint64(start + i)  # Unsigned, so that no check for a negative index stops vectorisation.
        b1, b2, b3 = real(columns[3, at]), real(columns[4, at]), real(columns[5, at])
        out[i] = (
            (y0 + y1 * b1 + y2 * b2 + y3 * b3)
            + (y4 + y5 * b1 + y6 * b2 + y7 * b3) * real(columns[0, at])
            + (y8 + y9 * b1 + y10 * b2 + y11 * b3) * real(columns[1, at])
            + (y12 + y13 * b1 + y14 * b2 + y15 * b3) * real(columns[2, at])
        )


@kernel
def _add_moments(columns: IntArray, start: int, factor: FloatArray, total: FloatArray) -> None:
    """Add factor (1, a) x (1, b) for one fold of a block."""
    real = factor.dtype.type
    zero = real(0)
    # Two loops of eight sums each fit the vector registers; one of sixteen does not.
    for half in range(2):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
        for i in range(len(factor)):
            at = np.uint64(start + i)
            b1, b2, b3 = real(columns[3, at]), real(columns[4, at]), real(columns[5, at])
            u = factor[i] * real(columns[1, at]) if half else factor[i]
            v = factor[i] * real(columns[2 * half, at])
            s0, s1, s2, s3 = s0 + u, s1 + u * b1, s2 + u * b2, s3 + u * b3
            s4, s5, s6, s7 = s4 + v, s5 + v * b1, s6 + v * b2, s7 + v * b3
        for c, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            total[8 * half + c] += value


@kernel
def weigh(density: FloatArray, prior: FloatArray, events: int, rule: FloatArray, inverse: FloatArray) -> int:
    """`equations.fold_weights` (Eq. 7) in place of two folds' densities. Returns how many were negative.

    `rule` holds the fields of `Floors`. `inverse` receives one over the floored visible density.
    """
    real = density.dtype.type
    softness_squared, fold_floor = rule[0] * rule[0], rule[1]
    first, second, first_prior, second_prior = density[0], density[1], prior[0], prior[1]
    zero, negative = real(0), np.int32(0)
    for i in range(events):
        negative = np.int32(negative + np.int32(first[i] < zero) + np.int32(second[i] < zero))
        one, other = max(first[i], fold_floor), max(second[i], fold_floor)
        visible = first_prior[i] * one + second_prior[i] * other
        square = max(visible, zero) * visible
        floored = np.sqrt(np.sqrt(square * square + softness_squared * softness_squared))
        scale, added = real(1) / floored, floored - visible
        first[i], second[i] = (
            first_prior[i] * scale * (one + added),
            second_prior[i] * scale * (other + added),
        )
        inverse[i] = scale
    return int(negative)


@kernel
def weighted_moments(
    analysers: IntArray,
    bins: IntArray,
    starts: IntArray,
    prior: FloatArray,
    weight: FloatArray,
    y: FloatArray,
    rule: FloatArray,
) -> tuple[FloatArray, int]:
    """One pass, fused: `densities`, `weigh` and `moments` on each block while it is in the CPU's cache."""
    folds = analysers.shape[0]
    total = np.zeros(y.shape)
    factors, inverse = np.empty((folds, _BLOCK), y.dtype), np.empty(_BLOCK, y.dtype)
    block_prior = np.full((folds, _BLOCK), 1 / folds, y.dtype)
    negative = 0
    for segment in range(len(bins)):
        for start in range(starts[segment], starts[segment + 1], _BLOCK):
            events = min(_BLOCK, starts[segment + 1] - start)
            for fold in range(folds):
                _density(analysers[fold], start, y[bins[segment, fold]], factors[fold, :events])
                if prior.size:
                    for i in range(events):
                        block_prior[fold, i] = prior[fold, np.uint64(start + i)]
            padded = -(-events // _VECTOR) * _VECTOR
            factors[:, events:padded] = 1
            negative += weigh(factors, block_prior, padded, rule, inverse)
            for fold in range(folds):
                if weight.size:
                    for i in range(events):
                        factors[fold, i] *= weight[np.uint64(start + i)]
                _add_moments(analysers[fold], start, factors[fold, :events], total[bins[segment, fold]])
    return total, negative


@kernel
def densities(analysers: IntArray, bins: IntArray, starts: IntArray, y: FloatArray) -> FloatArray:
    out = np.empty((analysers.shape[0], starts[-1]), y.dtype)
    for segment in range(len(bins)):
        start, stop = starts[segment], starts[segment + 1]
        for fold in range(len(out)):
            _density(analysers[fold], start, y[bins[segment, fold]], out[fold, start:stop])
    return out


@kernel
def moments(
    analysers: IntArray, bins: IntArray, starts: IntArray, factors: FloatArray, size: int
) -> FloatArray:
    total = np.zeros((size, 16))
    for segment in range(len(bins)):
        for start in range(starts[segment], starts[segment + 1], _BLOCK):
            stop = min(start + _BLOCK, starts[segment + 1])
            for fold in range(len(factors)):
                _add_moments(analysers[fold], start, factors[fold, start:stop], total[bins[segment, fold]])
    return total
