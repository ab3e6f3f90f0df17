"""Compiled sums in which each event adds its vector to one row for each of its labels."""

import numpy as np

from taupovm._arrays import FloatArray, IntArray, kernel


@kernel
def add_vectors(vectors: FloatArray, labels: IntArray, total: FloatArray) -> None:
    """Add `vectors` (events, length) to a `total` (labellings, labels, length), by `labels` (labellings, events)."""
    for labelling in range(len(labels)):
        for event in range(len(vectors)):
            row, vector = total[labelling, np.uint64(labels[labelling, event])], vectors[event]
            for i in range(len(vector)):
                row[i] += vector[i]


@kernel
def add_packed(
    columns: IntArray,
    bins: IntArray,
    starts: IntArray,
    factor: FloatArray,
    labels: IntArray,
    total: FloatArray,
) -> None:
    """The same for `factor h` of one fold of a `PackedTable`, to a `total` (bins, labellings, labels, 16)."""
    h = np.empty(16)
    for segment in range(len(bins)):
        of_bin = total[bins[segment]]
        for event in range(starts[segment], starts[segment + 1]):
            at = np.uint64(event)
            for i in range(4):
                first = factor[at] * (np.float64(columns[i - 1, at]) if i else 1.0)
                h[4 * i] = first
                for j in range(1, 4):
                    h[4 * i + j] = first * columns[2 + j, at]
            for labelling in range(len(labels)):
                label = np.uint64(labels[labelling, at])
                for c in range(16):
                    of_bin[labelling, label, c] += h[c]
