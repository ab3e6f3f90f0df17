"""Which chunks travel together, and to which worker."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from taupovm.execution.sources import Chunk

# The smallest batch of unread chunks, as a part of one worker's share. It bounds both the idle time at the
# end of a pass and the number of batches, at about seven a worker however many chunks there are.
_FINEST_SHARE = 1 / 32


def plan(
    chunks: Sequence[Chunk], holders: Mapping[Chunk, str], threads: Mapping[str, int], expected: int
) -> list[tuple[str | None, list[Chunk]]]:
    """Batches as (worker, chunks): one for each thread that holds chunks, then the rest for whoever is free.

    `threads` has the workers that are alive; `expected` counts also those that may yet join.
    """
    held: dict[str, list[Chunk]] = defaultdict(list)
    unread: dict[str, list[Chunk]] = defaultdict(list)
    for chunk in chunks:
        if (holder := holders.get(chunk, "")) in threads:
            held[holder].append(chunk)
        else:
            unread[chunk.dataset].append(chunk)

    batches: list[tuple[str | None, list[Chunk]]] = []
    for worker, own in held.items():
        parts = min(threads[worker], len(own))
        batches += [(worker, own[len(own) * i // parts : len(own) * (i + 1) // parts]) for i in range(parts)]
    # Each dataset is spread by itself, since a later pass may ask for it alone.
    slots = max(sum(threads.values()), expected, 1)
    for group in unread.values():
        batches += [(None, batch) for batch in _shrinking(group, slots)]
    return batches


def _shrinking(chunks: list[Chunk], slots: int) -> Iterator[list[Chunk]]:
    """Large batches first and small ones last, so that workers of any speed finish together."""
    if slots == 1:
        yield chunks
        return
    remaining = sum(chunk.rows for chunk in chunks)
    smallest = _FINEST_SHARE * remaining / slots
    batch: list[Chunk] = []
    rows = 0
    for chunk in chunks:
        if batch and rows + chunk.rows / 2 > max(remaining / (2 * slots), smallest):
            yield batch
            batch, remaining, rows = [], remaining - rows, 0
        batch.append(chunk)
        rows += chunk.rows
    yield batch
