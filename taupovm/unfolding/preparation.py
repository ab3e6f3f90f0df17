"""The work on a chunk that no trial state changes: solving its folds, sorting them and counting."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.physics.events import NO_POLARIMETER, READ_LOSSES, TRUE_KINDS, Batch, Truth, Visible
from taupovm.physics.folds import SOLVED, STATUSES, Currents, Folds, pair_mass, true_folds
from taupovm.unfolding.controls import CONTROLS, control_bins, fill_controls
from taupovm.unfolding.fingerprints import Fingerprints
from taupovm.unfolding.table import FoldTable

Arrays = dict[str, NDArray[Any]]

CUT_FLOW = ("read", *READ_LOSSES, *STATUSES)
TOTALS = ("weight", "squared weight", "sampled weight", "sampled squared weight", "sqrt_s", "s")

_BLOCK = 16384  # The intermediate arrays of this many events stay in the CPU's cache.
_UNRADIATED = 0.95  # Of the collision energy. Lighter pairs seldom give usable folds.
_GOLDEN_RATIO = np.uint32(2654435769)


@dataclass(frozen=True)
class Preparation:
    bins: int
    tau_mass: float
    currents: Currents
    solve: Callable[[Visible], Folds]

    def data(self, batch: Batch, first_row: int = 0, sampled_share: float = 1.0) -> Arrays:
        """The `FoldTable` of a chunk of data or background, with its `cutflow`, `totals` and `controls`."""
        sampled = _subsample(batch, first_row, sampled_share)
        batch, unit = _in_units_of_weight(batch)
        arrays, table, _, controls = self._solved(batch, sampled, None)
        arrays["unit_weight"] = np.array(unit)
        weight = unit * table.weights().astype(float) if table.weight.size else None
        in_sample = len(table.subsample)
        if weight is None:
            totals = [len(table), len(table), in_sample, in_sample]
        else:
            totals = [part for w in (weight, weight[:in_sample]) for part in (w.sum(), w @ w)]
        sqrt_s = np.asarray(batch.visible.sqrt_s, dtype=float)
        energies = [np.sum(sqrt_s**n) * (1 if sqrt_s.ndim else len(batch.visible)) for n in (1, 2)]
        arrays["totals"] = np.array([*totals, *energies], float)
        arrays["controls"] = fill_controls(controls, None if weight is None else weight[:in_sample])
        return arrays

    def simulation(
        self, batch: Batch, mass_window: tuple[float, float] | None, sqrt_s: float | None
    ) -> Arrays:
        """Two tables: the solved events with their truth as one more fold, and all `generated.` ones."""
        # With a generator-level tree, each chunk has only one of the two.
        no_taus = np.empty((4, 0))
        nothing = Truth(batch.visible.channel, no_taus, no_taus, _each(batch.visible.momenta, slice(0)))
        truth, generated = batch.truth or nothing, batch.generated or nothing
        batch, unit = _in_units_of_weight(batch)
        arrays, matched, order, controls = self._solved(batch, None, truth)
        kinds = truth.kinds[order]
        arrays["unit_weight"], arrays["control_bins"] = np.array(unit), controls
        arrays["kinds"] = unit * np.bincount(kinds, matched.weights(), len(TRUE_KINDS))
        arrays["reweighted"] = kinds < NO_POLARIMETER
        is_signal = kinds == TRUE_KINDS.index(truth.channel.name)
        arrays["in_window"] = is_signal & _in_window(pair_mass(truth)[order], mass_window)
        arrays["generated_rows"] = np.array(
            [len(generated), np.sum(truth.kinds == TRUE_KINDS.index(truth.channel.name))], float
        )
        blocks = (self._true(generated, part) for part in _blocks(len(generated)))
        table, order = FoldTable.build(blocks, len(generated), self.bins, batch.generated_weight)
        mass = pair_mass(generated)[order]
        arrays["generated.in_window"] = _in_window(mass, mass_window)
        peak = sqrt_s or (float(np.median(mass)) if len(mass) else 0.0)
        low, high = mass_window or (0, np.inf)
        least = _UNRADIATED * peak
        arrays["generated.unradiated"] = _in_window(mass, (max(low, least), high if high > least else np.inf))
        return arrays | table.to_arrays("generated.")

    def _solved(
        self, batch: Batch, sampled: BoolArray | None, truth: Truth | None
    ) -> tuple[Arrays, FoldTable, IntArray, IntArray]:
        events = len(batch.visible)
        statuses = np.zeros(len(STATUSES))
        directions = []

        def blocks() -> Iterator[Folds]:
            for part in _blocks(events):
                folds = self.solve(_select(batch.visible, part))
                statuses[:] += np.bincount(folds.status, minlength=len(STATUSES))
                first = folds.direction[0]
                directions.append(first if sampled is None else first.compress(sampled[part], axis=1))
                if truth is not None:
                    folds = _joined(folds, self._true(truth, part))
                yield folds

        table, order = FoldTable.build(blocks(), events, self.bins, batch.weight, sampled)
        visible, places = batch.visible, order[: len(table.subsample)]
        if sampled is not None:
            visible, places = _select(visible, np.flatnonzero(sampled)), np.cumsum(sampled)[places] - 1
        direction = np.concatenate(directions, axis=1)
        controls = np.empty((len(CONTROLS), len(visible)), np.uint8)
        for part in _blocks(len(visible)):
            controls[:, part] = control_bins(_select(visible, part), direction[:, part], self.tau_mass)
        losses = [batch.losses.get(reason, 0) for reason in READ_LOSSES]
        arrays = table.to_arrays() | {"cutflow": np.array([batch.rows, *losses, *statuses], float)}
        tracks = [batch.visible.momenta[h.name] for h in batch.visible.channel.hadrons if h.charge]
        arrays["fingerprints"] = Fingerprints.of(tracks).hashes
        return arrays, table, order, controls.take(places, axis=1)

    def _true(self, truth: Truth, part: slice) -> Folds:
        return true_folds(truth.take(part), self.tau_mass, self.currents)


def used_events(cutflow: Mapping[str, int]) -> int:
    return sum(cutflow[status] for status in SOLVED)


def _in_units_of_weight(batch: Batch) -> tuple[Batch, float]:
    """Weights near 1, whose squares fit single precision, and the power of two that was taken out."""
    weights = batch.weight, batch.generated_weight
    largest = max((np.abs(own).max(initial=0) for own in weights if own is not None), default=0)
    if not largest:
        return batch, 1.0
    unit = float(2.0 ** np.round(np.log2(largest)))
    weight, generated_weight = (None if own is None else own / unit for own in weights)
    return replace(batch, weight=weight, generated_weight=generated_weight), unit


def _blocks(events: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, max(events, 1), _BLOCK))


def _each(arrays: Mapping[str, FloatArray], part: slice | IntArray) -> dict[str, FloatArray]:
    return {name: values[..., part] for name, values in arrays.items()}


def _select(visible: Visible, part: slice | IntArray) -> Visible:
    sqrt_s, to_lab = visible.sqrt_s, visible.to_lab
    return Visible(
        visible.channel,
        _each(visible.momenta, part),
        sqrt_s[part] if isinstance(sqrt_s, np.ndarray) and sqrt_s.ndim else sqrt_s,
        to_lab[..., part] if to_lab is not None and to_lab.ndim == 3 else to_lab,
        _each(visible.columns, part),
    )


def _subsample(batch: Batch, first_row: int, share: float) -> BoolArray | None:
    """Chosen by a hash of the row number: even over any period in the file, and the same for any chunks."""
    if share >= 1:
        return None
    row = np.arange(len(batch.visible), dtype=np.uint32) if batch.row is None else batch.row.astype(np.uint32)
    return np.asarray((row + np.uint32(first_row % 2**32)) * _GOLDEN_RATIO < np.uint32(share * 2**32))


def _joined(folds: Folds, truth: Folds) -> Folds:
    prior = folds.prior
    return replace(
        folds,
        direction=np.concatenate([folds.direction, truth.direction]),
        analysers=np.concatenate([folds.analysers, truth.analysers]),
        prior=None if prior is None else np.concatenate([prior, np.zeros_like(prior[:1])]),
    )


def _in_window(mass: FloatArray, window: tuple[float, float] | None) -> BoolArray:
    low, high = window or (0, np.inf)
    return np.asarray((low <= mass) & (mass <= high))
