"""How a state changes with the pair's mass, where radiation spreads that mass.

The events tell little of it, so the correction assumes it and gives the doubt as two systematics. A trend is a state
for each of the `POWERS` of the squared mass: (powers, bins, components). docs/detector.md explains the sizes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from taupovm._arrays import FloatArray

POWERS = (0, 1, -1)

# Of the squared mass, relative to its mean. The beams' own spread is below it.
_LEAST_SPREAD = 0.01
# A state is unlike the simulation's from this distance, in units of the simulation's own from no spin.
_UNLIKE = 0.7
# A small difference from the simulation grows as the squared mass to this power, give or take 1.
_GROWTH = 0.6
# The doubt on the same power for the spin of a state that is unlike the simulation's.
_SPIN_DOUBT = 0.25
# The doubt on the same power for the rate: for each unit of a small difference, and for an unlike state.
_RATE_DOUBT, _UNLIKE_RATE_DOUBT = 0.4, 0.06


def mass_functions(squared: FloatArray) -> FloatArray:
    return np.array([squared**power for power in POWERS])


@dataclass(frozen=True)
class MassTrend:
    """That of a simulation."""

    slopes: FloatArray
    """The trend that its state has about its mean."""
    growing: FloatArray
    """(powers,): the squared mass over its mean, less 1."""

    @classmethod
    def of(cls, first: Mapping[str, FloatArray], denoised: Callable[[FloatArray], FloatArray]) -> Self | None:
        """From the `first` pass over it; None if all its pairs have one mass."""
        if "mass_products" not in first:
            return None
        total = first["own"][:, 0].sum()
        products = first["mass_products"] / total
        means = products[0]
        values, vectors = np.linalg.eigh((products / np.outer(means, means) - 1)[1:, 1:])
        if products[1, 1] < (1 + _LEAST_SPREAD**2) * means[1] ** 2:
            return None
        # Combinations of the powers with mean 0 and variance 1, whose moments are as noisy as the state's own.
        varying = values > 1e-4 * values[-1]
        scaled = vectors.T[varying] / np.sqrt(values[varying, None])
        functions = np.hstack([-scaled.sum(axis=1, keepdims=True), scaled]) / means
        moments = np.tensordot(functions, first["own_by_mass"] / total, axes=1)
        slopes = np.tensordot(functions.T, [denoised(moment) for moment in moments], axes=1)
        return cls(slopes, np.array([-1, 1 / means[1], 0]))

    def drifts(self, own: FloatArray, difference: FloatArray) -> FloatArray:
        """Three trends for data whose state is the simulation's `own` plus a `difference`.

        The first is by how much their trend is taken to differ from the simulation's. The others are one
        standard deviation of the doubt on the spin of the light pairs, and on their number.
        """
        state = own + difference
        distance, far = _distance(state, own), _UNLIKE * _distance(own, _without_spin(own))
        unlike = min(1.0, distance / far) ** 2 if far > 0 else float(distance > 0)
        alike, spin = 1 - unlike, state - _without_spin(state)
        # The sign keeps the two doubts from cancelling where both count.
        spin_doubt = alike * difference + np.copysign(unlike * _SPIN_DOUBT, np.sum(difference * spin)) * spin
        rate_doubt = (alike * _RATE_DOUBT * distance + unlike * _UNLIKE_RATE_DOUBT) * state
        at_mean = np.array([alike * _GROWTH * difference, spin_doubt, rate_doubt])
        drifts = at_mean[:, None] * self.growing[:, None, None]
        drifts[0] -= unlike * self.slopes
        return np.asarray(drifts)


def _without_spin(y: FloatArray) -> FloatArray:
    return np.asarray(y * np.eye(y.shape[1])[0])


def _distance(y: FloatArray, other: FloatArray) -> float:
    """The length of the change of B, C and the relative R, as an rms over the pairs."""
    both = (y[:, 0] > 0) & (other[:, 0] > 0)
    y, other = y[both], other[both]
    change = y / y[:, :1] - other / other[:, :1]
    change[:, 0] = 2 * (y[:, 0] - other[:, 0]) / (y[:, 0] + other[:, 0])
    return float(np.sqrt(np.square(change).sum(axis=1) @ np.minimum(y[:, 0], other[:, 0])))
