"""Telling from the events that the three pions of an a1 are mapped in the wrong order."""

from collections.abc import Sequence

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.inputs.frames import mass_squared
from taupovm.processes.taus.currents import cleo
from taupovm.processes.taus.folds import four_momenta
from taupovm.processes.taus.particles import Visible

# With the pions in order, CLEO's current prefers that order by 0.6 in the logarithm of an event's rate.
# In a random order it prefers none, so the limit lies nearer to zero, for the sake of backgrounds.
_LEAST_PREFERENCE = 0.15
_FEWEST_DECAYS = 30
_MOST_IN_ONE_RANK = 0.65
_SIGMAS = 4


def misordered_pions(visible: Visible) -> str | None:
    """The rho shows in pairs of opposite charge, which tells the odd pion of a three-prong decay."""
    if len(visible) < _FEWEST_DECAYS:
        return None
    for side, pions in zip(
        visible.channel.sides, four_momenta(visible.channel, visible.momenta), strict=True
    ):
        names = [hadron.name for hadron in side.products]
        if side.decay == "a1" and (sign := _sorted_by_momentum(pions) or _unlike_a_rho(pions, names)):
            return (
                f"the a1's pions are in the wrong order: {sign}. Map the two like-sign pions to {names[0]} and "
                f"{names[1]}, and the third to {names[2]}."
            )
    return None


def _sorted_by_momentum(pions: Sequence[FloatArray]) -> str | None:
    """The odd pion is the fastest, the slowest or between them about equally often."""
    for components in slice(3), slice(2):
        sizes = np.array([np.linalg.norm(pion[components], axis=0) for pion in pions])
        share = np.bincount((sizes[2] > sizes[:2]).sum(axis=0)).max() / sizes.shape[1]
        if share > _MOST_IN_ONE_RANK + _SIGMAS * 0.5 / np.sqrt(sizes.shape[1]):
            return "they seem sorted by momentum, and not by charge"
    return None


def _unlike_a_rho(pions: Sequence[FloatArray], names: Sequence[str]) -> str | None:
    rates = [_log_rate(*(pions[(odd + step) % 3] for step in (1, 2, 0))) for odd in range(3)]
    other = int(np.argmax([rate.mean() for rate in rates[:2]]))
    preference = rates[2] - rates[other]
    if preference.mean() + _SIGMAS * preference.std() / np.sqrt(len(preference)) >= _LEAST_PREFERENCE:
        return None
    found = f"{names[other]} is" if preference.mean() < -_LEAST_PREFERENCE else "any of them may be"
    return f"by their masses in pairs, {found} the one of opposite charge"


def _log_rate(first: FloatArray, second: FloatArray, odd: FloatArray) -> FloatArray:
    current = cleo(first, second, odd)
    rate = -mass_squared(current.real) - mass_squared(current.imag)
    return np.asarray(np.log(np.nan_to_num(rate).clip(min=1e-30)))
