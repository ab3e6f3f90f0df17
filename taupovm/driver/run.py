"""`unfold`: the whole job, from inputs to a result on disk."""

import copy
import hashlib
import inspect
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from taupovm.driver import cautions
from taupovm.driver.channel import combined, unfold_channel
from taupovm.driver.checks import angle_window, by_channel, check_heads, mixed_energies
from taupovm.driver.memory import MemoryPasses, in_memory
from taupovm.driver.settings import Settings
from taupovm.errors import InputError, UnusableEvents
from taupovm.execution.options import Execution
from taupovm.execution.passes import Passes
from taupovm.inputs.datasets import Dataset, Metadata, load_datasets
from taupovm.processor import TomographyProcessor
from taupovm.result import Result
from taupovm.unfolding.solver import Estimator, Solver


def unfold(
    inputs: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    sqrt_s: float | None = None,
    tau_mass: float | None = None,
    metadata: Mapping[str, Any] | None = None,
    bins: int = 40,
    regions: Sequence[tuple[float, float]] = (),
    solver: Solver = "newton",
    estimator: Estimator = "moments",
    max_passes: int | None = None,
    mix_energies: bool = False,
    trust_metadata: bool = False,
    processor: TomographyProcessor | None = None,
    execution: Execution | None = None,
    progress: bool = False,
) -> Result:
    """Measure the spin state in bins of cos(theta).

    inputs: a datasets.json, ROOT files or patterns, or a coffea fileset. Or events in memory: an awkward
        record array, a dict of columns, or `{name: {"events": ..., "metadata": {...}}}`.
    out: a folder for result.json and result.root, and for the checkpoint from which a rerun resumes.
    sqrt_s, metadata: apply where a dataset does not say. `tau_mass` overrides the datasets' own.
    regions: ranges of cos(theta) for entanglement bounds, beside those of each bin.
    mix_energies: allow datasets of different energies, and measure their average state.
    trust_metadata: only warn where the events seem to contradict the declared units, energy or frame.

    Read `converged` and `warnings` of the result. Bad input raises `InputError`.
    """
    settings = Settings(bins, solver, estimator, max_passes, tuple(regions), mix_energies)
    processor = copy.copy(processor) if processor else TomographyProcessor()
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
            datasets = passes.datasets
        else:
            execution = execution or Execution()
            datasets = load_datasets(
                inputs,
                sqrt_s=sqrt_s,
                defaults=defaults,
                tree=processor.tree,
                keep_bad_files=execution.skip_bad_files,
            )
            passes = Passes(datasets, execution, progress)
        channels = by_channel(datasets)
        declared = _check(datasets, processor, settings, out)
        if isinstance(passes, Passes):
            resources.enter_context(passes)
        doubts = check_heads(passes, processor, datasets, trust_metadata)
        if isinstance(passes, Passes) and out is not None:
            passes.resume_from(Path(out) / "checkpoint", _identity(settings, processor))

        try:
            outcomes = [unfold_channel(passes, processor, own, settings) for own in channels.values()]
            found = {name: energy for outcome in outcomes for name, energy in outcome.energies.items()}
            mixed = mixed_energies(declared | found, mix_energies)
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
) -> dict[str, float]:
    """What needs no event. Returns the energies that the datasets declare."""
    if processor.tau_mass is not None:
        for dataset in datasets:
            Metadata.parse({"tau_mass": processor.tau_mass, "sqrt_s": dataset.metadata.nominal_sqrt_s or "E"})
    angle_window(datasets, settings.bins)
    declared = {d.name: energy for d in datasets if (energy := d.metadata.nominal_sqrt_s)}
    mixed_energies(declared, settings.mix_energies)
    if out is not None:
        existing = next(
            path for path in (Path(out).absolute(), *Path(out).absolute().parents) if path.exists()
        )
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(
                f"cannot write results to {out}: {existing} is no writable folder. Choose another."
            )
    return declared


def _identity(settings: Settings, processor: TomographyProcessor) -> dict[str, Any]:
    """All that the stored passes depend on, beside the datasets."""
    code: list[Any] = [cls for cls in type(processor).__mro__ if cls not in TomographyProcessor.__mro__]
    code += [*processor.currents.values(), processor.fold_likelihood]
    simple = {
        name: value
        for name, value in vars(processor).items()
        if isinstance(value, str | int | float) and not name.startswith("_")
    }
    return {
        "bins": settings.bins,
        "solver": settings.solver,
        "estimator": settings.estimator,
        "processor": hashlib.sha256(repr([_source(piece) for piece in code]).encode()).hexdigest()[:12],
        **simple,
    }


def _source(code: Any) -> str:
    try:
        return Path(inspect.getfile(code)).read_text(errors="replace")
    except (OSError, TypeError):
        return str(getattr(code, "__qualname__", type(code).__name__))
