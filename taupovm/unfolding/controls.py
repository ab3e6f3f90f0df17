"""Visible distributions that test whether the events are what the unfolding takes them for.

On a perfect detector some have a shape that no spin state can change. With a simulation, all are compared
with it at the fitted state, in the patterns that the fit has not used up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import FloatArray, IntArray

CONTROL_BINS = 20
CONTROL_EDGES = np.linspace(-1, 1, CONTROL_BINS + 1)

# A pattern is tested if the fit leaves it this share of its variance. In the others the smallest flaw would show.
_LEAST_LEFT = 0.2
# In effective events. A bin with fewer on both sides is too far from Gaussian to count.
_FEWEST_IN_BIN = 10


class Variable(NamedTuple):
    """A visible quantity of each event, scaled to run from -1 to 1.

    name: by which the result lists it.
    """

    name: str
    label: str = ""
    """For its plot's axis, in mathtext."""
    shapes: Sequence[FloatArray] = ()
    """Contents of the bins between `CONTROL_EDGES`. On a perfect detector any state gives a sum of these."""
    is_polar_angle: bool = False
    """Whether it is a particle's angle to the beam, `2 theta / pi - 1`, in which a detector leaves a hole."""


@dataclass(frozen=True, eq=False)
class Control:
    """One distribution of the data, less backgrounds, against its expectation."""

    name: str
    observed: FloatArray
    errors: FloatArray
    expected: FloatArray
    chi2: float
    dof: int
    label: str = ""
    net_of_fit: bool = False
    """Whether `chi2` and `dof` allow for what a fit of the state to the same events has used up."""

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.dof, self.chi2))


def overall_p_value(controls: Sequence[Control]) -> float:
    """The chance that any of so many tests gives the smallest p-value. Correlations can only make it err high.

    Behind a fit this is Sidak's formula, which is uniform for independent tests; otherwise Bonferroni's.
    """
    least = min((control.p_value for control in controls), default=1.0)
    if least < 1 and all(control.net_of_fit for control in controls):
        return -math.expm1(len(controls) * math.log1p(-least))
    return min(1.0, max(len(controls), 1) * least)


def control_bins(values: FloatArray) -> IntArray:
    return (
        ((np.asarray(values, np.float32) + 1) * (CONTROL_BINS / 2)).clip(0, CONTROL_BINS - 1).astype(np.uint8)
    )


def sum_by_bin(bins: IntArray, weight: FloatArray | None) -> FloatArray:
    """(controls, bins), from each event's `bins` (controls, events)."""
    weight = None if weight is None else weight.astype(float, copy=False)
    return np.array([np.bincount(row, weight, CONTROL_BINS) for row in bins], float).reshape(-1, CONTROL_BINS)


def fill_controls(bins: IntArray, weight: FloatArray | None) -> FloatArray:
    """Sums of weights and of their squares, (2, controls, bins)."""
    sums = sum_by_bin(bins, weight)
    return np.array([sums, sums if weight is None else sum_by_bin(bins, np.square(weight, dtype=float))])


def compare_with_shapes(
    variables: Sequence[Variable], data: FloatArray, shifts: Sequence[FloatArray]
) -> tuple[Control, ...]:
    """On a perfect detector. `data` is as `fill_controls` gives it, and `shifts` are its correlated errors."""
    controls = []
    for index, variable in enumerate(variables):
        observed, variance = data[:, index]
        if len(variable.shapes):
            covariance = np.diag(_at_least_a_few(variance, observed))
            covariance += sum(np.outer(shift[index], shift[index]) for shift in shifts)
            controls.append(_fitted(variable, observed, covariance, np.array(variable.shapes)))
    return tuple(controls)


@dataclass(frozen=True, eq=False)
class Expectation:
    """The controls of a simulation that was fitted to the data, as shares of its events: (controls, bins)."""

    shares: FloatArray
    variances: FloatArray
    fit_covariance: FloatArray | None = None
    """(controls, bins, bins): what the fit adds to the covariance of the data less these. It is mostly negative,
    so without it the test errs on the safe side."""
    followed: Sequence[FloatArray] = ()
    """How far the fit makes them follow each of the data's correlated errors."""
    shifts: Sequence[FloatArray] = ()
    """Their own correlated errors."""

    def with_variations(self, varied: Sequence["Expectation"]) -> "Expectation":
        """The data may differ as much as a variation does.

        A variation may fill bins that the nominal simulation leaves nearly empty, so each bin takes the largest noise.
        """
        variances = np.max([own.variances for own in (self, *varied)], axis=0)
        return replace(
            self, variances=variances, shifts=[*self.shifts, *(v.shares - self.shares for v in varied)]
        )


def compare_with_fit(
    variables: Sequence[Variable], data: FloatArray, shifts: Sequence[FloatArray], expectation: Expectation
) -> tuple[Control, ...]:
    """As `compare_with_shapes`, with a fitted simulation's `expectation`."""
    controls, of_fit = [], expectation.fit_covariance
    for index, variable in enumerate(variables):
        observed, variance = data[:, index]
        total, shares = observed.sum(), expectation.shares[index] / expectation.shares[index].sum()
        expected = total * shares
        variance = _at_least_a_few(variance + total**2 * expectation.variances[index], observed)
        covariance = np.diag(variance) + (0 if of_fit is None else total**2 * of_fit[index])
        patterns = _patterns_left(covariance, variance, shares, np.maximum(observed, expected))
        moved = [total * own[index] for own in expectation.shifts]
        for own, followed in zip_longest(shifts, expectation.followed):
            moved.append(own[index] - (0 if followed is None else total * followed[index]))
        systematic = np.reshape(moved, (-1, CONTROL_BINS))
        residual, spanned = patterns @ (observed - expected), patterns @ systematic.T
        chi2 = float(residual @ np.linalg.solve(np.eye(len(residual)) + spanned @ spanned.T, residual))
        errors, dof = np.sqrt(variance + np.square(systematic).sum(axis=0)), max(len(residual), 1)
        controls.append(
            Control(variable.name, observed, errors, expected, chi2, dof, variable.label, of_fit is not None)
        )
    return tuple(controls)


def _patterns_left(
    covariance: FloatArray, variance: FloatArray, shares: FloatArray, filled: FloatArray
) -> FloatArray:
    """Combinations of the bins (patterns, bins) that the fit leaves free, independent and of unit variance."""
    counted = filled.clip(min=0) ** 2 >= _FEWEST_IN_BIN * variance
    normalising = np.eye(CONTROL_BINS) - shares[:, None]
    rows = (normalising / np.sqrt(variance)[:, None])[counted]
    values, vectors = np.linalg.eigh(rows @ covariance @ rows.T)
    left = values > _LEAST_LEFT
    return np.asarray((vectors[:, left] / np.sqrt(values[left])).T @ rows)


def _at_least_a_few(variance: FloatArray, observed: FloatArray) -> FloatArray:
    """An empty bin is as uncertain as a few typical events."""
    return np.asarray(variance.clip(min=3 * (variance.sum() / observed.sum()) ** 2))


def has_beam_hole(variables: Sequence[Variable], data: FloatArray) -> bool:
    """Whether the particles all but avoid the 9 degrees around a beam, as behind every real detector.

    A cut on the polar angle biases the state long before it bends the other distributions.
    """
    counts, squares = data[:, np.array([variable.is_polar_angle for variable in variables], bool)].sum(axis=1)
    isotropic = counts.sum() * (1 - np.cos(np.pi / CONTROL_BINS)) / 2
    has_enough = isotropic * counts.sum() > 20 * squares.sum()
    return bool(has_enough and min(counts[0], counts[-1]) < 0.15 * isotropic)


def _fitted(
    variable: Variable, observed: FloatArray, covariance: FloatArray, templates: FloatArray
) -> Control:
    weighted = np.linalg.solve(covariance, templates.T)
    expected = np.linalg.solve(templates @ weighted, weighted.T @ observed) @ templates
    chi2 = float((observed - expected) @ np.linalg.solve(covariance, observed - expected))
    dof = max(int(np.count_nonzero((observed != 0) | (expected != 0))) - len(templates), 1)
    return Control(variable.name, observed, np.sqrt(np.diag(covariance)), expected, chi2, dof, variable.label)
