"""`unfold`: the whole job, from inputs to a result on disk."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from taupovm._destinations import destination
from taupovm.driver import cautions
from taupovm.driver.channel import combined, unfold_channel
from taupovm.driver.checks import Energy, angle_window, by_channel, check_heads, mixed_energies, overrule
from taupovm.driver.handed import agreed_bins, as_processor, refuse_unused
from taupovm.driver.listings import share_out_decays
from taupovm.driver.memory import MemoryPasses, in_memory
from taupovm.driver.repeats import find_repeats
from taupovm.driver.settings import Settings
from taupovm.errors import InputError, UnusableEvents
from taupovm.execution.lock import sole_use
from taupovm.execution.options import Execution
from taupovm.execution.passes import Passes
from taupovm.inputs.datasets import Dataset, Metadata, load_datasets
from taupovm.outputs.files import require_replaceable
from taupovm.processor import TomographyProcessor
from taupovm.result import Result
from taupovm.unfolding.solver import Estimator, Solver

_CHECKPOINT = "checkpoint"


def unfold(
    inputs: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    sqrt_s: float | None = None,
    tau_mass: float | None = None,
    metadata: Mapping[str, Any] | None = None,
    bins: int | None = None,
    regions: Sequence[tuple[float, float]] = (),
    solver: Solver = "newton",
    estimator: Estimator = "moments",
    max_passes: int | None = None,
    mix_energies: bool = False,
    trust_metadata: bool = False,
    bounds_anyway: bool = False,
    processor: Any = None,
    execution: Execution | None = None,
    progress: bool = False,
) -> Result:
    """Measure the spin state in bins of cos(theta).

    inputs: a datasets.json, ROOT files or patterns, or a coffea fileset. Or events in memory: an awkward
        record array, a dict of columns, or `{name: {"events": ..., "metadata": {...}}}`.
    out: a folder for result.json and result.root, and for the checkpoint from which a rerun resumes.
    sqrt_s, metadata: apply where a dataset does not say. `tau_mass` overrides the datasets' own.
    bins: equal bins of cos(theta); by default the processor's, or 40.
    regions: ranges of cos(theta) for entanglement bounds, beside those of each bin.
    mix_energies: allow datasets of different energies, and measure their average state.
    trust_metadata: only warn where the events seem to contradict the declared units, energy or frame.
    bounds_anyway: give the bounds even if the result fails its own checks.
    processor: a `TomographyProcessor`, or a subclass to make one of.

    Read `converged` and `warnings` of the result. Bad input raises `InputError`.
    """
    out = None if out is None else destination(out)
    processor = as_processor(processor)
    refuse_unused(processor)
    bins = agreed_bins(processor, bins)
    settings = Settings(bins, solver, estimator, max_passes, tuple(regions), mix_energies, bounds_anyway)
    if tau_mass is not None:
        processor.tau_mass = tau_mass
    defaults = {**processor.defaults, **(metadata or {})}
    if metadata and {"sqrt_s", "beams"} & metadata.keys():
        defaults |= {key: metadata.get(key) for key in ("sqrt_s", "beams")}

    with ExitStack() as resources:
        passes: MemoryPasses | Passes
        if (entries := in_memory(inputs)) is not None:
            if execution is not None and execution.executor != "iterative":
                raise InputError("events in memory are unfolded in this process: drop `execution`.")
            passes = MemoryPasses(entries, defaults | ({} if sqrt_s is None else {"sqrt_s": sqrt_s}))
            origins = {name: [id(entry["events"])] for name, entry in entries.items()}
            datasets = passes.datasets = share_out_decays(passes.datasets, origins)
        else:
            execution = execution or Execution()
            datasets = load_datasets(
                inputs,
                sqrt_s=sqrt_s,
                defaults=defaults,
                tree=processor.tree,
                keep_bad_files=execution.skip_bad_files,
            )
            datasets = share_out_decays(datasets, {dataset.name: dataset.files for dataset in datasets})
            passes = Passes(datasets, execution, progress)
        channels = by_channel(datasets)
        declared = _check(datasets, processor, settings, out)
        if out is not None:
            resources.enter_context(sole_use(Path(out), Path(out) / _CHECKPOINT))
        if isinstance(passes, Passes):
            resources.enter_context(passes)
        doubts = check_heads(passes, processor, datasets, trust_metadata)
        if isinstance(passes, Passes) and out is not None:
            passes.resume_from(Path(out) / _CHECKPOINT, _identity(settings))

        try:
            outcomes = [unfold_channel(passes, processor, own, settings) for own in channels.values()]
            found = {name: energy for outcome in outcomes for name, energy in outcome.energies.items()}
            mixed = mixed_energies(declared | found, mix_energies)
            hashes = {name: own for outcome in outcomes for name, own in outcome.fingerprints.items()}
            repeats = list(find_repeats(datasets, hashes))
            doubts += overrule([text for text, serious in repeats if serious], trust_metadata)
            doubts += overrule([doubt for outcome in outcomes for doubt in outcome.doubts], trust_metadata)
            doubts += [text for text, serious in repeats if not serious]
        except UnusableEvents:
            # The cure is another setting, which this run's checkpoint would refuse.
            if isinstance(passes, Passes):
                passes.finish()
            raise
        result = outcomes[0].result if len(outcomes) == 1 else combined(outcomes, settings)
        warnings = (
            *doubts,
            *result.warnings,
            *filter(None, [mixed]),
            *cautions.of_run(settings, passes.skipped),
        )
        result = replace(result, warnings=warnings, skipped=tuple(passes.skipped))
        if out is not None:
            result.save(out)
        if isinstance(passes, Passes):
            passes.finish()
    return result


def _check(
    datasets: Sequence[Dataset],
    processor: TomographyProcessor,
    settings: Settings,
    out: str | os.PathLike[str] | None,
) -> dict[str, Energy]:
    """What needs no event. Returns the energies that the datasets declare."""
    if processor.tau_mass is not None:
        for dataset in datasets:
            Metadata.parse({"tau_mass": processor.tau_mass, "sqrt_s": dataset.metadata.nominal_sqrt_s or "E"})
    angle_window(datasets, settings.bins)
    declared = {d.name: Energy(energy) for d in datasets if (energy := d.metadata.nominal_sqrt_s)}
    mixed_energies(declared, settings.mix_energies)
    if out is not None:
        require_replaceable(out)
    return declared


def _identity(settings: Settings) -> dict[str, Any]:
    """The settings that make it another run. The processor is judged by its numbers instead."""
    return {"bins": settings.bins, "solver": settings.solver, "estimator": settings.estimator}
