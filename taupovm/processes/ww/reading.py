"""The measured leptons of a chunk's rows, and the true W bosons and leptons of a simulation."""

from dataclasses import replace

import numpy as np

from taupovm._arrays import BoolArray, IntArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns
from taupovm.inputs.momenta import four_momentum_of
from taupovm.processes.bosons import W_MASS
from taupovm.processes.dileptons.codes import ELECTRON, W
from taupovm.processes.dileptons.leptons import flat_leptons
from taupovm.processes.dileptons.truth import flat_true_leptons, pick_truth
from taupovm.processes.ww.metadata import WMetadata
from taupovm.processes.ww.picking import pick_particles

LEPTONS, BOSONS = ("lp", "lm"), ("wp", "wm")
# Heavy quarks, muons, taus and the Higgs boson. Some generators list a virtual W in their decays, and in hadrons'.
_OTHER_ORIGINS, _FIRST_HADRON = [4, 5, 6, 13, 15, 25], 100


def read_leptons(columns: Columns, metadata: WMetadata) -> Rows:
    """`lp` and `lm` as three-momenta in the ntuple's frame."""
    read = pick_particles if metadata.collections.has_leptons else flat_leptons
    return replace(read(columns, metadata), frame=Frame.read(columns, metadata))


def read_truth(columns: Columns, metadata: WMetadata, measured: Rows | None) -> Rows:
    """`wp` and `wm` as four-momenta, and `gen_lp` and `gen_lm` as three-momenta; NaN where there are none."""
    if metadata.collections.truth:
        plus, minus, kinds = pick_truth(columns, metadata.collections.truth, is_from_collision, W)
        true = {"wp": plus.boson, "wm": minus.boson, "gen_lp": plus.lepton[:3], "gen_lm": minus.lepton[:3]}
        return Rows(true, kinds=kinds)
    bosons = {name: four_momentum_of(columns, name, metadata.w_mass or W_MASS) for name in BOSONS}
    return Rows(bosons | flat_true_leptons(columns, metadata, measured, bosons["wp"]))


def is_from_collision(parent: IntArray, origin: IntArray, charge: int) -> BoolArray:
    """A generator of four fermions may list no W, and give its products the beams as mothers."""
    is_prompt = (abs(origin) < _FIRST_HADRON) & ~np.isin(abs(origin), _OTHER_ORIGINS)
    return np.asarray(((parent == charge * W) & is_prompt) | (abs(parent) == ELECTRON))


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
