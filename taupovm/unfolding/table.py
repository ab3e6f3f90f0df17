"""Solved folds in the compact, sorted form that passes run over and that the cache keeps."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.physics.folds import Folds
from taupovm.unfolding import _kernels
from taupovm.unfolding._outer import add_outer

# Analysers are unit vectors kept as int16. The rounding, 1e-5 and unbiased, is far below any statistical
# error, and it halves the memory that a pass reads.
_SCALE = 32767.0
_H_SCALE = np.outer([1, *[_SCALE] * 3], [1, *[_SCALE] * 3]).ravel()
_NONE: FloatArray = np.empty(0, np.float32)


@dataclass(frozen=True)
class FoldTable:
    """Events in segments that share the bins of all their folds.

    With `h = (1, a) x (1, b)` placed in its fold's bin, every sum that the unfolding needs is
    `moments` or `outer_moments` of some factors (folds, events).
    """

    analysers: IntArray
    """(folds, 6, events)."""
    bins: IntArray
    """(segments, folds)."""
    starts: IntArray
    """The first event of each segment, and the end of the last."""
    prior: FloatArray
    """(folds, events); without events where all priors are equal."""
    weight: FloatArray
    """Empty where all weights are 1."""
    sizes: IntArray
    """The number of bins, and of the leading segments that hold the subsample."""

    @classmethod
    def build(
        cls,
        blocks: Iterable[Folds],
        events: int,
        bins: int,
        weight: FloatArray | None = None,
        sampled: BoolArray | None = None,
    ) -> tuple["FoldTable", IntArray]:
        """The table of the solved ones among `events` events, and the event that each of its places holds."""
        keys, unsolved = np.empty(events, np.int32), np.empty(events, bool)
        packed, priors, start = None, [], 0
        for block in blocks:
            folds, size = len(block.analysers), len(block.status)
            if packed is None:
                # The sort then moves a quarter as many numbers.
                packed = np.empty((math.ceil(6 * folds / 4), events), np.int64)
            analysers, cos_theta = (
                block.analysers.reshape(6 * folds, size),
                np.ascontiguousarray(block.cos_theta),
            )
            _kernels.pack(analysers, cos_theta, bins, _SCALE, start, packed, keys)
            unsolved[start : start + size] = ~block.solved
            if block.prior is not None:
                priors.append(block.prior.astype(np.float32))
            start += size
        assert packed is not None, "even a chunk without events gives one block"
        # The subsample comes first, and the events without a solution last, where they are cut off.
        cells = bins**folds
        if sampled is not None:
            keys += np.int32(cells) * ~sampled
        keys[unsolved] = 2 * cells
        places, counts = _kernels.counting_sort(keys, 2 * cells + 1)
        occupied, kept = np.flatnonzero(counts[:-1]), events - counts[-1]
        # Allocated here, because numpy asks for huge pages and numba does not.
        order, ordered = np.empty(kept, np.int32), np.empty((6 * folds, kept), np.int16)
        _kernels.scatter(np.arange(events, dtype=np.int32), places, order)
        word = np.empty(kept, np.int64)
        for index in range(len(packed)):
            _kernels.scatter(packed[index], places, word)
            _kernels.unpack(word, ordered[4 * index : 4 * index + 4])
        table = cls(
            analysers=ordered.reshape(folds, 6, kept),
            bins=np.stack(np.unravel_index(occupied % cells, (bins,) * folds), axis=1),
            starts=np.concatenate([[0], np.cumsum(counts[occupied])]),
            prior=np.concatenate(priors, axis=1).take(order, axis=1) if priors else _NONE.reshape(folds, 0),
            weight=_NONE if weight is None else weight.take(order).astype(np.float32),
            sizes=np.array([bins, np.searchsorted(occupied, cells)]),
        )
        return table, order

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]], prefix: str = "") -> "FoldTable":
        return cls(**{field.name: arrays[prefix + field.name] for field in fields(cls)})

    def to_arrays(self, prefix: str = "") -> dict[str, NDArray[Any]]:
        return {prefix + field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return int(self.starts[-1])

    @property
    def subsample(self) -> "FoldTable":
        segments = self.sizes[1]
        return replace(self, bins=self.bins[:segments], starts=self.starts[: segments + 1])

    def priors(self, folds: int | None = None) -> FloatArray:
        """Of the first `folds` folds, which are all that compete."""
        folds = folds or len(self.analysers)
        if self.prior.size:
            return np.ascontiguousarray(self.prior[:folds, : len(self)])
        return np.full((folds, len(self)), 1 / folds, np.float32)

    def weights(self) -> FloatArray:
        return self.weight[: len(self)] if self.weight.size else np.ones(len(self), np.float32)

    def densities(self, y: FloatArray) -> FloatArray:
        """`h . y` of each fold, in the precision of `y`."""
        return _kernels.densities(self.analysers, self.bins, self.starts, (y / _H_SCALE).astype(y.dtype))

    def moments(self, factors: FloatArray, first: int = 0) -> FloatArray:
        """The sum of `factor h` over events and over the folds from `first` on: (bins, 16)."""
        bins = np.ascontiguousarray(self.bins[:, first:])
        factors = np.ascontiguousarray(factors, np.float32)
        total = _kernels.moments(self.analysers[first:], bins, self.starts, factors, self.sizes[0])
        return np.asarray(total / _H_SCALE)

    def outer_moments(
        self, left: FloatArray, right: FloatArray, first: tuple[int, int] = (0, 0)
    ) -> FloatArray:
        """The sum over events of the outer product of two such sums over folds: (bins, 16, bins, 16)."""
        # Keeps the float32 products in range whatever the scale of the users' weights.
        scales = [float(max(side.max(initial=0), -side.min(initial=0))) or 1.0 for side in (left, right)]
        symmetric = left is right and first[0] == first[1]
        left, right = (
            (side / scale).astype(np.float32, copy=False)
            for side, scale in zip((left, right), scales, strict=True)
        )
        total: FloatArray = np.zeros((self.sizes[0], len(_H_SCALE)) * 2)
        for (s, one), (t, other) in product(enumerate(left, first[0]), enumerate(right, first[1])):
            if not (symmetric and s > t):
                factor = one * other
                if symmetric and s == t:
                    factor /= 2
                bins = np.ascontiguousarray(self.bins[:, [s, t]])
                add_outer(self.analysers[s], self.analysers[t], s == t, bins, self.starts, factor, total)
        total *= scales[0] * scales[1] / (_H_SCALE[:, None, None] * _H_SCALE)
        return np.asarray(total + total.transpose(2, 3, 0, 1)) if symmetric else total

    def weighted_moments(self, y: FloatArray, rule: FloatArray) -> tuple[FloatArray, int]:
        """`moments` with the fold weights of the state `y`, and the number of negative densities."""
        scaled = (y / _H_SCALE).astype(y.dtype)
        total, negative = _kernels.weighted_moments(
            self.analysers, self.bins, self.starts, self.prior, self.weight, scaled, rule.astype(y.dtype)
        )
        return total / _H_SCALE, negative
