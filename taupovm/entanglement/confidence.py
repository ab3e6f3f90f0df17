"""The states that the data allow in regions of cos(theta), at any confidence.

A confidence is given as `sigmas`, its one-sided Gaussian equivalent, so that it can be very near to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri, log_ndtr, ndtr, ndtri_exp

from taupovm._arrays import FloatArray
from taupovm.spin.positivity import approach_boundary
from taupovm.spin.spaces import QUBITS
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


def add_bins(estimate: Estimate, spans: Sequence[slice]) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`y`, its covariance and the null, each summed over the measured bins of spans that may overlap."""
    measured = estimate.measured
    blocks = estimate.covariance.reshape(estimate.y.shape * 2)
    null = estimate.null * measured[:, None]
    return (
        np.array([estimate.y[span].sum(axis=0) for span in spans]),
        np.array([blocks[span, :, span].sum(axis=(0, 2)) for span in spans]),
        np.array([null[:, span].sum(axis=1) for span in spans]),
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
        spans = _halvings(0, estimate.bins)
        self._share = NULL_SHARE / len(spans)
        y, covariance, null = add_bins(estimate, spans)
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
    """

    def __init__(self, estimate: Estimate, spans: Sequence[slice], sigmas: FloatArray) -> None:
        y, covariance, null = add_bins(estimate, spans)
        self.measured = np.array([estimate.measured[span].all() for span in spans])
        # To divide by the region's share, it must be clearly positive and not depend on the null.
        self.usable = self.measured & (y[:, 0] > 3 * np.sqrt(covariance[:, 0, 0].clip(min=0)))
        self.usable &= (np.abs(null[..., 0]) <= 1e-3 * np.linalg.norm(null, axis=-1)).all(axis=1)
        self.usable &= not estimate.withheld
        y = np.where(self.usable[:, None], y, np.eye(16)[0])
        state = y / y[:, :1]
        jacobian = (np.eye(16) - state[:, :, None] * np.eye(16)[0]) / y[:, :1, None]
        covariance, null = jacobian @ covariance @ jacobian.mT, null @ jacobian.mT

        strengths, axes = np.linalg.eigh(null.mT @ null)
        self.usable &= strengths[:, -2] <= 1e-14 * strengths[:, -1]
        self._has_null = strengths[:, -1] > 0
        self.loose = np.where(self._has_null[:, None], axes[..., -1], _weak_direction(covariance))
        self._value, self._error = np.vecdot(self.loose, state), standard_error(self.loose, covariance)
        across = np.eye(16) - self.loose[:, :, None] * self.loose[:, None, :]
        self.centre = state - self._value[:, None] * self.loose
        self.covariance = across @ covariance @ across

        self._shared = SharedNull(estimate, sigmas) if len(estimate.null) == 1 else None
        self._null_slope = np.vecdot(null.sum(axis=1), self.loose)
        self._populations = Populations.limiting(
            self.centre, self.covariance, self.loose, self.radius(sigmas)
        )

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
