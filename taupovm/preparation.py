"""The work on a chunk that no trial state changes: solving its folds, sorting them and counting."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.batch import UNKNOWN_KINDS, Batch, finite_rows, kinds_of
from taupovm.inputs.cut_flow import losses_of
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Binning
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.controls import control_bins, fill_controls
from taupovm.unfolding.fingerprints import Fingerprints
from taupovm.unfolding.folds import Folds
from taupovm.unfolding.packed_table import PackedTable
from taupovm.unfolding.plain_table import PlainTable
from taupovm.unfolding.requests import Table
from taupovm.unfolding.trends import terms_of

Arrays = dict[str, NDArray[Any]]

TOTALS = ("weight", "squared weight", "sampled weight", "sampled squared weight", "sqrt_s", "s")
TALLY = "tally."
"""The start of the names of the process's own sums."""

_BLOCK_FOLDS = 32768  # The intermediate arrays of this many folds stay in the CPU's cache.
_CHUNK_NUMBERS = 30_000_000  # Of a chunk's folds. Sorting them takes about 20 bytes each.
_GOLDEN_RATIO = np.uint32(2654435769)


def cut_flow_steps(process: Process) -> tuple[str, ...]:
    return ("read", *losses_of(process.metadata), *(status.name for status in process.statuses))


def blocks_of(process: Process, events: int) -> Iterator[slice]:
    """At least one, even of no events."""
    size = _BLOCK_FOLDS // process.most_folds
    return (slice(start, start + size) for start in range(0, max(events, 1), size))


def most_rows(process: Process) -> int:
    """The rows that a chunk should not exceed, if its particles and its folds are to fit in memory."""
    by_folds = _CHUNK_NUMBERS // (process.most_folds * (2 * len(process.space.labels) + 1))
    return min(process.metadata.most_rows, by_folds)


def used_events(process: Process, folds: Folds) -> BoolArray:
    # On bytes, a few comparisons are faster than a lookup.
    used = np.zeros(len(folds.status), bool)
    for code in (code for code, status in enumerate(process.statuses) if status.used):
        used |= folds.status == code
    if folds.prior is not None and not (np.all(folds.prior >= 0) and folds.has_prior[used].all()):
        raise InputError(
            f"the process {process.name} gave a used event no positive prior, or a negative or undefined one. "
            "Give such events a status of their own."
        )
    return used


def table_type(process: Process) -> type[PackedTable] | type[PlainTable]:
    is_smooth = process.production is not None or process.functions is not None
    has_unit_analysers = process.space is QUBITS and np.array_equal(process.duals, QUBITS.duals)
    return PackedTable if has_unit_analysers and process.most_folds == 2 and not is_smooth else PlainTable


def table_in(process: Process, arrays: Mapping[str, NDArray[Any]], name: str = "table") -> Table:
    """One of the tables of a prepared chunk."""
    own = {key.removeprefix(f"{name}."): array for key, array in arrays.items() if key.startswith(f"{name}.")}
    return table_type(process).from_arrays(own)


@dataclass(frozen=True)
class Preparation:
    process: Process
    binning: Binning
    with_tallies: bool = False

    def data(self, batch: Batch, first_row: int = 0, sampled_share: float = 1.0) -> Arrays:
        """The `table` of a chunk of data or background, with its `cutflow`, `totals` and `controls`."""
        sampled = _subsample(batch, first_row, sampled_share)
        tallies = self._tallies(batch, sampled) if self.with_tallies else {}
        batch, unit = _in_units_of_weight(batch)
        arrays, table, _, controls = self._solved(batch, sampled, None)
        totals, weight = [len(table), len(table), table.sampled, table.sampled], None
        if batch.weight is not None:
            every = unit * table.weights().astype(float)
            weight = every[: table.sampled]
            totals = [every.sum(), every @ every, weight.sum(), weight @ weight]
        sqrt_s = np.asarray(self.process.energies(batch.visible), dtype=float)
        energies = [np.sum(sqrt_s**n) * (1 if sqrt_s.ndim else len(batch.visible)) for n in (1, 2)]
        arrays["totals"], arrays["unit_weight"] = np.array([*totals, *energies], float), np.array(unit)
        arrays["controls"], arrays["control_bins"] = fill_controls(controls, weight), controls
        return arrays | {TALLY + name: values for name, values in tallies.items()}

    def simulation(self, batch: Batch) -> Arrays:
        """The `table` of the used events with their true folds, and that of all `generated` events."""
        batch, unit = _in_units_of_weight(batch)
        true = _TrueFolds(self.process, self.binning, batch.truth, batch.kinds)
        arrays, matched, order, controls = self._solved(batch, None, true)
        metadata, names = self.process.metadata, kinds_of(self.process)
        signal = names.index(metadata.true_channel or metadata.channel)
        kinds = np.full(len(batch.visible), signal) if batch.kinds is None else batch.kinds
        # With a generator-level tree, the generated events come in chunks of their own.
        is_counted = self._truth_shares_duals()
        generated, weight = batch.generated, batch.generated_weight
        if generated is None or not is_counted:
            generated, weight = batch.truth.take(slice(0)), None
        is_signal = (kinds == signal) & is_counted
        arrays |= {
            "unit_weight": np.array(unit),
            "control_bins": controls,
            "terms_of_matched": true.terms(order),
            "kinds": unit * np.bincount(kinds[order], matched.weights(), len(names)),
            "reweighted": kinds[order] < len(names) - len(UNKNOWN_KINDS),
            "in_window": (is_signal & self._in_windows(batch.truth))[order],
            "generated_rows": np.array([len(generated), np.sum(is_signal)], float),
        }
        return arrays | self._generated(generated, weight)

    def _tallies(self, batch: Batch, sampled: BoolArray | None) -> Mapping[str, FloatArray]:
        chosen = slice(None) if sampled is None else np.flatnonzero(sampled)
        weight = None if batch.weight is None else batch.weight[chosen]
        return self.process.tallies(batch.visible.take(chosen), weight)

    def _truth_shares_duals(self) -> bool:
        """Otherwise the generated pairs of this feed-across cannot join the signal's in measuring the state."""
        process, metadata = self.process, self.process.metadata
        if metadata.true_channel in (None, metadata.channel):
            return True
        true = type(process)(
            metadata.model_copy(update={"channel": metadata.true_channel}), **process.options
        )
        return np.array_equal(true.duals, process.duals)

    def _generated(self, truth: Any, weight: FloatArray | None) -> Arrays:
        true = _TrueFolds(self.process, self.binning, truth, None)
        folds = map(true.of, blocks_of(self.process, len(truth)))
        blocks = ((None, own, np.ones(len(own.status), bool)) for own in folds)
        table, order = table_type(self.process).build(blocks, len(truth), self.binning, weight, None)
        arrays = {f"generated.{name}": array for name, array in table.to_arrays().items()}
        return arrays | {
            "generated_in_window": self._in_windows(truth)[order],
            "terms_of_generated": true.terms(order),
        }

    def _in_windows(self, truth: Any) -> BoolArray:
        inside = self.process.in_windows(truth)
        return np.ones(len(truth), bool) if inside is None else inside

    def _solved(
        self, batch: Batch, sampled: BoolArray | None, true: "_TrueFolds | None"
    ) -> tuple[Arrays, Table, IntArray, IntArray]:
        """The arrays, their table, the event in each place of the subsample, and its control bins."""
        process, events = self.process, len(batch.visible)
        codes, controls = [], []
        samples_most = sampled is None or 2 * np.count_nonzero(sampled) > events

        def blocks() -> Iterator[tuple[Folds, Folds | None, BoolArray]]:
            for part in blocks_of(process, events):
                folds = process.solve(visible := batch.visible.take(part))
                codes.append(folds.status)
                if samples_most:
                    controls.append(control_bins(process.control_values(visible, folds)))
                yield folds, None if true is None else true.of(part), used_events(process, folds)

        table, order = table_type(process).build(blocks(), events, self.binning, batch.weight, sampled)
        status = np.concatenate(codes)
        statuses = [float(np.count_nonzero(status == code)) for code in range(len(process.statuses))]
        if sum(statuses) != events:
            raise InputError(
                f"the process {process.name} gave an event a status that is not among its `statuses`."
            )
        arrays = {f"table.{name}": array for name, array in table.to_arrays().items()}
        arrays["cutflow"] = np.array(
            [batch.rows, *(batch.losses.get(why, 0) for why in losses_of(process.metadata)), *statuses]
        )
        arrays["fingerprints"] = Fingerprints.of(process.tracks(batch.visible)).hashes
        if samples_most:
            return arrays, table, order, np.concatenate(controls, axis=1).take(order, axis=1)
        return arrays, table, order, self._controls_of(batch.visible.take(order))

    def _controls_of(self, subsample: Any) -> IntArray:
        """Solving these few events again is cheaper than picking their folds out of each block."""
        process, blocks = self.process, map(subsample.take, blocks_of(self.process, len(subsample)))
        bins = [control_bins(process.control_values(own, process.solve(own))) for own in blocks]
        return np.concatenate(bins, axis=1)


class _TrueFolds:
    """Those of a chunk, block by block, and what their trends depend on."""

    def __init__(self, process: Process, binning: Binning, truth: Any, kinds: IntArray | None) -> None:
        self._process, self._binning, self._truth, self._kinds = process, binning, truth, kinds
        self._terms: list[FloatArray] = []

    def of(self, block: slice) -> Folds:
        truth = self._truth.take(block)
        folds = self._finite(truth, None if self._kinds is None else self._kinds[block])
        self._terms.append(terms_of(folds.coordinates[0], self._process.pair_masses(truth), self._binning))
        return folds

    def terms(self, order: IntArray) -> FloatArray:
        return np.concatenate(self._terms, axis=1).take(order, axis=1)

    def _finite(self, truth: Any, kinds: IntArray | None) -> Folds:
        """Events of an unknown kind hold stand-ins, whose folds count for nothing and may be undefined."""
        with np.errstate(invalid="ignore", divide="ignore"):
            folds = self._process.true_folds(truth)
        if np.isfinite(folds.coordinates.sum() + folds.analysers.sum()):
            return folds
        finite = finite_rows(folds.coordinates) & finite_rows(folds.analysers)
        known = True if kinds is None else kinds < len(kinds_of(self._process)) - len(UNKNOWN_KINDS)
        if bad := np.count_nonzero(known & ~finite):
            raise InputError(
                f"the truth of {bad} simulated events gives no direction or analyser. Check the truth's branches, "
                "or set them to NaN where there is none."
            )
        coordinates, analysers = (np.where(finite, own, 0.0) for own in (folds.coordinates, folds.analysers))
        return replace(folds, coordinates=coordinates, analysers=analysers)


def _in_units_of_weight(batch: Batch) -> tuple[Batch, float]:
    """Weights near 1, whose squares fit single precision, and the power of two that was taken out."""
    weights = batch.weight, batch.generated_weight
    largest = max((np.abs(own).max(initial=0) for own in weights if own is not None), default=0)
    if not largest:
        return batch, 1.0
    unit = float(2.0 ** np.round(np.log2(largest)))
    weight, generated_weight = (None if own is None else own / unit for own in weights)
    return replace(batch, weight=weight, generated_weight=generated_weight), unit


def _subsample(batch: Batch, first_row: int, share: float) -> BoolArray | None:
    """Chosen by a hash of the row number: even over any period in the file, and the same for any chunks."""
    if share >= 1:
        return None
    row = np.arange(len(batch.visible), dtype=np.uint32) if batch.row is None else batch.row.astype(np.uint32)
    row += np.uint32(first_row % 2**32)
    row *= _GOLDEN_RATIO
    return np.asarray(row < np.uint32(share * 2**32))
