"""The visible distributions of the goodness of fit."""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.inputs.batch import Rows
from taupovm.processes.tops.folds import SOLVED, lepton_jet_mass
from taupovm.unfolding.controls import CONTROL_BINS, Variable
from taupovm.unfolding.folds import Folds

CONTROLS = (
    Variable("mass of a lepton and its jet", r"$m_{\ell b}$ / 100 GeV $-$ 1"),
    Variable("missing momentum", r"$p_T^{miss}$ / 125 GeV $-$ 1"),
    Variable("transverse momentum of the pair", r"$p_T^{t\bar t}$ / 100 GeV $-$ 1"),
    Variable("number of exact solutions", r"exact solutions / 4 $-$ 1"),
    Variable("azimuth between the leptons", r"$2 |\Delta\phi_{\ell\ell}| / \pi - 1$"),
    Variable("azimuth of the l+", r"$\phi_+ / \pi$", shapes=[np.ones(CONTROL_BINS)]),
    Variable("polar angle of the l+", r"$2 \theta_+ / \pi - 1$", is_polar_angle=True),
    Variable("polar angle of the l-", r"$2 \theta_- / \pi - 1$", is_polar_angle=True),
)


def control_values(visible: Rows, folds: Folds) -> FloatArray:
    plus, minus = visible.momenta["lp"], visible.momenta["lm"]
    between = np.arctan2(plus[0] * minus[1] - plus[1] * minus[0], plus[0] * minus[0] + plus[1] * minus[1])
    polar = (np.arctan2(np.hypot(x, y), z) for x, y, z in (plus, minus))
    pair = np.sum([momentum[:2] for momentum in visible.momenta.values()], axis=0)
    assert folds.prior is not None
    solutions = np.count_nonzero(folds.prior, axis=0) * (folds.status == SOLVED)
    return np.array(
        [
            lepton_jet_mass(visible) / 100 - 1,
            np.hypot(*visible.momenta["met"]) / 125 - 1,
            np.hypot(*pair) / 100 - 1,
            solutions / 4 - 1,
            2 * np.abs(between) / np.pi - 1,
            np.arctan2(plus[1], plus[0]) / np.pi,
            *(2 * angle / np.pi - 1 for angle in polar),
        ]
    )
