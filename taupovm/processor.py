"""The coffea processor: a chunk of events and a trial state in, histograms that add out."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Self

import awkward as ak
import hist
import numpy as np
from coffea.processor import ProcessorABC, accumulate

from taupovm.deferral import Deferral, LaterSums
from taupovm.errors import InputError
from taupovm.histograms import checked_histograms, require_fresh, scaled_for
from taupovm.inputs.batch import Batch
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.joining import detached, from_one_record, in_one_record, joined, numbered_from
from taupovm.preparation import Arrays, Preparation
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Binning
from taupovm.spin.states import State
from taupovm.unfolding.requests import Observation, Reweighting, Trial
from taupovm.visit import Job, Memo, Reading, Visit
from taupovm.weighted_folds import solved_blocks, trial_at

__all__ = ["HISTOGRAMS", "Job", "TomographyProcessor"]

HISTOGRAMS = "histograms"
"""Under a dataset's name, the key of what `observe` returned."""

_OPTIONS = ("tau_mass", "currents", "fold_likelihood")
# Sorting the events takes a counter for each pair of bins, 400 MB for this many.
_MOST_OWN_BINS = 5000


class TomographyProcessor(ProcessorABC):  # type: ignore[misc]
    """The coffea processor that solves events, weights their folds by a trial state, and sums them.

    Hand it to `taupovm.unfold`, or run it in a `Runner` of your own with `schema=BaseSchema`. A subclass
    describes a kind of ntuple by `tree`, `defaults` and `columns`, fills its own histograms in `observe`, and
    may wrap `process`.

    state: in your own `Runner`, the trial state; without one, the sums are the flat average.
    bins: the number of equal bins of cos(theta), in place of the process's default bins.
    softness: in your own `Runner`, the floor on the density; by default a result's own, or 0.01.
    tau_mass: the tau's mass in GeV, in place of the datasets' own.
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
    _visit: Visit | None = None
    _usual_options: Mapping[str, Any] = {}
    """Those before an overriding `process` could set others for its chunk."""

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
        if isinstance(bins, Integral) and bins > _MOST_OWN_BINS:
            raise InputError(
                f"cannot use {bins} bins: the limit is {_MOST_OWN_BINS} in a Runner of your own, and lower in "
                "`unfold`. Use fewer."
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
            times the event's weight. It is called many times and the histograms are added, so make new ones.
        """
        return {}

    def process(self, events: Any) -> dict[str, dict[str, Any]]:
        """The sums over a chunk of `events`, under their dataset's name.

        They are `observables`, `cutflow`, `totals`, `controls`, `negative`, and any `histograms` of `observe`.
        An override may cut or extend the events, and must return what this method gives for them.
        """
        if (visit := self._visit) is None:
            dataset = Dataset(events.metadata["dataset"], (), Metadata.parse(events.metadata, self.defaults))
            sums = self.evaluate(self.prepare(events, dataset), dataset)
            observed = {HISTOGRAMS: self._observed(events, dataset)} if self._overrides("observe") else {}
            return {dataset.name: sums | observed}
        visit.handed.append(events)
        with visit.reading():
            return {visit.dataset.name: self._answer(visit)}

    def postprocess(self, accumulator: Any) -> Any:
        """coffea's hook on the `accumulator` of a whole pass."""
        return accumulator

    def read(self, events: Any, metadata: Metadata) -> Batch:
        """The particles of a chunk of `events` with these `metadata`. Only the branches it needs are read."""
        return self._physics(metadata).read(events, self.columns(events))

    def prepare(self, events: Any, dataset: Dataset) -> Arrays:
        """The first half of `process`, which is kept from pass to pass: the solved `events` of a `dataset`."""
        return self._solved(self._batch(events, dataset), dataset, _first_row(events))

    def evaluate(self, prepared: Arrays, dataset: Dataset) -> dict[str, Any]:
        """The second half of `process`: the sums of this pass over the `prepared` events of a `dataset`."""
        physics = self._physics(dataset.metadata)
        if self._job is not None:
            return self._job.answer(physics, prepared)
        sums = self._own_job(physics).answer(physics, prepared)
        del sums["fingerprints"]  # Only the driver looks for repeated events.
        return sums

    def fingerprint(self) -> str:
        """Tells the requests of two passes apart."""
        if self._job is not None:
            return self._job.fingerprint()
        y = None if self._state is None else self._state.y.tobytes()
        return hashlib.sha256(repr((y, self._bins, self._softness)).encode()).hexdigest()

    def _for_pass(self, job: Job) -> Self:
        twin = copy.copy(self)
        twin._job = job
        return twin

    def _given_options(self) -> dict[str, Any]:
        return {name: value for name in _OPTIONS if (value := getattr(self, name)) not in (None, {})}

    def _physics(self, metadata: Metadata) -> Process:
        physics: Process = metadata.process(metadata, **self._given_options())
        return physics

    def _overrides(self, method: str) -> bool:
        return getattr(getattr(self, method), "__func__", None) is not getattr(TomographyProcessor, method)

    def _sees(self, tree: str | None, dataset: Dataset) -> bool:
        """Whether the tree goes through a user's `process`, whose cuts are for reconstructed events alone."""
        return self._overrides("process") and (tree is None or tree != dataset.metadata.generated_tree)

    @property
    def _is_observing(self) -> bool:
        return self._job is not None and isinstance(self._job.request, Observation)

    @property
    def _needs_events(self) -> bool:
        """Whether a pass must read a chunk even though its folds are cached."""
        return self._overrides("process") or self._is_observing

    @property
    def _joins_chunks(self) -> bool:
        """Whether small chunks may be solved and summed together, where `process` does not look at the sums."""
        return not (self._is_observing or self._overrides("prepare") or self._overrides("evaluate"))

    @property
    def _may_defer(self) -> bool:
        """Joined events are solved with the usual options. A function among them may be set up for one chunk."""
        options = self._given_options()
        return options.keys() <= {"tau_mass"} and options == self._usual_options and self._joins_chunks

    def _batch(self, events: Any, dataset: Dataset) -> Batch:
        batch = self.read(events, dataset.metadata)
        if self._visit is not None and self._job is not None and isinstance(self._job.request, Reweighting):
            return self._visit.with_all_generated(batch, events, self.read)
        return batch

    def _answer(self, visit: Visit) -> dict[str, Any]:
        """For the events that were handed last."""
        if self._is_observing:
            return {HISTOGRAMS: self._observed(visit.handed[-1], visit.dataset)}
        if visit.deferral is not None and len(visit.handed) == 1 and self._may_defer:
            return self._deferred(visit, visit.deferral)
        return self.evaluate(visit.prepared(self.prepare), visit.dataset)

    def _deferred(self, visit: Visit, deferral: Deferral) -> LaterSums:
        """It works on copies, since the user's `process` may change anything before it looks at the sums."""
        twin, events, dataset = copy.copy(self), copy.copy(visit.handed[0]), visit.dataset
        twin._visit = own = replace(visit, deferral=None, handed=[events])
        batch = None
        if not deferral.is_solved:
            batch = detached(numbered_from(self._batch(visit.handed[0], dataset), _first_row(events)))
            deferral.batch = visit.with_cut_rows(batch)

        def prepare(events: Any, dataset: Dataset) -> Arrays:
            return twin.prepare(events, dataset) if batch is None else twin._solved(batch, dataset)

        deferral.sums = LaterSums.made_by(lambda: twin.evaluate(own.prepared(prepare), dataset))
        return deferral.sums

    def _solved(self, batch: Batch, dataset: Dataset, first_row: int = 0) -> Arrays:
        physics = self._physics(dataset.metadata)
        job = self._job or self._own_job(physics)
        preparation = Preparation(physics, job.binning, job.with_tallies)
        if isinstance(job.request, Reweighting):
            return preparation.simulation(batch)
        return preparation.data(batch, first_row, job.sampled_shares.get(dataset.name, 1.0))

    def _read_to_join(self, events: Any, dataset: Dataset) -> Batch:
        return numbered_from(self.read(events, dataset.metadata), _first_row(events))

    def _prepare_joined(self, batches: Sequence[Batch], dataset: Dataset) -> Arrays:
        return in_one_record([self._solved(batch, dataset) for batch in joined(batches)])

    def _evaluate_joined(self, record: Arrays, dataset: Dataset) -> Iterator[dict[str, Any]]:
        for prepared in from_one_record(record):
            yield self._pooled({dataset.name: self.evaluate(prepared, dataset)})

    def _pooled(self, output: dict[str, Any]) -> dict[str, Any]:
        """Chunk by chunk, unless the user's `postprocess` has to see the sums of each dataset first."""
        return output if self._job is None or self._overrides("postprocess") else self._job.pooled(output)

    def _finished(self, output: dict[str, Any]) -> dict[str, Any]:
        """The output of a whole pass. A `postprocess` may change it in place, and return nothing."""
        if not self._overrides("postprocess"):
            return output
        output = self.postprocess(output) or output
        return output if self._job is None else self._job.pooled(output)

    def _visit_chunk(self, events: Any, dataset: Dataset, memo: Memo) -> dict[str, Any]:
        """`process` on one chunk of the driver's, with the fold cache behind it."""
        return self._visited(Visit(dataset, events, memo))

    def _visit_small(
        self, events: Any, dataset: Dataset, memo: Memo, reading: Reading, defers: bool, is_solved: bool
    ) -> tuple[dict[str, Any], bool, Batch | None]:
        """Also whether the output's sums are still owed, and the batch that they are owed for."""
        deferral = Deferral(is_solved)
        output = self._visited(Visit(dataset, events, memo, deferral if defers else None, reading))
        return output, deferral.is_owed, deferral.batch

    def _visited(self, visit: Visit) -> dict[str, Any]:
        twin, events, dataset = copy.copy(self), visit.events, visit.dataset
        twin._visit = visit
        twin._usual_options = self._given_options()
        if not self._sees(getattr(events, "metadata", {}).get("treename"), dataset):
            return self._pooled(TomographyProcessor.process(twin, events))
        output = twin.process(events)
        if not visit.handed:
            output = {**(output or {}), **TomographyProcessor.process(twin, events[:0])}
        if visit.deferral is not None:
            output = visit.deferral.without_unmade(output, dataset.name)
        output = visit.completed(output, type(self).__name__)
        return visit.normalised(output) if self._is_observing else self._pooled(output)

    def _as_handed_on(self, events: Any, dataset: Dataset, binning: Binning) -> Any:
        """What an overriding `process` makes of a dataset's first events before it hands them to ours.

        It also tries `observe`, whose mistakes would otherwise show only after the last pass.
        """
        if not (self._overrides("process") or self._overrides("observe")):
            return events
        physics = self._physics(dataset.metadata)
        twin = self._for_pass(Job(trial_at(State.unpolarised(binning, physics.space), physics), binning))
        if self._overrides("process"):
            twin._visit = Visit(dataset, events)
            twin.process(events)
            events = max(twin._visit.handed, key=len, default=events)
        if dataset.metadata.role != "simulation":
            twin._try_observe(events, dataset)
        return events

    def _own_job(self, physics: Process) -> Job:
        """In a user's own `Runner`, where no driver says what to sum."""
        binning = physics.binning()
        if self._bins is not None:
            binning = binning.cut(binning.by_axis(self._bins))
        state = self._state or State.unpolarised(binning, physics.space)
        return Job(trial_at(state, physics, self._softness), state.binning)

    def _to_observe(self, events: Any, dataset: Dataset) -> Iterator[Any]:
        if self._overrides("observe"):
            batch, physics = self.read(events, dataset.metadata), self._physics(dataset.metadata)
            job = self._job or self._own_job(physics)
            trial = job.request.trial if isinstance(job.request, Observation) else job.request
            assert isinstance(trial, Trial)
            for rows in solved_blocks(physics, batch, job.binning, trial, weighted=True):
                if len(used := rows[ak.num(rows.folds) > 0]):
                    yield used

    def _observed(self, events: Any, dataset: Dataset) -> dict[str, Any]:
        filled = map(self.observe, self._to_observe(events, dataset))
        return dict(accumulate((checked_histograms(own, type(self).__name__) for own in filled), {}))

    def _try_observe(self, events: Any, dataset: Dataset) -> None:
        for folds in self._to_observe(events, dataset):
            for name, histogram in require_fresh(partial(self.observe, folds), type(self).__name__).items():
                scaled_for(dataset, histogram, name)


def _first_row(events: Any) -> int:
    return int(getattr(events, "metadata", {}).get("entrystart", 0))
