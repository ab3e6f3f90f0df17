"""The driver's side of the processor: what a pass asks for, and one chunk's way through a user's `process`."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import hist
import numpy as np

from taupovm._arrays import FloatArray
from taupovm.deferral import Deferral
from taupovm.errors import InputError
from taupovm.histograms import as_histograms, scaled_for
from taupovm.inputs.batch import Batch
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.pooling import BOOKKEEPING, FINGERPRINTS, Contribution, pooled, require_listed
from taupovm.preparation import Arrays, table_in
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Binning
from taupovm.unfolding.fingerprints import Fingerprints
from taupovm.unfolding.requests import Projection, Request, Reweighting, Trial
from taupovm.unfolding.simulation_sums import SimulatedChunk
from taupovm.unfolding.sums import projection_sums, rescaled, trial_sums

Reading = Callable[[], AbstractContextManager[None]]

_CUT = "failed selection"


@dataclass(frozen=True)
class Job:
    """What the driver asks of one pass."""

    request: Request
    binning: Binning
    sampled_shares: Mapping[str, float] = field(default_factory=dict)
    bookkeeping: bool = True
    with_tallies: bool = False
    """Whether to take the process's own sums, from which it makes a reference."""
    parts: Mapping[str, Contribution] = field(default_factory=dict)
    """The datasets whose sums are pooled."""

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        asked = type(self.request), self.sampled_shares, self.bookkeeping, self.parts
        for part in *asked, *vars(self.request).values():
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        return digest.hexdigest()

    def answer(self, physics: Process, prepared: Arrays) -> dict[str, Any]:
        """The sums over one prepared chunk."""
        unit = float(prepared["unit_weight"])
        sums = {name: rescaled(name, values, unit) for name, values in self._sums(physics, prepared).items()}
        require_listed(sums)
        if not self.bookkeeping:
            return as_histograms(sums, physics, self.binning, self.request)
        sums |= {name: np.array(prepared[name]) for name in prepared if name.startswith(BOOKKEEPING)}
        hashes = Fingerprints(np.array(prepared["fingerprints"]))
        return as_histograms(sums, physics, self.binning, self.request) | {FINGERPRINTS: hashes}

    def pooled(self, output: dict[str, Any]) -> dict[str, Any]:
        """Each dataset keeps its own bookkeeping, which is small."""
        if not self.parts:
            return output
        apart = BOOKKEEPING if self.bookkeeping else ()
        return pooled(output, self.parts, apart, leave_names=isinstance(self.request, Reweighting))

    def _sums(self, physics: Process, prepared: Arrays) -> dict[str, FloatArray]:
        table, request = table_in(physics, prepared), self.request
        if isinstance(request, Reweighting):
            generated = table_in(physics, prepared, "generated")
            return SimulatedChunk(
                table, generated, prepared, physics.duals, physics.functions, request
            ).sums()
        if isinstance(request, Projection):
            return projection_sums(table, request, prepared["control_bins"], physics.duals, physics.functions)
        assert isinstance(request, Trial)
        terms = physics.production.terms if physics.production else None
        return trial_sums(table, request, physics.duals, terms)


class Memo(Protocol):
    """The fold cache of one chunk, with a slot for each time that `process` is called on it."""

    def get(self, slot: int) -> Arrays | None: ...
    def put(self, slot: int, arrays: Arrays) -> Arrays: ...


@dataclass
class Visit:
    """One chunk of one pass, while the user's `process` has it."""

    dataset: Dataset
    events: Any
    memo: Memo | None = None
    deferral: Deferral | None = None
    reading: Reading = nullcontext
    """Around our own reading of the events, which later passes do not repeat."""
    handed: list[Any] = field(default_factory=list)
    """The events of each call that reached `TomographyProcessor.process`."""

    def prepared(self, prepare: Callable[[Any, Dataset], Arrays]) -> Arrays:
        """The events that were handed last, solved now or in an earlier pass."""
        slot = len(self.handed) - 1
        if self.memo is not None and (kept := self.memo.get(slot)) is not None:
            return kept
        arrays = prepare(self.handed[slot], self.dataset)
        return arrays if self.memo is None else self.memo.put(slot, arrays)

    def with_all_generated(self, batch: Batch, events: Any, read: Callable[[Any, Metadata], Batch]) -> Batch:
        """The rows that an overriding `process` cuts were generated all the same."""
        if events is self.events or batch.generated is None:
            return batch
        if len(self.handed) > 1:
            return replace(batch, generated=None, generated_weight=None)
        if len(events) == len(self.events) or self.dataset.metadata.generated_tree:
            return batch
        try:
            whole = read(self.events, self.dataset.metadata)
        except InputError as error:
            raise InputError(
                f"the rows that `process` cuts from the simulation {self.dataset.name!r} still count as "
                f"generated, so they are read as they were before it. Derive branches in `columns`: {error}"
            ) from None
        return replace(batch, generated=whole.generated, generated_weight=whole.generated_weight)

    def completed(self, output: Any, owner: str) -> dict[str, Any]:
        """What an overriding `process` returned, with the rows that it cut in the cut flow."""
        if not (isinstance(output, Mapping) and isinstance(output.get(self.dataset.name), Mapping)):
            raise InputError(f"{owner}.process must return what `super().process(events)` gives it.")
        if (cutflow := output[self.dataset.name].get("cutflow")) is not None:
            # Not from `handed`, since the sums of a call may have been left out of the output.
            cut = self._cut(cutflow["read"])
            for step in "read", _CUT:
                cutflow[step] += cut
        return dict(output)

    def with_cut_rows(self, batch: Batch) -> Batch:
        """As `completed`, for events that are summed later."""
        cut = self._cut(batch.rows)
        losses = {**batch.losses, _CUT: batch.losses.get(_CUT, 0) + cut}
        return replace(batch, rows=batch.rows + cut, losses=losses)

    def _cut(self, read: int) -> int:
        return max(len(self.events) - read, 0)

    def normalised(self, output: Mapping[str, Any]) -> dict[str, Any]:
        """Histograms outside a dataset's entry are added to those of other datasets, so they are scaled first."""
        return {
            name: scaled_for(self.dataset, value, name) if isinstance(value, hist.Hist) else value
            for name, value in output.items()
        }
