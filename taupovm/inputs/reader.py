"""From a chunk of rows to events in the centre-of-mass frame, with every lost row counted."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.batch import READ_LOSSES, Batch
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.momenta import read_particle, without_fillers
from taupovm.inputs.picking import pick_hadrons
from taupovm.inputs.sides import Sides
from taupovm.inputs.truth import TrueRows, check_sides, match_truth, read_truth
from taupovm.inputs.weights import refuse_unused_weights
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.events import Truth, Visible

_Arrays = dict[str, FloatArray]
_LARGEST_WEIGHT = 1e100


class _CutFlow:
    def __init__(self) -> None:
        self.losses = dict.fromkeys(READ_LOSSES, 0)
        self._kept: BoolArray | None = None

    def require(self, passed: BoolArray | None, reason: str) -> None:
        if passed is None or passed.all():
            return
        failed = ~passed if self._kept is None else self._kept & ~passed
        self.losses[reason] += int(np.count_nonzero(failed))
        self._kept = passed if self._kept is None else self._kept & passed

    def require_finite(self, arrays: Iterable[FloatArray], reason: str) -> None:
        for values in arrays:
            finite = np.isfinite(values)
            if not finite.all():
                self.require(np.asarray(np.atleast_2d(finite).all(axis=0)), reason)

    def rows(self) -> IntArray | None:
        return None if self._kept is None else np.flatnonzero(self._kept)


def read_batch(events: Any, metadata: Metadata, derived: Mapping[str, Any] = {}) -> Batch:
    """Read a chunk of coffea's, an awkward array of records, or a dict of arrays.

    `derived` holds further columns, which are looked up before the events' own. Each row is judged on its
    own, so the result does not depend on where chunks begin and end.
    """
    columns = Columns(events, derived)
    chunk = getattr(events, "metadata", None)
    chunk = chunk if isinstance(chunk, Mapping) else {}
    if "filename" in chunk:
        refuse_unused_weights(columns, metadata)
    with np.errstate(invalid="ignore", over="ignore"):  # Rows that are not finite are counted instead.
        if metadata.generated_tree and chunk.get("treename") == metadata.generated_tree:
            return _generator_level(columns, metadata)
        return _reconstructed(columns, metadata, chunk)


def _reconstructed(columns: Columns, metadata: Metadata, chunk: Mapping[str, Any]) -> Batch:
    channel = Channel.named(metadata.channel)
    cuts = _CutFlow()
    if metadata.selection:
        cuts.require(columns.flag(metadata.selection), "failed selection")
    candidate = _candidate(columns, metadata, cuts.rows())
    cuts.require(candidate, "other candidate")
    momenta, further, found = _measured(columns, metadata, channel)
    cuts.require(found, "particles not found")
    frame = Frame.read(columns, metadata)
    cuts.require_finite(momenta.values(), "momenta not finite")
    cuts.require(frame.finite, "momenta not finite")
    cuts.require_finite(further.values(), "columns not finite")
    true = None
    if metadata.role == "simulation":
        if metadata.event_number:
            true = match_truth(columns, metadata, chunk)
        else:
            true = read_truth(columns, metadata, momenta)
        if metadata._supplied_kinds is not None:
            cuts.require(true.among(metadata._supplied_kinds), "no truth")

    rows = cuts.rows()
    kept = frame.take(rows)
    kept.check(metadata)
    visible = Visible(
        channel,
        {h.name: kept.momentum(_take(momenta[h.name], rows), h.mass) for h in channel.hadrons},
        kept.sqrt_s,
        kept.to_lab,
        {name: _take(values, rows) for name, values in further.items()},
    )
    truth = true.take(rows, kept) if true else None
    if truth is not None and not metadata.collections.tracks:  # Picked tracks may well go to the wrong tau.
        check_sides(visible, truth)
    generated = generated_weight = None
    if true and not metadata.generated_tree:
        generated, generated_weight = _generated(columns, metadata, metadata.weight, true, candidate)
    return Batch(
        rows=columns.rows,
        losses=cuts.losses,
        visible=visible,
        row=rows,
        weight=_weights(columns, metadata.weight, rows),
        truth=truth,
        kinds=None if truth is None else truth.kind,
        generated=generated,
        generated_weight=generated_weight,
    )


def _generator_level(columns: Columns, metadata: Metadata) -> Batch:
    channel = Channel.named(metadata.channel)
    weight = metadata.generated_branches.get("weight", metadata.weight)
    try:
        generated, weights = _generated(columns, metadata, weight, read_truth(columns, metadata, None), None)
    except InputError as error:
        raise InputError(f"in the generated_tree {metadata.generated_tree!r}: {error}") from None
    nothing = Visible(
        channel,
        {hadron.name: np.empty((3, 0)) for hadron in channel.hadrons},
        metadata.nominal_sqrt_s or np.empty(0),
        columns={name: np.empty(0) for name in _further_names(metadata, channel)},
    )
    return Batch(
        rows=0,
        losses=_CutFlow().losses,
        visible=nothing,
        truth=generated.take(slice(0)),
        generated=generated,
        generated_weight=weights,
    )


def _generated(
    columns: Columns, metadata: Metadata, weight: str | None, true: TrueRows, candidate: BoolArray | None
) -> tuple[Truth, FloatArray | None]:
    """Those of the decays that the dataset is listed for: another's polarimeter may rest on a model."""
    counted = true.among([true.channel.name])
    if candidate is not None:
        counted &= candidate
    rows = None if counted.all() else np.flatnonzero(counted)
    frame = Frame(0.0)  # Momenta in the centre of mass need no energy, which lost events may lack.
    if metadata.beams or metadata.collections.beams:
        frame = Frame.read(columns, metadata).take(rows)
        frame.check(metadata)
    return true.take(rows, frame), _weights(columns, weight, rows)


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


def _measured(
    columns: Columns, metadata: Metadata, channel: Channel
) -> tuple[_Arrays, _Arrays, BoolArray | None]:
    """For every row: the hadrons, the further columns, and whether the hadrons were found."""
    names = [hadron.name for hadron in channel.hadrons]
    further = _further_names(metadata, channel)

    def column(name: str) -> FloatArray:
        values = columns.number(metadata.branches.get(name, name))
        return values if values.dtype.kind == "f" else values.astype(np.float64)

    if metadata.collections.tracks:
        picked, found = pick_hadrons(columns, metadata.collections, channel, metadata.units)
        impacts = {
            f"{name}_ip{axis}": part
            for name, values in picked.items()
            for axis, part in zip("xyz", values[3:], strict=False)
        }
        momenta = {name: picked[name][:3] for name in names}
        return momenta, {name: impacts[name] if name in impacts else column(name) for name in further}, found

    @functools.cache
    def hadron(name: str) -> FloatArray:
        return without_fillers(read_particle(columns, name, metadata.branches, metadata.units))

    if metadata.charge is None:
        return {name: hadron(name) for name in names}, {name: column(name) for name in further}, None
    sides = Sides.of(columns.number(metadata.charge), hadron, names)
    momenta = {name: sides.reading(hadron)(name) for name in names}
    return momenta, {name: sides.reading(column)(name) for name in further}, sides.found


def _further_names(metadata: Metadata, channel: Channel) -> list[str]:
    names = list(metadata.columns)
    for side, suffix in zip(channel.sides, "pm", strict=True):
        if metadata.flight and side.decay != "a1":
            names += [f"pi{suffix}_ip{axis}" for axis in "xyz"]
        elif metadata.flight and metadata.flight.vertex_resolution:
            names += [f"tau{suffix}_v{axis}" for axis in "xyz"]
    return names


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
