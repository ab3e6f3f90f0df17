"""The folds of top pairs: those that the visible particles allow, and the one that happened."""

from dataclasses import dataclass

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.inputs.batch import Rows
from taupovm.processes.tops.frames import in_pair_frame
from taupovm.processes.tops.metadata import JETS, LEPTONS, TOPS, TRUE_LEPTONS
from taupovm.processes.tops.neutrinos import solve_neutrinos
from taupovm.processes.tops.smooth import Smooth
from taupovm.unfolding.folds import Folds, Status

STATUSES = (
    Status("solved"),
    Status("nearest solution", exact=False),
    Status("no solution", used=False, exact=False),
)
SOLVED, NEAREST, UNSOLVED = range(3)

# Of an event's largest prior. Products of smaller ones would underflow single precision, which is slow.
_LEAST_PRIOR = 1e-12


@dataclass(frozen=True)
class TopFolds(Folds):
    """The coordinates are the pair's mass, cos(theta) and the size of the pair's rapidity."""

    tops: FloatArray
    """(folds, 2, 4, events): the top and the antitop in the lab."""
    swapped: BoolArray
    """(folds, events): whether the jet `bbar` goes with the top."""


def four_momenta(rows: Rows, names: tuple[str, str]) -> FloatArray:
    """Two particles as (events, 2, 4) in double precision. One without an energy is massless."""
    both = np.empty((len(rows), 2, 4))
    for side, name in enumerate(names):
        momentum = rows.momenta[name]
        both[:, side, : len(momentum)] = momentum.T
        if len(momentum) == 3:
            both[:, side, 3] = np.sqrt(np.square(momentum, dtype=float).sum(axis=0))
    return both


def solve_folds(visible: Rows, top_mass: float, w_mass: float, smooth: Smooth) -> TopFolds:
    leptons, met = four_momenta(visible, LEPTONS), np.ascontiguousarray(visible.momenta["met"].T, float)
    found = solve_neutrinos(leptons, four_momenta(visible, JETS), met, top_mass, w_mass)
    live = found.weight > 0
    coordinates, analysers = in_pair_frame(found.tops, leptons, live)
    prior = np.zeros_like(found.weight)
    prior[live] = found.weight[live] * smooth.typical_rate(
        coordinates[:, 0].T[live], coordinates[:, 2].T[live]
    )
    prior = np.ascontiguousarray(prior.T)
    largest = prior.max(axis=0)
    prior *= prior > _LEAST_PRIOR * largest
    status = np.where(largest > 0, np.where(found.exact, SOLVED, NEAREST), UNSOLVED).astype(np.uint8)
    return TopFolds(coordinates, analysers, prior, status, np.moveaxis(found.tops, 0, -1), found.swapped.T)


def true_folds(truth: Rows) -> Folds:
    tops, leptons = four_momenta(truth, TOPS)[:, None], four_momenta(truth, TRUE_LEPTONS)
    coordinates, analysers = in_pair_frame(
        np.ascontiguousarray(tops), leptons, np.ones((len(truth), 1), bool)
    )
    return Folds(coordinates, analysers, None, np.zeros(len(truth), np.uint8))


def true_rapidity(truth: Rows) -> FloatArray:
    """The size of the pair's."""
    _, _, pz, energy = truth.momenta["t"].astype(float) + truth.momenta["tbar"]
    return np.asarray(np.arctanh(np.abs(pz / energy).clip(max=1 - 1e-15)))


def neutrinos_of(visible: Rows, folds: TopFolds) -> FloatArray:
    """In the shape of `folds.tops`."""
    leptons, jets = (np.moveaxis(four_momenta(visible, names), 0, -1) for names in (LEPTONS, JETS))
    return np.asarray(folds.tops - leptons - np.where(folds.swapped[:, None, None], jets[::-1], jets))


def dot(first: FloatArray, second: FloatArray) -> FloatArray:
    """The Minkowski product, with the four components last."""
    return np.asarray(first[..., 3] * second[..., 3] - np.vecdot(first[..., :3], second[..., :3]))


def lepton_jet_mass(visible: Rows) -> FloatArray:
    """The larger of the two, for the assignment of the jets that makes it least. A top bounds it."""
    systems = four_momenta(visible, LEPTONS)[:, :, None] + four_momenta(visible, JETS)[:, None]
    squares = dot(systems, systems).clip(min=0)
    straight, crossed = (np.maximum(squares[:, 0, jet], squares[:, 1, 1 - jet]) for jet in range(2))
    return np.asarray(np.sqrt(np.minimum(straight, crossed)))
