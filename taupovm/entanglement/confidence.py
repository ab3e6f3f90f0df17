"""The states that the data allow for two spins 1/2 in regions, at any confidence.

A confidence is given as `sigmas`, its one-sided Gaussian equivalent, so that it can be very near to 1.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri, log_ndtr, ndtr, ndtri_exp

from taupovm._arrays import FloatArray
from taupovm.entanglement.regions import Averages, add_bins
from taupovm.spin.positivity import approach_boundary
from taupovm.spin.spaces import QUBITS, density_matrix
from taupovm.spin.states import Estimate

# The three ways in which a bound can fail share its error probability.
DIRECT_SHARE, ELLIPSOID_SHARE, NULL_SHARE = 0.65, 0.25, 0.10

_POSITIVITY_STEPS = 6
_WEAK_ERROR_RATIO = 3.0
_LONGEST_STATE = np.sqrt(3)
_FAR_TAIL = 30.0


def gaussian_radius(sigmas: FloatArray, share: float) -> FloatArray:
    """What a standard normal exceeds with `share` of the probability with which it exceeds `sigmas`."""
    return np.asarray(-ndtri_exp(np.log(share) + log_ndtr(-sigmas)))


def chi_radius(sigmas: FloatArray, share: float, dimension: int) -> FloatArray:
    """The same for the length of a standard normal vector."""
    radius = gaussian_radius(sigmas, share)
    # Before the probability underflows, go on at slope 1, which Gaussian concentration shows to be enough.
    near = np.minimum(radius, _FAR_TAIL)
    return np.asarray(np.sqrt(chdtri(dimension, ndtr(-near))) + radius - near)


def standard_error(witness: FloatArray, covariance: FloatArray) -> FloatArray:
    return np.asarray(
        np.sqrt(np.vecdot((witness[..., None, :] @ covariance)[..., 0, :], witness).clip(min=0))
    )


@dataclass(frozen=True)
class Populations:
    """Measured populations `value + t slope`, whose true values cannot be negative; shape (count, sets)."""

    value: FloatArray
    error: FloatArray
    slope: FloatArray

    @classmethod
    def limiting(
        cls, y: FloatArray, covariance: FloatArray, direction: FloatArray, radius: FloatArray
    ) -> Self:
        """Those that best limit `t` in `y + t direction`, for each row of `y`."""
        _, witnesses = approach_boundary(
            y, direction, lambda witness: radius * standard_error(witness, covariance), _POSITIVITY_STEPS
        )
        error = standard_error(witnesses, covariance)
        # The sum of the rounding errors must not exclude an exact state on the boundary.
        return cls(np.vecdot(witnesses, y) + 1e-12 * np.abs(y[:, 0]), error, np.vecdot(witnesses, direction))

    def pooled(self) -> Self:
        """All sets as one, for a `t` that they share."""
        return type(self)(self.value.reshape(-1, 1), self.error.reshape(-1, 1), self.slope.reshape(-1, 1))

    def limits(self, radius: FloatArray) -> FloatArray:
        """The least and greatest `t` with no population more than `radius` errors under zero; (2, sets)."""
        crossing = -(self.value + radius * self.error) / np.where(self.slope == 0, 1, self.slope)
        lowest = np.where(self.slope > 0, crossing, -np.inf).max(axis=0)
        return np.stack([lowest, np.where(self.slope < 0, crossing, np.inf).min(axis=0)])


class SharedNull:
    """The range of the one null, from positivity of all bins together, their halves, quarters and so on."""

    def __init__(self, estimate: Estimate, sigmas: FloatArray) -> None:
        bins, spans = np.arange(estimate.bins), _halvings(0, estimate.bins)
        self._share = NULL_SHARE / len(spans)
        y, covariance, null = add_bins(estimate, [np.isin(bins, bins[span]) for span in spans])
        self._populations = Populations.limiting(y, covariance, null[:, 0], self._radius(sigmas)).pooled()

    def _radius(self, sigmas: FloatArray) -> FloatArray:
        return chi_radius(sigmas, self._share, 16)

    def limits(self, sigmas: FloatArray) -> FloatArray:
        return self._populations.limits(self._radius(sigmas))


def _halvings(start: int, stop: int) -> list[slice]:
    middle = (start + stop) // 2
    parts = [*_halvings(start, middle), *_halvings(middle, stop)] if middle > start else []
    return [slice(start, stop), *parts]


class AllowedStates:
    """For each region, the states `centre + s loose - noise`, with `s` within `limits`.

    `loose` is a unit vector: the null, or else a direction measured far worse than any other; or it is zero.
    `centre` and the Gaussian `noise`, of covariance `covariance`, have no part along it. Nothing is known of
    a region that is not `usable`. `sigmas` tunes the search; the limits hold at every confidence.

    Where the null spans several directions, they are the region's free part. Nothing is assumed of it but that
    the state is physical, and `centre`, `loose` and the noise lie across it.
    """

    def __init__(self, averages: Averages, sigmas: FloatArray) -> None:
        estimate, null, self.usable = averages.estimate, averages.null, averages.usable
        strengths, axes = np.linalg.eigh(null.mT @ null)
        spanned = strengths > 1e-14 * strengths[:, -1:]
        self.has_free_part = spanned.sum(axis=1) > 1
        self._free = (axes * (spanned & self.has_free_part[:, None])[:, None]) @ axes.mT
        known = np.eye(16) - self._free
        state = np.vecdot(known, np.where(self.usable[:, None], averages.state, np.eye(16)[0])[:, None])
        covariance = known @ averages.covariance @ known

        self._has_null = spanned.sum(axis=1) == 1
        self.loose = np.where(self._has_null[:, None], axes[..., -1], _weak_direction(covariance))
        self.loose[self.has_free_part] = 0
        self._value, self._error = np.vecdot(self.loose, state), standard_error(self.loose, covariance)
        across = np.eye(16) - self.loose[:, :, None] * self.loose[:, None, :]
        self.centre = state - self._value[:, None] * self.loose
        self.covariance = across @ covariance @ across

        self._shared = SharedNull(estimate, sigmas) if len(estimate.null) == 1 else None
        self._null_slope = np.vecdot(null.sum(axis=1), self.loose)
        self._populations = Populations.limiting(
            self.centre, self.covariance, self.loose, self.radius(sigmas)
        )

    def least_of_free_part(self, witnesses: FloatArray) -> FloatArray:
        """The least that the free part of any state adds to `witnesses`, of shape (count, regions, 16)."""
        operators = 4 * density_matrix(np.vecdot(self._free, witnesses[..., None, :]))
        return np.asarray(np.linalg.eigvalsh(operators)[..., 0])

    @staticmethod
    def radius(sigmas: FloatArray) -> FloatArray:
        """The number of errors that the noise exceeds in no direction at all."""
        return chi_radius(sigmas, ELLIPSOID_SHARE, 15)

    def limits(self, sigmas: FloatArray) -> FloatArray:
        """Of `s`, shape (2, regions). `sigmas` is one number or one for each region."""
        signs, radius = np.array([[-1.0], [1.0]]), self.radius(sigmas)
        shift = np.where(self._has_null, signs * np.inf, 0.0)
        if self._shared is not None:
            null = _narrow(signs * np.inf, self._shared.limits(sigmas))
            shift = np.sort(np.where(self._has_null, null, 0.0) * self._null_slope, axis=0)
        limits = _narrow(signs * _LONGEST_STATE, self._value + signs * radius * self._error + shift)
        return _narrow(limits, self._populations.limits(radius))


def _narrow(limits: FloatArray, other: FloatArray) -> FloatArray:
    """The intersection, or `limits` if it is empty: data that contradict positivity pin nothing down."""
    both = np.stack([np.maximum(limits[0], other[0]), np.minimum(limits[1], other[1])])
    return np.where(both[0] <= both[1], both, limits)


def relative_variances(covariance: FloatArray) -> FloatArray:
    """Eigenvalues, ascending, in units in which those of fully known, unpolarised events are all equal."""
    return np.linalg.eigvalsh(covariance / np.sqrt(np.outer(QUBITS.duals, QUBITS.duals))).clip(min=0)


def _weak_direction(covariance: FloatArray) -> FloatArray:
    variances = relative_variances(covariance)
    weak = variances[:, -1] > _WEAK_ERROR_RATIO**2 * variances[:, -2]
    return np.asarray(np.linalg.eigh(covariance)[1][..., -1] * weak[:, None])
