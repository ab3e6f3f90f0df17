"""The measured and the true particles of a chunk's rows, in GeV in the lab."""

from dataclasses import replace

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.columns import Columns, MissingBranchError
from taupovm.inputs.momenta import GEV_PER_UNIT, four_momentum_of, patterns_of
from taupovm.processes.dileptons.codes import TOP
from taupovm.processes.dileptons.leptons import flat_leptons
from taupovm.processes.dileptons.truth import flat_true_leptons, pick_truth
from taupovm.processes.tops.metadata import JETS, TOPS, TopMetadata
from taupovm.processes.tops.picking import pick_particles

# What the {} of the missing momentum's pattern may stand for: two components, or a size and an angle.
_CARTESIAN = (("px", "py"), ("x", "y"), ("Px", "Py"))
_POLAR = (("pt", "phi"), ("met", "phi"), ("et", "phi"), ("MET", "Phi"), ("PT", "Phi"), ("Pt", "Phi"))


def read_measured(columns: Columns, metadata: TopMetadata) -> Rows:
    """`lp` and `lm` as (px, py, pz), `b` and `bbar` as (px, py, pz, E), and `met` as (px, py)."""
    met = _missing_momentum(columns) * GEV_PER_UNIT[metadata.units]
    if metadata.collections.has_leptons:
        return pick_particles(columns, metadata, met)
    leptons, jets = flat_leptons(columns, metadata), {name: four_momentum_of(columns, name) for name in JETS}
    return replace(leptons, momenta={**leptons.momenta, **jets, "met": met})


def read_truth(columns: Columns, metadata: TopMetadata, measured: Rows | None) -> Rows:
    """`t` and `tbar` as (px, py, pz, E), and `gen_lp` and `gen_lm` as (px, py, pz)."""
    if metadata.collections.truth:
        plus, minus, kinds = pick_truth(columns, metadata.collections.truth, is_from_top, TOP)
        true = {"t": plus.origin, "tbar": minus.origin, "gen_lp": plus.lepton[:3], "gen_lm": minus.lepton[:3]}
        return Rows(true, kinds=kinds)
    tops = {name: four_momentum_of(columns, name) for name in TOPS}
    return Rows(tops | flat_true_leptons(columns, metadata, measured, tops["t"]))


def is_from_top(parent: IntArray, origin: IntArray, charge: int) -> BoolArray:
    return np.asarray(origin == charge * TOP)


def met_components(columns: Columns, source: str) -> dict[str, str] | None:
    """The branches that a pattern such as `MET_{}`, or the start of their names, stands for."""
    for pattern in patterns_of(source):
        for words in (*_CARTESIAN, *_POLAR):
            names = [pattern.replace("{}", word) for word in words]
            if all(map(columns.has, names)):
                return dict(zip(("px", "py") if words in _CARTESIAN else ("pt", "phi"), names, strict=True))
    return (
        {"pt": source, "phi": f"{source}_phi"}
        if columns.has(source) and columns.has(f"{source}_phi")
        else None
    )


def _missing_momentum(columns: Columns) -> FloatArray:
    source, parts = columns.branches.get("met", "met"), None
    for words in _CARTESIAN[0], _POLAR[0]:
        if any(f"met_{word}" in columns.branches for word in words):
            parts = {word: columns.branches.get(f"met_{word}", f"met_{word}") for word in words}
    if (parts := parts or met_components(columns, source)) is None:
        raise MissingBranchError(
            f"no branches of the missing momentum {source!r}, as px and py or as pt and phi. "
            'Name yours under `branches`, as "met": "PuppiMET".'
        )
    first, second = (columns.flat(columns.value(text), text) for text in parts.values())
    if "px" in parts:
        return np.stack([first, second])
    angle = second.astype(float)
    return np.asarray(np.where(first < 0, np.nan, first) * np.stack([np.cos(angle), np.sin(angle)]))
