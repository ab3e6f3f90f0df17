"""`unfold`: the whole job, from inputs to a result on disk."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from taupovm._destinations import destination
from taupovm._resources import one_thread
from taupovm.driver import cautions
from taupovm.driver.channel import Outcome, combined, energies, unfold_channel, user_histograms
from taupovm.driver.checks import (
    angle_window,
    by_channel,
    check_heads,
    declared_energies,
    mixed_energies,
    overrule,
)
from taupovm.driver.groups import PassRunner
from taupovm.driver.handed import agreed_bins, as_processor, refuse_unused
from taupovm.driver.limits import require_few_bins
from taupovm.driver.lock import sole_use
from taupovm.driver.opening import laid_over, open_inputs, unused_choices
from taupovm.driver.repeats import find_repeats
from taupovm.driver.settings import Estimator, Settings, chosen_binning, chosen_regions
from taupovm.errors import UnusableEvents
from taupovm.execution.options import Execution
from taupovm.inputs.datasets import Dataset
from taupovm.outputs.files import require_replaceable
from taupovm.processes.protocol import Process
from taupovm.processor import TomographyProcessor
from taupovm.result import Result
from taupovm.spin.binning import Range, Region
from taupovm.unfolding.fixed_point import Solver

_CHECKPOINT = "checkpoint"


class Plan(NamedTuple):
    """A run that is checked and not yet begun."""

    processor: TomographyProcessor
    physics: Process
    datasets: Sequence[Dataset]
    channels: Mapping[str, Sequence[Dataset]]
    passes: PassRunner
    settings: Settings
    warnings: Sequence[str]


def unfold(
    inputs: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    process: Any = None,
    channel: str | None = None,
    sqrt_s: float | None = None,
    tau_mass: float | None = None,
    metadata: Mapping[str, Any] | None = None,
    bins: int | None = None,
    edges: ArrayLike | Mapping[str, Any] | None = None,
    mass_edges: ArrayLike | None = None,
    regions: Sequence[Region] = (),
    mass_regions: Sequence[Range] = (),
    solver: Solver = "newton",
    estimator: Estimator | None = None,
    max_passes: int | None = None,
    mix_energies: bool = False,
    trust_metadata: bool = False,
    bounds_anyway: bool = False,
    processor: Any = None,
    execution: Execution | None = None,
    progress: bool = False,
) -> Result:
    """Measure the spin state of the pairs in some files or arrays, and return a `Result`.

    This is what the command `taupovm unfold` does. Always read the result's `converged` and `warnings`. Bad
    input raises `InputError`.

    inputs: the events to read. Give a `datasets.json`, ROOT files or patterns, or a coffea fileset. For
        events in memory, give an awkward record array, a dict of columns, or `{name: {"events": ...,
        "metadata": {...}}}`.
    out: a folder for `result.json` and `result.root`, and for the checkpoint from which a rerun resumes.
    process: the name of a process, or a subclass of `Process`, for datasets that give none; `taus` by
        default.
    channel: the decays, such as `pi-rho`, for datasets that give none.
    sqrt_s: the collision energy in GeV, for datasets that give none.
    tau_mass: the tau's mass in GeV, in place of the datasets' own.
    metadata: any further keys, for datasets that leave them out.
    bins: the number of equal bins of cos(theta); by default the processor's, or the process's own bins.
    edges: the bin edges of cos(theta), in place of `bins`. With several axes, it can also be a mapping from
        their names to edges.
    mass_edges: the bin edges of the pair's mass in GeV, for a process with bins in it.
    regions: ranges of cos(theta), such as `[(-0.4, 0.4)]`. The state is averaged over each, and gets bounds
        on its entanglement. With several axes, each can also be a mapping from their names to ranges.
    mass_regions: the same for ranges of the pair's mass, at all angles. 0 and infinity are the ends.
    solver: how the fixed point is found: `newton`, or `plain` for the paper's iteration.
    estimator: `moments`, or `score` for smaller errors. Without a simulation it can also be `linear`, in
        place of the fixed point. By default the process chooses.
    max_passes: the number of passes after which the solver gives up; by default 30, or 2000 for `plain`.
    mix_energies: allow datasets of different energies, and measure their average state.
    trust_metadata: only warn of the mistakes that the events seem to show, and do not stop.
    bounds_anyway: give the bounds even if the result fails its own checks.
    processor: a `TomographyProcessor`, or a subclass to make one of.
    execution: an `Execution` that says where the passes run; by default they run in this process.
    progress: show a progress bar on a terminal.
    """
    own = as_processor(processor, tau_mass)
    planned = plan(
        inputs,
        own,
        laid_over(own.defaults, metadata, process=process, channel=channel),
        sqrt_s=sqrt_s,
        bins=bins,
        edges=edges,
        mass_edges=mass_edges,
        regions=regions,
        mass_regions=mass_regions,
        execution=execution,
        progress=progress,
        solver=solver,
        estimator=estimator,
        max_passes=max_passes,
        bounds_anyway=bounds_anyway,
    )
    return carry_out(planned, out, mix_energies, trust_metadata)


def plan(
    inputs: Any,
    processor: TomographyProcessor,
    defaults: Mapping[str, Any],
    *,
    sqrt_s: float | None,
    bins: int | None,
    edges: Any,
    mass_edges: Any,
    regions: Sequence[Region],
    mass_regions: Sequence[Range],
    execution: Execution | None,
    progress: bool,
    **choices: Any,
) -> Plan:
    """Check the arguments of `unfold` without reading an event. `choices` are further fields of `Settings`."""
    refuse_unused(processor)
    bins = agreed_bins(processor, bins)
    require_few_bins(bins, edges, mass_edges)
    datasets, passes = open_inputs(inputs, processor, defaults, sqrt_s, execution, progress)
    channels = by_channel(datasets)
    physics = _with_default_bins(processor, channels)
    binning = chosen_binning(physics, bins, edges, mass_edges)
    settings = Settings(binning=binning, regions=chosen_regions(physics, regions, mass_regions), **choices)
    angle_window(datasets, binning)
    warnings = list(unused_choices(defaults, processor, datasets))
    return Plan(processor, physics, datasets, channels, passes, settings, warnings)


def _with_default_bins(processor: TomographyProcessor, channels: Mapping[str, Sequence[Dataset]]) -> Process:
    """The finest of the channels', in any order. A simulation speaks for its channel: a detector limits the bins."""
    leading = (
        min(own, key=lambda dataset: dataset.metadata.role != "simulation") for own in channels.values()
    )
    return max((processor._physics(dataset.metadata) for dataset in leading), key=lambda p: p.binning().bins)


@one_thread()
def carry_out(
    planned: Plan, out: str | os.PathLike[str] | None, mix_energies: bool, trust_metadata: bool
) -> Result:
    own, _, datasets, channels, passes, settings, unused = planned
    mixed_energies(declared_energies(datasets), mix_energies)
    folder = None if out is None else Path(destination(out))
    with ExitStack() as resources:
        if folder is not None:
            require_replaceable(folder)
            resources.enter_context(sole_use(folder, folder / _CHECKPOINT))
        resources.enter_context(passes)
        warnings = [*unused, *check_heads(passes, own, datasets, settings.binning, trust_metadata)]
        if folder is not None:
            passes.resume_from(folder / _CHECKPOINT, settings.identity)
        try:
            outcomes = [unfold_channel(passes, own, listed, settings) for listed in channels.values()]
            warnings += _overruled_doubts(datasets, outcomes, trust_metadata)
            result = _final_result(passes, datasets, outcomes, settings, warnings, mix_energies)
        except UnusableEvents:
            passes.finish()  # The cure is another setting, which this run's checkpoint would refuse.
            raise
        if folder is not None:
            result.save(folder)
        passes.finish()
    return result


def _overruled_doubts(
    datasets: Sequence[Dataset], outcomes: Sequence[Outcome], trust_metadata: bool
) -> list[str]:
    """The mistakes that only show once all events are read."""
    hashes = {name: own for outcome in outcomes for name, own in outcome.fingerprints.items()}
    repeats = list(find_repeats(datasets, hashes))
    doubts = [
        *(text for text, serious in repeats if serious),
        *(d for outcome in outcomes for d in outcome.doubts),
    ]
    return [*overrule(doubts, trust_metadata), *(text for text, serious in repeats if not serious)]


def _final_result(
    passes: PassRunner,
    datasets: Sequence[Dataset],
    outcomes: Sequence[Outcome],
    settings: Settings,
    doubts: Sequence[str],
    mix_energies: bool,
) -> Result:
    found = {name: energy for outcome in outcomes for name, energy in energies(outcome.data).items()}
    mixed = mixed_energies(declared_energies(datasets) | found, mix_energies)
    result = outcomes[0].result if len(outcomes) == 1 else combined(outcomes, settings)
    warnings = (*doubts, *result.warnings, *mixed, *cautions.of_run(settings, passes.skipped))
    histograms = user_histograms(outcomes, result)
    return replace(result, warnings=warnings, skipped=tuple(passes.skipped), histograms=histograms)
