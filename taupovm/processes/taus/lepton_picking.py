"""Picking the electron or muon of a leptonic channel from lists of particles."""

from dataclasses import replace

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.particle_lists import ParticleList, read_list
from taupovm.processes.taus.channels import LEPTON_CODES, Side
from taupovm.processes.taus.metadata import LEPTON_LISTS, TauCollections

# In radians. A track of the lepton's charge that is this near to it is the lepton itself.
_SAME_TRACK = 0.02


def pick_lepton(
    columns: Columns, collections: TauCollections, side: Side, units: str
) -> tuple[FloatArray, BoolArray]:
    """The lepton of this side, and the rows that have it and no other electron or muon."""
    sources = {decay: _source(collections, decay) for decay in LEPTON_CODES}
    if sources[side.decay] is None:
        name = LEPTON_LISTS[side.decay]
        raise InputError(
            f"nothing tells {name} from pions among the tracks. Give `tracks` a `pdg`, or add the collection "
            f"`{name}`, with a `where` that identifies them."
        )
    lists = {decay: _leptons(columns, source, decay, units) for decay, source in sources.items() if source}
    (lepton,), found = lists[side.decay].exactly(
        1, lists[side.decay].of_kind(side.charge, side.products[0].code)
    )
    return lepton, found & (sum(np.bincount(own.row, minlength=columns.rows) for own in lists.values()) == 1)


def without_lepton(tracks: ParticleList, lepton: FloatArray, charge: int) -> BoolArray:
    """Which tracks are not their row's `lepton`, since many files list it among the tracks too."""
    momenta, own = tracks.values[:3], lepton[:3].take(tracks.row, axis=1)
    lengths = np.linalg.norm(momenta, axis=0) * np.linalg.norm(own, axis=0)
    is_near = np.einsum("in,in->n", momenta, own) > np.cos(_SAME_TRACK) * lengths
    return np.asarray(~(is_near & (True if tracks.charge is None else np.sign(tracks.charge) == charge)))


def without_leptons(columns: Columns, collections: TauCollections, units: str) -> BoolArray:
    """The rows that a hadronic channel may take. A list with a veto of its own leaves that to the tracks' veto."""
    free = np.ones(columns.rows, bool)
    for decay, name in LEPTON_LISTS.items():
        if (source := getattr(collections, name)) and not source.veto:
            free[_leptons(columns, source, decay, units).row] = False
    return free


def _source(collections: TauCollections, decay: str) -> Collection | None:
    tracks = collections.tracks
    return getattr(collections, LEPTON_LISTS[decay]) or (tracks if tracks and tracks.pdg else None)


def _leptons(columns: Columns, source: Collection, decay: str, units: str) -> ParticleList:
    listed = read_list(columns, source, units)
    if listed.pdg is None:
        return listed
    own = abs(listed.pdg) == LEPTON_CODES[decay]
    charge = None if listed.charge is None else listed.charge[own]
    return replace(
        listed, row=listed.row[own], values=listed.values[:, own], charge=charge, pdg=listed.pdg[own]
    )
