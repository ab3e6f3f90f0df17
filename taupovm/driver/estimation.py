"""One channel's state, by the estimator that suits its datasets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.driver import cautions
from taupovm.driver.cautions import Caution
from taupovm.driver.checks import angle_window, lost_events
from taupovm.driver.groups import Data, Simulation
from taupovm.driver.memory import LocalPasses
from taupovm.driver.settings import Settings
from taupovm.errors import InputError
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.preparation import most_rows
from taupovm.processor import TomographyProcessor
from taupovm.spin.states import State
from taupovm.unfolding.controls import Control, compare_controls
from taupovm.unfolding.fixed_point import require_events, solve
from taupovm.unfolding.linear import Correction, Fit, Problem
from taupovm.unfolding.null_limits import held_by_positivity
from taupovm.unfolding.requests import Projection
from taupovm.unfolding.solution import Pass, Solution, flat_average, softness

_REFERENCE = "unpolarised reference"
_FEWEST_REFERENCE_EVENTS = 100_000
# The reference shares this process with the data's folds.
_REFERENCE_MEMORY = 300_000_000


@dataclass(frozen=True)
class Estimation:
    solution: Solution
    method: str
    controls: tuple[Control, ...]
    cautions: list[Caution]
    doubts: list[str] = field(default_factory=list)
    """What stops the run, unless the user trusts the metadata."""


def estimate(data: Data, simulations: Mapping[str | None, Simulation], settings: Settings) -> Estimation:
    """`simulations` are by their variation; None is the nominal one."""
    if simulations:
        found = _corrected(data, simulations)
    elif (estimator := settings.estimator_for(data.physics)) == "linear":
        found = _against_reference(data)
    else:
        found = _fixed_point(data, settings, estimator)
    guide = data.physics.guide(data.binning)
    return found if guide is None else replace(found, solution=held_by_positivity(found.solution, guide))


def _fixed_point(data: Data, settings: Settings, estimator: str) -> Estimation:
    physics = data.physics
    if estimator == "score" and not np.array_equal(physics.duals, physics.space.duals):
        raise InputError("the score needs analysers of unit length, which this channel lacks. Leave it out.")
    solution = solve(
        data,
        data.unknowns,
        solver=settings.solver,
        score=estimator == "score",
        max_passes=settings.pass_limit,
        duals=physics.duals,
        null=physics.null(data.binning),
    )
    controls = compare_controls(physics.controls, data.controls, data.control_shifts)
    warnings = [*cautions.of_perfect_detector(data, controls), *cautions.of_convergence(solution)]
    if physics.estimator == "linear":
        warnings += _of_floor(solution.estimate, data.effective_events)
    return Estimation(solution, f"{settings.solver}, {estimator}", controls, warnings)


def _of_floor(state: State, events: float) -> Iterator[Caution]:
    """The floor on the densities follows their noise, and outgrows those of the rarest bins."""
    if softness(events, state.y) > (state.y[:, 0] / state.binning.uniform_shares).min():
        yield Caution(
            "The fixed point's floor on the density exceeds the rate of the emptiest bins, which can bias R by a "
            "few errors. The linear estimator, the default for these pairs, has no floor."
        )


def _corrected(data: Data, simulations: Mapping[str | None, Simulation]) -> Estimation:
    problem, nominal = _problem(data), simulations[None]
    fit, window = Fit(nominal, problem), angle_window(nominal.datasets, data.binning)
    correction = fit.correction(window)
    shifts, doubts = dict(correction.shifts), list(lost_events(nominal, fit.unevenness, correction.controls))
    for variation, simulation in simulations.items():
        if variation is not None:
            varied = Fit(simulation, problem)
            shifts[variation] = varied.state(correction.estimate.measured) - correction.estimate.y
            doubts += lost_events(simulation, varied.unevenness, None)
    solution, controls = _concluded(data, problem, fit.null, replace(correction, shifts=shifts))
    warnings = [
        *cautions.of_correction(controls, data.physics.advice),
        *cautions.of_unmeasured(solution.estimate, window),
    ]
    return Estimation(
        solution, "response", controls, [*warnings, *cautions.of_true_decays(nominal.shares)], doubts
    )


def _against_reference(data: Data) -> Estimation:
    """The linear estimator on a perfect detector, with unpolarised events that the process makes."""
    problem, everywhere = _problem(data), np.ones(data.binning.bins, bool)
    require_events(problem.binned, data.binning)
    with _reference_passes(data, State.on(data.binning, problem.binned.observables)) as passes:
        plain = TomographyProcessor(tau_mass=data.processor.tau_mass, currents=data.processor.currents)
        plain.fold_likelihood = data.processor.fold_likelihood
        fit = Fit(
            Simulation(passes, plain, passes.datasets, data.binning, _REFERENCE), problem, unpolarised=True
        )
        solution, controls = _concluded(data, problem, fit.null, fit.correction(everywhere))
    warnings = [
        *cautions.of_perfect_detector(data, controls),
        *cautions.of_unmeasured(solution.estimate, everywhere),
    ]
    return Estimation(solution, "linear", controls, warnings)


def _reference_passes(data: Data, flat: State) -> LocalPasses:
    if (reference := data.physics.reference(flat, data.tallies)) is None:
        raise InputError(
            f"for {data.label} the linear estimator needs a simulation, since its process makes no reference of "
            "its own. Supply one, or leave the estimator out."
        )
    own = {**reference.metadata, "process": type(data.physics), "role": "simulation"}
    events = max(round(reference.size * data.effective_events), _FEWEST_REFERENCE_EVENTS)
    size = most_rows(data.physics) // 2
    chunks = [
        partial(reference.make, min(size, events - start), start // size) for start in range(0, events, size)
    ]
    dataset = Dataset(_REFERENCE, (), Metadata.parse(own))
    return LocalPasses([dataset], {_REFERENCE: chunks}, {_REFERENCE: events}, _REFERENCE_MEMORY)


def _problem(data: Data) -> Problem:
    physics, binned = data.physics, data.flat()
    fitted = binned if physics.functions is None else data(Projection())
    hidden_pairs = physics.about.get("hidden pairs", Problem.hidden_pairs)
    return Problem(data.binning, physics.duals, binned, fitted, physics.null(data.binning), hidden_pairs)


def _concluded(
    data: Data, problem: Problem, null: FloatArray, correction: Correction
) -> tuple[Solution, tuple[Control, ...]]:
    found = correction.estimate
    solution = Solution(
        estimate=found,
        shifts=correction.shifts,
        flat=flat_average(problem.binned, data.binning, null),
        history=(Pass(found.y, step=0.0),),
        converged=True,
        unresolved=found.null[:0],
    )
    return solution, compare_controls(
        data.physics.controls, data.controls, data.control_shifts, correction.controls
    )
