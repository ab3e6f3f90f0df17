"""Confidence bounds on the concurrence and CHSH of two spins 1/2.

docs/bounds.md gives the construction and why it covers.
"""

from collections.abc import Callable

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.entanglement import witnesses
from taupovm.entanglement.confidence import (
    DIRECT_SHARE,
    AllowedStates,
    chi_radius,
    gaussian_radius,
    relative_variances,
    standard_error,
)
from taupovm.entanglement.measures import MAX_CHSH
from taupovm.entanglement.regions import MAX_SIGNIFICANCE, Averages, Bound

# The sum of duals w^2 for each linear piece `w` of the concurrence ceiling: 1/4 + 9 (3/4) + 3.
_CEILING_WEIGHT = 10.0


def concurrence_and_chsh(averages: Averages, sigmas: FloatArray) -> tuple[list[Bound], list[Bound]]:
    allowed = AllowedStates(averages, sigmas)
    return _concurrence_bounds(allowed, sigmas), _chsh_bounds(allowed, sigmas)


def _concurrence_bounds(allowed: AllowedStates, sigmas: FloatArray) -> list[Bound]:
    ends, radius = _ends(allowed, sigmas), allowed.radius(sigmas)
    spread = _ceiling_error(allowed.covariance)
    noise = radius * spread
    # The plain ceiling is tight only without polarisation. The filter mends that, but it depends on the data.
    mapping = witnesses.depolarising_filter(ends.mean(axis=0), noise)
    filtered = witnesses.concurrence_ceiling(np.vecdot(mapping, ends[..., None, :])).max(axis=0)
    upper = np.minimum(
        witnesses.concurrence_ceiling(ends).max(axis=0) + gaussian_radius(sigmas, DIRECT_SHARE) * spread,
        filtered + radius * _ceiling_error(mapping @ allowed.covariance @ mapping),
    )
    floor = _Floor(
        allowed,
        fitted=_fit_witnesses(lambda state: witnesses.concurrence_witness(state, noise), ends),
        on_axes=witnesses.AXIS_BELL_WITNESSES[:, None],
        axis_radius=lambda sigmas: gaussian_radius(sigmas, DIRECT_SHARE / len(witnesses.AXIS_BELL_WITNESSES)),
    )
    return _assemble(floor, upper, sigmas, classical=0.0, maximum=1.0)


def _ceiling_error(covariance: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(_CEILING_WEIGHT * relative_variances(covariance)[:, -1]))


def _chsh_bounds(allowed: AllowedStates, sigmas: FloatArray) -> list[Bound]:
    ends = _ends(allowed, sigmas)
    of_correlations = allowed.covariance.reshape(-1, 4, 4, 4, 4)[:, 1:, 1:, 1:, 1:].reshape(-1, 9, 9)
    spread = 2 * np.sqrt(np.linalg.eigvalsh(of_correlations)[:, -1].clip(min=0))
    upper = np.vecdot(witnesses.chsh_witness(ends), ends).max(axis=0)
    upper += gaussian_radius(sigmas, DIRECT_SHARE) * spread
    floor = _Floor(
        allowed,
        fitted=_fit_witnesses(witnesses.chsh_witness, ends),
        on_axes=witnesses.axis_chsh_witnesses(allowed.centre),
        axis_radius=lambda sigmas: chi_radius(sigmas, DIRECT_SHARE, 3),
    )
    return _assemble(floor, upper, sigmas, classical=2.0, maximum=MAX_CHSH)


def _ends(allowed: AllowedStates, sigmas: FloatArray) -> FloatArray:
    """The states at the two limits of the loose direction, shape (2, regions, 16)."""
    return np.asarray(allowed.centre + allowed.limits(sigmas)[..., None] * allowed.loose)


def _fit_witnesses(best_witness: Callable[[FloatArray], FloatArray], ends: FloatArray) -> FloatArray:
    """Witnesses for the least entangled state between the ends: two around it, and a mean that is level."""
    along = ends[1] - ends[0]
    bracket = best_witness(ends)
    for _ in range(10):
        middle = ends.mean(axis=0)
        witness = best_witness(middle)
        rising = np.vecdot(witness, along) > 0
        replaced = np.stack([~rising, rising])[..., None]
        ends, bracket = np.where(replaced, middle, ends), np.where(replaced, witness, bracket)
    left, right = np.vecdot(bracket, along)
    weight = np.divide(left, left - right, out=np.zeros_like(left), where=left * right < 0)[:, None]
    return np.stack([*bracket, (1 - weight) * bracket[0] + weight * bracket[1]])


class _Floor:
    """The best lower bound from some witnesses. Those along the axes are few, so they need less margin."""

    def __init__(
        self,
        allowed: AllowedStates,
        fitted: FloatArray,
        on_axes: FloatArray,
        axis_radius: Callable[[FloatArray], FloatArray],
    ) -> None:
        self.allowed, self._axis_radius = allowed, axis_radius
        both = np.concatenate([fitted, np.broadcast_to(on_axes, (len(on_axes), *allowed.centre.shape))])
        self._is_fitted = (np.arange(len(both)) < len(fitted))[:, None]
        self._value, self._slope = np.vecdot(both, allowed.centre), np.vecdot(both, allowed.loose)
        self._value += allowed.least_of_free_part(both)
        self._error = standard_error(both, allowed.covariance)

    def _central(self, sigmas: FloatArray) -> FloatArray:
        return np.asarray(self._value + (self.allowed.limits(sigmas)[:, None] * self._slope).min(axis=0))

    def estimate(self, sigmas: FloatArray) -> FloatArray:
        return np.asarray(self._central(sigmas).max(axis=0))

    def lower(self, sigmas: FloatArray) -> FloatArray:
        radius = np.where(self._is_fitted, self.allowed.radius(sigmas), self._axis_radius(sigmas))
        # The constant keeps rounding from putting an exact, classical state over its threshold.
        return np.asarray((self._central(sigmas) - radius * self._error).max(axis=0) - 1e-9)

    def significance(self, threshold: float, sigmas: FloatArray) -> FloatArray:
        """The confidence at which the bound falls to `threshold`, on the side of `sigmas` that it implies."""
        above = self.lower(sigmas) > threshold
        low, high = np.where(above, sigmas, 0.0), np.where(above, MAX_SIGNIFICANCE, sigmas)
        for _ in range(18):
            middle = np.sqrt((1 + low) * (1 + high)) - 1
            above = self.lower(middle) > threshold
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return low


def _assemble(
    floor: _Floor, upper: FloatArray, sigmas: FloatArray, classical: float, maximum: float
) -> list[Bound]:
    lower = floor.lower(sigmas).clip(0, maximum)
    # Far from every physical state the two can cross. Raising the upper one costs no coverage.
    upper = np.where(floor.allowed.has_free_part, maximum, upper).clip(lower, maximum)
    columns = lower, upper, floor.estimate(sigmas).clip(lower, upper), floor.significance(classical, sigmas)
    rows = np.where(floor.allowed.usable[:, None], np.stack(columns, axis=-1), [0.0, maximum, 0.0, 0.0])
    return [Bound(*row) for row in rows.tolist()]
