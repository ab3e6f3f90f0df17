"""The fixed point of the fold weights (Eq. 9), and its covariance. The solver sees only "trial in, means out"."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import UnusableEvents
from taupovm.spin.binning import Binning, uniform_edges
from taupovm.spin.states import Estimate
from taupovm.unfolding.algebra import (
    constrained_inverse,
    normalised_change,
    normalised_covariance,
    orthonormal,
    outer_sum,
    without,
)
from taupovm.unfolding.equations import PAPER_FLOORS, Floors
from taupovm.unfolding.null import NullSpace, null_space
from taupovm.unfolding.requests import Trial
from taupovm.unfolding.score import as_moments, pilot_state
from taupovm.unfolding.solution import FEWEST_EVENTS_PER_BIN, Means, Pass, Solution, flat_average, softness
from taupovm.unfolding.unknowns import Map, Unknowns

Solver = Literal["newton", "plain"]
RunPass = Callable[[Trial], Means]

# Distances to the fixed point in statistical errors. Newton's last step removes nearly all of its own.
_TOLERANCE = {"newton": 0.02, "plain": 0.003}
# Within its k weakest directions, N events know `1 - dT/dy` to about sqrt(k / N). In those units, a direction
# with less information than the first limit cannot be inverted, and under the second it needs every event.
_WEAK, _DELICATE = 3.0, 20.0
# `dT/dy` and the spread are summed anew once a coefficient has moved this far.
_SAME_MATRICES = 0.01


def solve(
    run_pass: RunPass,
    unknowns: Unknowns,
    *,
    solver: Solver = "newton",
    score: bool = False,
    max_passes: int = 30,
    duals: FloatArray | None = None,
    null: FloatArray | None = None,
) -> Solution:
    """Iterate from the flat average. `null` is the process's own, if it gives one."""
    first = run_pass(unknowns.trial(unknowns.start, spread=True))
    require_events(first, unknowns.binning)
    shares = unknowns.units(first.observables)[:, 0]
    space = null_space(first, unknowns.space.duals if duals is None else duals, shares, given=null)
    iteration = _Iteration(run_pass, unknowns, first, space, solver, score)
    while not iteration.converged and len(iteration.history) < max_passes:
        iteration.step(is_last=len(iteration.history) + 1 == max_passes)
    return iteration.solution()


class _Iteration:
    """Newton's method on `T(x) = x`, or the paper's `x = T(x)`, with the null and any weak directions held."""

    def __init__(
        self,
        run_pass: RunPass,
        unknowns: Unknowns,
        first: Means,
        space: NullSpace,
        solver: Solver,
        score: bool,
    ) -> None:
        self._run_pass, self._unknowns, self._solver, self._score = run_pass, unknowns, solver, score
        self._events, self._null = first.events, space.null
        self._floors = Floors(softness(first.events, first.observables))
        self._unresolved, self._subsample = _weak_directions(space, first)
        self._held = orthonormal(unknowns.padded(np.concatenate([space.null, self._unresolved])))
        self._flat = flat_average(first, unknowns.binning, space.null)
        # Far from the solution Newton's step is wild, and a smooth production starts further away.
        self._plain_passes = 1 if unknowns.production is None else 3

        self._x = unknowns.start
        start = unknowns.as_map(self._x, first)
        self._covariance, self._errors = self._flat.covariance, _errors(self._flat.covariance)
        self._inverse: FloatArray = np.eye(len(self._x))
        self._stiffness = self._inverse
        self._shifts: Mapping[str, FloatArray] = start.shifts
        self._pilot: FloatArray | None = None
        self._linearised_at: FloatArray | None = None
        self._close = self.converged = False
        self.history: list[Pass] = []
        self._take_plain_step(start, self._distance(without(self._held, start.value) - self._x), 0)

    def step(self, is_last: bool) -> None:
        number = len(self.history) + 1
        if self._score and number == self._plain_passes + 2:
            self._start_score()
        derivative, spread = self._wanted_matrices(number, is_last)
        settings = {"derivative": derivative, "spread": spread, "subsample": self._subsample}
        means = self._run_pass(
            self._unknowns.trial(self._x, floors=self._floors, pilot=self._pilot, **settings)
        )
        mapped = self._unknowns.as_map(self._x, means)
        self._linearise(mapped)
        step = self._inverse @ (mapped.value - self._x)
        distance = self._distance(step)
        self._close = distance < _TOLERANCE[self._solver] and (not self._score or self._pilot is not None)
        self.converged = self._close and self._is_linearised
        if self._solver == "plain" or number <= self._plain_passes:
            self._take_plain_step(mapped, distance, means.negative_folds)
        else:
            self._move_to(self._x + self._unknowns.damped(step, self._x), distance, means.negative_folds)

    def solution(self) -> Solution:
        y, state = self.history[-1].y, self._unknowns.state
        return Solution(
            estimate=Estimate.on(
                self._unknowns.binning, y, normalised_covariance(y, self._covariance), self._null
            ),
            shifts={
                name: normalised_change(y, state(self._inverse @ own)) for name, own in self._shifts.items()
            },
            flat=self._flat,
            history=tuple(self.history),
            converged=self.converged,
            unresolved=self._unresolved,
            shape=self._unknowns.shape(self._x),
        )

    @property
    def _y(self) -> FloatArray:
        return self._unknowns.state(self._x)

    @property
    def _is_linearised(self) -> bool:
        start, y = self._linearised_at, self._y
        return start is not None and bool(np.abs((y - start) / y[:, :1]).max() < _SAME_MATRICES)

    def _start_score(self) -> None:
        self._pilot, self._linearised_at = pilot_state(self._y, self._events, self._unknowns.binning), None
        self._run_pass = as_moments(self._run_pass, self._pilot)

    def _wanted_matrices(self, number: int, is_last: bool) -> tuple[bool, bool]:
        """Whether this pass sums `dT/dy`, and the spread too."""
        since_start = number - self._plain_passes
        # The plain iteration needs the matrices only to judge its distance, and for the final errors.
        in_turn = (
            since_start > 0 if self._solver == "newton" else self._close or since_start in (1, 2, 15, 63)
        )
        derivative = (in_turn or is_last) and not self._is_linearised
        # The first Newton step is all but never the last, so the flat average's errors serve to judge it.
        return derivative, derivative and (since_start > 1 or is_last)

    def _linearise(self, mapped: Map) -> None:
        """The covariance of the fixed point is `A S A`, with `A` the inverse of `1 - dT/dy` off the null."""
        self._shifts, size = mapped.shifts, self._y.size
        if mapped.derivative is not None:
            self._stiffness = np.eye(len(self._x)) - mapped.derivative
            self._inverse = constrained_inverse(self._stiffness, self._held)
        if mapped.spread is not None:
            self._linearised_at = self._y
            self._covariance = self._inverse[:size] @ mapped.spread @ self._inverse[:size].T
            self._errors = _errors(self._covariance)
            self._covariance += self._unresolved_covariance()

    def _unresolved_covariance(self) -> FloatArray:
        """Each direction held for want of events gets an error that spans the physical range of a coefficient."""
        y = self._y
        sizes = np.abs(self._unresolved / y[:, :1]).max(axis=(1, 2), keepdims=True)
        changes = self._unknowns.padded(self._unresolved / sizes)
        return outer_sum([(c - self._inverse @ (self._stiffness @ c))[: y.size] for c in changes], y.size)

    def _distance(self, step: FloatArray) -> float:
        return float(np.max(np.abs(step[: self._y.size]) / self._errors))

    def _take_plain_step(self, mapped: Map, distance: float, negative_folds: int) -> None:
        x, size = without(self._held, mapped.value), self._y.size
        # The state takes the map's whole step. Only a shape's step is Newton's, and may overshoot.
        reshaping = np.concatenate([np.zeros(size), (x - self._x)[size:]])
        self._move_to(x - reshaping + self._unknowns.damped(reshaping, self._x), distance, negative_folds)

    def _move_to(self, x: FloatArray, distance: float, negative_folds: int) -> None:
        self._x = x
        self.history.append(Pass(self._y / self._y[:, 0].sum(), distance, negative_folds))


def paper_derivative(run_pass: RunPass, unknowns: Unknowns, x: FloatArray) -> FloatArray:
    """`dT/dy` of the paper's map, from one more pass. A smooth production is held at its shape."""
    y = unknowns.state(x)
    derivative = run_pass(
        unknowns.trial(x, floors=PAPER_FLOORS, observables=False, derivative=True)
    ).derivative
    assert derivative is not None
    return unknowns.by_state(derivative, y)[: y.size, : y.size]


def require_events(means: Means, binning: Binning) -> None:
    """Stop unless every bin has enough events for its parameters."""
    events = means.observables[:, 0] * means.events
    poorest = int(events.argmin())
    if events[poorest] >= FEWEST_EVENTS_PER_BIN:
        return
    content = "is empty" if events[poorest] == 0 else f"holds {events[poorest]:.0f} effective events"
    problem = f"the bin {binning.describe(binning.cell(poorest))} {content}, and each bin needs {FEWEST_EVENTS_PER_BIN}"
    if means.events * binning.uniform_shares[poorest] > 4 * FEWEST_EVENTS_PER_BIN and binning.is_uniform:
        raise UnusableEvents(
            f"{problem}. If a detector or a selection misses that bin, supply a simulation "
            '("role": "simulation"); otherwise use fewer bins.'
        )
    cure = "Use wider bins, or" if means.events > 2 * FEWEST_EVENTS_PER_BIN else "Use"
    if len(binning.axes) == 1 and binning.is_uniform:
        affordable = _affordable_bins(events)
        cure = f"Use --bins {affordable} or fewer, or" if affordable else "Use"
    raise UnusableEvents(
        f"too few events ({means.events:.0f}) for {len(events)} bins: {problem}. {cure} more events."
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


def _weak_directions(space: NullSpace, first: Means) -> tuple[FloatArray, bool]:
    """The directions too weak for this many events, and whether a subsample resolves all the others."""
    information = space.information[space.dimension :]
    noise = np.sqrt(np.arange(1, len(information) + 1) / first.events)
    too_weak = np.logical_and.accumulate(information < _WEAK * noise)
    subsample = information[0] > _DELICATE / np.sqrt(first.events * first.sampled_share)
    return space.directions[space.dimension :][too_weak], bool(subsample)


def _errors(covariance: FloatArray) -> FloatArray:
    errors = np.sqrt(np.diag(covariance).clip(min=0))
    # A component that is held altogether has neither an error nor a step.
    return np.asarray(errors.clip(min=1e-3 * errors.max()))
