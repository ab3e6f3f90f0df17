"""The compiled sum of outer products `h h`, from which `dT/dy`, the spread and the response are made.

For two folds, `(a x b)(a' x b')` is the product of the 16 numbers `a a'` and the 16 numbers `b b'`. For a fold
with itself only ten of each differ. That makes this several times faster than BLAS on the 32 x 32 product.
"""

from typing import Any

import numpy as np

from taupovm._arrays import FloatArray, IntArray, inlined, kernel

_BLOCK = 256
# Blocks are padded with zeros to whole vectors, and rows are spaced so that they share no cache set. They lie in
# flat arrays at fixed offsets: most segments are short, and views or checks for overlap would cost more than the sums.
_VECTOR, _ROW = 16, _BLOCK + 16

# The row of the product of components (i, k): for different folds, and for a fold with itself.
_ROWS = np.array([np.arange(16).reshape(4, 4), [[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]]])


@inlined
def _vector(analysers: IntArray, side: int, at: Any) -> tuple[Any, Any, Any]:
    row = 3 * side
    return (
        np.float32(analysers[row, at]),
        np.float32(analysers[row + 1, at]),
        np.float32(analysers[row + 2, at]),
    )


@kernel
def _products(
    first: IntArray, second: IntArray, side: int, start: int, events: int, factor: FloatArray, out: FloatArray
) -> None:
    """Rows of `factor (1, first)_i (1, second)_k`, for one particle's analysers."""
    for n in range(events):
        at, f = np.uint64(start + n), factor[n]
        (x, y, z), (u, v, w) = _vector(first, side, at), _vector(second, side, at)
        for row, head in ((0, f), (4, f * x), (8, f * y), (12, f * z)):
            out[row * _ROW + n], out[(row + 1) * _ROW + n] = head, head * u
            out[(row + 2) * _ROW + n], out[(row + 3) * _ROW + n] = head * v, head * w


@kernel
def _squares(
    analysers: IntArray, side: int, start: int, events: int, factor: FloatArray, out: FloatArray
) -> None:
    """The same for a fold with itself, with k >= i alone."""
    for n in range(events):
        f, (x, y, z) = factor[n], _vector(analysers, side, np.uint64(start + n))
        out[n], out[_ROW + n], out[2 * _ROW + n], out[3 * _ROW + n] = f, f * x, f * y, f * z
        out[4 * _ROW + n], out[5 * _ROW + n], out[6 * _ROW + n] = f * x * x, f * x * y, f * x * z
        out[7 * _ROW + n], out[8 * _ROW + n], out[9 * _ROW + n] = f * y * y, f * y * z, f * z * z


@kernel
def _add_dots(left: FloatArray, right: FloatArray, rows: int, events: int, total: FloatArray) -> None:
    """Add the dot products of the rows, eight at a time, which is what the vector registers hold."""
    for row in range(rows):
        for n in range(_VECTOR):
            left[np.uint64(row * _ROW + events + n)] = 0
    padded = -(-events // _VECTOR) * _VECTOR
    for i in range(0, rows, 4):
        for j in range(0, rows, 2):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = np.float32(0)
            for n in range(padded):
                a0, a1 = left[np.uint64(i * _ROW + n)], left[np.uint64((i + 1) * _ROW + n)]
                a2, a3 = left[np.uint64((i + 2) * _ROW + n)], left[np.uint64((i + 3) * _ROW + n)]
                b0, b1 = right[np.uint64(j * _ROW + n)], right[np.uint64((j + 1) * _ROW + n)]
                s0, s1, s2, s3 = s0 + a0 * b0, s1 + a1 * b0, s2 + a2 * b0, s3 + a3 * b0
                s4, s5, s6, s7 = s4 + a0 * b1, s5 + a1 * b1, s6 + a2 * b1, s7 + a3 * b1
            for c, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                total[np.uint64(16 * (i + c % 4) + j + c // 4)] += value


@kernel
def add_outer(
    first: IntArray,
    second: IntArray,
    same: bool,
    mirrored: bool,
    bins: IntArray,
    starts: IntArray,
    factor: FloatArray,
    units: FloatArray,
    total: FloatArray,
) -> None:
    """Add `factor h h'` of two folds, given their analysers (6, events) and their bins (segments, 2).

    `units` multiply the components of each `h`. If `mirrored`, the transpose is added as well.
    """
    left, right = np.zeros(16 * _ROW, np.float32), np.zeros(16 * _ROW, np.float32)
    ones, dots, rows = np.ones(_BLOCK, np.float32), np.zeros(256), _ROWS[int(same)]
    places = np.empty((16, 16), np.uint32)
    for m in range(16):
        for n in range(16):
            places[m, n] = 16 * rows[m // 4, n // 4] + rows[m % 4, n % 4]
    for segment in range(len(bins)):
        for start in range(starts[segment], starts[segment + 1], _BLOCK):
            events, own = min(_BLOCK, starts[segment + 1] - start), factor[start:]
            if same:
                _squares(first, 0, start, events, own, left)
                _squares(first, 1, start, events, ones, right)
            else:
                _products(first, second, 0, start, events, own, left)
                _products(first, second, 1, start, events, ones, right)
            _add_dots(left, right, 10 if same else 16, events, dots)
        one, other = np.uint64(bins[segment, 0]), np.uint64(bins[segment, 1])
        # Segments of one bin in a row are summed before they are spread over the matrix.
        if segment + 1 == len(bins) or bins[segment + 1, 0] != one or bins[segment + 1, 1] != other:
            for m in range(16):
                for n in range(16):
                    value = dots[places[m, n]] * (units[m] * units[n])
                    total[one, m, other, n] += value
                    if mirrored:
                        total[other, n, one, m] += value
            dots[:] = 0
