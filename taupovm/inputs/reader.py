"""From a chunk of rows to the events of any process, with every lost row counted."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.batch import Batch, Rows, kinds_of
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns, EmptyColumns, MissingBranchError
from taupovm.inputs.cut_flow import CutFlow
from taupovm.inputs.matching import match_truth
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.weights import refuse_unused_weights

_LARGEST_WEIGHT = 1e100


class ReadingHooks(Protocol):
    """The part of a `Process` that the reader calls."""

    metadata: Metadata

    def measure(self, columns: Columns) -> Rows: ...
    def truth(self, columns: Columns, measured: Rows | None) -> Rows: ...
    def as_visible(self, rows: Rows) -> Any: ...
    def as_truth(self, rows: Rows) -> Any: ...
    def check_truth(self, visible: Any, truth: Any) -> None: ...


def read_batch(events: Any, metadata: Metadata, derived: Mapping[str, Any] = {}) -> Batch:
    """`Process.read`, for the process that the metadata name."""
    batch: Batch = metadata.process(metadata).read(events, derived)
    return batch


@dataclass(frozen=True)
class Reader:
    process: ReadingHooks

    @property
    def metadata(self) -> Metadata:
        return self.process.metadata

    def read(self, events: Any, derived: Mapping[str, Any]) -> Batch:
        """Each row is judged on its own, so the result does not depend on where chunks begin and end."""
        columns = Columns(events, derived)
        chunk = getattr(events, "metadata", None)
        chunk = chunk if isinstance(chunk, Mapping) else {}
        if "filename" in chunk:
            refuse_unused_weights(columns, self.metadata)
        with np.errstate(invalid="ignore", over="ignore"):  # Rows that are not finite are counted instead.
            if self.metadata.generated_tree and chunk.get("treename") == self.metadata.generated_tree:
                return self._generator_level(columns)
            return self._reconstructed(columns, chunk)

    def _reconstructed(self, columns: Columns, chunk: Mapping[str, Any]) -> Batch:
        metadata, cuts = self.metadata, CutFlow(self.metadata)
        if metadata.selection:
            cuts.require(columns.flag(metadata.selection), "failed selection")
        candidate = _candidate(columns, metadata, cuts.rows())
        cuts.require(candidate, "other candidate")
        measured = self._measured(columns)
        cuts.require_particles(measured)
        if metadata.role != "simulation":
            return self._selected(columns, measured, cuts)

        if metadata.event_number:
            true = match_truth(columns, metadata, chunk, self._truth, self._kind("no truth"))
        else:
            true = self._truth(columns, measured)
        if metadata._supplied_kinds is not None:
            cuts.require(self._among(true, metadata._supplied_kinds), "no truth")
        batch = self._selected(columns, measured, cuts)
        own = replace(true, frame=true.frame or measured.frame).take(batch.row)
        batch = replace(batch, truth=self.process.as_truth(own), kinds=own.kinds)
        self.process.check_truth(batch.visible, batch.truth)
        if metadata.generated_tree:
            return batch
        generated, weight = self._generated(columns, metadata.weight, true, candidate)
        return replace(batch, generated=generated, generated_weight=weight)

    def _selected(self, columns: Columns, measured: Rows, cuts: CutFlow) -> Batch:
        rows = cuts.rows()
        kept = measured.take(rows)
        if kept.frame:
            kept.frame.check(self.metadata)
        weight = _weights(columns, self.metadata.weight, rows)
        return Batch(columns.rows, cuts.losses, self.process.as_visible(kept), rows, weight)

    def _measured(self, columns: Columns) -> Rows:
        metadata = self.metadata
        named = columns.mapped(metadata.branches, metadata.units)
        rows = _checked(self.process.measure(named), columns, "measure")
        if rows.frame is None and (metadata.beams or metadata.collections.beams):
            raise InputError(f"the process {metadata.process.name} does not use `beams`. Leave them out.")
        further = {name: named.number(name) for name in metadata.columns if name not in rows.columns}
        return replace(rows, columns={**rows.columns, **further})

    def _truth(self, columns: Columns, measured: Rows | None = None) -> Rows:
        """Always with `kinds`. Without `measured` rows, the columns are those of the generated tree."""
        metadata = self.metadata
        branches = metadata.branches_of_generated_tree if measured is None else metadata.branches
        try:
            rows = self.process.truth(columns.mapped(branches, metadata.units), measured)
        except MissingBranchError as error:
            raise InputError(f"a simulation needs its truth, but there is {error}") from None
        if _checked(rows, columns, "truth").kinds is not None:
            return rows
        kinds = np.where(rows.usable, self._kind(self._signal), self._kind("no truth"))
        return replace(rows, kinds=kinds)

    def _generator_level(self, columns: Columns) -> Batch:
        weight = self.metadata.generated_branches.get("weight", self.metadata.weight)
        try:
            generated, weights = self._generated(columns, weight, self._truth(columns), None)
        except InputError as error:
            raise InputError(f"in the generated_tree {self.metadata.generated_tree!r}: {error}") from None
        return Batch(
            rows=0,
            losses=CutFlow(self.metadata).losses,
            visible=self._no_events(),
            truth=generated.take(slice(0)),
            generated=generated,
            generated_weight=weights,
        )

    def _no_events(self) -> Any:
        """The generated tree has no measured particles, so their shapes come from an empty, flat ntuple."""
        flat = copy.copy(self.process)
        flat.metadata = self.metadata.model_copy(
            update={"branches": {}, "collections": type(self.metadata.collections)()}
        )
        return flat.as_visible(Reader(flat)._measured(EmptyColumns()))

    def _generated(
        self, columns: Columns, weight: str | None, true: Rows, candidate: BoolArray | None
    ) -> tuple[Any, FloatArray | None]:
        """Those of the decays that the dataset is listed for: another's polarimeter may rest on a model."""
        counted = self._among(true, [self._signal])
        if candidate is not None:
            counted &= candidate
        rows = None if counted.all() else np.flatnonzero(counted)
        # Momenta in the centre of mass need no energy, which lost events may lack.
        if true.frame is None and (self.metadata.beams or self.metadata.collections.beams):
            true = replace(true, frame=Frame.read(columns, self.metadata))
        kept = true.take(rows)
        if kept.frame:
            kept.frame.check(self.metadata)
        return self.process.as_truth(kept), _weights(columns, weight, rows)

    @property
    def _signal(self) -> str:
        return self.metadata.true_channel or self.metadata.channel

    def _kind(self, name: str) -> int:
        if name not in (kinds := kinds_of(self.process)):
            raise InputError(f"the process {self.metadata.process.name} knows no true channel {name!r}.")
        return kinds.index(name)

    def _among(self, true: Rows, kinds: Iterable[str]) -> BoolArray:
        assert true.kinds is not None
        return np.isin(true.kinds, [self._kind(name) for name in kinds])


def _checked(rows: Rows, columns: Columns, hook: str) -> Rows:
    if not (isinstance(rows, Rows) and rows.momenta):
        raise InputError(f"a process's `{hook}` must return Rows with some momenta, not {rows!r:.60}.")
    for name, values in (*rows.momenta.items(), *rows.columns.items()):
        if not isinstance(values, np.ndarray) or values.shape[-1:] != (columns.rows,):
            raise InputError(
                f"a process's `{hook}` must give {name!r} as a numpy array with all {columns.rows} rows last."
            )
    return rows


def _candidate(columns: Columns, metadata: Metadata, selected: IntArray | None) -> BoolArray | None:
    if metadata.candidate is None:
        if columns.has("__ncandidates__") and np.any(_take(columns.number("__ncandidates__"), selected) > 1):
            raise InputError(
                "the ntuple has several candidates an event (__ncandidates__ > 1), which would all count. "
                'Say which row to keep, as "candidate": "__candidate__ == 0".'
            )
        return None
    chosen = columns.number(metadata.candidate)
    if chosen.dtype != bool:  # A bare index would keep every candidate but the first.
        raise InputError(f'candidate must be a condition, such as "{metadata.candidate} == 0".')
    return chosen


def _weights(columns: Columns, text: str | None, rows: IntArray | None) -> FloatArray | None:
    if text is None:
        return None
    weights = _take(columns.number(text), rows).astype(np.float64, copy=False)
    if bad := np.count_nonzero(~np.isfinite(weights)):
        raise InputError(
            f"the weight {text!r} is not finite in {bad} of {len(weights)} events of a chunk. Mend it, or "
            f'give those events no weight on purpose: "where(isfinite({text}), {text}, 0)".'
        )
    if (largest := np.abs(weights).max(initial=0)) > _LARGEST_WEIGHT or 0 < largest < 1 / _LARGEST_WEIGHT:
        raise InputError(
            f"the weight {text!r} reaches {largest:.3g}, too far from 1 for its square to be summed. "
            "Check the branch; a common factor may be divided out."
        )
    return weights


def _take(values: FloatArray, rows: IntArray | None) -> FloatArray:
    return values if rows is None else np.take(values, rows, axis=-1)
