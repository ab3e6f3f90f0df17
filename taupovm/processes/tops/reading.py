"""The measured and the true particles of a chunk's rows, in GeV in the lab."""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.columns import Columns
from taupovm.inputs.momenta import GEV_PER_UNIT, momentum_of
from taupovm.processes.tops.metadata import JETS, LEPTONS, TOPS, TRUE_LEPTONS, TopMetadata


def read_measured(columns: Columns, metadata: TopMetadata) -> Rows:
    """`lp` and `lm` as (px, py, pz), `b` and `bbar` as (px, py, pz, E), and `met` as (px, py)."""
    leptons = {name: momentum_of(columns, name) for name in LEPTONS}
    jets = {name: _four_momentum(columns, name) for name in JETS}
    met = np.stack([columns.number(f"met_{part}") for part in ("px", "py")]) * GEV_PER_UNIT[metadata.units]
    return Rows({**leptons, **jets, "met": met})


def read_truth(columns: Columns, metadata: TopMetadata, measured: Rows | None) -> Rows:
    """`t` and `tbar` as (px, py, pz, E), and `gen_lp` and `gen_lm` as (px, py, pz)."""
    tops = {name: _four_momentum(columns, name) for name in TOPS}
    return Rows(tops | {name: momentum_of(columns, name) for name in TRUE_LEPTONS})


def _four_momentum(columns: Columns, name: str) -> FloatArray:
    momentum = momentum_of(columns, name, energy=True)
    if len(momentum) == 4:
        return momentum
    mass = columns.number(f"{name}_mass").astype(float) * GEV_PER_UNIT[columns.units]
    return np.vstack([momentum, np.sqrt(np.square(momentum, dtype=float).sum(axis=0) + mass**2)])
