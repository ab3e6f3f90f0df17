"""Visible distributions that test whether the events are what the unfolding takes them for.

On a perfect detector four of them have a shape that no spin state can change, because a spin one half
shows in no harmonic above the first. With a simulation, all are compared with it at the fitted state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import FloatArray, IntArray
from taupovm.physics.events import Visible
from taupovm.physics.folds import at_rest, four_momenta, side_totals

CONTROL_BINS = 20
# Each variable runs from -1 to 1.
CONTROLS = {
    "decay angle, tau+": r"$\cos\theta^*_+$ (visible energy of the $\tau^+$)",
    "decay angle, tau-": r"$\cos\theta^*_-$ (visible energy of the $\tau^-$)",
    "angle between the decay planes": r"$2|\Delta\phi^*|/\pi - 1$",
    "azimuth, tau+ side": r"$\phi_+/\pi$",
    "polar angle, tau+ side": r"$2\theta_+/\pi - 1$",
    "polar angle, tau- side": r"$2\theta_-/\pi - 1$",
}


@dataclass(frozen=True, eq=False)
class Control:
    """One distribution of the data, less backgrounds, against its expectation."""

    name: str
    observed: FloatArray
    errors: FloatArray
    expected: FloatArray
    chi2: float
    dof: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.dof, self.chi2))


def overall_p_value(controls: Sequence[Control]) -> float:
    """The smallest p-value times their number, which holds however they are correlated."""
    return min(1.0, len(controls) * min(control.p_value for control in controls))


def control_bins(visible: Visible, direction: FloatArray, tau_mass: float) -> IntArray:
    """The bin of each variable, (controls, events). Either fold's `direction` gives the same."""
    plus, minus = side_totals(four_momenta(visible.channel, visible.momenta))
    sqrt_s = np.full(len(visible), visible.sqrt_s, dtype=float)
    (first,), (second,) = at_rest([[plus], [minus]], np.ascontiguousarray(direction), sqrt_s, tau_mass)
    cross, dot = first[0] * second[1] - first[1] * second[0], first[0] * second[0] + first[1] * second[1]
    values = (
        _cosine(first),
        _cosine(second),
        np.arctan2(np.abs(cross), dot, dtype=np.float32) * (2 / np.pi) - 1,
        np.arctan2(plus[1], plus[0], dtype=np.float32) / np.pi,
        *(np.arccos(_cosine(side).astype(np.float32)) * (2 / np.pi) - 1 for side in (plus, minus)),
    )
    return (
        ((np.array(values, np.float32) + 1) * (CONTROL_BINS / 2)).clip(0, CONTROL_BINS - 1).astype(np.uint8)
    )


def fill_controls(bins: IntArray, weight: FloatArray | None) -> FloatArray:
    """Sums of weights and of their squares, (2, controls, bins)."""
    if weight is None:
        counts = np.array([np.bincount(row, minlength=CONTROL_BINS) for row in bins], float)
        return np.array([counts, counts])
    weights = weight.astype(float), weight.astype(float) ** 2
    return np.array([[np.bincount(row, power, CONTROL_BINS) for row in bins] for power in weights], float)


def compare_controls(
    data: FloatArray, shifts: Sequence[FloatArray], simulation: FloatArray | None = None
) -> tuple[Control, ...]:
    """`data` and `simulation` are as `fill_controls` gives them; `shifts` are correlated errors of the data."""
    edges = np.linspace(-1, 1, CONTROL_BINS + 1)
    flat, linear, cosine = np.ones(CONTROL_BINS), np.diff(edges**2), np.diff(np.cos(edges * np.pi / 2))
    shapes = [[flat, linear], [flat, linear], [flat, cosine], [flat]]
    controls = []
    for index, name in enumerate(CONTROLS):
        observed, variance = data[:, index]
        if simulation is None:
            if index >= len(shapes):
                break
            templates = np.array(shapes[index])
            template_variance = 0.0
        else:
            scale = observed.sum() / simulation[0, index].sum()
            templates, template_variance = scale * simulation[:1, index], scale**2 * simulation[1, index]
        # An empty bin is as uncertain as a few typical events.
        least = 3 * (variance.sum() / observed.sum()) ** 2
        covariance = np.diag((variance + template_variance).clip(min=least))
        covariance += sum(np.outer(shift[index], shift[index]) for shift in shifts)
        weighted = np.linalg.solve(covariance, templates.T)
        expected = np.linalg.solve(templates @ weighted, weighted.T @ observed) @ templates
        chi2 = (observed - expected) @ np.linalg.solve(covariance, observed - expected)
        dof = max(int(np.count_nonzero((observed != 0) | (expected != 0))) - len(templates), 1)
        controls.append(Control(name, observed, np.sqrt(np.diag(covariance)), expected, float(chi2), dof))
    return tuple(controls)


def has_beam_hole(data: FloatArray) -> bool:
    """Whether the hadrons all but avoid the 9 degrees around a beam, as behind every real detector.

    A cut on the polar angle biases the state long before it bends the other distributions.
    """
    counts, squares = data[:, -2:].sum(axis=1)
    isotropic = counts.sum() * (1 - np.cos(np.pi / CONTROL_BINS)) / 2
    effective_events = isotropic * counts.sum() / squares.sum()
    return bool(effective_events > 20 and min(counts[0], counts[-1]) < 0.15 * isotropic)


def _cosine(four: FloatArray) -> FloatArray:
    return np.asarray(four[2] / np.sqrt(np.einsum("in,in->n", four[:3], four[:3]) + 1e-100))
