"""The fixed point of the fold weights, and its covariance. The solver sees only "state in, sums out"."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import UnusableEvents
from taupovm.physics.states import Estimate, State, uniform_edges
from taupovm.unfolding.linear import (
    constrained_inverse,
    normalised_change,
    normalised_covariance,
    orthonormal,
    projected,
    without,
)
from taupovm.unfolding.null import null_space
from taupovm.unfolding.sums import Weighting

Solver = Literal["newton", "plain"]
Estimator = Literal["moments", "score"]

FEWEST_EVENTS_PER_BIN = 32
# Distances to the fixed point in statistical errors. Newton's last step removes nearly all of its own.
_TOLERANCE = {"newton": 0.02, "plain": 0.003}
# The floor on the visible density follows the trial state's noise, so its bias fades faster than the errors.
_SOFTNESS = {"moments": 6.0, "score": 6.0}
# A sample of N events knows `1 - dT/dy` to about 1.2 / sqrt(N). In these units, a direction with less
# information than the first limit cannot be inverted, and under the second it needs every event.
_WEAK, _DELICATE = 3.0, 20.0
# `dT/dy` and the spread are summed anew once a coefficient has moved this far.
_SAME_MATRICES = 0.003


@dataclass(frozen=True, eq=False)
class Trial:
    """What a pass is asked for."""

    y: FloatArray
    weighting: Weighting = field(default_factory=Weighting)
    matrices: Literal["none", "subsample", "all"] = "subsample"


@dataclass(frozen=True, eq=False)
class Sums:
    """What a pass returns, per unit of event weight, with backgrounds subtracted."""

    mean: FloatArray
    """Of the observables `t`, (bins, components)."""
    events: float
    """The number of unweighted events with the same statistical power."""
    sampled_share: float = 1.0
    negative_folds: int = 0
    derivative: FloatArray | None = None
    """Of `mean` by `y`, (bins, components, bins, components)."""
    spread: FloatArray | None = None
    """The uncentred covariance of `mean`, in the same shape."""
    shifts: Mapping[str, FloatArray] = field(default_factory=dict)
    """The change of `mean` for one standard deviation of each background's normalisation."""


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
    derivative: FloatArray
    """`dT/dy` of the paper's map at the estimate, as a square matrix."""
    unresolved: FloatArray
    """Directions beside the null that this sample is too small to measure, (directions, bins, components)."""


def solve(
    run_pass: Callable[[Trial], Sums], bins: int, solver: Solver, estimator: Estimator, max_passes: int
) -> Solution:
    start = State.unpolarised(bins)
    trial = Trial(start.y)
    sums = run_pass(trial)
    require_events(sums, start.edges)
    assert sums.spread is not None
    space = null_space(sums.spread)
    flat = flat_average(sums, space.null)
    noise = sums.events**-0.5
    weak = space.directions[space.dimension :][space.information[space.dimension :] < _WEAK * noise]
    # The score's Fisher matrix has no such noise.
    unresolved = weak if estimator == "moments" else weak[:0]
    held = orthonormal(np.concatenate([space.null, weak]))
    delicate = space.information[space.dimension] < _DELICATE * noise / np.sqrt(sums.sampled_share)
    matrices: Literal["subsample", "all"] = "all" if delicate else "subsample"
    weighting = Weighting(softness(sums.events, bins, estimator), score=estimator == "score")

    history: list[Pass] = []
    while True:
        if trial.matrices != "none":
            linear = _Linearisation.of(trial, sums, held)
        residual = _residual(trial, sums)
        step = (linear.inverse @ residual.ravel()).reshape(trial.y.shape)
        distance = float(np.max(np.abs(step.ravel()) / linear.errors))
        y = without(held, sums.mean) if solver == "plain" else trial.y + _damped(step, trial.y)
        history.append(Pass(y / y[:, 0].sum(), distance, sums.negative_folds))
        close = distance < _TOLERANCE[solver] and trial.weighting == weighting
        current = linear.weighting == weighting and _moved(linear.y, y) < _SAME_MATRICES
        converged = close and (current or trial.matrices != "none")
        if converged or len(history) >= max_passes:
            break
        held = orthonormal(np.concatenate([space.null, unresolved]))
        # The plain iteration needs the matrices only to judge its distance, and for the final errors.
        wanted = solver == "newton" or close or len(history) + 1 in (4, 16, 64, max_passes)
        trial = Trial(y, weighting, matrices if wanted and not current else "none")
        sums = run_pass(trial)

    y = history[-1].y
    covariance = linear.covariance + _unresolved_covariance(unresolved, linear, y)
    shifts = {
        name: normalised_change(y, linear.inverse @ shift.ravel()) for name, shift in sums.shifts.items()
    }
    if linear.weighting.score:
        derivative = paper_derivative(run_pass, y, sums.events)
    else:
        derivative = np.eye(y.size) - linear.stiffness
    return Solution(
        estimate=Estimate(start.edges, y, normalised_covariance(y, covariance), space.null),
        shifts=shifts,
        flat=flat,
        history=tuple(history),
        converged=converged,
        derivative=derivative,
        unresolved=unresolved,
    )


def paper_derivative(run_pass: Callable[[Trial], Sums], y: FloatArray, events: float) -> FloatArray:
    """`dT/dy` of the paper's map as a square matrix, from one more pass."""
    sums = run_pass(Trial(y, Weighting(softness(events, len(y), "moments"))))
    assert sums.derivative is not None
    return sums.derivative.reshape(y.size, y.size)


def softness(events: float, bins: int, estimator: Estimator) -> float:
    return float(_SOFTNESS[estimator] * np.sqrt(bins / events))


def flat_average(sums: Sums, null: FloatArray) -> Estimate:
    """The estimate from folds weighted by their priors alone."""
    assert sums.spread is not None
    y = without(null, sums.mean)
    covariance = projected(null, sums.spread.reshape(y.size, y.size))
    return Estimate(uniform_edges(len(y)), y, normalised_covariance(y, covariance), null)


def require_events(sums: Sums, edges: FloatArray) -> None:
    """Stop unless every bin has enough events for its parameters."""
    events = sums.mean[:, 0] * sums.events
    poorest = int(events.argmin())
    if events[poorest] >= FEWEST_EVENTS_PER_BIN:
        return
    place = f"the bin {edges[poorest]:.3g} < cos(theta) < {edges[poorest + 1]:.3g}"
    content = "is empty" if events[poorest] == 0 else f"holds {events[poorest]:.0f} effective events"
    problem = f"{place} {content}, and each bin needs {FEWEST_EVENTS_PER_BIN}"
    if sums.events > 4 * FEWEST_EVENTS_PER_BIN * len(events):
        raise UnusableEvents(
            f"{problem}. If a detector or a selection misses that angle, supply a simulation "
            '("role": "simulation"); otherwise use fewer bins.'
        )
    affordable = int(sums.events / (2 * FEWEST_EVENTS_PER_BIN))
    cure = f"Use --bins {min(affordable, len(events) - 1)} or fewer, or" if affordable else "Use"
    raise UnusableEvents(
        f"too few events ({sums.events:.0f}) for {len(events)} bins: {problem}. {cure} more events."
    )


@dataclass(frozen=True, eq=False)
class _Linearisation:
    y: FloatArray
    weighting: Weighting
    stiffness: FloatArray
    """Minus the derivative of the residual: `1 - dT/dy`, or the Fisher matrix."""
    inverse: FloatArray
    """Its inverse off the held directions."""
    covariance: FloatArray

    @classmethod
    def of(cls, trial: Trial, sums: Sums, held: FloatArray) -> "_Linearisation":
        assert sums.derivative is not None
        assert sums.spread is not None
        size = trial.y.size
        stiffness = -sums.derivative.reshape(size, size)
        if not trial.weighting.score:
            stiffness = stiffness + np.eye(size)
        inverse = constrained_inverse(stiffness, held)
        covariance = inverse @ sums.spread.reshape(size, size) @ inverse.T
        return cls(trial.y, trial.weighting, stiffness, inverse, covariance)

    @property
    def errors(self) -> FloatArray:
        errors = np.sqrt(np.diag(self.covariance).clip(min=0))
        # A component that is held altogether has neither an error nor a step.
        return np.asarray(errors.clip(min=1e-3 * np.median(errors)))


def _residual(trial: Trial, sums: Sums) -> FloatArray:
    if not trial.weighting.score:
        return sums.mean - trial.y
    expected = np.zeros_like(trial.y)
    expected[:, 0] = 1 / len(trial.y)
    return sums.mean - expected


def _moved(start: FloatArray, end: FloatArray) -> float:
    return float(np.abs((end - start) / end[:, :1]).max())


def _damped(step: FloatArray, y: FloatArray) -> FloatArray:
    """Shortened, if need be, so that no bin loses more than half of its share."""
    return step / max(1.0, float(np.max(-2 * step[:, 0] / y[:, 0])))


def _unresolved_covariance(unresolved: FloatArray, linear: _Linearisation, y: FloatArray) -> FloatArray:
    """Each direction held for want of events gets an error that spans the physical range of a coefficient."""
    covariance = np.zeros_like(linear.covariance)
    for direction in unresolved:
        change = (direction / np.abs(direction / y[:, :1]).max()).ravel()
        change -= linear.inverse @ (linear.stiffness @ change)
        covariance += np.outer(change, change)
    return covariance
