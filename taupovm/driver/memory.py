"""Passes over events that are already in memory."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from typing import Any

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.execution.worker import add_histograms
from taupovm.inputs.columns import as_table, is_column, is_table
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.processor import TomographyProcessor
from taupovm.unfolding.preparation import Arrays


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


class MemoryPasses:
    """Like `execution.passes.Passes`, with each dataset as one chunk."""

    def __init__(self, entries: Mapping[str, Mapping[str, Any]], defaults: Mapping[str, Any]) -> None:
        for name, entry in entries.items():
            for key in entry.keys() - {"events", "metadata"}:
                raise InputError(f"dataset {name!r}: unknown key {key!r}. Give 'events' and 'metadata'.")
        self.datasets = [
            Dataset(name, (), Metadata.parse(entry.get("metadata", {}), defaults))
            for name, entry in entries.items()
        ]
        self._events = {name: _table(entry["events"]) for name, entry in entries.items()}
        self._prepared: dict[str, list[Arrays]] = {}
        self.skipped: list[dict[str, str]] = []
        self.rows = {name: _rows(name, events) for name, events in self._events.items()}

    @contextmanager
    def head(self, dataset: str, rows: int) -> Iterator[Any]:
        events = self._events[dataset]
        yield (
            _Table({k: v[:rows] for k, v in events.items()}) if isinstance(events, Mapping) else events[:rows]
        )

    def run(
        self, processor: TomographyProcessor, names: Sequence[str], label: str
    ) -> dict[str, dict[str, FloatArray]]:
        sums: dict[str, dict[str, FloatArray]] = {name: {} for name in names}
        for dataset in (dataset for dataset in self.datasets if dataset.name in names):
            if dataset.name not in self._prepared:
                chunks = self._chunks(dataset.name)
                self._prepared[dataset.name] = [processor.prepare(chunk, dataset) for chunk in chunks]
            for prepared in self._prepared[dataset.name]:
                add_histograms(sums[dataset.name], processor.evaluate(prepared, dataset))
        return sums

    def _chunks(self, dataset: str) -> Iterator[Any]:
        yield self._events[dataset]


class _Table(dict[str, Any]):
    @property
    def fields(self) -> list[str]:
        """As on a chunk of coffea's, for a processor's `columns`."""
        return list(self)


def _table(events: Any) -> Any:
    table = as_table(events)
    return _Table(table) if isinstance(table, Mapping) else table


def _rows(name: str, events: Any) -> int:
    if not isinstance(events, Mapping):
        return len(events)
    lengths = {key: len(column) if isinstance(column, Sized) else 1 for key, column in events.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"dataset {name!r}: every column needs one entry for each event, not {lengths}.")
    return next(iter(lengths.values()))
