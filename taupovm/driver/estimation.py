"""One channel's state, by the estimator that suits its datasets."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from taupovm.errors import InputError, UnusableEvents
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.preparation import most_rows
from taupovm.processor import TomographyProcessor
from taupovm.spin.states import State, is_null_shift
from taupovm.unfolding.controls import (
    Control,
    Expectation,
    compare_with_fit,
    compare_with_shapes,
    overall_p_value,
)
from taupovm.unfolding.fixed_point import require_events, solve
from taupovm.unfolding.linear import Correction, Fit, Problem
from taupovm.unfolding.null_limits import Leak, held_by_positivity, is_leak
from taupovm.unfolding.requests import Projection
from taupovm.unfolding.solution import Pass, Solution, flat_average, softness

_REFERENCE = "unpolarised reference"
_FEWEST_REFERENCE_EVENTS = 100_000
# The reference shares this process with the data's folds.
_REFERENCE_MEMORY = 300_000_000
# Bins count as wide if their bias is this many times that of the default ones.
_WIDE = 1.5
_SAME_NULL = 0.01


@dataclass(frozen=True)
class Estimation:
    solution: Solution
    method: str
    controls: tuple[Control, ...]
    cautions: list[Caution]
    doubts: list[str] = field(default_factory=list)
    """What stops the run, unless the user trusts the metadata."""
    leak: Leak | None = None


def estimate(data: Data, simulations: Mapping[str | None, Simulation], settings: Settings) -> Estimation:
    """`simulations` are by their variation; None is the nominal one."""
    guide = data.physics.guide(data.binning)
    if guide is not None:
        _require_one_null(data, simulations)
    if simulations:
        found = _corrected(data, simulations, score=settings.estimator == "score")
        found.cautions.extend(_of_unused_solver(settings))
    elif (estimator := settings.estimator_for(data.physics)) == "linear":
        found = _against_reference(data)
    else:
        found = _fixed_point(data, settings, estimator)
    if guide is None:
        return found
    return replace(found, solution=held_by_positivity(found.solution, guide, found.leak))


def _require_one_null(data: Data, variations: Iterable[str | None]) -> None:
    for name in (name for name in variations if name and (is_null_shift(name) or is_leak(name))):
        raise InputError(f"the variation {name!r} has the name of the null's range in the errors. Rename it.")
    if (null := data.physics.null(data.binning)) is None:
        return
    for dataset in data.real:
        own = data.processor._physics(dataset.metadata).null(data.binning)
        if own is None or np.linalg.norm(own - null) > _SAME_NULL * np.linalg.norm(null):
            raise UnusableEvents(
                f"the dataset {dataset.name!r} has another energy or mass than {data.real[0].name!r}, and so "
                "another null. These pairs have no average state that could be measured: unfold each alone."
            )


def _of_unused_solver(settings: Settings) -> Iterator[Caution]:
    if settings.solver == "plain":
        yield Caution(
            "A simulation's correction is linear and has no fixed point, so the solver that was asked for is not used."
        )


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
    controls = compare_with_shapes(physics.controls, data.controls, data.control_shifts)
    warnings = [*cautions.of_perfect_detector(data, controls), *cautions.of_convergence(solution)]
    if physics.estimator == "linear":
        warnings += _of_floor(solution.estimate, data.effective_events)
    return Estimation(solution, f"{settings.solver}, {estimator}", controls, warnings)


def _of_floor(state: State, events: float) -> Iterator[Caution]:
    """The floor on the densities follows their noise, and outgrows those of the rarest bins."""
    if softness(events, state.y) > (state.y[:, 0] / state.binning.uniform_shares).min():
        yield Caution(
            "The fixed point's floor on the density exceeds the rate of the emptiest bins, which can bias R and "
            "the spin there by several errors. The linear estimator, the default for these pairs, has no floor.",
            "the fixed point's floor biases the emptiest bins",
        )


def _corrected(data: Data, simulations: Mapping[str | None, Simulation], score: bool) -> Estimation:
    problem, nominal = _problem(data, control_spread=not score), simulations[None]
    fit, window = Fit(nominal, problem), angle_window(nominal.datasets, data.binning)
    if score:
        pilot = fit.pilot(data.physics.dilution)
        fitted = data(Projection(problem.is_smooth, pilot, control_spread=True))
        problem = replace(problem, fitted=fitted, pilot=pilot)
        fit = Fit(nominal, problem, earlier=fit.simulated)
    correction, expectation = fit.correction(window), fit.expectation()
    counts = np.array([expectation.shares, expectation.variances])
    shifts, doubts = dict(correction.shifts), list(lost_events(nominal, fit.simulated.unevenness, counts))
    varied_expectations = []
    for variation, simulation in simulations.items():
        if variation is not None:
            varied = Fit(simulation, problem)
            name = f"{variation} (variation)" if variation in shifts else variation
            shifts[name] = varied.state(correction.estimate.measured) - correction.estimate.y
            doubts += lost_events(simulation, varied.simulated.unevenness, None)
            varied_expectations.append(varied.expectation())
    solution = _solution(problem, fit.null, replace(correction, shifts=shifts))
    controls = _compared(data, expectation.with_variations(varied_expectations))
    warnings = [
        *cautions.of_correction(controls, _advice(data)),
        *cautions.of_unmeasured(solution.estimate, window),
    ]
    warnings += cautions.of_true_decays(nominal.shares)
    warnings += _of_light_pairs(fit, solution, problem.hidden_pairs)
    method = "response, score" if score else "response"
    return Estimation(solution, method, controls, warnings, doubts, correction.leak)


def _of_light_pairs(fit: Fit, solution: Solution, name: str) -> Iterator[Caution]:
    """Where the systematics for pairs that radiated, which go by this `name`, may be too small."""
    if fit.lacks_trend:
        yield from cautions.of_spinless_simulation(solution.estimate, name, solution.shifts[name])
    elif shortfall := fit.shortfall:
        shift = shortfall * solution.shifts[f"number of {name}"]
        yield from cautions.of_distant_simulation(solution.estimate, name, shift)


def _advice(data: Data) -> str:
    """On a poor fit. A simulation brings its own shape within each bin, which need not be the data's."""
    if data.physics.functions is not None or not _has_wide_bins(data):
        return data.physics.advice
    return (
        f"{data.physics.advice} Bins this wide can spoil the fit and bias the state even with a right simulation: "
        "first try the default bins, and join them with --merge-edges."
    ).lstrip()


def _has_wide_bins(data: Data) -> bool:
    physics = data.physics
    return physics.binning_bias(data.binning) > _WIDE * physics.binning_bias(physics.binning())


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
        solution = _solution(problem, fit.null, fit.correction(everywhere))
        controls = _compared(data, fit.expectation())
    warnings = [
        *_of_reference(data, controls),
        *cautions.of_unmeasured(solution.estimate, everywhere),
    ]
    return Estimation(solution, "linear", controls, warnings)


def _of_reference(data: Data, controls: Sequence[Control]) -> list[Caution]:
    """The reference cannot follow the state within a bin, so wide bins alone can spoil the fit."""
    signs = list(cautions.of_perfect_detector(data, controls))
    if not (signs and _has_wide_bins(data)) or any(cautions.of_perfect_detector(data, ())):
        return signs
    text = (
        f"The fit of the visible distributions is poor (p = {overall_p_value(controls):.1g}), as is usual in bins "
        "this wide: without a simulation the state is taken as constant in each. Unfold in the default bins, and "
        "join them with --merge-edges. If the fit stays poor, the data need a simulation."
    )
    return [Caution(text, "the goodness of fit is poor in these wide bins")]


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


def _problem(data: Data, control_spread: bool = False) -> Problem:
    """Only the goodness of a simulation's last fit needs the `control_spread`."""
    physics, is_smooth = data.physics, data.physics.functions is not None
    binned = data(Projection(control_spread=control_spread and not is_smooth))
    return Problem(
        data.binning,
        physics.duals,
        binned,
        fitted=data(Projection(smooth=True, control_spread=control_spread)) if is_smooth else binned,
        is_smooth=is_smooth,
        given_null=physics.null(data.binning),
        hidden_pairs=physics.about.get("hidden pairs", Problem.hidden_pairs),
        is_null_limited=physics.guide(data.binning) is not None,
    )


def _solution(problem: Problem, null: FloatArray, correction: Correction) -> Solution:
    found = correction.estimate
    return Solution(
        estimate=found,
        shifts=correction.shifts,
        flat=flat_average(problem.binned, problem.binning, null),
        history=(Pass(found.y, step=0.0),),
        converged=True,
        unresolved=found.null[:0],
    )


def _compared(data: Data, expectation: Expectation) -> tuple[Control, ...]:
    return compare_with_fit(data.physics.controls, data.controls, data.control_shifts, expectation)
