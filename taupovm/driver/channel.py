"""The result of one channel, and that of several together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from coffea.processor import accumulate

from taupovm._arrays import FloatArray
from taupovm.driver import cautions
from taupovm.driver.cautions import Caution
from taupovm.driver.checks import Energy
from taupovm.driver.estimation import Estimation, estimate
from taupovm.driver.groups import Data, Group, PassRunner, Simulation
from taupovm.driver.settings import Settings
from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.inputs.datasets import Dataset
from taupovm.processor import TomographyProcessor
from taupovm.result import Agreement, Result
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.algebra import leading_moduli, outer_sum
from taupovm.unfolding.combination import combine
from taupovm.unfolding.fingerprints import Hashes
from taupovm.unfolding.fixed_point import paper_derivative
from taupovm.unfolding.solution import softness
from taupovm.weighted_folds import trial_at


@dataclass(frozen=True)
class Outcome:
    """A channel's result, with what the run needs beyond it."""

    result: Result
    data: Data
    derivative: FloatArray
    """Of the paper's map."""
    fingerprints: Mapping[str, Hashes]
    """Of each dataset."""
    doubts: Sequence[str]
    """What stops the run, unless the user trusts the metadata."""


def unfold_channel(
    passes: PassRunner, processor: TomographyProcessor, datasets: Sequence[Dataset], settings: Settings
) -> Outcome:
    channel, binning = datasets[0].metadata.channel, settings.binning
    measured = [dataset for dataset in datasets if dataset.metadata.role != "simulation"]
    # Only the reference of the linear estimator needs the process's tallies.
    estimator = settings.estimator_for(processor._physics(measured[0].metadata))
    with_tallies = len(measured) == len(datasets) and estimator == "linear"
    data = Data(passes, processor, measured, binning, channel, with_tallies)
    variations: dict[str | None, list[Dataset]] = {}
    for dataset in datasets:
        if dataset.metadata.role == "simulation":
            variations.setdefault(dataset.metadata.variation, []).append(dataset)
    simulations = {
        variation: Simulation(
            passes, processor, own, binning, f"{channel} simulation {variation or ''}".strip()
        )
        for variation, own in variations.items()
    }
    found = estimate(data, simulations, settings)
    derivative, groups = _derivative_at(data, found), [data, *simulations.values()]
    result = _result(data, simulations.get(None), groups, found, derivative, settings)
    hashes = {name: sums["fingerprints"] for group in groups for name, sums in group.first.items()}
    return Outcome(result, data, derivative, hashes, found.doubts)


def energies(data: Data) -> dict[str, Energy]:
    """Of each dataset of data that has events."""
    found = {}
    for dataset in data.real:
        if solved := data.counted(dataset):
            mean, square = (data.totals(dataset)[name] / solved for name in ("sqrt_s", "s"))
            found[dataset.name] = Energy(mean, max(square - mean**2, 0) ** 0.5)
    return found


def combined(outcomes: Sequence[Outcome], settings: Settings) -> Result:
    results = [outcome.result for outcome in outcomes]
    combination = combine(
        results, [result.systematics for result in results], outcomes[0].data.physics.guide(settings.binning)
    )
    # The flat average and the paper's map are those of all events thrown together.
    events = np.array([outcome.data.effective_events for outcome in outcomes])
    shares, state = events / events.sum(), combination.estimate
    flat_y = np.tensordot(shares, [result.flat.y for result in results], axes=1)
    flat_covariance = np.tensordot(shares**2, [result.flat.covariance for result in results], axes=1)
    derivative = np.tensordot(shares, [outcome.derivative for outcome in outcomes], axes=1)
    warnings = [Caution(f"{part.channel}: {warning}") for part in results for warning in part.warnings]
    warnings += cautions.of_agreement(combination.chi2, combination.dof)
    inherited = [f"{part.channel}: {check}" for part in results for check in part.failed_checks]
    if not inherited:
        warnings += cautions.of_positivity(state, 0.0)
    return replace(
        next((result for result in results if result.windows), results[0]),
        **_judged(outcomes[0].data, state, derivative, settings, warnings, inherited),
        channel=" + ".join(result.channel for result in results),
        sqrt_s=round(float(shares @ [result.sqrt_s for result in results]), 9),
        about={key: text for result in results for key, text in result.about.items()},
        method="combination",
        converged=all(result.converged for result in results),
        history=(),
        flat=Estimate.on(state.binning, flat_y, flat_covariance, state.null),
        systematics=combination.shifts,
        events={key: sum(result.events[key] for result in results) for key in results[0].events},
        cutflow={name: flow for result in results for name, flow in result.cutflow.items()},
        controls=(),
        simulation_shares={},
        softness=softness(events.sum(), state.y),
        channels={result.channel: result for result in results},
        agreement=Agreement(combination.chi2, combination.dof),
    )


def user_histograms(outcomes: Sequence[Outcome], result: Result) -> dict[str, Any]:
    """Of all channels together, with the folds weighted by the final state."""
    processor = outcomes[0].data.processor
    if not (processor._overrides("observe") or processor._overrides("process")):
        return {}
    return dict(
        accumulate(outcome.data.observed(trial_at(result, outcome.data.physics)) for outcome in outcomes)
    )


def _result(
    data: Data,
    nominal: Simulation | None,
    groups: Sequence[Group],
    found: Estimation,
    derivative: FloatArray,
    settings: Settings,
) -> Result:
    solution, physics = found.solution, data.physics
    systematic = outer_sum(list(solution.shifts.values()), solution.estimate.y.size)
    state = replace(solution.estimate, covariance=solution.estimate.covariance + systematic)
    warnings = [*found.cautions, *cautions.of_statistics(state, data, solution.unresolved, nominal)]
    if solution.converged:
        warnings += cautions.of_positivity(state, data.background_share)
    windows = {} if nominal is None else nominal.physics.windows
    energy = sum(data.totals(d)["sqrt_s"] for d in data.real) / sum(map(data.counted, data.real))
    return Result(
        **_judged(data, state, derivative, settings, warnings),
        process=physics.name,
        channel=physics.metadata.channel,
        sqrt_s=round(energy, 9),
        masses=physics.masses,
        about=physics.about | ({} if nominal is None else nominal.physics.about),
        method=found.method,
        converged=solution.converged,
        history=solution.history,
        flat=solution.flat,
        systematics=solution.shifts,
        events={
            "read": sum(data.cutflow[dataset.name]["read"] for dataset in data.real),
            "used": sum(data.counted(dataset, used=True) for dataset in data.real),
        },
        cutflow={name: flow for group in groups for name, flow in group.cutflow.items()},
        controls=found.controls,
        simulation_shares={} if nominal is None else nominal.shares,
        windows=windows,
        softness=softness(data.effective_events, state.y),
        production_shape=None if solution.shape is None else tuple(solution.shape.tolist()),
    )


def _derivative_at(data: Data, found: Estimation) -> FloatArray:
    state, unknowns = found.solution.estimate, data.unknowns
    filled = np.where(state.measured[:, None], state.y, State.unpolarised(state.binning, state.space).y)
    seen = np.repeat(state.measured, state.space.size)
    return paper_derivative(data, unknowns, unknowns.join(filled, found.solution.shape)) * np.outer(
        seen, seen
    )


def _judged(
    data: Data,
    state: Estimate,
    derivative: FloatArray,
    settings: Settings,
    warnings: Sequence[Caution],
    inherited: Sequence[str] = (),
) -> dict[str, Any]:
    """The fields of a result that follow from its state and its warnings."""
    failed = (*inherited, *(warning.failed_check for warning in warnings if warning.failed_check))
    state = replace(state, withheld=bool(failed) and not settings.bounds_anyway)
    bounds = entanglement_bounds(
        state, [*map(state.binning.cell, range(state.bins)), *settings.regions_for(data.physics)]
    )
    return {
        **{field.name: getattr(state, field.name) for field in fields(Estimate)},
        "warnings": tuple(warning.text for warning in warnings),
        "failed_checks": failed,
        "eigenvalues": leading_moduli(derivative),
        "bounds": tuple(bounds[: state.bins]),
        "regions": tuple(bounds[state.bins :]),
    }
