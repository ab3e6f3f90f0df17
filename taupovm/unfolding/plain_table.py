"""The table of folds that serves every process, and is tested against the paper's equations.

Events are sorted by their number of folds and by their bins. So a block of them needs no padding and touches
few bins, and its sums are small dense matrix products.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.spin.binning import Binning
from taupovm.unfolding import _fold_kernels as kernels
from taupovm.unfolding import equations
from taupovm.unfolding._labelled import add_vectors
from taupovm.unfolding.folds import Folds, normalised
from taupovm.unfolding.requests import Functions, Term, Trial

# The last is no power of two, since rows of such a length would compete for the same places in the CPU's cache.
_BLOCK_FOLDS, _FEWEST_IN_BLOCK, _MOST_IN_BLOCK = 16384, 256, 1008


class FoldRows(NamedTuple):
    """Folds laid end to end, event after event, in single precision."""

    analysers: FloatArray
    """(folds, 2, functions)."""
    coordinates: FloatArray
    """(folds, coordinates)."""
    bins: IntArray
    prior: FloatArray

    @classmethod
    def of(cls, folds: Folds, live: BoolArray, binning: Binning) -> "FoldRows":
        """The `live` folds, given as (events, folds)."""
        rows = None if live.all() else np.flatnonzero(live)

        def laid_out(values: FloatArray, dtype: type) -> FloatArray:
            flat: FloatArray = np.moveaxis(values, -1, 0).astype(dtype, order="C")
            flat = flat.reshape(-1, *values.shape[1:-1])
            return flat if rows is None else flat.take(rows, axis=0)

        coordinates = laid_out(folds.coordinates, np.float64)
        analysers, prior = laid_out(folds.analysers, np.float32), laid_out(folds.probabilities, np.float32)
        if not all(np.isfinite(values).all() for values in (coordinates, analysers, prior)):
            raise InputError(
                "the process gave a used event a fold with NaN or infinity. Give it a status of its own."
            )
        bins = binning.index(coordinates.T).astype(np.int16)
        return cls(analysers, coordinates.astype(np.float32), bins, prior)

    def take(self, rows: slice | IntArray) -> "FoldRows":
        return FoldRows._make(
            own[rows] if isinstance(rows, slice) else own.take(rows, axis=0) for own in self
        )

    def add_to(self, total: FloatArray, weights: FloatArray) -> None:
        """Add Eq. 8 of all events to a `total` (bins, components), for `weights` (events, folds)."""
        kernels.add_folds(total, self.analysers, self.bins, weights.astype(np.float32, copy=False).ravel())


class _Binned:
    """Events of `count` folds each, on the bins that they touch."""

    def __init__(self, rows: FoldRows, count: int) -> None:
        self.rows, self.prior = rows, rows.prior.reshape(-1, count)
        self.bins, self._places = kernels.touched(rows.bins)

    def sums(self, weights: FloatArray) -> FloatArray:
        """Eq. 8 for `weights` (events, folds), as (events, touched bins x components)."""
        weights = np.ascontiguousarray(weights, np.float32)
        return kernels.fold_sums(self.rows.analysers, self.rows.bins, self._places, weights)

    def densities(self, state: FloatArray) -> FloatArray:
        f = kernels.densities(self.rows.analysers, self.rows.bins, np.ascontiguousarray(state, np.float32))
        return f.reshape(self.prior.shape)


@dataclass(frozen=True)
class PlainTable:
    """See `Table`."""

    seen: FoldRows
    true: FoldRows
    """One for each event, or none."""
    counts: IntArray
    """Each event's number of seen folds."""
    weight: FloatArray
    sizes: IntArray
    """The number of bins, and of the leading events that form the subsample."""

    @classmethod
    def build(
        cls,
        blocks: Iterable[tuple[Folds | None, Folds | None, BoolArray]],
        events: int,
        binning: Binning,
        weight: FloatArray | None,
        sampled: BoolArray | None,
    ) -> tuple["PlainTable", IntArray]:
        """From blocks of seen folds, true folds and which events are used. Also the subsample's events."""
        seen, true, counts, used = _gathered(blocks, binning)
        kept, starts = np.flatnonzero(used), np.cumsum(counts) - counts
        later = np.zeros(len(kept), bool) if sampled is None else ~sampled[kept]
        keys = [true.bins] if len(true.bins) else []
        if len(seen.bins):
            keys += [np.maximum.reduceat(seen.bins, starts), np.minimum.reduceat(seen.bins, starts)]
        order = np.lexsort([*keys, counts, later])
        counts = counts[order]
        rows = np.repeat(starts[order] - (np.cumsum(counts) - counts), counts) + np.arange(len(seen.bins))
        table = cls(
            seen=seen.take(rows),
            true=true.take(order) if len(true.bins) else true,
            counts=counts.astype(np.int16),
            weight=np.ones(len(kept), np.float32)
            if weight is None
            else weight[kept[order]].astype(np.float32),
            sizes=np.array([binning.bins, np.sum(~later)]),
        )
        return table, kept[order[: table.sampled]]

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "PlainTable":
        seen, true = (
            FoldRows(*(arrays[f"{side}.{name}"] for name in FoldRows._fields)) for side in ("seen", "true")
        )
        return cls(seen, true, arrays["counts"], arrays["weight"], arrays["sizes"])

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        sides = {"seen": self.seen, "true": self.true}
        arrays = {
            f"{side}.{name}": array for side, own in sides.items() for name, array in own._asdict().items()
        }
        return arrays | {"counts": self.counts, "weight": self.weight, "sizes": self.sizes}

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def sampled(self) -> int:
        return int(self.sizes[1])

    @property
    def subsample(self) -> "PlainTable":
        return replace(self, counts=self.counts[: self.sampled], weight=self.weight[: self.sampled])

    def weights(self) -> FloatArray:
        return self.weight

    def true_bins(self) -> IntArray:
        return self.true.bins

    def true_densities(self, state: FloatArray, functions: Functions | None = None) -> FloatArray:
        true, state = self.true.take(slice(len(self))), np.ascontiguousarray(state, np.float32)
        if functions is None:
            return kernels.densities(true.analysers, true.bins, state)
        values = np.empty(len(self), np.float32)
        for events, _ in self._blocks():
            rows = true.take(events)
            h, place = kernels.products(rows.analysers, 1), _values_of(functions, rows, 1)
            values[events] = np.einsum("cn,cn->n", h[:, 0], state.T @ place[:, 0])
        return values

    def visible_densities(self, state: FloatArray) -> FloatArray:
        values = np.empty(len(self), np.float32)
        for events, folds in self._blocks():
            binned = _Binned(self.seen.take(folds), self.counts[events.start])
            values[events] = np.vecdot(binned.prior, binned.densities(state))
        return values

    def moments(self, term: Term) -> FloatArray:
        total = np.zeros(self._length(term)).reshape(-1, self._components)
        for events, folds in self._blocks() if term.factor.any() else ():
            rows, weights = self._summands(term, events, folds)
            if term.functions is None:
                rows.add_to(total, weights)
            else:
                h, place = _on_functions(rows, weights, term.functions)
                total += place.reshape(len(place), -1) @ h.reshape(len(h), -1).T
        return total

    def labelled_moments(self, term: Term, labels: IntArray, size: int) -> FloatArray:
        total = np.zeros((len(labels), size, self._length(term)))
        for events, folds in self._blocks() if len(labels) else ():
            vectors, entries = self._vectors(term, events, folds)
            part = np.zeros((len(labels), size, len(entries)), np.float32)
            add_vectors(np.ascontiguousarray(vectors), np.array(labels[:, events], order="C"), part)
            rows = np.arange(len(labels) * size)
            kernels.add_at(total.reshape(len(rows), -1), rows, entries, part.reshape(len(rows), -1))
        return total

    def outer_moments(self, left: Term, right: Term) -> FloatArray:
        total = np.zeros((self._length(left), self._length(right)))
        for events, folds in self._blocks():
            first, rows = self._vectors(left, events, folds)
            second, columns = (first, rows) if right is left else self._vectors(right, events, folds)
            kernels.add_at(total, rows, columns, first.T @ second)
        return total

    def observables(self, trial: Trial, terms: Functions | None) -> tuple[FloatArray, int]:
        total, negative = np.zeros(_unknowns(trial)), 0
        for events, weighted in self._weighted(trial, terms):
            weighted.add_to(total, self.weight[events])
            negative += int(np.count_nonzero(weighted.f < 0))
        return total, negative

    def matrices(self, trial: Trial, terms: Functions | None) -> dict[str, FloatArray]:
        wanted = {"derivative": trial.derivative, "spread": trial.spread}
        totals: dict[str, FloatArray] = {
            name: np.zeros((_unknowns(trial),) * 2) for name, is_wanted in wanted.items() if is_wanted
        }
        for events, weighted in self._weighted(trial, terms):
            weight, entries = self.weight[events], weighted.entries
            if trial.derivative:
                kernels.add_at(totals["derivative"], entries, entries, weighted.derivative(weight))
            if trial.spread:
                vectors = weighted.observed(weight[:, None] * weighted.weights)
                kernels.add_at(totals["spread"], entries, entries, vectors.T @ vectors)
        return totals

    @property
    def _components(self) -> int:
        return int(max(self.seen.analysers.shape[-1], self.true.analysers.shape[-1]) + 1) ** 2

    def _length(self, term: Term) -> int:
        if term.functions is None:
            return int(self.sizes[0]) * self._components
        return (
            len(term.functions((self.true if term.true else self.seen).coordinates[:0].T)) * self._components
        )

    def _blocks(self) -> Iterator[tuple[slice, slice]]:
        """The events and the seen folds of each block."""
        changes = np.flatnonzero(np.diff(self.counts, prepend=-1, append=-1)).tolist()
        first_fold = 0
        for start, stop in pairwise(changes):
            count = int(self.counts[start])
            size = min(max(_BLOCK_FOLDS // max(count, 1), _FEWEST_IN_BLOCK), _MOST_IN_BLOCK)
            for first in range(start, stop, size):
                last = min(first + size, stop)
                yield slice(first, last), slice(first_fold, first_fold := first_fold + count * (last - first))

    def _summands(self, term: Term, events: slice, folds: slice) -> tuple[FoldRows, FloatArray]:
        """The folds of a block that a term sums, and their weights (events, folds)."""
        rows, count = (
            (self.true.take(events), 1) if term.true else (self.seen.take(folds), self.counts[events.start])
        )
        weights = rows.prior.reshape(-1, count) * term.factor[events, None].astype(np.float32)
        return rows, weights

    def _vectors(self, term: Term, events: slice, folds: slice) -> tuple[FloatArray, IntArray]:
        rows, weights = self._summands(term, events, folds)
        if term.functions is None:
            binned = _Binned(rows, weights.shape[1])
            return binned.sums(weights), _entries(binned.bins, self._components)
        h, place = _on_functions(rows, weights, term.functions)
        vectors = kernels.smooth_sums(place, h).T
        return vectors, np.arange(vectors.shape[1])

    def _weighted(self, trial: Trial, terms: Functions | None) -> Iterator[tuple[slice, "_Weighted"]]:
        for events, folds in self._blocks():
            yield events, _Weighted(_Binned(self.seen.take(folds), self.counts[events.start]), trial, terms)


class _Weighted:
    """A block of events at a trial state. The terms are (terms, folds, events), and the rest (events, folds)."""

    def __init__(self, binned: _Binned, trial: Trial, terms: Functions | None) -> None:
        self._binned, self._floors, self._prior = binned, trial.floors, binned.prior
        self._components = trial.density.shape[1]
        self._terms = np.empty((0, *self._prior.shape[::-1]), np.float32)
        if terms is not None and trial.shape is not None:
            self._terms = _values_of(terms, binned.rows, self._prior.shape[1])
            self._prior = reshaped_prior(self._prior, self._terms.T, trial.shape)
        self.f = binned.densities(trial.density)
        self.weights = equations.fold_weights(self._prior, self.f, self._floors)
        # What turns `h` into the observable.
        self._scale = np.ones_like(self.f) if trial.pilot is None else 1 / binned.densities(trial.pilot)
        of_terms = trial.density.size + np.arange(len(self._terms))
        self.entries = np.concatenate([_entries(binned.bins, self._components), of_terms])

    def add_to(self, total: FloatArray, weight: FloatArray) -> None:
        """Add the observables' sum over events of this `weight` to a flat `total`."""
        weights, size = weight[:, None] * self.weights, len(total) - len(self._terms)
        self._binned.rows.add_to(total[:size].reshape(-1, self._components), weights * self._scale)
        total[size:] += self._terms.reshape(-1, weights.size) @ weights.T.ravel()

    def observed(self, weights: FloatArray) -> FloatArray:
        """Each event's observables, with these `weights` for its folds."""
        return np.hstack([self._binned.sums(weights * self._scale), _over_folds(self._terms, weights).T])

    def derivative(self, weight: FloatArray) -> FloatArray:
        """Of that sum, by `equations.weight_derivatives`.

        A fold's weight changes with its own density and prior, and with the event's `g`. The first part stays
        within the fold's bin, and the second is one outer product for each event.
        """
        prior, floors, weights, weight = self._prior, self._floors, self.weights, weight[:, None]
        f = self.f.clip(min=floors.fold_floor)
        g = np.vecdot(prior, f)[:, None]
        floored, free = floors.soften(g), prior * (self.f > floors.fold_floor)
        slope = (g.clip(min=0) / floored) ** 3
        dlog_prior = self._terms - _over_folds(self._terms, prior)[:, None]
        dg = np.hstack([self._binned.sums(free), _over_folds(dlog_prior, prior * f).T])
        total = self.observed(weight * (prior * (slope - 1) - weights * slope) / floored).T @ dg
        by_shape = np.ascontiguousarray((weight * weights).T) * dlog_prior
        self._add_within_bins(total, weight * free / floored, by_shape)
        return np.asarray(total)

    def _add_within_bins(self, total: FloatArray, by_density: FloatArray, by_shape: FloatArray) -> None:
        """Add the sum over folds of their observables times these changes of their weights."""
        rows, terms = self._binned.rows, len(self._terms)
        slots, ends = np.empty(len(rows.bins), int), np.bincount(rows.bins)[self._binned.bins].cumsum()
        slots[np.argsort(rows.bins, kind="stable")] = np.arange(len(slots))
        observed = kernels.fold_rows(slots, rows.analysers, self._scale.ravel(), self._terms)
        change = kernels.fold_rows(slots, rows.analysers, by_density.ravel(), by_shape)
        of_bins, of_terms = np.split(np.arange(len(total)), [len(total) - terms])
        for of_bin, (start, stop) in zip(of_bins.reshape(len(ends), -1), pairwise([0, *ends]), strict=True):
            entries = np.concatenate([of_bin, of_terms])
            kernels.add_at(total, entries, entries, observed[start:stop].T @ change[start:stop])


def reshaped_prior(prior: FloatArray, terms: FloatArray, shape: FloatArray) -> FloatArray:
    """Priors (events, folds) times the smooth production's `exp(shape . terms)`, summing to 1 again."""
    # With the folds first, the sums over them run along whole rows.
    by_fold = np.ascontiguousarray(prior.T)
    exponent = shape.astype(terms.dtype) @ terms.T.reshape(len(shape), -1)
    exponent = np.where(by_fold > 0, exponent.reshape(by_fold.shape), -1e30)
    return np.ascontiguousarray(normalised(by_fold * np.exp(exponent - exponent.max(axis=0))).T, prior.dtype)


def _over_folds(terms: FloatArray, weights: FloatArray) -> FloatArray:
    """The sums (terms, events) of `terms` (terms, folds, events) with `weights` (events, folds)."""
    return kernels.smooth_sums(terms, np.ascontiguousarray(weights.T, np.float32)[None])


def _unknowns(trial: Trial) -> int:
    return trial.density.size + (0 if trial.shape is None else len(trial.shape))


def _entries(bins: IntArray, components: int) -> IntArray:
    """Where the flat sums of some bins belong among those of all."""
    return np.asarray((bins[:, None] * components + np.arange(components)).ravel())


def _values_of(functions: Functions, rows: FoldRows, count: int) -> FloatArray:
    """(functions, folds, events), for events of `count` folds each."""
    coordinates = rows.coordinates.reshape(len(rows.bins) // count, count, -1).T
    return np.ascontiguousarray(functions(np.ascontiguousarray(coordinates)), np.float32)


def _on_functions(rows: FoldRows, weights: FloatArray, functions: Functions) -> tuple[FloatArray, FloatArray]:
    """The `h` and the weighted `place` of `equations.Block`, transposed, with smooth functions for the bins."""
    count, by_fold = weights.shape[1], np.ascontiguousarray(weights.T, np.float32)
    return kernels.products(rows.analysers, count), _values_of(functions, rows, count) * by_fold


def _gathered(
    blocks: Iterable[tuple[Folds | None, Folds | None, BoolArray]], binning: Binning
) -> tuple[FoldRows, FoldRows, IntArray, BoolArray]:
    """The seen and the true folds of the used events, how many seen ones each has, and which are used."""
    none = FoldRows(
        np.empty((0, 2, 0), np.float32), np.empty((0, 0), np.float32), np.empty(0, np.int16), np.empty(0)
    )
    seen, true, counts, used = [], [], [], []
    for solved, generated, is_used in blocks:
        live = (
            np.zeros((len(is_used), 0), bool)
            if solved is None
            else (solved.probabilities > 0).T & is_used[:, None]
        )
        seen.append(none if solved is None else FoldRows.of(solved, live, binning))
        true.append(none if generated is None else FoldRows.of(generated, is_used[:, None], binning))
        counts.append(live.sum(axis=1)[is_used])
        used.append(is_used)
    joined = [FoldRows(*map(np.concatenate, zip(*side, strict=True))) for side in (seen, true)]
    return joined[0], joined[1], np.concatenate(counts), np.concatenate(used)
