"""The result of one channel, and that of several together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, eigs

from taupovm._arrays import FloatArray
from taupovm.driver import cautions
from taupovm.driver.cautions import Caution
from taupovm.driver.checks import Energy, angle_window, lost_events
from taupovm.driver.settings import Settings
from taupovm.driver.sources import Data, PassRunner, Simulation
from taupovm.inputs.datasets import Dataset
from taupovm.physics.bounds import entanglement_bounds
from taupovm.physics.folds import STATUSES
from taupovm.physics.states import Estimate, State
from taupovm.processor import TomographyProcessor
from taupovm.result import Agreement, Result
from taupovm.unfolding.combination import combine
from taupovm.unfolding.controls import Control, compare_controls
from taupovm.unfolding.fingerprints import Hashes
from taupovm.unfolding.linear import outer_sum
from taupovm.unfolding.preparation import used_events
from taupovm.unfolding.response import Response
from taupovm.unfolding.solver import Pass, Solution, Trial, flat_average, paper_derivative, solve

_EIGENVALUES = 6


@dataclass(frozen=True)
class Outcome:
    """A channel's result, with what a combination needs beyond it."""

    result: Result
    derivative: FloatArray
    events: float
    energies: Mapping[str, Energy]
    """Of each dataset of data."""
    fingerprints: Mapping[str, Hashes]
    """Of each dataset."""
    doubts: Sequence[str]
    """What stops the run, unless the user trusts the metadata."""


def unfold_channel(
    passes: PassRunner, processor: TomographyProcessor, datasets: Sequence[Dataset], settings: Settings
) -> Outcome:
    channel, bins = datasets[0].metadata.channel, settings.bins
    data = Data(passes, processor, [d for d in datasets if d.metadata.role != "simulation"], bins, channel)
    variations: dict[str | None, list[Dataset]] = {}
    for dataset in datasets:
        if dataset.metadata.role == "simulation":
            variations.setdefault(dataset.metadata.variation, []).append(dataset)
    simulations = {
        variation: Simulation(passes, processor, own, bins, f"{channel} simulation {variation or ''}".strip())
        for variation, own in variations.items()
    }
    if simulations:
        solution, controls, warnings, doubts = _corrected(data, simulations)
    else:
        solution = solve(data, bins, settings.solver, settings.estimator, settings.pass_limit)
        controls = compare_controls(data.controls, data.control_shifts)
        warnings, doubts = list(cautions.of_perfect_detector(data, controls)), []

    statistical = solution.estimate
    systematic = outer_sum(list(solution.shifts.values()), statistical.y.size)
    estimate = replace(statistical, covariance=statistical.covariance + systematic)
    seen = np.repeat(estimate.measured, estimate.y.shape[1])
    filled = np.where(estimate.measured[:, None], estimate.y, State.unpolarised(bins).y)
    derivative = paper_derivative(data, filled) * np.outer(seen, seen)
    events = data.total("weight") ** 2 / data.total("squared weight", power=2)
    warnings += cautions.of_statistics(estimate, events, solution.unresolved)
    warnings += cautions.of_convergence(solution)
    shares = simulations[None].shares if simulations else {}
    warnings += cautions.of_true_decays(shares)
    if solution.converged:
        warnings += cautions.of_positivity(estimate, data.background_share)
    cutflow = {
        name: flow for source in (data, *simulations.values()) for name, flow in source.cutflow.items()
    }
    real = [dataset for dataset in data.datasets if dataset.metadata.role == "data"]
    solved = {d.name: sum(cutflow[d.name][status] for status in STATUSES) for d in real}
    result = Result(
        **_estimate_fields(estimate, derivative, settings, warnings),
        channel=channel,
        sqrt_s=round(sum(data.totals(dataset)["sqrt_s"] for dataset in real) / sum(solved.values()), 9),
        tau_mass=processor._tau_mass(real[0].metadata),
        method="response" if simulations else f"{settings.solver}, {settings.estimator}",
        converged=solution.converged,
        history=solution.history,
        flat=solution.flat,
        systematics=solution.shifts,
        events={
            "read": sum(cutflow[dataset.name]["read"] for dataset in real),
            "used": sum(used_events(cutflow[dataset.name]) for dataset in real),
        },
        cutflow=cutflow,
        controls=controls,
        simulation_shares=shares,
        true_mass=next((d.metadata.true_mass for d in datasets if d.metadata.true_mass), None),
    )
    energies = {}
    for dataset in (dataset for dataset in real if solved[dataset.name]):
        mean, square = (data.totals(dataset)[name] / solved[dataset.name] for name in ("sqrt_s", "s"))
        energies[dataset.name] = Energy(mean, max(square - mean**2, 0) ** 0.5)
    fingerprints: dict[str, Any] = {
        name: np.asarray(sums["fingerprints"])
        for source in (data, *simulations.values())
        for name, sums in source.first.items()
    }
    return Outcome(result, derivative, events, energies, fingerprints, doubts)


def combined(outcomes: Sequence[Outcome], settings: Settings) -> Result:
    results = [outcome.result for outcome in outcomes]
    combination = combine(results, [result.systematics for result in results])
    # The flat average and the paper's map are those of all events thrown together.
    shares = np.array([outcome.events for outcome in outcomes])
    shares /= shares.sum()
    estimate = combination.estimate
    flat = Estimate(
        estimate.edges,
        np.tensordot(shares, [result.flat.y for result in results], axes=1),
        np.tensordot(shares**2, [result.flat.covariance for result in results], axes=1),
        estimate.null,
    )
    derivative = np.tensordot(shares, [outcome.derivative for outcome in outcomes], axes=1)
    warnings = [Caution(f"{part.channel}: {warning}") for part in results for warning in part.warnings]
    warnings += cautions.of_agreement(combination.chi2, combination.dof)
    inherited = [f"{part.channel}: {check}" for part in results for check in part.failed_checks]
    if not inherited:
        warnings += cautions.of_positivity(estimate, 0.0)
    return Result(
        **_estimate_fields(estimate, derivative, settings, warnings, inherited),
        channel=" + ".join(result.channel for result in results),
        sqrt_s=round(float(shares @ [result.sqrt_s for result in results]), 9),
        tau_mass=results[0].tau_mass,
        method="combination",
        converged=all(result.converged for result in results),
        history=(),
        flat=flat,
        systematics=combination.shifts,
        events={key: sum(result.events[key] for result in results) for key in results[0].events},
        cutflow={name: flow for result in results for name, flow in result.cutflow.items()},
        controls=(),
        true_mass=next((result.true_mass for result in results if result.true_mass), None),
        channels={result.channel: result for result in results},
        agreement=Agreement(combination.chi2, combination.dof),
    )


def _corrected(
    data: Data, simulations: Mapping[str | None, Simulation]
) -> tuple[Solution, tuple[Control, ...], list[Caution], list[str]]:
    sums = data(Trial(State.unpolarised(data.bins).y, spread=True))
    response = Response(simulations[None], sums)
    window = angle_window(simulations[None].datasets, data.bins)
    correction = response.correction(window)
    doubts = list(lost_events(simulations[None], response.unevenness, correction.controls))
    estimate = correction.estimate
    shifts = dict(correction.shifts)
    for variation, simulation in simulations.items():
        if variation is not None:
            varied = Response(simulation, sums)
            shifts[variation] = varied.state(estimate.measured) - estimate.y
            doubts += lost_events(simulation, varied.unevenness, None)
    solution = Solution(
        estimate=estimate,
        shifts=shifts,
        flat=flat_average(sums, response.null),
        history=(Pass(estimate.y, step=0.0),),
        converged=True,
        unresolved=estimate.null[:0],
    )
    controls = compare_controls(data.controls, data.control_shifts, correction.controls)
    return solution, controls, list(cautions.of_correction(controls, estimate, window)), doubts


def _estimate_fields(
    estimate: Estimate,
    derivative: FloatArray,
    settings: Settings,
    warnings: Sequence[Caution],
    inherited: Sequence[str] = (),
) -> dict[str, Any]:
    failed = (*inherited, *(warning.failed_check for warning in warnings if warning.failed_check))
    estimate = replace(estimate, withheld=bool(failed) and not settings.bounds_anyway)
    every_bin = list(pairwise(estimate.edges.tolist()))
    bounds = entanglement_bounds(estimate, every_bin + settings.aligned_regions)
    return {
        **{field.name: getattr(estimate, field.name) for field in fields(Estimate)},
        "warnings": tuple(warning.text for warning in warnings),
        "failed_checks": failed,
        "eigenvalues": leading_moduli(derivative),
        "bounds": tuple(bounds[: estimate.bins]),
        "regions": tuple(bounds[estimate.bins :]),
    }


def leading_moduli(matrix: FloatArray, count: int = _EIGENVALUES) -> FloatArray:
    """The largest moduli of a matrix's eigenvalues, descending."""
    try:
        start = np.random.default_rng(0).normal(size=len(matrix))
        values = eigs(
            matrix, k=count, v0=start, ncv=min(40, len(matrix)), tol=1e-9, return_eigenvectors=False
        )
    except ArpackError:
        values = np.linalg.eigvals(matrix)
    return np.sort(np.abs(values))[::-1][:count]
