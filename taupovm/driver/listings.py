"""Which rows each dataset of a simulation supplies, where several describe the same reconstructed channel."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

from taupovm.inputs.batch import UNKNOWN_KINDS, kinds_of
from taupovm.inputs.datasets import Dataset


def share_out_decays(
    datasets: Sequence[Dataset], origins: Mapping[str, Collection[Hashable]]
) -> list[Dataset]:
    """A simulation supplies all its rows, but for the true decays that another one is listed for.

    `origins` holds what each dataset reads, so that a file listed twice gives each of its rows once.
    """
    groups: dict[tuple[str, str | None], list[Dataset]] = {}
    for dataset in datasets:
        if dataset.metadata.role == "simulation":
            groups.setdefault((dataset.metadata.channel, dataset.metadata.variation), []).append(dataset)
    changed = {d.name: _limited(d, group, origins) for group in groups.values() for d in group}
    return [changed.get(dataset.name, dataset) for dataset in datasets]


def _limited(
    dataset: Dataset, group: Sequence[Dataset], origins: Mapping[str, Collection[Hashable]]
) -> Dataset:
    others = [other for other in group if _decay(other) != _decay(dataset)]
    if not others:
        return dataset
    twins = [other for other in others if not set(origins[dataset.name]).isdisjoint(origins[other.name])]
    if min([dataset, *others], key=_rank) is dataset or _decay(dataset) == dataset.metadata.channel:
        kinds = set(kinds_of(dataset.metadata.process(dataset.metadata))) - {
            _decay(other) for other in others
        }
    elif min([dataset, *twins], key=_rank) is dataset:
        kinds = {*UNKNOWN_KINDS, _decay(dataset)}
    else:
        kinds = {_decay(dataset)}
    # Its twins' names for the true hadrons let it recognise the rows that are theirs.
    names = {k: v for twin in twins for k, v in twin.metadata.branches.items() if k.startswith("gen_")}
    metadata = dataset.metadata.model_copy(update={"branches": names | dataset.metadata.branches})
    metadata._supplied_kinds = tuple(sorted(kinds))
    return replace(dataset, metadata=metadata)


def _decay(dataset: Dataset) -> str:
    return dataset.metadata.true_channel or dataset.metadata.channel


def _rank(dataset: Dataset) -> tuple[bool, str]:
    """The signal comes first."""
    return _decay(dataset) != dataset.metadata.channel, _decay(dataset)
