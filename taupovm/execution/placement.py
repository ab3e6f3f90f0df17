"""Which chunks travel together, and to which worker. A chunk that goes elsewhere must be solved again."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from taupovm.execution.trees import Chunk

# With several bundles of unread chunks for each worker, one that is slow or late holds nobody up for long.
_BUNDLES_PER_WORKER = 6


class Bundle(NamedTuple):
    worker: str | None
    chunks: list[Chunk]


def plan(
    chunks: Sequence[Chunk], holders: Mapping[Chunk, str], threads: Mapping[str, int], expected: int
) -> list[Bundle]:
    """One bundle for each thread that holds chunks, then the rest for any worker.

    `threads` has the workers that are alive; `expected` counts also those that may yet join.
    """
    held: dict[str, list[Chunk]] = defaultdict(list)
    unread: dict[str, list[Chunk]] = defaultdict(list)
    for chunk in chunks:
        if (holder := holders.get(chunk, "")) in threads:
            held[holder].append(chunk)
        else:
            # Each dataset is spread by itself, since a later pass may ask for it alone.
            unread[chunk.dataset].append(chunk)
    slots = max(sum(threads.values()), expected)
    count = 1 if slots == 1 else _BUNDLES_PER_WORKER * slots
    bundles = [Bundle(worker, part) for worker, own in held.items() for part in _split(own, threads[worker])]
    return bundles + [Bundle(None, part) for own in unread.values() for part in _split(own, count)]


def _split(chunks: list[Chunk], count: int) -> list[list[Chunk]]:
    """Up to `count` runs of neighbours, with about as many rows each."""
    total, before = sum(chunk.rows for chunk in chunks), 0
    parts: dict[int, list[Chunk]] = defaultdict(list)
    for chunk in chunks:
        parts[(before + chunk.rows // 2) * count // total].append(chunk)
        before += chunk.rows
    return list(parts.values())
