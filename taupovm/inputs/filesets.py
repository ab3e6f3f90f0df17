"""The entries of a coffea fileset, as typed or as `coffea.dataset_tools.preprocess` returns them."""

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from taupovm.errors import InputError, suggest
from taupovm.inputs.metadata import built_in_keys
from taupovm.inputs.text_files import within

Steps = tuple[tuple[int, int], ...]

# What coffea adds to save itself work, or to name a file in a catalogue. None of it changes which rows count.
_ENTRY_HINTS = ("preload", "form", "compressed_form", "did", "num_entries", "num_selected_entries")
_FILE_HINTS = ("num_selected_entries", "lfn", "pfn")
_ENTRY_KEYS = ("files", "metadata", "treename", "format", *_ENTRY_HINTS)
_FILE_KEYS = ("object_path", "steps", "uuid", "num_entries", "format", *_FILE_HINTS)


@dataclass(frozen=True)
class Listing:
    """One item of an entry's `files`."""

    name: str
    tree: str | None = None
    steps: Steps | None = None
    """None for all rows."""
    uuid: str | None = None
    rows: int | None = None


def entries_of(fileset: Any) -> Mapping[Any, Any]:
    fileset = _plain(fileset)
    lone_entry = isinstance(fileset, Mapping) and "files" in fileset and fileset.keys() <= set(_ENTRY_KEYS)
    if not isinstance(fileset, Mapping) or not fileset or lone_entry:
        raise InputError(
            'expected datasets by name, as {"run1": {"files": {"a.root": "events"}, "metadata": {...}}}.'
        )
    return fileset


def read_entry(entry: Any) -> tuple[list[Listing], Any]:
    """The files of one dataset, and its metadata as given."""
    entry = _plain(entry)
    if not isinstance(entry, Mapping):
        entry = {"files": entry}
    for key in entry.keys() & built_in_keys().keys():
        raise InputError(f'the key {key!r} belongs inside "metadata".')
    _check_keys(entry, _ENTRY_KEYS)
    return list(_listings(entry)), {} if entry.get("metadata") is None else entry["metadata"]


def _plain(value: Any) -> Any:
    """coffea's `DataGroupSpec` and its parts are pydantic models."""
    return value.model_dump() if hasattr(value, "model_dump") else value


def _check_keys(section: Mapping[str, Any], known: Sequence[str]) -> None:
    for key in section:
        if key not in known:
            raise InputError(f"unknown key {key!r}. {suggest(str(key), known)}")
    if section.get("format") not in (None, "root"):
        raise InputError(
            f"the format {section['format']!r} cannot be read. Give ROOT files, or pass the events as arrays."
        )


def _listings(entry: Mapping[str, Any]) -> Iterator[Listing]:
    files = _plain(entry.get("files"))
    if isinstance(files, str | os.PathLike):
        files = [files]
    if not isinstance(files, Mapping | Sequence) or not files:
        raise InputError('no files: give "files" as {"a.root": "events"} or ["a.root"].')
    for name in files:
        given = _plain(files[name]) if isinstance(files, Mapping) else None
        details = given if isinstance(given, Mapping) else {"object_path": given}
        tree = details.get("object_path") or entry.get("treename")
        if not isinstance(name, str | os.PathLike) or not isinstance(tree, str | None):
            raise InputError(f"a file and its tree are named by text, not by {name!r} and {tree!r}.")
        with within(os.fspath(name)):
            _check_keys(details, _FILE_KEYS)
            rows = details.get("num_entries")
            if rows is not None and not _is_row(rows):
                raise InputError(f"num_entries must be a whole number, not {rows!r}.")
            steps = None if details.get("steps") is None else _steps(details["steps"], rows)
        yield Listing(os.fspath(name), tree, steps, details.get("uuid"), rows)


def _is_row(value: Any) -> bool:
    return isinstance(value, numbers.Real) and float(value) >= 0 and float(value).is_integer()


def _steps(given: Any, rows: int | None) -> Steps:
    ranges = [(start, stop) for start, stop in sorted(_ranges(given)) if start < stop]
    for (_, stop), (start, _) in pairwise(ranges):
        if start < stop:
            raise InputError(
                f"the steps overlap at row {start}, which would count twice. List each row once."
            )
    if rows is not None and ranges and ranges[-1][1] > rows:
        raise InputError(f"the step {list(ranges[-1])} ends after the file's {rows} rows. Shorten it.")
    return tuple(ranges)


def _ranges(given: Any) -> list[tuple[int, int]]:
    """uproot takes pairs of rows, or one list of their boundaries."""
    steps = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(steps, list | tuple) and steps:
        pairs = list(pairwise(steps)) if len(steps) > 1 and all(map(_is_row, steps)) else steps
        if all(isinstance(p, list | tuple) and len(p) == 2 and all(map(_is_row, p)) for p in pairs) and all(
            start <= stop for start, stop in pairs
        ):
            return [(int(start), int(stop)) for start, stop in pairs]
    raise InputError(f"steps must be ranges of rows, as [[0, 1000], [1000, 2000]], not {given!r:.60}.")
