"""Picking the two leptons and the two jets of a top pair from lists."""

import functools

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.inputs.columns import Columns
from taupovm.inputs.cut_flow import PickedRows
from taupovm.inputs.particle_lists import read_four_momenta
from taupovm.processes.dileptons.leptons import LeptonPair, not_vetoed, pick_leptons, transverse
from taupovm.processes.dileptons.metadata import DILEPTON_MASS, MISSING_MOMENTUM, NO_PAIR
from taupovm.processes.tops.metadata import FEW_JETS, FEW_TAGS, TopMetadata


def pick_particles(columns: Columns, metadata: TopMetadata, met: FloatArray) -> PickedRows:
    cuts = metadata.picking
    pair = pick_leptons(columns, metadata, functools.partial(_is_central, cuts.lepton_pt, cuts.lepton_eta))
    leading = np.maximum(transverse(pair.plus), transverse(pair.minus))
    (b, bbar), has_jets, has_tags = _best_jets(columns, metadata, pair)
    passed = {
        NO_PAIR: pair.found & (leading > cuts.leading_lepton_pt),
        DILEPTON_MASS: pair.has_allowed_mass(cuts),
        FEW_JETS: has_jets,
        FEW_TAGS: has_tags,
        MISSING_MOMENTUM: ~(pair.same_flavour & (transverse(met) < cuts.same_flavour_met)),
    }
    momenta = pair.momenta | {"b": b, "bbar": bbar, "met": met}
    return PickedRows(momenta, found=not_vetoed(columns, metadata), passed=passed)


def _best_jets(
    columns: Columns, metadata: TopMetadata, pair: LeptonPair
) -> tuple[list[FloatArray], BoolArray, BoolArray]:
    """The two with the highest tags, or else the hardest; the rows that have two; and those with enough tags."""
    source, cuts = metadata.collections.jets, metadata.picking
    assert source is not None
    jets = read_four_momenta(columns, source, metadata.units, further=[source.btag] if source.btag else [])
    good = _is_central(cuts.jet_pt, cuts.jet_eta, jets.values) & np.isfinite(jets.values[3])
    for lepton in pair.plus, pair.minus:
        good[good] = _distance(jets.values[:, good], lepton[:, jets.row[good]]) >= cuts.jet_lepton_distance
    tag = jets.values[4] if source.btag else np.full(len(good), np.inf)
    order = np.flatnonzero(good)
    order = order[np.lexsort((-transverse(jets.values[:, order]), -tag[order], jets.row[order]))]
    has_two, best = jets.count(good) >= 2, np.full((2, 4, columns.rows), np.nan)
    first = np.searchsorted(jets.row[order], np.flatnonzero(has_two))
    best[..., has_two] = [jets.values[:4, order[first + rank]] for rank in range(2)]
    return list(best), has_two, jets.count(good & (tag > cuts.btag_above)) >= cuts.b_tags


def _is_central(least_pt: float, most_eta: float, momentum: FloatArray) -> BoolArray:
    pt = transverse(momentum)
    return np.asarray((pt > least_pt) & (abs(momentum[2]) < pt * np.sinh(most_eta)))


def _distance(first: FloatArray, second: FloatArray) -> FloatArray:
    """In pseudorapidity and azimuth."""
    eta = np.arcsinh(first[2] / transverse(first)) - np.arcsinh(second[2] / transverse(second))
    phi = np.arctan2(first[0] * second[1] - first[1] * second[0], first[0] * second[0] + first[1] * second[1])
    return np.asarray(np.hypot(eta, phi))
