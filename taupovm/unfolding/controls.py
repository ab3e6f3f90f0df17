"""Visible distributions that test whether the events are what the unfolding takes them for.

On a perfect detector some have a shape that no spin state can change. With a simulation, all are compared
with it at the fitted state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import FloatArray, IntArray

CONTROL_BINS = 20
CONTROL_EDGES = np.linspace(-1, 1, CONTROL_BINS + 1)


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

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.dof, self.chi2))


def overall_p_value(controls: Sequence[Control]) -> float:
    """The smallest p-value times their number, which holds however they are correlated."""
    return min([1.0, *(len(controls) * control.p_value for control in controls)])


def control_bins(values: FloatArray) -> IntArray:
    return (
        ((np.asarray(values, np.float32) + 1) * (CONTROL_BINS / 2)).clip(0, CONTROL_BINS - 1).astype(np.uint8)
    )


def fill_controls(bins: IntArray, weight: FloatArray | None) -> FloatArray:
    """Sums of weights and of their squares, (2, controls, bins)."""
    if weight is None:
        sums = [[np.bincount(row, minlength=CONTROL_BINS) for row in bins]] * 2
    else:
        powers = weight.astype(float), weight.astype(float) ** 2
        sums = [[np.bincount(row, power, CONTROL_BINS) for row in bins] for power in powers]
    return np.array(sums, float).reshape(2, len(bins), CONTROL_BINS)


def compare_controls(
    variables: Sequence[Variable],
    data: FloatArray,
    shifts: Sequence[FloatArray],
    simulation: FloatArray | None = None,
) -> tuple[Control, ...]:
    """`data` and `simulation` are as `fill_controls` gives them; `shifts` are correlated errors of the data."""
    controls = []
    for index, variable in enumerate(variables):
        observed, variance = data[:, index]
        # An empty bin is as uncertain as a few typical events.
        least = 3 * (variance.sum() / observed.sum()) ** 2
        templates = np.array(variable.shapes)
        if simulation is not None:
            scale = observed.sum() / simulation[0, index].sum()
            templates, variance = scale * simulation[:1, index], variance + scale**2 * simulation[1, index]
        if len(templates):
            covariance = np.diag(variance.clip(min=least)) + sum(np.outer(s[index], s[index]) for s in shifts)
            controls.append(_fitted(variable, observed, covariance, templates))
    return tuple(controls)


def with_variations(
    data: FloatArray, nominal: FloatArray, varied: Sequence[FloatArray]
) -> tuple[FloatArray, list[FloatArray]]:
    """The `simulation` and further `shifts` of `compare_controls`: the data may differ as much as a variation does.

    A variation may fill bins that the nominal simulation leaves nearly empty, so each bin takes the largest noise.
    """
    scaled = []
    for counts, squares in nominal, *varied:
        scale = data[0].sum() / (counts.sum() or 1)  # A process may have no controls.
        scaled.append((scale * counts, scale**2 * squares))
    counts, squares = np.swapaxes(scaled, 0, 1)
    return np.array([counts[0], squares.max(axis=0)]), list(counts[1:] - counts[0])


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
