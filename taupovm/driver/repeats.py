"""Events that count twice, within a dataset or between two."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from taupovm.inputs.datasets import Dataset
from taupovm.unfolding.fingerprints import Hashes, merged, repeated_share, shared_share

# Fewer repeats than this change the errors by under half a percent.
_TOLERATED = 0.01


class Finding(NamedTuple):
    text: str
    serious: bool
    """Whether the run should stop, unless the user trusts the metadata."""


def find_repeats(datasets: Sequence[Dataset], hashes: Mapping[str, Hashes]) -> Iterator[Finding]:
    groups: dict[tuple[str | None, ...], list[Dataset]] = {}
    for dataset in datasets:
        metadata = dataset.metadata
        # Data count once in all channels together. A simulation may serve each channel and variation.
        key = (metadata.role, *((metadata.channel, metadata.variation) if metadata.role != "data" else ()))
        groups.setdefault(key, []).append(dataset)
    suspects = _with_repeats(datasets, hashes)
    for group in groups.values():
        yield from _within([dataset for dataset in group if dataset.name in suspects], hashes)
    data = groups.get(("data",), [])
    for dataset in suspects.values():
        if dataset.metadata.role != "data":
            own = [d for d in data if d.metadata.channel == dataset.metadata.channel]
            yield from _among_the_data(dataset, own, hashes)
    for simulation, background in product(suspects.values(), repeat=2):
        first, second = simulation.metadata, background.metadata
        paired = (first.role, second.role, first.channel) == ("simulation", "background", second.channel)
        if paired and (share := shared_share(hashes[background.name], hashes[simulation.name])):
            yield Finding(
                f"{_percent(share)} of the background {background.name!r} are also in the simulation "
                f"{simulation.name!r}, which keeps every reconstructed row, so they count twice. Leave the "
                "background out, or give the simulation a selection against those rows.",
                share > _TOLERATED,
            )


def _with_repeats(datasets: Sequence[Dataset], hashes: Mapping[str, Hashes]) -> dict[str, Dataset]:
    """Those with a hash that stands twice anywhere. Comparing all pairs of many datasets would take minutes."""
    every = np.sort(np.concatenate([hashes[dataset.name] for dataset in datasets]))
    repeated = np.unique(every[1:][every[1:] == every[:-1]])

    def has_one(own: Hashes) -> bool:
        return bool((repeated.take(np.searchsorted(repeated, own), mode="clip") == own).any())

    return {dataset.name: dataset for dataset in datasets if len(repeated) and has_one(hashes[dataset.name])}


def _within(group: Sequence[Dataset], hashes: Mapping[str, Hashes]) -> Iterator[Finding]:
    for dataset in group:
        if share := repeated_share(hashes[dataset.name]):
            yield Finding(
                f"the same events stand twice in the dataset {dataset.name!r}: {_percent(share)} of them "
                "repeat the tracks of another, which makes the errors too small. Look for a merged file beside "
                "its parts or for overlapping jobs; if an event has several candidates, set `candidate`.",
                share > _TOLERATED,
            )
    for first, second in combinations([dataset.name for dataset in group], 2):
        share = max(shared_share(hashes[first], hashes[second]), shared_share(hashes[second], hashes[first]))
        if share:
            yield Finding(
                f"the same events stand twice, in the datasets {first!r} and {second!r}: {_percent(share)} of "
                "one have the tracks of events in the other, which makes the errors too small. List each "
                "event once, and select it for one channel only.",
                share > _TOLERATED,
            )


def _among_the_data(
    other: Dataset, data: Sequence[Dataset], hashes: Mapping[str, Hashes]
) -> Iterator[Finding]:
    share = shared_share(merged(hashes[dataset.name] for dataset in data), hashes[other.name])
    role = other.metadata.role
    if share == 1 and role == "simulation":
        yield Finding(
            f"all the data are events of the simulation {other.name!r}. That only tests the bookkeeping: "
            "the result follows the simulation, and its errors do not apply.",
            serious=False,
        )
    elif share:
        holder = max(data, key=lambda dataset: shared_share(hashes[dataset.name], hashes[other.name]))
        yield Finding(
            f"{_percent(share)} of the data, in the dataset {holder.name!r}, are the same events as those of "
            f"the {role} {other.name!r}, which pulls the result towards its state. Take the {role}'s files "
            "out of the data.",
            share > _TOLERATED,
        )


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share > 0.1 else f"about {100 * share:.1g}%"
