"""How a state changes among the pairs of one bin: along the bin, and with the pair's mass where radiation spreads it.

A reweighting that is constant in each bin would impose the simulation's changes on the data. The change along a bin
follows from its neighbours. The events tell little of that with the mass, so it is assumed, and the doubt is given
as two systematics. docs/detector.md explains their sizes.

A trend is (terms, bins, components): the state that multiplies each of the `terms_of` an event.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.spin.binning import Binning
from taupovm.unfolding.algebra import without_spin
from taupovm.unfolding.simulated import Simulated

_TERMS = 4
_CONSTANT, _ALONG, _WITH_MASS = 0, 1, [0, 2, 3]

_FEWEST_BINS = 6
# Of the squared mass, relative to its mean. The beams' own spread is below it.
_LEAST_SPREAD = 0.01
# A simulation this near to no spin was made without it.
_LEAST_SPIN = 0.1
# A state is unlike the simulation's from this distance, in units of the simulation's own from no spin.
_UNLIKE = 0.7
# Up to this distance, in the same units, the bias for dipole couplings is at most about the systematics.
_COVERED = 0.35
# A small difference from the simulation grows as the squared mass to this power, give or take 1.
_GROWTH = 0.6
# The doubt on the same power for the spin of a state that is unlike the simulation's.
_SPIN_DOUBT = 0.25
# The doubt on the same power for the rate: for each unit of a small difference, and for an unlike state.
_RATE_DOUBT, _UNLIKE_RATE_DOUBT = 0.4, 0.08


def terms_of(coordinates: FloatArray, masses: FloatArray | None, binning: Binning) -> FloatArray:
    """What is kept of each true event: its place along its bin, from -1/2 to 1/2, and any squared mass."""
    along = np.zeros(coordinates.shape[-1])
    if _has_neighbours(binning):
        along = np.interp(coordinates[0], binning.edges, np.arange(binning.bins + 1) - 0.5)
        along -= binning.index(coordinates)
    # Stand-ins for missing truth count for nothing, but their masses must have an inverse.
    return np.array([along, *(() if masses is None else [np.where(masses > 0, masses**2, 1)])], np.float32)


def term_values(kept: FloatArray, term: int) -> FloatArray:
    """Of any term but the constant, from what `terms_of` gave: that place, the squared mass, and its inverse."""
    return np.asarray(1 / kept[1] if term == _WITH_MASS[2] else kept[term - 1])


def mass_functions(kept: FloatArray) -> FloatArray | None:
    """The terms of a trend with the mass, if the process gave one."""
    if len(kept) == 1:
        return None
    return np.array([np.ones(kept.shape[1]), *(term_values(kept, term) for term in _WITH_MASS[1:])])


@dataclass(frozen=True)
class Trends:
    """Those of a simulation."""

    binning: Binning
    own: FloatArray
    """Its state, without the noise."""
    with_mass: FloatArray
    """The trend that its state has about its mean."""
    growing: FloatArray | None
    """(terms,): the squared mass over its mean, less 1. None if all pairs have one mass."""

    @classmethod
    def of(cls, simulated: Simulated, binning: Binning) -> Self:
        first, total, denoised = simulated.sums, simulated.generated, simulated.denoised
        own, with_mass = denoised(simulated.own), np.zeros((_TERMS, *simulated.own.shape))
        products = first["mass_products"] / total if "mass_products" in first else np.ones((3, 3))
        means = products[0]
        if products[1, 1] < (1 + _LEAST_SPREAD**2) * means[1] ** 2:
            return cls(binning, own, with_mass, None)
        # Combinations of the powers with mean 0 and variance 1, whose moments are as noisy as the state's own.
        values, vectors = np.linalg.eigh((products / np.outer(means, means) - 1)[1:, 1:])
        varying = values > 1e-4 * values[-1]
        scaled = vectors.T[varying] / np.sqrt(values[varying, None])
        functions = np.hstack([-scaled.sum(axis=1, keepdims=True), scaled]) / means
        moments = np.tensordot(functions, first["own_by_mass"] / total, axes=1)
        with_mass[_WITH_MASS] = np.tensordot(functions.T, [denoised(moment) for moment in moments], axes=1)
        return cls(binning, own, with_mass, np.array([-1, 0, 1 / means[1], 0]))

    @property
    def lack_spin(self) -> bool:
        """Whether radiation spreads the mass of pairs that have no spin, whose change with it then says nothing."""
        return self.growing is not None and self._spin < _LEAST_SPIN

    def about(self, state: FloatArray) -> FloatArray:
        """The simulation's whole density, given its mean `state` in each bin."""
        trend = self.with_mass + self._along_bins(self.own)
        trend[_CONSTANT] += state
        return np.asarray(trend)

    def drifts(self, difference: FloatArray) -> FloatArray:
        """Trends for data whose state is the simulation's plus a `difference`.

        The first is by how much theirs is taken to differ from the simulation's. With radiation, two more are one
        standard deviation of the doubt on the spin of the light pairs, and on their number.
        """
        if self.growing is None:
            return self._along_bins(difference)[None]
        state = self.own + difference
        distance = _distance(state, self.own)
        unlike = self._unlike(distance)
        alike, spin = 1 - unlike, state - without_spin(state)
        # The sign keeps the two doubts from cancelling where both count.
        spin_doubt = alike * difference + np.copysign(unlike * _SPIN_DOUBT, np.sum(difference * spin)) * spin
        at_mean = np.array([alike * _GROWTH * difference, spin_doubt, self._rate_doubt(distance) * state])
        drifts = at_mean[:, None] * self.growing[:, None, None]
        drifts[0] += self._along_bins(difference) - unlike * self.with_mass
        return np.asarray(drifts)

    def shortfall(self, difference: FloatArray) -> float:
        """By what factor the doubt on the light pairs' number is too small, if large couplings make the `difference`.

        It is zero for a state so near the simulation's that the doubt covers them.
        """
        distance = _distance(self.own + difference, self.own)
        if self.growing is None or distance <= _COVERED * self._spin:
            return 0.0
        return _RATE_DOUBT * distance / self._rate_doubt(distance)

    def _unlike(self, distance: float) -> float:
        """From 0 for the simulation's own state to 1."""
        far = _UNLIKE * self._spin
        return min(1.0, distance / far) ** 2 if far > 0 else float(distance > 0)

    def _rate_doubt(self, distance: float) -> float:
        unlike = self._unlike(distance)
        return (1 - unlike) * _RATE_DOUBT * distance + unlike * _UNLIKE_RATE_DOUBT

    @property
    def _spin(self) -> float:
        """The simulation's distance from no spin."""
        return _distance(self.own, without_spin(self.own))

    def _along_bins(self, y: FloatArray) -> FloatArray:
        """From the neighbours, and relative to the simulation's rate, whose own shape its events carry."""
        trend, rate, edges = np.zeros((_TERMS, *y.shape)), self.own[:, :1], self.binning.edges
        if _has_neighbours(self.binning):
            relative = np.divide(y, rate, out=np.zeros_like(y), where=rate > 0)
            slope = np.gradient(relative, (edges[:-1] + edges[1:]) / 2, axis=0)
            trend[_ALONG] = slope * np.diff(edges)[:, None] * rate
        return trend


def _has_neighbours(binning: Binning) -> bool:
    """Enough of them, on one axis, to tell the slope within a bin."""
    return len(binning.axes) == 1 and binning.bins >= _FEWEST_BINS and bool(np.isfinite(binning.edges).all())


def _distance(y: FloatArray, other: FloatArray) -> float:
    """The length of the change of B, C and the relative R, as an rms over the pairs."""
    both = (y[:, 0] > 0) & (other[:, 0] > 0)
    y, other = y[both], other[both]
    change = y / y[:, :1] - other / other[:, :1]
    change[:, 0] = 2 * (y[:, 0] - other[:, 0]) / (y[:, 0] + other[:, 0])
    return float(np.sqrt(np.square(change).sum(axis=1) @ np.minimum(y[:, 0], other[:, 0])))
