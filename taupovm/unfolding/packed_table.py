"""The fast table, for two folds of two spins 1/2 whose analysers are no longer than 1."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.spin.binning import Binning
from taupovm.unfolding import _kernels
from taupovm.unfolding._labelled import add_packed
from taupovm.unfolding._outer import add_outer
from taupovm.unfolding.equations import Floors
from taupovm.unfolding.folds import Folds
from taupovm.unfolding.requests import Functions, Term, Trial

# Analysers are kept as int16. The rounding, 1e-5 and unbiased, is far below any statistical error, and it
# halves the memory that a pass reads.
_SCALE = 32767.0
_H_SCALE = np.outer([1, *[_SCALE] * 3], [1, *[_SCALE] * 3]).ravel()
_NONE: FloatArray = np.empty(0, np.float32)


@dataclass(frozen=True)
class PackedTable:
    """See `Table`. Events lie in segments that share the bins of all their folds."""

    analysers: IntArray
    """(folds, 6, events): the seen folds, then any true one."""
    bins: IntArray
    """(segments, folds)."""
    starts: IntArray
    """The first event of each segment, and the end of the last."""
    prior: FloatArray
    """(seen folds, events); without events where all priors are equal."""
    weight: FloatArray
    """Empty where all weights are 1."""
    sizes: IntArray
    """The number of bins, and of the leading segments that hold the subsample."""

    @classmethod
    def build(
        cls,
        blocks: Iterable[tuple[Folds | None, Folds | None, BoolArray]],
        events: int,
        binning: Binning,
        weight: FloatArray | None,
        sampled: BoolArray | None,
    ) -> tuple["PackedTable", IntArray]:
        """From blocks of seen folds, true folds and which events are used. Also the subsample's events."""
        words, keys, unused, prior, folds = _packed(blocks, events, binning)
        # The subsample comes first, and the unused events last, where they are cut off.
        cells = binning.bins**folds
        if sampled is not None:
            keys += np.int32(cells) * ~sampled
        keys[unused] = 2 * cells
        places, counts = _kernels.counting_sort(keys, 2 * cells + 1)
        occupied = np.flatnonzero(counts[:-1])
        kept, order = events - counts[-1], np.empty(counts[:cells].sum(), np.int32)
        _kernels.invert(places, order)
        table = cls(
            analysers=_sorted(words, places, kept, folds),
            bins=np.stack(np.unravel_index(occupied % cells, (binning.bins,) * folds), axis=1),
            starts=np.concatenate([[0], np.cumsum(counts[occupied])]),
            prior=_moved(prior, places, kept) if prior.size else prior,
            weight=_NONE if weight is None else _moved(weight[None], places, kept)[0],
            sizes=np.array([binning.bins, np.searchsorted(occupied, cells)]),
        )
        return table, order

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "PackedTable":
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return int(self.starts[-1])

    @property
    def sampled(self) -> int:
        return int(self.starts[self.sizes[1]])

    @property
    def subsample(self) -> "PackedTable":
        segments = self.sizes[1]
        return replace(self, bins=self.bins[:segments], starts=self.starts[: segments + 1])

    def weights(self) -> FloatArray:
        return self.weight[: len(self)] if self.weight.size else np.ones(len(self), np.float32)

    def true_bins(self) -> IntArray:
        return np.repeat(self.bins[:, -1], np.diff(self.starts))

    def true_densities(self, state: FloatArray, functions: Functions | None = None) -> FloatArray:
        return np.asarray(self._densities(state, slice(-1, None))[0])

    def visible_densities(self, state: FloatArray) -> FloatArray:
        return np.asarray(
            np.einsum("fn,fn->n", self._priors(), self._densities(state, slice(len(self.prior))))
        )

    def moments(self, term: Term) -> FloatArray:
        return self._moments(*self._factors(term))

    def labelled_moments(self, term: Term, labels: IntArray, size: int) -> FloatArray:
        total = np.zeros((self.sizes[0], len(labels), size, len(_H_SCALE)))
        for fold, factor in enumerate(*self._factors(term)):
            bins, own = np.ascontiguousarray(self.bins[:, fold]), np.ascontiguousarray(factor, np.float32)
            add_packed(self.analysers[fold], bins, self.starts, own, np.array(labels, order="C"), total)
        total /= _H_SCALE
        return np.moveaxis(total, 0, 2).reshape(len(labels), size, len(total) * len(_H_SCALE))

    def outer_moments(self, left: Term, right: Term) -> FloatArray:
        first = self._factors(left)
        return self._outer_moments(first, first if right is left else self._factors(right))

    def observables(self, trial: Trial, terms: Functions | None) -> tuple[FloatArray, int]:
        if trial.pilot is None:
            state, rule = (trial.density / _H_SCALE).astype(np.float32), _rule(trial.floors)
            arrays = self.analysers, self.bins, self.starts, self.prior, self.weight
            total, negative = _kernels.weighted_moments(*arrays, state, rule)
            return (total / _H_SCALE).ravel(), negative
        weights = self._densities(trial.density)
        _, negative = _weigh(weights, self._priors(), trial.floors)
        return self._moments(weights * self.weights() / self._densities(trial.pilot), 0).ravel(), negative

    def matrices(self, trial: Trial, terms: Functions | None) -> dict[str, FloatArray]:
        """`equations.weight_derivatives` for two folds, where what one gains the other loses."""
        prior, weights = self._priors(), self._densities(trial.density)
        divisor = 1.0 if trial.pilot is None else 1 / self._densities(trial.pilot)
        free_prior = prior * (weights > trial.floors.fold_floor)
        visible = np.einsum("fn,fn->n", prior, weights.clip(min=trial.floors.fold_floor))
        inverse, _ = _weigh(weights, prior, trial.floors)
        sums = {}
        if trial.derivative:
            slope = visible.clip(min=0) * inverse
            slope *= slope * slope
            gain = free_prior * (prior[0] * (slope - 1) - weights[0] * slope)
            gain[0] += free_prior[0]
            trade = np.broadcast_to(np.array([[1], [-1]], np.float32), gain.shape) * divisor
            sums["derivative"] = self._outer_moments((trade, 0), (gain * (self.weights() * inverse), 0))
        if trial.spread:
            factors = weights * (self.weights() * divisor), 0
            sums["spread"] = self._outer_moments(factors, factors)
        return sums

    def _priors(self) -> FloatArray:
        if self.prior.size:
            return np.ascontiguousarray(self.prior[:, : len(self)])
        return np.full((len(self.prior), len(self)), 1 / len(self.prior), np.float32)

    def _factors(self, term: Term) -> tuple[FloatArray, int]:
        """Of some folds, (folds, events), and the first of those folds."""
        return (
            (term.factor[None], len(self.analysers) - 1) if term.true else (self._priors() * term.factor, 0)
        )

    def _densities(self, state: FloatArray, folds: slice = slice(None)) -> FloatArray:
        bins, scaled = np.ascontiguousarray(self.bins[:, folds]), (state / _H_SCALE).astype(np.float32)
        return _kernels.densities(self.analysers[folds], bins, self.starts, scaled)

    def _moments(self, factors: FloatArray, first: int) -> FloatArray:
        bins, factors = np.ascontiguousarray(self.bins[:, first:]), np.ascontiguousarray(factors, np.float32)
        total = _kernels.moments(self.analysers[first:], bins, self.starts, factors, self.sizes[0])
        return np.asarray(total / _H_SCALE)

    def _outer_moments(self, left: tuple[FloatArray, int], right: tuple[FloatArray, int]) -> FloatArray:
        total: FloatArray = np.zeros((self.sizes[0], len(_H_SCALE)) * 2)
        for (s, one), (t, other) in product(enumerate(*left), enumerate(*right)):
            if not (left is right and s > t):
                factor = np.multiply(one, other, dtype=np.float32)
                bins, mirrored = np.ascontiguousarray(self.bins[:, [s, t]]), left is right and s != t
                pair = self.analysers[s], self.analysers[t]
                add_outer(*pair, s == t, mirrored, bins, self.starts, factor, 1 / _H_SCALE, total)
        return total.reshape(self.sizes[0] * len(_H_SCALE), -1)


def _rule(floors: Floors) -> FloatArray:
    return np.array([floors.softness, floors.fold_floor], np.float32)


def _weigh(densities: FloatArray, prior: FloatArray, floors: Floors) -> tuple[FloatArray, int]:
    """Turns the densities into weights in place. Returns one over the floored `g`, and the negative folds."""
    inverse = np.empty(densities.shape[1], np.float32)
    return inverse, _kernels.weigh(densities, prior, len(inverse), _rule(floors), inverse)


def _packed(
    blocks: Iterable[tuple[Folds | None, Folds | None, BoolArray]], events: int, binning: Binning
) -> tuple[IntArray, IntArray, BoolArray, FloatArray, int]:
    """The analysers four to a word, so that the sort moves fewer numbers; each event's bins as one key; which
    events are unused; the priors; and the number of folds."""
    keys, unused, words, prior, start = np.zeros(events, np.int32), np.empty(events, bool), None, None, 0
    for solved, true, used in blocks:
        seen, block = solved and _two_of(solved), slice(start, start + len(used))
        parts = [part for part in (seen, true) if part is not None]
        analysers = (
            np.concatenate([part.analysers for part in parts]) if len(parts) > 1 else parts[0].analysers
        )
        folds = len(analysers)
        if words is None:
            words = np.empty((math.ceil(6 * folds / 4), events), np.int64)
        if _kernels.pack(
            np.ascontiguousarray(analysers, float).reshape(6 * folds, len(used)), _SCALE, start, words
        ):
            raise InputError(
                "the process gave an analyser longer than 1. Such a process must set its `duals`."
            )
        for coordinates in (fold for part in parts for fold in part.coordinates):
            _append_bin(coordinates, binning, keys[block])
        np.logical_not(used, out=unused[block])
        if seen is not None and seen.prior is not None:
            if prior is None:  # Other blocks may have none, and then their folds are equally likely.
                prior = np.full((2, events), 0.5, np.float32)
            prior[:, block] = seen.probabilities
        start += len(used)
    assert words is not None, "even a chunk without events gives one block"
    equal = _NONE.reshape(folds - (true is not None), 0)
    return words, keys, unused, equal if prior is None else prior, folds


def _two_of(folds: Folds) -> Folds:
    """The kernels need two folds. A block with one gets it twice, which changes no sum."""
    if (count := len(folds.analysers)) > 2:
        raise InputError(f"the process gave {count} folds, but its `most_folds` is 2. Raise that.")
    if count == 2:
        return folds
    prior = None if folds.prior is None else folds.prior.repeat(2, axis=0)
    return Folds(folds.coordinates.repeat(2, axis=0), folds.analysers.repeat(2, axis=0), prior, folds.status)


def _append_bin(coordinates: FloatArray, binning: Binning, keys: IntArray) -> None:
    """Make the bin of one fold the last digit of the `keys`."""
    for number, axis in enumerate(binning.axes):
        values = coordinates[number]
        if axis.is_uniform:
            _kernels.append_equal_bin(np.ascontiguousarray(values, float), *axis.ends, axis.bins, keys)
        else:
            keys *= axis.bins
            keys += axis.index(values)


def _moved(rows: FloatArray, places: IntArray, kept: int) -> FloatArray:
    """Writing to a few thousand places in turn is several times faster than `take`, which reads all over."""
    moved = np.empty((len(rows), kept), np.float32)
    for source, target in zip(rows, moved, strict=True):
        _kernels.scatter(source, places, target)
    return moved


def _sorted(words: IntArray, places: IntArray, kept: int, folds: int) -> IntArray:
    """The analysers in their new places. They overwrite the `words` that have been moved, to save memory."""
    ordered = words.reshape(-1).view(np.int16)[: 6 * folds * kept].reshape(6 * folds, kept)
    word = np.empty(kept, np.int64)
    for index in range(len(words)):
        _kernels.scatter(words[index], places, word)
        _kernels.unpack(word, ordered[4 * index : 4 * index + 4])
    return ordered.reshape(folds, 6, kept)
