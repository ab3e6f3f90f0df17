"""From what the user hands to `unfold` to datasets, and passes over their events."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from coffea.processor import IterativeExecutor

from taupovm.driver.groups import PassRunner
from taupovm.driver.listings import share_out_decays
from taupovm.driver.memory import MemoryPasses, in_memory
from taupovm.errors import InputError
from taupovm.execution.options import Execution
from taupovm.execution.passes import Passes
from taupovm.inputs.datasets import Dataset, load_datasets
from taupovm.inputs.metadata import completed_entries
from taupovm.preparation import most_rows
from taupovm.processor import TomographyProcessor


def laid_over(
    defaults: Mapping[str, Any], metadata: Mapping[str, Any] | None, **named: Any
) -> dict[str, Any]:
    """A processor's defaults under the run's `metadata`, and its arguments that are keys of those."""
    given = dict(metadata or {})
    for key, value in named.items():
        if value is not None and given.setdefault(key, value) != value:
            raise InputError(f"`{key}` is {value!r}, but `metadata` gives {given[key]!r}. Leave one out.")
    if {"sqrt_s", "beams"} & given.keys():
        given |= {key: given.get(key) for key in ("sqrt_s", "beams")}
    return {**defaults, **given, **completed_entries(given, defaults)}


def unused_choices(
    defaults: Mapping[str, Any], processor: TomographyProcessor, datasets: Sequence[Dataset]
) -> Iterator[str]:
    """A warning for a process or a channel that the run names, when every dataset has another of its own."""
    found = {
        "process": {dataset.metadata.process.name for dataset in datasets},
        "channel": {dataset.metadata.channel for dataset in datasets},
    }
    for key, own in found.items():
        asked = defaults.get(key)
        if isinstance(asked, str) and asked != processor.defaults.get(key) and asked not in own:
            yield (
                f"the {key} {asked} was not used: it is for datasets that give none, and these are "
                f"{', '.join(sorted(own))}. Leave it out, or state it in a datasets.json."
            )


def open_inputs(
    inputs: Any,
    processor: TomographyProcessor,
    defaults: Mapping[str, Any],
    sqrt_s: float | None,
    execution: Execution | None,
    progress: bool,
) -> tuple[list[Dataset], PassRunner]:
    """The passes start no worker and read no event until they are entered."""
    execution = execution or Execution()
    if (entries := in_memory(inputs)) is not None:
        if execution.executor != "iterative" and not isinstance(execution.executor, IterativeExecutor):
            raise InputError("events in memory are unfolded in this process: drop `execution`.")
        budget = {} if execution.memory_budget is None else {"memory_budget": execution.memory_budget}
        energy = {} if sqrt_s is None else {"sqrt_s": sqrt_s}
        local = MemoryPasses(
            entries, processor, {**defaults, **energy}, cache_dir=execution.cache_dir, **budget
        )
        origins = {name: [id(entry["events"])] for name, entry in entries.items()}
        local.datasets = share_out_decays(local.datasets, origins)
        return local.datasets, local
    datasets = load_datasets(
        inputs, sqrt_s=sqrt_s, defaults=defaults, tree=processor.tree, keep_bad_files=execution.skip_bad_files
    )
    datasets = share_out_decays(datasets, {dataset.name: dataset.files for dataset in datasets})
    chunk_size = min(execution.chunk_size, *(most_rows(processor._physics(d.metadata)) for d in datasets))
    return datasets, Passes(datasets, replace(execution, chunk_size=chunk_size), progress)
