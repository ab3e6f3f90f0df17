"""The coffea processor: a chunk of events and a trial state in, histograms that add out."""

import copy
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import awkward as ak
import hist
import numpy as np
from coffea.processor import ProcessorABC, accumulate

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.histograms import as_histograms, checked_histograms
from taupovm.inputs.batch import Batch
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.preparation import TALLY, Arrays, Preparation, table_in
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Binning
from taupovm.spin.states import State
from taupovm.unfolding.fingerprints import Fingerprints
from taupovm.unfolding.requests import Observation, Projection, Request, Reweighting, Trial
from taupovm.unfolding.sums import SimulatedChunk, projection_sums, rescaled, trial_sums
from taupovm.weighted_folds import solved_blocks, trial_at

HISTOGRAMS = "histograms"
"""Under a dataset's name, the key of what `observe` returned."""

_BOOKKEEPING = ("cutflow", "totals", "controls", "kinds", "generated_rows")
_OPTIONS = ("tau_mass", "currents", "fold_likelihood")


class Memo(Protocol):
    """The fold cache of one chunk, with a slot for each time that `process` is called on it."""

    def get(self, slot: int) -> Arrays | None: ...
    def put(self, slot: int, arrays: Arrays) -> Arrays: ...


class _Forgetful:
    def get(self, slot: int) -> None:
        return None

    def put(self, slot: int, arrays: Arrays) -> Arrays:
        return arrays


@dataclass(frozen=True)
class Job:
    """What the driver asks of one pass."""

    request: Request
    binning: Binning
    sampled_shares: Mapping[str, float] = field(default_factory=dict)
    bookkeeping: bool = True


@dataclass
class _Visit:
    """One chunk of one pass, while the user's `process` has it."""

    dataset: Dataset
    events: Any
    memo: Memo
    handed: list[Any] = field(default_factory=list)
    """The events of each call that reached this class's own `process`."""


class TomographyProcessor(ProcessorABC):  # type: ignore[misc]
    """Sums the fold-weighted observables of a trial state.

    Hand it to `taupovm.unfold`, or run it in a `Runner` of your own with `schema=BaseSchema`. A subclass
    describes a kind of ntuple by `tree`, `defaults` and `columns`, fills its own histograms in `observe`, and
    may wrap `process`.

    state: in your own `Runner`, the trial state; without one, the sums are the flat average.
    bins: equal bins of cos(theta), in place of the process's default bins.
    softness: in your own `Runner`, the floor on the density; by default a result's own, or 0.01.
    tau_mass: in GeV, in place of the datasets' own.
    currents: hadronic currents of the tau by decay name, in place of the built-in ones.
    fold_likelihood: a function of the events whose values multiply the folds' weights.
    """

    tree: ClassVar[str | None] = None
    """The tree to read where a dataset names none."""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """Metadata for the keys that a dataset leaves out."""

    tau_mass: float | None = None
    currents: Mapping[str, Callable[..., Any]] = {}
    fold_likelihood: Callable[[Any], Any] | None = None

    _state: State | None = None
    _bins: int | None = None
    _softness: float | None = None
    _job: Job | None = None
    _visit: _Visit | None = None

    def __init__(
        self,
        state: State | None = None,
        *,
        bins: int | None = None,
        softness: float | None = None,
        tau_mass: float | None = None,
        currents: Mapping[str, Callable[..., Any]] | None = None,
        fold_likelihood: Callable[[Any], Any] | None = None,
    ) -> None:
        if state is not None and not (isinstance(state, State) and np.isfinite(state.y).all()):
            raise InputError(
                f"the trial state must be a State or a Result with finite values, not {state!r:.60}."
            )
        if state is not None and bins not in (None, state.bins):
            raise InputError(f"the trial state has {state.bins} bins, not {bins}. Leave `bins` out.")
        self._state, self._bins, self._softness = state, bins, softness
        for name, value in zip(_OPTIONS, (tau_mass, currents, fold_likelihood), strict=True):
            if value is not None:  # A subclass may have set its own.
                setattr(self, name, value)

    def columns(self, events: Any) -> Mapping[str, Any]:
        """Override to derive columns from a chunk of `events`; the metadata can name them like branches."""
        return {}

    def observe(self, folds: Any) -> Mapping[str, "hist.Hist[Any]"]:
        """Override to fill histograms of your own, and return them by name.

        folds: some of the used events, as from `find_folds`. Each fold's `weight` is that at the final state,
            times the event's weight. It is called many times, and the histograms are added.
        """
        return {}

    def process(self, events: Any) -> dict[str, dict[str, Any]]:
        """The sums over a chunk of `events`, under their dataset's name.

        They are `observables`, `cutflow`, `totals`, `controls`, `negative`, and any `histograms` of `observe`.
        An override may cut or extend the events, and must return what this method gives for them.
        """
        if self._visit is None:
            dataset = Dataset(events.metadata["dataset"], (), Metadata.parse(events.metadata, self.defaults))
            return {dataset.name: self._alone(events, dataset)}
        dataset, slot = self._visit.dataset, len(self._visit.handed)
        self._visit.handed.append(events)
        if isinstance(self._require_job().request, Observation):
            return {dataset.name: {HISTOGRAMS: self._observed(events, dataset)}}
        if (prepared := self._visit.memo.get(slot)) is None:
            prepared = self._visit.memo.put(slot, self.prepare(events, dataset))
        return {dataset.name: self.evaluate(prepared, dataset)}

    def postprocess(self, accumulator: Any) -> Any:
        """coffea's hook on the `accumulator` of a whole pass."""
        return accumulator

    def read(self, events: Any, metadata: Metadata) -> Batch:
        """The particles of a chunk of `events` with these `metadata`. Only the branches it needs are read."""
        return self._physics(metadata).read(events, self.columns(events))

    def prepare(self, events: Any, dataset: Dataset) -> Arrays:
        """The first half of `process`, which is kept from pass to pass: the solved `events` of a `dataset`."""
        job, batch = self._require_job(), self.read(events, dataset.metadata)
        preparation = Preparation(self._physics(dataset.metadata), job.binning)
        if isinstance(job.request, Reweighting):
            return preparation.simulation(self._with_all_generated(batch, events))
        first_row = getattr(events, "metadata", {}).get("entrystart", 0)
        return preparation.data(batch, first_row, job.sampled_shares.get(dataset.name, 1.0))

    def evaluate(self, prepared: Arrays, dataset: Dataset) -> dict[str, Any]:
        """The second half of `process`: the sums of this pass over the `prepared` events of a `dataset`."""
        job, physics = self._require_job(), self._physics(dataset.metadata)
        unit = float(prepared["unit_weight"])
        sums = {
            name: rescaled(name, values, unit)
            for name, values in _sums(job.request, physics, prepared).items()
        }
        if not job.bookkeeping:
            return as_histograms(sums, physics, job.binning, job.request)
        sums |= {
            name: np.array(prepared[name]) for name in prepared if name.startswith((*_BOOKKEEPING, TALLY))
        }
        return as_histograms(sums, physics, job.binning, job.request) | {
            "fingerprints": Fingerprints(np.array(prepared["fingerprints"]))
        }

    def fingerprint(self) -> str:
        """Tells the requests of two passes apart."""
        digest = hashlib.sha256()
        if (job := self._job) is not None:
            for part in type(job.request), job.sampled_shares, job.bookkeeping, *vars(job.request).values():
                digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        return digest.hexdigest()

    def _for_pass(self, job: Job) -> Self:
        twin = copy.copy(self)
        twin._job = job
        return twin

    def _physics(self, metadata: Metadata) -> Process:
        options = {name: value for name in _OPTIONS if (value := getattr(self, name)) not in (None, {})}
        physics: Process = metadata.process(metadata, **options)
        return physics

    def _overrides(self, method: str) -> bool:
        return getattr(getattr(self, method), "__func__", None) is not getattr(TomographyProcessor, method)

    @property
    def _needs_events(self) -> bool:
        """Whether a pass must read a chunk even though its folds are cached."""
        return self._overrides("process") or isinstance(self._require_job().request, Observation)

    def _visit_chunk(self, events: Any, dataset: Dataset, memo: Memo) -> dict[str, Any]:
        """`process` on one chunk of the driver's, with the fold cache behind it."""
        twin = copy.copy(self)
        twin._visit = visit = _Visit(dataset, events, memo)
        tree = getattr(events, "metadata", {}).get("treename")
        # The user's cuts are for reconstructed events, and their branches are not in the generated tree.
        if not self._overrides("process") or (tree is not None and tree == dataset.metadata.generated_tree):
            return TomographyProcessor.process(twin, events)
        output = twin.process(events)
        if not visit.handed:
            output = {**(output or {}), **TomographyProcessor.process(twin, events[:0])}
        if not (isinstance(output, Mapping) and isinstance(output.get(dataset.name), Mapping)):
            raise InputError(
                f"{type(self).__name__}.process must return what `super().process(events)` gives it."
            )
        if (cutflow := output[dataset.name].get("cutflow")) is not None:
            for step in "read", "failed selection":
                cutflow[step] += len(events) - sum(map(len, visit.handed))
        return dict(output)

    def _as_handed_on(self, events: Any, dataset: Dataset, binning: Binning) -> Any:
        """What an overriding `process` makes of these events before it hands them to ours."""
        if not self._overrides("process"):
            return events
        physics = self._physics(dataset.metadata)
        twin = self._for_pass(Job(trial_at(State.unpolarised(binning, physics.space), physics), binning))
        twin._visit = _Visit(dataset, events, _Forgetful())
        twin.process(events)
        return max(twin._visit.handed, key=len, default=events)

    def _require_job(self) -> Job:
        if self._job is None:
            raise InputError("`prepare` and `evaluate` are the halves of `process`: call that instead.")
        return self._job

    def _alone(self, events: Any, dataset: Dataset) -> dict[str, Any]:
        """The sums in a user's own `Runner`, where no driver says what to sum."""
        physics = self._physics(dataset.metadata)
        state = self._state or State.unpolarised(self._binning(physics), physics.space)
        twin = self._for_pass(Job(trial_at(state, physics, self._softness), state.binning))
        sums = twin.evaluate(twin.prepare(events, dataset), dataset)
        del sums["fingerprints"]
        return sums | ({HISTOGRAMS: twin._observed(events, dataset)} if self._overrides("observe") else {})

    def _binning(self, physics: Process) -> Binning:
        default = physics.binning()
        return default if self._bins is None else default.cut(default.by_axis(self._bins))

    def _observed(self, events: Any, dataset: Dataset) -> dict[str, Any]:
        job = self._require_job()
        histograms: dict[str, Any] = {}
        trial = job.request.trial if isinstance(job.request, Observation) else job.request
        assert isinstance(trial, Trial)
        if self._overrides("observe"):
            batch, physics = self.read(events, dataset.metadata), self._physics(dataset.metadata)
            for rows in solved_blocks(physics, batch, job.binning, trial, weighted=True):
                filled = checked_histograms(self.observe(rows[ak.num(rows.folds) > 0]), type(self).__name__)
                histograms = accumulate([histograms, filled])
        return histograms

    def _with_all_generated(self, batch: Batch, events: Any) -> Batch:
        """The rows that an overriding `process` cuts were generated all the same."""
        visit = self._visit
        if visit is None or events is visit.events or batch.generated is None:
            return batch
        if len(visit.handed) > 1:
            return replace(batch, generated=None, generated_weight=None)
        whole = batch if len(events) == len(visit.events) else self.read(visit.events, visit.dataset.metadata)
        return replace(batch, generated=whole.generated, generated_weight=whole.generated_weight)


def _sums(request: Request, physics: Process, prepared: Arrays) -> dict[str, FloatArray]:
    table = table_in(physics, prepared)
    if isinstance(request, Reweighting):
        generated = table_in(physics, prepared, "generated")
        return SimulatedChunk(table, generated, prepared, physics.duals, physics.functions).sums(request)
    if isinstance(request, Projection):
        return projection_sums(table, physics.duals, physics.functions)
    assert isinstance(request, Trial)
    return trial_sums(table, request, physics.duals, physics.production.terms if physics.production else None)
