"""The event weights that a file states."""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata import Metadata

# Delphes, EDM4hep, basf2 and NanoAOD, then what people call it in ntuples of their own.
_BRANCHES = (
    *("Event.Weight", "EventHeader.weight", "generatorEventWeight", "genWeight"),
    *("weight", "Weight", "eventWeight", "event_weight", "mcWeight", "mc_weight"),
)


def weight_branch(columns: Columns) -> str | None:
    """One that holds only zeros was never filled, and one that holds several numbers a row is a list."""
    for name in filter(columns.has, _BRANCHES):
        try:
            if np.any(np.nan_to_num(columns.number(name))):
                return name
        except InputError:
            continue
    return None


def stated_weights(columns: Columns) -> FloatArray:
    name = weight_branch(columns)
    return columns.number(name) if name else np.ones(columns.rows)


def refuse_unused_weights(columns: Columns, metadata: Metadata) -> None:
    if "weight" in metadata.model_fields_set or not (name := weight_branch(columns)):
        return
    weights = columns.number(name)
    if np.nanmin(weights) < np.nanmax(weights):
        raise InputError(
            f"the branch {name!r} holds weights that differ from event to event, and the metadata do not "
            f'use it. Set "weight": "{name}", or "weight": 1 to count all events alike.'
        )
