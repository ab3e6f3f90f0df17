"""The fixed point of the fold weights, and its covariance. The solver sees only "state in, sums out"."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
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
    outer_sum,
    projected,
    without,
)
from taupovm.unfolding.null import null_space
from taupovm.unfolding.score import expectation, pilot_state
from taupovm.unfolding.sums import PAPER_WEIGHTING, Weighting

Solver = Literal["newton", "plain"]
Estimator = Literal["moments", "score"]

FEWEST_EVENTS_PER_BIN = 32
# Distances to the fixed point in statistical errors. Newton's last step removes nearly all of its own.
_TOLERANCE = {"newton": 0.02, "plain": 0.003}
# The floor on the visible density follows the trial state's noise, so its bias fades faster than the errors.
_SOFTNESS = 14.0
# The score takes its pilot from the state that two passes of the moments give.
_PILOT_PASS = 3
# Within its k weakest directions, N events know `1 - dT/dy` to about sqrt(k / N). In those units, a direction
# with less information than the first limit cannot be inverted, and under the second it needs every event.
_WEAK, _DELICATE = 3.0, 20.0
# `dT/dy` and the spread are summed anew once a coefficient has moved this far.
_SAME_MATRICES = 0.01


@dataclass(frozen=True, eq=False)
class Trial:
    """What a pass is asked for."""

    y: FloatArray
    weighting: Weighting = field(default_factory=Weighting)
    derivative: bool = False
    spread: bool = False
    subsample: bool = True
    """Whether those two matrices may come from a subsample."""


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
    unresolved: FloatArray
    """Directions beside the null that this sample is too small to measure, (directions, bins, components)."""


def solve(
    run_pass: Callable[[Trial], Sums], bins: int, solver: Solver, estimator: Estimator, max_passes: int
) -> Solution:
    """Both solvers begin with the flat average: at the unpolarised state Newton's step is wild."""
    start = State.unpolarised(bins)
    sums = run_pass(Trial(start.y, spread=True))
    require_events(sums, start.edges)
    assert sums.spread is not None
    space, events = null_space(sums.spread), sums.events
    flat = flat_average(sums, space.null)
    information = space.information[space.dimension :]
    too_weak = np.logical_and.accumulate(
        information < _WEAK * np.sqrt(np.arange(1, len(information) + 1) / events)
    )
    unresolved = space.directions[space.dimension :][too_weak]
    held = orthonormal(np.concatenate([space.null, unresolved]))
    subsample = bool(information[0] > _DELICATE / np.sqrt(events * sums.sampled_share))

    y = without(held, sums.mean)
    errors = _errors(flat.covariance)
    history = [Pass(y, float(np.max(np.abs(y - start.y).ravel() / errors)))]
    covariance = flat.covariance
    inverse: FloatArray = np.eye(y.size)
    weighting, linearised_at, close, converged = Weighting(softness(events, bins)), None, False, False
    while not converged and len(history) < max_passes:
        number = len(history) + 1
        if estimator == "score" and number == _PILOT_PASS:
            weighting, linearised_at = replace(weighting, pilot=pilot_state(y, events)), None
            run_pass = _as_moments(run_pass, weighting)
        # The plain iteration needs the matrices only to judge its distance, and for the final errors.
        wanted = solver == "newton" or close or number in (2, _PILOT_PASS, 16, 64, max_passes)
        refresh = wanted and not _near(linearised_at, y)
        # The second pass is all but never the last, so the flat average's errors serve to judge it.
        with_spread = refresh and (number > 2 or number == max_passes)
        sums = run_pass(Trial(y, weighting, refresh, with_spread, subsample))
        if sums.derivative is not None:
            stiffness = np.eye(y.size) - _square(sums.derivative)
            inverse = constrained_inverse(stiffness, held)
        if sums.spread is not None:
            linearised_at = y
            covariance = inverse @ _square(sums.spread) @ inverse.T
            errors = _errors(covariance)
            covariance += _unresolved_covariance(unresolved, inverse, stiffness, y)
        step = inverse @ (sums.mean - y).ravel()
        distance = float(np.max(np.abs(step) / errors))
        close = distance < _TOLERANCE[solver] and (estimator == "moments" or number >= _PILOT_PASS)
        converged = close and _near(linearised_at, y)
        y = without(held, sums.mean) if solver == "plain" else y + _damped(step.reshape(y.shape), y)
        history.append(Pass(y / y[:, 0].sum(), distance, sums.negative_folds))

    y = history[-1].y
    return Solution(
        estimate=Estimate(start.edges, y, normalised_covariance(y, covariance), space.null),
        shifts={name: normalised_change(y, inverse @ shift.ravel()) for name, shift in sums.shifts.items()},
        flat=flat,
        history=tuple(history),
        converged=converged,
        unresolved=unresolved,
    )


def paper_derivative(run_pass: Callable[[Trial], Sums], y: FloatArray) -> FloatArray:
    """`dT/dy` of the paper's map as a square matrix, from one more pass."""
    derivative = run_pass(Trial(y, PAPER_WEIGHTING, derivative=True)).derivative
    assert derivative is not None
    return _square(derivative)


def softness(events: float, bins: int) -> float:
    return float(_SOFTNESS * np.sqrt(bins / events))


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
    affordable = _affordable_bins(events)
    cure = f"Use --bins {affordable} or fewer, or" if affordable else "Use"
    raise UnusableEvents(
        f"too few events ({sums.events:.0f}) for {len(events)} bins: {problem}. {cure} more events."
    )


def _affordable_bins(events: FloatArray) -> int:
    """The most equal bins such that these and any fewer would each hold enough of these events."""
    cumulative = np.concatenate([[0], np.cumsum(events)])
    for bins in range(1, len(events)):
        counts = np.diff(np.interp(uniform_edges(bins), uniform_edges(len(events)), cumulative))
        # The margin is for how the events lie within the present bins, which is not known.
        if counts.min() < FEWEST_EVENTS_PER_BIN * (1.75 if len(events) % bins else 1):
            return bins - 1
    return len(events) - 1


def _as_moments(run_pass: Callable[[Trial], Sums], weighting: Weighting) -> Callable[[Trial], Sums]:
    """Undoes the score's expectation in the sums, so that their mean is again the state."""
    assert weighting.pilot is not None
    unmix = np.linalg.inv(expectation(weighting.pilot))

    def rows(values: FloatArray) -> FloatArray:
        return np.asarray((unmix @ values.reshape(*unmix.shape[:2], -1)).reshape(values.shape))

    def run(trial: Trial) -> Sums:
        sums = run_pass(trial)
        if trial.weighting.pilot is None:
            return sums
        return replace(
            sums,
            mean=rows(sums.mean),
            derivative=None if sums.derivative is None else rows(sums.derivative),
            spread=None if sums.spread is None else rows(rows(sums.spread).transpose(2, 3, 0, 1)),
            shifts={name: rows(shift) for name, shift in sums.shifts.items()},
        )

    return run


def _square(matrix: FloatArray) -> FloatArray:
    return matrix.reshape(matrix.shape[0] * matrix.shape[1], -1)


def _errors(covariance: FloatArray) -> FloatArray:
    errors = np.sqrt(np.diag(covariance).clip(min=0))
    # A component that is held altogether has neither an error nor a step.
    return np.asarray(errors.clip(min=1e-3 * np.median(errors)))


def _near(start: FloatArray | None, end: FloatArray) -> bool:
    return start is not None and bool(np.abs((end - start) / end[:, :1]).max() < _SAME_MATRICES)


def _damped(step: FloatArray, y: FloatArray) -> FloatArray:
    """Shortened, if need be, so that no bin loses half of its share and no coefficient moves by over 1."""
    relative = step / y[:, :1]
    return step / max(1.0, float(np.max(-2 * relative[:, 0])), float(np.abs(relative).max()))


def _unresolved_covariance(
    unresolved: FloatArray, inverse: FloatArray, stiffness: FloatArray, y: FloatArray
) -> FloatArray:
    """Each direction held for want of events gets an error that spans the physical range of a coefficient."""
    changes = [(direction / np.abs(direction / y[:, :1]).max()).ravel() for direction in unresolved]
    return outer_sum([change - inverse @ (stiffness @ change) for change in changes], y.size)
