"""The compiled sum of outer products `h h`, from which `dT/dy`, the spread and the response are made.

For two folds, `(a x b)(a' x b')` is the product of the 16 numbers `a a'` and the 16 numbers `b b'`. For a fold
with itself only ten of each differ. That makes this several times faster than BLAS on the 32 x 32 product.
"""

import numpy as np

from taupovm._arrays import FloatArray, IntArray, kernel

_BLOCK = 256
# Blocks are padded with zeros to whole vectors, and rows are spaced so that they share no cache set.
_VECTOR, _ROW = 16, _BLOCK + 16

# The row of the product of components (i, k): for different folds, and for a fold with itself.
_ROWS = np.array([np.arange(16).reshape(4, 4), [[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]]])


@kernel
def _products(
    first: IntArray, second: IntArray, start: int, factor: FloatArray, same: bool, out: FloatArray
) -> None:
    """Rows of `factor (1, first)_i (1, second)_k`, with k >= i alone for the same fold."""
    events, row = len(factor), 0
    for i in range(4):
        head = out[row]
        for n in range(events):
            head[n] = factor[n] * np.float32(first[i - 1, np.uint64(start + n)]) if i else factor[n]
        # The head goes last, since for the same fold it is multiplied in place.
        lowest = i if same else 0
        for k in range(3, max(lowest, 1) - 1, -1):
            column, target = second[k - 1, start : start + events], out[row + k - lowest]
            if k == lowest:
                for n in range(events):
                    head[n] *= np.float32(column[n])
            else:
                for n in range(events):
                    target[n] = head[n] * np.float32(column[n])
        row += 4 - lowest
    for r in range(row):
        out[r, events : events + _VECTOR] = 0


@kernel
def _add_dots(left: FloatArray, right: FloatArray, rows: int, events: int, total: FloatArray) -> None:
    """Add the dot products of the rows, eight at a time, which is what the vector registers hold."""
    for i in range(0, rows, 4):
        a0, a1, a2, a3 = left[i], left[i + 1], left[i + 2], left[i + 3]
        for j in range(0, rows, 2):
            b0, b1 = right[j], right[j + 1]
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = np.float32(0)
            for n in range(events):
                s0, s1, s2, s3 = (
                    s0 + a0[n] * b0[n],
                    s1 + a1[n] * b0[n],
                    s2 + a2[n] * b0[n],
                    s3 + a3[n] * b0[n],
                )
                s4, s5, s6, s7 = (
                    s4 + a0[n] * b1[n],
                    s5 + a1[n] * b1[n],
                    s6 + a2[n] * b1[n],
                    s7 + a3[n] * b1[n],
                )
            for c, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                total[i + c % 4, j + c // 4] += value


@kernel
def add_outer(
    first: IntArray,
    second: IntArray,
    same: bool,
    bins: IntArray,
    starts: IntArray,
    factor: FloatArray,
    total: FloatArray,
) -> None:
    """Add `factor h h'` of two folds, given their analysers (6, events) and their bins (segments, 2)."""
    left, right = np.zeros((16, _ROW), np.float32), np.zeros((16, _ROW), np.float32)
    ones, dots, rows = np.ones(_BLOCK, np.float32), np.empty((16, 16)), _ROWS[int(same)]
    for segment in range(len(bins)):
        dots[:] = 0
        for start in range(starts[segment], starts[segment + 1], _BLOCK):
            events = min(_BLOCK, starts[segment + 1] - start)
            _products(first[:3], second[:3], start, factor[start : start + events], same, left)
            _products(first[3:], second[3:], start, ones[:events], same, right)
            _add_dots(left, right, 10 if same else 16, -(-events // _VECTOR) * _VECTOR, dots)
        for m in range(16):
            target = total[bins[segment, 0], m, bins[segment, 1]]
            for n in range(16):
                target[n] += dots[rows[m // 4, n // 4], rows[m % 4, n % 4]]
