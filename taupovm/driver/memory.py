"""Passes over events that are already in memory, or that are made in this process."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import awkward as ak
from coffea.nanoevents.methods import base
from coffea.processor import accumulate

from taupovm.errors import InputError
from taupovm.execution.cache import ChunkMemo, FoldCache
from taupovm.execution.options import DEFAULT_MEMORY_BUDGET
from taupovm.execution.passes import as_arrays
from taupovm.inputs.columns import as_table, is_column, is_table
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.preparation import Arrays, most_rows
from taupovm.processor import TomographyProcessor


def in_memory(inputs: Any) -> dict[str, Mapping[str, Any]] | None:
    """The inputs as `{name: {"events": arrays, "metadata": ...}}`, or None if they name files."""
    if isinstance(getattr(inputs, "columns", None), Mapping) and hasattr(
        inputs, "metadata"
    ):  # From `generate`.
        return {"events": {"events": inputs.columns, "metadata": inputs.metadata}}
    if is_table(inputs):
        return {"events": {"events": inputs}}
    if not isinstance(inputs, Mapping) or not inputs:
        return None
    if all(isinstance(entry, Mapping) and "events" in entry for entry in inputs.values()):
        return dict(inputs)
    if any(map(is_column, inputs.values())):
        return {"events": {"events": inputs}}
    return None


class LocalPasses:
    """Like the passes over files, for chunks that functions give. Each is called when its folds are not cached."""

    def __init__(
        self,
        datasets: Sequence[Dataset],
        chunks: Mapping[str, Sequence[Callable[[], Any]]],
        rows: Mapping[str, int],
        memory_budget: float = DEFAULT_MEMORY_BUDGET,
        cache_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.datasets, self.rows, self._chunks = list(datasets), dict(rows), chunks
        self.skipped: list[dict[str, str]] = []
        self._cache = FoldCache(memory_budget, None if cache_dir is None else os.fspath(cache_dir))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cache.close()

    def resume_from(self, directory: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        """Nothing tells that events in memory are those of an earlier run, so no pass is stored."""

    def finish(self) -> None:
        pass

    @contextmanager
    def head(self, dataset: str, rows: int) -> Iterator[Any]:
        yield _rows_of(self._chunks[dataset][0](), slice(rows))

    def collect(self, processor: TomographyProcessor, names: Sequence[str], label: str) -> dict[str, Any]:
        chosen = [dataset for dataset in self.datasets if dataset.name in names]
        visits = (
            self._visit(processor, d, number) for d in chosen for number in range(len(self._chunks[d.name]))
        )
        return processor._finished(accumulate(visits, {}))

    def run(self, processor: TomographyProcessor, names: Sequence[str], label: str) -> dict[str, Arrays]:
        return as_arrays(self.collect(processor, names, label), names)

    def _visit(self, processor: TomographyProcessor, dataset: Dataset, number: int) -> dict[str, Any]:
        memo = ChunkMemo(self._cache, (dataset.name, number))
        is_cached = not processor._needs_events and memo.is_filled()
        return processor._visit_chunk(
            None if is_cached else self._chunks[dataset.name][number](), dataset, memo
        )


class MemoryPasses(LocalPasses):
    """Over the user's arrays."""

    def __init__(
        self,
        entries: Mapping[str, Mapping[str, Any]],
        processor: TomographyProcessor,
        defaults: Mapping[str, Any] | None = None,
        **cache: Any,
    ) -> None:
        datasets, chunks, rows = [], {}, {}
        for name, entry in entries.items():
            for key in entry.keys() - {"events", "metadata"}:
                raise InputError(f"dataset {name!r}: unknown key {key!r}. Give 'events' and 'metadata'.")
            metadata = Metadata.parse(
                entry.get("metadata", {}), processor.defaults if defaults is None else defaults
            )
            events = as_events(entry["events"])
            rows[name], size = _count_rows(name, events), most_rows(processor._physics(metadata))
            datasets.append(Dataset(name, (), metadata))
            chunks[name] = [
                _Slice(events, start, start + size, datasets[-1], processor._overrides("process"))
                for start in range(0, max(rows[name], 1), size)
            ]
        super().__init__(datasets, chunks, rows, **cache)


@dataclass(frozen=True)
class _Slice:
    events: Any
    start: int
    stop: int
    dataset: Dataset
    as_nanoevents: bool
    """An overriding `process` expects what coffea would hand it."""

    def __call__(self) -> Any:
        events = _rows_of(self.events, slice(self.start, self.stop))
        metadata = {**self.dataset.metadata.passed_on, "dataset": self.dataset.name, "entrystart": self.start}
        if isinstance(events, _Table) and not self.as_nanoevents:
            events.metadata = metadata
            return events
        named = ak.with_name(ak.Array(dict(events) if isinstance(events, _Table) else events), "NanoEvents")
        behavior = {**(named.behavior or {}), **base.behavior}
        return ak.with_parameter(named, "metadata", metadata, behavior=behavior)


class _Table(dict[str, Any]):
    """Columns by name, with what a processor may ask of a chunk of coffea's."""

    metadata: Mapping[str, Any] = {}

    @property
    def fields(self) -> list[str]:
        return list(self)


def as_events(events: Any) -> Any:
    table = as_table(events)
    return _Table(table) if isinstance(table, Mapping) else table


def _rows_of(events: Any, rows: slice) -> Any:
    return (
        _Table({name: column[rows] for name, column in events.items()})
        if isinstance(events, Mapping)
        else events[rows]
    )


def _count_rows(name: str, events: Any) -> int:
    if not isinstance(events, Mapping):
        return len(events)
    lengths = {key: len(column) if isinstance(column, Sized) else 1 for key, column in events.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"dataset {name!r}: every column needs one entry for each event, not {lengths}.")
    return next(iter(lengths.values()))
