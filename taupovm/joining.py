"""The events of several small files as one batch, since a table of folds costs much however short it is."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from taupovm.inputs.batch import Batch
from taupovm.preparation import Arrays


class _Unlike(Exception):
    """The events differ in more than their arrays, or it is not known how their type is joined."""


def joined(batches: Sequence[Batch]) -> list[Batch]:
    """The same events in few batches: in one, if all are alike."""
    if len(batches) < 2:
        return list(batches)
    try:
        return [_one_batch(batches)]
    except _Unlike:
        middle = len(batches) // 2
        return joined(batches[:middle]) + joined(batches[middle:])


def numbered_from(batch: Batch, first_row: int) -> Batch:
    """With the rows that its events have in their file, by which the subsample is chosen."""
    rows = np.arange(len(batch.visible)) if batch.row is None else batch.row.astype(np.int64)
    return replace(batch, row=rows + first_row)


def detached(batch: Batch) -> Batch:
    """With arrays of its own, if they can be found. Those that were read may be the user's, and change."""
    try:
        return _one_batch([batch])
    except _Unlike:
        return batch


def in_one_record(prepared: Sequence[Arrays]) -> Arrays:
    """The cache then keeps all of them or none."""
    return {f"{number}/{name}": own[name] for number, own in enumerate(prepared) for name in own}


def from_one_record(record: Arrays) -> Iterator[Arrays]:
    prepared: dict[str, Arrays] = {}
    for key, array in record.items():
        number, _, name = key.partition("/")
        prepared.setdefault(number, {})[name] = array
    return iter(prepared.values())


def _one_batch(batches: Sequence[Batch]) -> Batch:
    losses = Counter[str]()
    for batch in batches:
        losses.update(batch.losses)
    of_events = {
        name: _end_to_end(parts, _without_events(parts[0]))
        for name in (field.name for field in fields(Batch) if field.name not in ("rows", "losses"))
        for parts in [[getattr(batch, name) for batch in batches]]
    }
    return Batch(rows=sum(batch.rows for batch in batches), losses=losses, **of_events)


def _without_events(events: Any) -> Any:
    if events is None:
        return None
    return events[..., :0] if isinstance(events, np.ndarray) else events.take(slice(0, 0))


def _end_to_end(parts: Sequence[Any], empty: Any) -> Any:
    """A process's own types only promise `take`. An array that it leaves `empty` has the events as its last
    axis; all else must be the same in every part."""
    if all(part is empty for part in parts):
        return empty
    if any(type(part) is not type(empty) for part in parts):
        raise _Unlike
    if type(empty) is np.ndarray and empty.shape[-1:] == (0,):
        if all((part.shape[:-1], part.dtype) == (empty.shape[:-1], empty.dtype) for part in parts):
            return np.concatenate(parts, axis=-1)
    elif is_dataclass(empty) and not isinstance(empty, type):
        names = [field.name for field in fields(empty) if field.init]
        members = {n: _end_to_end([getattr(part, n) for part in parts], getattr(empty, n)) for n in names}
        return replace(empty, **members)
    elif isinstance(empty, Mapping):
        if type(empty) is dict and all(part.keys() == empty.keys() for part in parts):
            return {key: _end_to_end([part[key] for part in parts], empty[key]) for key in empty}
    elif all(_is_same(part, empty) for part in parts):
        return empty
    raise _Unlike


def _is_same(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if type(one) is np.ndarray:
        return np.array_equal(one, other)
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return one is other or (isinstance(one, str | int | float | np.generic) and bool(one == other))
