"""Picking the two leptons of a W pair from lists."""

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.inputs.columns import Columns
from taupovm.inputs.cut_flow import PickedRows
from taupovm.inputs.particle_lists import read_list
from taupovm.processes.dileptons.leptons import not_vetoed, pick_leptons, transverse
from taupovm.processes.dileptons.metadata import DILEPTON_MASS, MISSING_MOMENTUM, NO_PAIR
from taupovm.processes.ww.metadata import MANY_TRACKS, WMetadata


def pick_particles(columns: Columns, metadata: WMetadata) -> PickedRows:
    """The cuts are made in the ntuple's frame."""
    cuts = metadata.picking

    def accepts(momentum: FloatArray) -> BoolArray:
        size = np.linalg.norm(momentum, axis=0)
        return np.asarray((size > cuts.lepton_p) & (abs(momentum[2]) <= cuts.lepton_cos * size))

    pair = pick_leptons(columns, metadata, accepts)
    passed = {
        NO_PAIR: pair.found,
        MANY_TRACKS: _has_few_tracks(columns, metadata),
        DILEPTON_MASS: pair.has_allowed_mass(cuts),
        MISSING_MOMENTUM: transverse(pair.plus + pair.minus) >= cuts.missing_pt,
    }
    return PickedRows(pair.momenta, found=not_vetoed(columns, metadata), passed=passed)


def _has_few_tracks(columns: Columns, metadata: WMetadata) -> BoolArray:
    """A W that decays to quarks can give a lepton too, but then among many tracks."""
    if metadata.collections.tracks is None:
        return np.ones(columns.rows, bool)
    tracks = read_list(columns, metadata.collections.tracks, metadata.units)
    charged = np.ones(len(tracks.row), bool) if tracks.charge is None else tracks.charge != 0
    return np.asarray(tracks.count(charged) <= metadata.picking.most_tracks)
