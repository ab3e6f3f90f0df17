"""The table of folds that serves every process, by the paper's equations in plain array code.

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
from taupovm.unfolding import equations
from taupovm.unfolding.equations import Block
from taupovm.unfolding.folds import Folds
from taupovm.unfolding.requests import Functions, Term, Trial

_BLOCK_FOLDS, _FEWEST_IN_BLOCK = 2048, 256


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
        coordinates = folds.coordinates.transpose(2, 0, 1)[live]
        analysers, prior = folds.analysers.transpose(3, 0, 1, 2)[live], folds.probabilities.T[live]
        if not all(np.isfinite(values).all() for values in (coordinates, analysers, prior)):
            raise InputError(
                "the process gave a used event a fold with NaN or infinity. Give it a status of its own."
            )
        bins = binning.index(coordinates.T).astype(np.int16)
        return cls(
            analysers.astype(np.float32), coordinates.astype(np.float32), bins, prior.astype(np.float32)
        )

    def take(self, rows: slice | IntArray) -> "FoldRows":
        return FoldRows(self.analysers[rows], self.coordinates[rows], self.bins[rows], self.prior[rows])


class _Placed(NamedTuple):
    block: Block
    places: IntArray
    """The bins or functions that the block's `place` stands for."""
    coordinates: FloatArray
    """(coordinates, events, folds)."""

    def entries(self, *more: IntArray) -> IntArray:
        """Where its flat sums belong among those of all bins."""
        components = self.block.h.shape[-1]
        return np.concatenate([(self.places[:, None] * components + np.arange(components)).ravel(), *more])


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
        """From blocks of seen folds, true folds and which events are used. Also each place's event."""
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
        return table, kept[order]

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
        values = np.empty(len(self), np.float32)
        for events, _ in self._blocks():
            placed = _place(self.true.take(events), 1, functions)
            values[events] = equations.densities(placed.block, state[placed.places].astype(np.float32))[:, 0]
        return values

    def moments(self, term: Term) -> FloatArray:
        total = np.zeros(self._length(term))
        for events, folds in self._blocks():
            vectors, entries = self._vectors(term, events, folds)
            total[entries] += vectors.sum(axis=0)
        return total.reshape(-1, self._components)

    def outer_moments(self, left: Term, right: Term) -> FloatArray:
        total = np.zeros((self._length(left), self._length(right)))
        for events, folds in self._blocks():
            first, rows = self._vectors(left, events, folds)
            second, columns = (first, rows) if right is left else self._vectors(right, events, folds)
            _add_at(total, rows, columns, first.T @ second)
        return total

    def observables(self, trial: Trial, terms: Functions | None) -> tuple[FloatArray, int]:
        total, negative = np.zeros(_unknowns(trial)), 0
        for events, weighted in self._weighted(trial, terms):
            total[weighted.entries] += self.weight[events] @ weighted.observables()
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
                _add_at(totals["derivative"], entries, entries, weighted.derivative(weight))
            if trial.spread:
                vectors = weight[:, None] * weighted.observables()
                _add_at(totals["spread"], entries, entries, vectors.T @ vectors)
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
            size = max(_BLOCK_FOLDS // max(count, 1), _FEWEST_IN_BLOCK)
            for first in range(start, stop, size):
                last = min(first + size, stop)
                yield slice(first, last), slice(first_fold, first_fold := first_fold + count * (last - first))

    def _vectors(self, term: Term, events: slice, folds: slice) -> tuple[FloatArray, IntArray]:
        rows, count = (
            (self.true.take(events), 1) if term.true else (self.seen.take(folds), self.counts[events.start])
        )
        placed = _place(rows, count, term.functions)
        weights = placed.block.prior * term.factor[events, None].astype(np.float32)
        return equations.fold_sums(placed.block, weights).reshape(len(weights), -1), placed.entries()

    def _weighted(self, trial: Trial, terms: Functions | None) -> Iterator[tuple[slice, "_Weighted"]]:
        for events, folds in self._blocks():
            yield (
                events,
                _Weighted(_place(self.seen.take(folds), self.counts[events.start], None), trial, terms),
            )


class _Weighted:
    """A block of events at a trial state."""

    def __init__(self, placed: _Placed, trial: Trial, terms: Functions | None) -> None:
        block, self._floors = placed.block, trial.floors
        self._terms = np.empty((*block.prior.shape, 0), np.float32)
        if terms is not None and trial.shape is not None:
            self._terms = np.moveaxis(terms(placed.coordinates), 0, -1).astype(np.float32)
            block = block._replace(prior=reshaped_prior(block.prior, self._terms, trial.shape))
        self._block = self._observed = block
        if trial.pilot is not None:
            pilot = equations.densities(block, trial.pilot[placed.places].astype(np.float32))
            self._observed = block._replace(h=block.h / pilot[..., None])
        self.f = equations.densities(block, trial.density[placed.places].astype(np.float32))
        self.entries = placed.entries(trial.density.size + np.arange(self._terms.shape[-1]))

    def observables(self) -> FloatArray:
        weights = equations.fold_weights(self._block.prior, self.f, self._floors)
        of_state = equations.fold_sums(self._observed, weights).reshape(len(weights), -1)
        return np.hstack([of_state, np.einsum("nf,nft->nt", weights, self._terms)])

    def derivative(self, weight: FloatArray) -> FloatArray:
        """Of the observables' sum over events of this `weight`."""
        prior, df, terms = self._block.prior, equations.in_bins(self._block), self._terms
        observed = df if self._observed is self._block else equations.in_bins(self._observed)
        change = equations.weight_derivatives(prior, self.f, self._floors, df)
        if terms.shape[-1]:
            centred = terms - np.einsum("nf,nft->nt", prior, terms)[:, None]
            by_shape = equations.weight_derivatives(
                prior, self.f, self._floors, np.zeros_like(terms), centred
            )
            observed, change = np.concatenate([observed, terms], -1), np.concatenate([change, by_shape], -1)
        return np.tensordot(observed, weight[:, None, None] * change, axes=((0, 1), (0, 1)))


def reshaped_prior(prior: FloatArray, terms: FloatArray, shape: FloatArray) -> FloatArray:
    """Priors (events, folds) times the smooth production's `exp(shape . terms)`, summing to 1 again."""
    exponent = np.where(prior > 0, terms @ shape, -1e30)
    scaled = prior * np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return np.asarray(scaled / scaled.sum(axis=1, keepdims=True).clip(min=1e-300), prior.dtype)


def _unknowns(trial: Trial) -> int:
    return trial.density.size + (0 if trial.shape is None else len(trial.shape))


def _place(rows: FoldRows, count: int, functions: Functions | None) -> _Placed:
    """Events of `count` folds each, on the bins that they touch or on smooth functions."""
    analysers = rows.analysers.reshape(-1, count, *rows.analysers.shape[1:])
    coordinates = rows.coordinates.T.reshape(-1, *analysers.shape[:2])
    if functions is None:
        places = np.flatnonzero(np.bincount(rows.bins))
        place = (rows.bins.reshape(-1, count, 1) == places.astype(np.int16)).astype(np.float32)
    else:
        place = np.ascontiguousarray(np.moveaxis(functions(coordinates), 0, -1), np.float32)
        places = np.arange(place.shape[-1])
    h = equations.products(analysers[:, :, 0], analysers[:, :, 1])
    return _Placed(Block(h, place, rows.prior.reshape(-1, count)), places, coordinates)


def _add_at(total: FloatArray, rows: IntArray, columns: IntArray, part: FloatArray) -> None:
    if rows[-1] - rows[0] < len(rows) and columns[-1] - columns[0] < len(columns):
        total[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += part  # Slices are much faster.
    else:
        total[np.ix_(rows, columns)] += part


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
