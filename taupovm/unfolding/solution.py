"""What both estimators start from, and what they return."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.spin.binning import Binning
from taupovm.spin.states import Estimate
from taupovm.unfolding.algebra import normalised_covariance, projected, without

FEWEST_EVENTS_PER_BIN = 32
# In units of the noise of a density. A floor that follows the noise leaves a bias that fades faster than the errors.
FLOOR_IN_NOISE = 3.5


@dataclass(frozen=True, eq=False)
class Means:
    """What a pass over the data gives, per unit of event weight, with backgrounds subtracted.

    Flat vectors and matrices run over the observables, and then over any terms of a smooth production.
    """

    observables: FloatArray
    """(bins, components)."""
    events: float
    """The number of unweighted events with the same statistical power."""
    terms: FloatArray = field(default_factory=lambda: np.empty(0))
    sampled_share: float = 1.0
    negative_folds: int = 0
    derivative: FloatArray | None = None
    """Of the means by the trial's density and shape."""
    spread: FloatArray | None = None
    """The uncentred covariance of the means."""
    control_spread: FloatArray | None = None
    """That between the shares in the bins of the controls and the means, (controls, bins, means)."""
    shifts: Mapping[str, FloatArray] = field(default_factory=dict)
    """The flat change of the means for one standard deviation of each background's normalisation."""


@dataclass(frozen=True, eq=False)
class Pass:
    """The state after a pass."""

    y: FloatArray
    step: float
    """How far the pass began from the solution: the largest component, in statistical errors."""
    negative_folds: int = 0


@dataclass(frozen=True, eq=False)
class Solution:
    """One channel's state."""

    estimate: Estimate
    """With the statistical covariance."""
    shifts: Mapping[str, FloatArray]
    """The change of `y` for each systematic uncertainty."""
    flat: Estimate
    history: tuple[Pass, ...]
    converged: bool
    unresolved: FloatArray
    """Directions beside the null that this sample is too small to measure, (directions, bins, components)."""
    shape: FloatArray | None = None
    """Of the smooth production, if the fixed point had one."""


def softness(events: float, y: FloatArray) -> float:
    """The floor on the density of a state like `y` that was found from so many events."""
    return float(FLOOR_IN_NOISE * np.sqrt(y.size / events))


def flat_average(means: Means, binning: Binning, null: FloatArray) -> Estimate:
    """The estimate from folds weighted by their priors alone."""
    assert means.spread is not None
    y = without(null, means.observables)
    covariance = projected(null, means.spread[: y.size, : y.size])
    return Estimate.on(binning, y, normalised_covariance(y, covariance), null)
