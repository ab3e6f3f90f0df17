"""The warnings of a result: every way we know in which its numbers may mislead."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import BoolArray, FloatArray
from taupovm.driver.settings import MAX_BINS, Settings
from taupovm.driver.sources import Data, factor
from taupovm.physics.events import NO_POLARIMETER, TRUE_KINDS
from taupovm.physics.folds import STATUSES, UNSOLVED
from taupovm.physics.positivity import physical_p_value
from taupovm.physics.states import Estimate
from taupovm.unfolding.controls import Control, has_beam_hole, overall_p_value
from taupovm.unfolding.null import main_components
from taupovm.unfolding.preparation import used_events
from taupovm.unfolding.solver import Solution

_POOR_FIT = 1e-4
_FEW_EVENTS_PER_BIN = 400
_MISSES = ("near miss", *UNSOLVED)
_MOST_MISSES = 1e-3
_MOST_UNREWEIGHTED = 0.5


class Caution(NamedTuple):
    text: str
    failed_check: str | None = None
    """Its name in a few words, if the result can then claim nothing."""


def of_perfect_detector(data: Data, controls: Sequence[Control]) -> Iterator[Caution]:
    signs = []
    share, error = _missing_share(data)
    if share > _MOST_MISSES + 3 * error:
        signs.append(f"{share:.1%} of the events have no exact solution")
    if overall_p_value(controls) < _POOR_FIT:
        signs.append(_worst(controls))
    if has_beam_hole(data.controls):
        signs.append("hardly any hadrons lie near a beam")
    if signs:
        yield Caution(
            f"The data show radiation, detector effects or background: {', and '.join(signs)}. "
            "This result is uncorrected, and may be wrong by far more than its errors. Supply a simulation "
            '(a dataset with "role": "simulation").',
            "the data show an uncorrected detector, radiation or background",
        )


def of_positivity(estimate: Estimate, background_share: float) -> Iterator[Caution]:
    if (p_value := physical_p_value(estimate)) >= _POOR_FIT:
        return
    cause = "Check that the events are of this channel, with no leptons taken for pions, and the simulation."
    if background_share:
        cause = (
            f"Too much background may have been subtracted, at {background_share:.0%} of the data: check "
            "each background's normalisation."
        )
    yield Caution(
        f"No physical state fits the result (p = {p_value:.1g}): it has negative probabilities. {cause}",
        "it is no physical state",
    )


def of_true_decays(shares: Mapping[str, float]) -> Iterator[Caution]:
    kept = sum(shares.get(kind, 0) for kind in TRUE_KINDS[NO_POLARIMETER:])
    if kept > _MOST_UNREWEIGHTED:
        yield Caution(
            f"{kept:.0%} of the simulation's events have no true polarimeter, so they keep its spin. Tighten "
            "the selection, or check the mapping of the true taus and hadrons.",
            "most of the simulation cannot be reweighted",
        )


def of_convergence(solution: Solution) -> Iterator[Caution]:
    if not solution.converged:
        yield Caution(
            f"Not converged after {len(solution.history)} pass(es): the last began {solution.history[-1].step:.3g} "
            "errors from the solution. Raise --max-passes, or use fewer bins.",
            "it has not converged",
        )


def of_correction(controls: Sequence[Control], estimate: Estimate, window: BoolArray) -> Iterator[Caution]:
    if overall_p_value(controls) < _POOR_FIT:
        yield Caution(
            f"The simulation does not describe the data at any state: {_worst(controls)}. "
            "The correction may be wrong. Check its radiation, acceptance and resolution, and the backgrounds.",
            "the goodness of fit is poor",
        )
    if (lost := window & ~estimate.measured).any():
        places = ", ".join(f"{centre:.3g}" for centre in estimate.centres[lost])
        yield Caution(
            f"The detector sees too little of the bins at cos(theta) = {places}. They are unmeasured, "
            "and R is normalised over the others."
        )


def of_statistics(estimate: Estimate, events: float, unresolved: FloatArray) -> Iterator[Caution]:
    if len(unresolved):
        names = main_components(unresolved)
        yield Caution(
            f"Beside the null, {len(unresolved)} slowly varying pattern(s) of {names} are too weakly measured "
            "for this many events. They are held at zero, with errors that span their physical range."
        )
    poorest = events * estimate.y[estimate.measured, 0].min()
    if poorest < _FEW_EVENTS_PER_BIN:
        yield Caution(
            f"A bin has only {poorest:.0f} effective events, so the errors are approximate and a chi2 is too large. "
            "Fewer bins give safer ones."
        )
    # Fitted to the largest bias of a Standard Model coefficient at 10.58 GeV; see docs/validation.md.
    bias = 0.18 / estimate.bins**1.3
    if bias > np.nanmedian(estimate.parameter_errors[:, 1:]):
        yield Caution(
            f"With {estimate.bins} bins the state varies too much within a bin: the bias may reach {bias:.2g}, "
            f"more than the errors. Solve with --bins {40 if estimate.bins < 40 else MAX_BINS}, and show wider bins "
            "with --merge."
        )


def of_agreement(chi2: float, dof: int) -> Iterator[Caution]:
    if dof and chdtrc(dof, chi2) < _POOR_FIT:
        yield Caution(
            f"The channels disagree (chi2 {chi2:.0f} for {dof} degrees of freedom), so their combination is "
            "not to be trusted. Compare them one by one.",
            "the channels disagree",
        )


def of_run(settings: Settings, skipped: Sequence[dict[str, str]]) -> Iterator[str]:
    for asked, used in zip(settings.regions, settings.aligned_regions, strict=True):
        if not np.allclose(asked, used, atol=1e-5):
            yield f"The region {asked[0]:g} to {asked[1]:g} was moved to the bin edges {used[0]:g} and {used[1]:g}."
    if skipped:
        yield f"{len(skipped)} bad file(s) were skipped, the first being {skipped[0]['file']}; see `skipped`."


def _worst(controls: Sequence[Control]) -> str:
    worst = max(controls, key=lambda control: (-control.p_value, control.chi2))
    return (
        f'the distribution of the "{worst.name}" has chi2 {worst.chi2:.0f} for {worst.dof} degrees of freedom'
    )


def _missing_share(data: Data) -> tuple[float, float]:
    """The share of events whose cones miss, beyond what the backgrounds explain, and its error."""
    missing = everything = variance = 0.0
    for dataset in data.datasets:
        flow = data.cutflow[dataset.name]
        solved = used_events(flow)
        weight = factor(dataset) * (data.totals(dataset)["weight"] / solved if solved else 1.0)
        count = sum(flow[status] for status in _MISSES)
        missing += weight * count
        everything += weight * sum(flow[status] for status in STATUSES)
        variance += weight**2 * (count + (count * dataset.metadata.normalisation_uncertainty) ** 2)
    return (missing / everything, variance**0.5 / everything) if everything > 0 else (0.0, 0.0)
