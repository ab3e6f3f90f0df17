"""The state averaged over regions of the bins, and what the null can do to its linear functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.spin.states import Estimate

# A null that is found from events carries rounding errors. A smaller shift than this is one of those.
_NEGLIGIBLE_SHIFT = 1e-3
_ROUNDING = 1e-8
MAX_SIGNIFICANCE = 1e6


class Observable(NamedTuple):
    """A number of a region, with one standard deviation. Both are NaN if a bin of it is unmeasured."""

    value: float
    """The measured value."""
    error: float
    """Its standard deviation."""
    held: bool = False
    """Whether the null moves it. Then the value is no measurement. Its error includes what the null can do only
    if the result's `null_is_bounded`."""


@dataclass(frozen=True)
class Bound:
    """The limits on one measure of entanglement. Each is one-sided, at the confidence asked for."""

    lower: float
    """The lower limit."""
    upper: float
    """The upper limit."""
    estimate: float
    """The value without statistical margin, at the allowed value of the null that shows least entanglement."""
    significance: float
    """One-sided Gaussian sigmas against separability, or against CHSH <= 2; zero if there is no evidence."""


class Values(NamedTuple):
    """Of some linear functions, each of shape (regions, functions)."""

    value: FloatArray
    error: FloatArray
    reach: FloatArray
    """The most by which the null of a physical state can move the value."""
    outer_error: FloatArray
    """With the range of a bounded null added in full, and not in quadrature."""

    @property
    def held(self) -> BoolArray:
        return np.asarray(self.reach > _NEGLIGIBLE_SHIFT)


def add_bins(
    estimate: Estimate, members: BoolArray | Sequence[BoolArray]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`y`, its covariance and the null, each summed over the measured bins that a row of `members` marks."""
    weights = np.asarray(members, dtype=float)
    half = (weights @ estimate.covariance.reshape(estimate.bins, -1)).reshape(
        len(weights), -1, *estimate.y.shape
    )
    null = np.einsum("rb,dbc->rdc", weights * estimate.measured, estimate.null)
    return weights @ estimate.y, np.einsum("rb,rabc->rac", weights, half), null


class Averages:
    """The coefficients `y / share` of each region that a row of `members` marks, with covariance and null."""

    def __init__(self, estimate: Estimate, members: BoolArray) -> None:
        y, covariance, null = add_bins(estimate, members)
        self.estimate, unit = estimate, np.eye(estimate.space.size)
        self.measured: BoolArray = members @ (~estimate.measured).astype(int) == 0
        self._to_reach = _reach_of_null(estimate)
        shifts = np.zeros((0, *estimate.y.shape)) if estimate.null_shifts is None else estimate.null_shifts
        shifts = np.einsum("rb,dbc->rdc", members.astype(float), shifts)
        error = np.sqrt(covariance[:, :1, 0].clip(min=0))
        self.share = Values(y[:, :1], error, self._reach(null[..., :1]), _outer_error(error, shifts[..., :1]))
        # To divide by the region's share, it must be clearly positive whatever the null.
        is_fixed = (np.abs(null[..., 0]) <= 1e-3 * np.linalg.norm(null, axis=-1)).all(axis=1)
        self._share_is_held = self.share.held & ~is_fixed[:, None]
        self.usable = self.measured & (y[:, 0] > 3 * self.share.outer_error[:, 0])
        self.usable &= ~self._share_is_held[:, 0] | estimate.null_is_bounded
        self.usable &= not estimate.withheld
        self.has_state = self.measured & (y[:, 0] > 0)
        y = np.where(self.has_state[:, None], y, unit[0])
        self.state = y / y[:, :1]
        jacobian = (unit - self.state[:, :, None] * unit[0]) / y[:, :1, None]
        self.covariance, self.null = jacobian @ covariance @ jacobian.mT, null @ jacobian.mT
        self._shifts = shifts @ jacobian.mT

    def _reach(self, slopes: FloatArray) -> FloatArray:
        return np.asarray(np.linalg.norm(self._to_reach @ slopes, axis=1))

    def of(self, functions: FloatArray) -> Values:
        """For `functions` of shape (functions, components)."""
        error = np.sqrt(np.vecdot(functions @ self.covariance, functions).clip(min=0))
        reach = self._reach(self.null @ functions.T)
        # Where the null moves the share, a slope tells nothing of the reach. But a ratio without slope is constant.
        reach = np.where(self._share_is_held & (reach > _ROUNDING), np.inf, reach)
        return Values(self.state @ functions.T, error, reach, _outer_error(error, self._shifts @ functions.T))

    def observables(self, functions: dict[str, FloatArray]) -> list[dict[str, Observable]]:
        """For each region its `share` of the events, and the named `functions` of its coefficients."""
        shares = _listed(self.share, self.measured)
        others = _listed(self.of(np.array(list(functions.values()))), self.has_state)
        names = ["share", *functions]
        return [dict(zip(names, a + b, strict=True)) for a, b in zip(shares, others, strict=True)]


def _outer_error(error: FloatArray, shifts: FloatArray) -> FloatArray:
    """From the total error and the shifts (regions, directions, functions) that it holds."""
    rest = np.sqrt((error**2 - np.square(shifts).sum(axis=1)).clip(min=0))
    return np.asarray(rest + np.abs(shifts).sum(axis=1))


def _reach_of_null(estimate: Estimate) -> FloatArray:
    """From a function's slopes along the null to a vector as long as the most that the null can move it."""
    null = (estimate.null * estimate.measured[:, None]).reshape(len(estimate.null), estimate.y.size)
    left, sizes, unit = np.linalg.svd(null, full_matrices=False)
    kept = sizes > 1e-12 * sizes.max(initial=0)
    # No physical `y` is longer than the dimension of one particle.
    distance = estimate.space.dimension + np.linalg.norm(unit[kept] @ estimate.y.ravel())
    return np.asarray(distance * (left[:, kept] / sizes[kept]).T)


def _listed(values: Values, known: BoolArray) -> list[list[Observable]]:
    rows = zip(values.value.tolist(), values.error.tolist(), values.held.tolist(), known, strict=True)
    return [
        [Observable(*own) if is_known else Observable(math.nan, math.nan) for own in zip(*row, strict=True)]
        for *row, is_known in rows
    ]
