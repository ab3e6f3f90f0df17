"""A toy detector at the LHC: resolutions, and the cuts of a dileptonic analysis."""

import numpy as np

from taupovm._arrays import BoolArray, FloatArray

_LEPTON_RESOLUTION, _JET_RESOLUTION = 0.015, 0.12
_LARGEST_ETA = 2.4
# In GeV.
_MET_RESOLUTION = 15.0
_LEADING_LEPTON_PT, _LEPTON_PT, _JET_PT = 25.0, 20.0, 30.0


def detected(
    leptons: FloatArray, jets: FloatArray, met: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """From `leptons` and `jets` (2, 4, events) and `met` (2, events) to the same as measured; NaN if lost."""
    seen_leptons, seen_jets = (
        p * rng.normal(1, resolution, (2, 1, met.shape[1])).clip(min=0.1)
        for p, resolution in ((leptons, _LEPTON_RESOLUTION), (jets, _JET_RESOLUTION))
    )
    excess = (seen_leptons - leptons + seen_jets - jets).sum(axis=0)[:2]
    seen_met = met - excess + rng.normal(0, _MET_RESOLUTION, met.shape)
    passed = _accepted(seen_leptons, _LEPTON_PT).all(axis=0) & _accepted(seen_jets, _JET_PT).all(axis=0)
    passed &= _accepted(seen_leptons, _LEADING_LEPTON_PT).any(axis=0)
    lost = np.where(passed, 1, np.nan)
    return seen_leptons * lost, seen_jets * lost, seen_met * lost


def _accepted(particles: FloatArray, least_pt: float) -> BoolArray:
    pt = np.hypot(particles[:, 0], particles[:, 1])
    return np.asarray((pt > least_pt) & (np.abs(particles[:, 2]) < pt * np.sinh(_LARGEST_ETA)))
