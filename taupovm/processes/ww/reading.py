"""The measured leptons of a chunk's rows, and the true W bosons and leptons of a simulation."""

from dataclasses import replace

from taupovm._arrays import FloatArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns
from taupovm.inputs.frames import on_shell
from taupovm.inputs.momenta import momentum_of
from taupovm.processes.ww.constants import W_MASS
from taupovm.processes.ww.metadata import WMetadata

LEPTONS, BOSONS = ("lp", "lm"), ("wp", "wm")


def read_leptons(columns: Columns, metadata: WMetadata) -> Rows:
    """`lp` and `lm` as three-momenta in the ntuple's frame."""
    return Rows({name: momentum_of(columns, name) for name in LEPTONS}, frame=Frame.read(columns, metadata))


def read_truth(columns: Columns, metadata: WMetadata, measured: Rows | None) -> Rows:
    """`wp` and `wm` as four-momenta, and `gen_lp` and `gen_lm` as three-momenta; NaN where there are none.

    An ntuple without true leptons has no detector, so that its measured ones are true.
    """
    particles = {name: _boson(columns, name, metadata) for name in BOSONS}
    has_true_leptons = any(name.startswith("gen_l") for name in (*metadata.branches, *columns.names))
    for name in LEPTONS:
        if has_true_leptons or measured is None:
            particles[f"gen_{name}"] = momentum_of(columns, f"gen_{name}" if has_true_leptons else name)
        else:
            particles[f"gen_{name}"] = measured.momenta[name]
    return Rows(particles)


def in_centre_of_mass(rows: Rows) -> Rows:
    """Measured or true rows in the beams' rest frame. Leptons count as massless."""
    frame = rows.frame
    if frame is None:
        return rows
    momenta = {
        name: frame.four_vectors(momentum) if name in BOSONS else frame.momentum(momentum, 0.0)
        for name, momentum in rows.momenta.items()
    }
    return replace(rows, momenta=momenta)


def _boson(columns: Columns, name: str, metadata: WMetadata) -> FloatArray:
    momentum = momentum_of(columns, name, energy=True)
    return momentum if len(momentum) == 4 else on_shell(momentum, metadata.w_mass or W_MASS)
