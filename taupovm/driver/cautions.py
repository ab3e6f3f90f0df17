"""The warnings of a result: every way we know in which its numbers may mislead."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import BoolArray, FloatArray
from taupovm.driver.groups import Data, Simulation
from taupovm.driver.limits import MAX_BINS
from taupovm.driver.settings import Settings
from taupovm.histograms import factor
from taupovm.inputs.batch import UNKNOWN_KINDS
from taupovm.spin.positivity import physical_p_value
from taupovm.spin.states import Estimate
from taupovm.unfolding.controls import Control, has_beam_hole, overall_p_value
from taupovm.unfolding.null import main_components
from taupovm.unfolding.solution import FEWEST_EVENTS_PER_BIN, Solution

_POOR_FIT = 1e-4
_FEW_EVENTS_PER_LEVEL = 100  # In a bin, for each level of the pair: four for two qubits.
_MOST_UNREWEIGHTED = 0.5


class Caution(NamedTuple):
    text: str
    failed_check: str | None = None
    """Its name in a few words, if the result can then claim nothing."""


def of_perfect_detector(data: Data, controls: Sequence[Control]) -> Iterator[Caution]:
    signs = []
    share, error = _missing_share(data)
    if share > data.physics.most_misses + 3 * error:
        signs.append(f"{share:.1%} of the events have no exact solution")
    if overall_p_value(controls) < _POOR_FIT:
        signs.append(_worst(controls))
    if has_beam_hole(data.physics.controls, data.controls):
        signs.append("hardly any particles lie near a beam")
    if signs:
        yield Caution(
            f"The data show radiation, detector effects or background: {', and '.join(signs)}. "
            "This result is uncorrected, and may be wrong by far more than its errors. Supply a simulation "
            f'(a dataset with "role": "simulation"). {data.physics.advice}'.strip(),
            "the data show an uncorrected detector, radiation or background",
        )


def of_positivity(estimate: Estimate, background_share: float) -> Iterator[Caution]:
    if (p_value := physical_p_value(estimate)) >= _POOR_FIT:
        return
    cause = "Check that the events are of this channel, with no other particles taken for its own, and the simulation."
    if background_share:
        cause = (
            f"Too much background may have been subtracted, at {background_share:.0%} of the data: check "
            "each background's normalisation."
        )
    yield Caution(
        f"No physical state fits the result (p = {p_value:.1g}): it has negative probabilities. {cause}",
        "it is no physical state",
    )


def of_spinless_simulation(estimate: Estimate, name: str, shift: FloatArray) -> Iterator[Caution]:
    """If the `shift` of the systematic for the light pairs outgrows the statistical errors over all angles."""
    if _outgrows_errors(shift, estimate):
        yield Caution(
            "The simulation has no spin, so it cannot tell how the state changes for pairs that radiated. With this "
            f"many events, the systematic `{name}` may not cover that. Use a simulation with the Standard Model's spin."
        )


def of_distant_simulation(estimate: Estimate, name: str, shift: FloatArray) -> Iterator[Caution]:
    """The same for the `shift` that the light pairs may cause in a state far from the simulation's."""
    if _outgrows_errors(shift, estimate):
        yield Caution(
            "The measured state is far from the simulation's, so it may change with the mass in quite another way. "
            f"With this many events, the systematics for `{name}` may not cover that. Use a simulation whose state "
            "is nearer to this result."
        )


def _outgrows_errors(shift: FloatArray, estimate: Estimate) -> bool:
    measured = np.repeat(estimate.measured, estimate.space.size)
    totals = np.tile(np.eye(estimate.space.size), estimate.bins)[1:] * measured
    return bool(np.any(np.square(totals @ shift.ravel()) > np.vecdot(totals @ estimate.covariance, totals)))


def of_true_decays(shares: Mapping[str, float]) -> Iterator[Caution]:
    kept = sum(shares.get(kind, 0) for kind in UNKNOWN_KINDS)
    if kept > _MOST_UNREWEIGHTED:
        yield Caution(
            f"{kept:.0%} of the simulation's events have no true polarimeter, so they keep its spin. Tighten "
            "the selection, or check the mapping of the true particles.",
            "most of the simulation cannot be reweighted",
        )


def of_convergence(solution: Solution) -> Iterator[Caution]:
    if not solution.converged:
        yield Caution(
            f"Not converged after {len(solution.history)} pass(es): the last began {solution.history[-1].step:.3g} "
            "errors from the solution. Raise --max-passes, or use fewer bins.",
            "it has not converged",
        )


def of_correction(controls: Sequence[Control], advice: str = "") -> Iterator[Caution]:
    if overall_p_value(controls) < _POOR_FIT:
        yield Caution(
            f"The simulation does not describe the data at any state: {_worst(controls)}. "
            "The correction may be wrong. Check its radiation, acceptance and resolution, and the backgrounds."
            + f" {advice}".rstrip(),
            "the goodness of fit is poor",
        )


def of_unmeasured(estimate: Estimate, window: BoolArray) -> Iterator[Caution]:
    if len(lost := np.flatnonzero(window & ~estimate.measured)):
        binning = estimate.binning
        if len(binning.axes) == 1:
            places = f"{binning.axes[0].label} = " + ", ".join(
                f"{centre:.3g}" for centre in estimate.centres[lost]
            )
        else:
            places = "; ".join(binning.describe(binning.cell(index)) for index in lost[:3]) + "; ..." * (
                len(lost) > 3
            )
        yield Caution(
            f"The detector sees too little of the bins at {places}. They are unmeasured, and R is normalised "
            "over the others."
        )


def of_statistics(
    estimate: Estimate, data: Data, unresolved: FloatArray, simulation: Simulation | None = None
) -> Iterator[Caution]:
    smooth = simulation is not None and simulation.physics.functions is not None
    if len(unresolved):
        yield Caution(
            f"Beside the null, {len(unresolved)} slowly varying pattern(s) of {main_components(unresolved)} are too "
            "weakly measured for this many events. They are held at zero, with errors that span their physical range."
        )
    poorest = data.effective_events * estimate.y[estimate.measured, 0].min()
    if smooth and poorest < FEWEST_EVENTS_PER_BIN:
        yield Caution(
            f"A bin has only {poorest:.0f} effective events, so its numbers rest on the smooth functions and on "
            "other bins' events. Wider regions that hold it are not affected."
        )
    elif not smooth and poorest < _FEW_EVENTS_PER_LEVEL * estimate.space.dimension**2:
        yield Caution(
            f"A bin has only {poorest:.0f} effective events, so the errors are approximate and a chi2 is too large. "
            "Fewer bins give safer ones."
        )
    bias = (simulation or data).physics.binning_bias(estimate.binning)
    if bias > np.nanmedian(estimate.parameter_errors[:, 1:]):
        usual = data.physics.binning()
        finer = usual.bins if estimate.bins < usual.bins else MAX_BINS
        cure = f"--bins {finer}" if len(usual.axes) == 1 and usual.is_uniform else "narrower bins"
        yield Caution(
            f"With {estimate.bins} bins the state varies too much within a bin: the bias may reach {bias:.2g}, "
            f"more than the errors. Solve with {cure}, and show wider bins with --merge."
        )


def of_agreement(chi2: float, dof: int) -> Iterator[Caution]:
    if dof and chdtrc(dof, chi2) < _POOR_FIT:
        yield Caution(
            f"The channels disagree (chi2 {chi2:.0f} for {dof} degrees of freedom), so their combination is "
            "not to be trusted. Compare them one by one.",
            "the channels disagree",
        )


def of_run(settings: Settings, skipped: Sequence[dict[str, str]]) -> Iterator[str]:
    for asked, used in zip(
        map(settings.binning.by_axis, settings.regions), settings.aligned_regions, strict=True
    ):
        for name, (low, high) in asked.items():
            if not settings.binning[name].has_edges((low, high)):
                yield "The region {:g} to {:g} was moved to the bin edges {:g} and {:g}.".format(
                    low, high, *used[name]
                )
    if skipped:
        yield f"{len(skipped)} bad file(s) were skipped, the first being {skipped[0]['file']}; see `skipped`."


def _worst(controls: Sequence[Control]) -> str:
    worst = max(controls, key=lambda control: (-control.p_value, control.chi2))
    return (
        f'the distribution of the "{worst.name}" has chi2 {worst.chi2:.0f} for {worst.dof} degrees of freedom'
    )


def _missing_share(data: Data) -> tuple[float, float]:
    """The share of events with no exact solution, beyond what the backgrounds explain, and its error."""
    missing = everything = variance = 0.0
    for dataset in data.datasets:
        used, count = data.counted(dataset, used=True), data.counted(dataset, exact=False)
        weight = factor(dataset) * (data.totals(dataset)["weight"] / used if used else 1.0)
        missing += weight * count
        everything += weight * data.counted(dataset)
        variance += weight**2 * (count + (count * dataset.metadata.normalisation_uncertainty) ** 2)
    return (missing / everything, variance**0.5 / everything) if everything > 0 else (0.0, 0.0)
