"""The branches of one chunk by name, whatever holds them. A branch is read only when it is asked for."""

import copy
import numbers
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray
from taupovm.errors import InputError, suggest
from taupovm.inputs import expressions
from taupovm.inputs.decompression import fast_decompression


class MissingBranchError(InputError):
    """Some branches are optional, so their absence must be told from other faults."""


class TreeRows(Mapping[str, Any]):
    """A range of rows of an open uproot tree."""

    def __init__(self, tree: Any, start: int, stop: int) -> None:
        self.tree, self.start, self.stop = tree, start, min(stop, tree.num_entries)
        # An RNTuple imported from a TTree repeats its lists under such hidden names.
        self._names = [name for name in tree.keys() if not name.startswith("_collection")]  # noqa: SIM118

    def __getitem__(self, name: str) -> Any:
        return self.tree[name].array(entry_start=self.start, entry_stop=self.stop)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Columns:
    """The branches of a chunk, and expressions of them.

    Values come as numpy arrays where they are rectangular, and as awkward arrays where not.

    events: a chunk of coffea's, an awkward array of records, or a dict of arrays.
    derived: further columns, which are looked up before the events' own.
    """

    branches: Mapping[str, str] = {}
    """The user's branches or expressions for a process's names."""
    units = "GeV"

    def __init__(self, events: Any, derived: Mapping[str, Any] = {}) -> None:
        events = as_table(events)
        self._events, self._derived = events, derived
        self._fields = set(events.fields if isinstance(events, ak.Array) else events.keys())
        self._read: dict[str, Any] = {}
        self.rows = _count_rows(events, derived)

    def mapped(self, branches: Mapping[str, str], units: str) -> Self:
        """The same columns under a process's names, given the `branches` and `units` of the metadata."""
        twin = copy.copy(self)
        twin.branches, twin.units = branches, units
        return twin

    @cached_property
    def _short(self) -> dict[str, str]:
        """Split branches, `Track/Track.PT`, go by their last part where that is unique."""
        full: dict[str, list[str]] = {}
        for field in self._fields:
            full.setdefault(str(field).rpartition("/")[2], []).append(field)
        return {short: names[0] for short, names in full.items() if len(names) == 1}

    @property
    def names(self) -> list[str]:
        """The names of all branches and derived columns."""
        return sorted({*self._short, *self._derived})

    def has(self, text: str) -> bool:
        """Whether this is a branch, or an expression whose branches all exist.

        text: the name or the expression.
        """
        if self._exists(text):
            return True
        try:
            names = expressions.branches_in(text)
        except InputError:
            return False
        return names is not None and all(map(self._exists, names))

    def value(self, text: str) -> Any:
        """The branch of exactly this name, or else the value of this expression.

        text: the name or the expression.
        """
        if self._exists(text) or expressions.branches_in(text) is None:
            return self._branch(text)
        return _simplest(expressions.evaluate(text, self._branch))

    def number(self, text: str) -> NDArray[Any]:
        """One number for each row, from the branch or expression `text`, or what `branches` maps it to."""
        text = self.branches.get(text, text)
        return self.flat(self.value(text), text)

    def flag(self, text: str) -> BoolArray:
        """Whether the branch or expression in `text` is true, for each row."""
        return np.asarray(expressions.truth(self.number(text)))

    def flat(self, values: Any, text: str) -> NDArray[Any]:
        """A list of one entry counts as that entry, and an empty one as NaN.

        values: which should hold one number for each row.
        text: their name, for an error.
        """
        if values.ndim == 0:
            values = np.full(self.rows, values)
        if values.ndim == 2 and not ak.any(ak.num(values) > 1):
            values = _simplest(expressions.element(values, 0))
        if values.ndim > 1:
            raise InputError(
                f"{text!r} has several entries in a row, where one is needed. Pick one with an index such as "
                "[0], reduce them with any() or sum(), or describe the list under `collections`."
            )
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
            raise InputError(f"{text!r} does not hold numbers.")
        return values

    def _exists(self, name: str) -> bool:
        if name in self._derived or name in self._fields or name in self._short:
            return True
        parent, _, member = name.rpartition(".")
        # Members of a split branch are branches themselves, so its parent need not be read to find out.
        if not parent or any(str(field).startswith(f"{parent}/") for field in self._fields):
            return False
        return self._exists(parent) and member in getattr(self._unread(parent), "fields", ())

    def _unread(self, name: str) -> Any:
        if name in self._derived:
            return _as_array(self._derived[name], name)
        if name in self._fields or name in self._short:
            return _as_array(self._events[name if name in self._fields else self._short[name]], name)
        parent, _, member = name.rpartition(".")
        return self._unread(parent)[member]

    def _branch(self, name: str) -> Any:
        if name not in self._read:
            if not self._exists(name):
                raise MissingBranchError(f"no branch {name!r}. {suggest(name, self.names)}")
            with fast_decompression():
                values = _simplest(self._unread(name))
            if values.ndim and len(values) != self.rows:
                raise InputError(f"{name!r} has {len(values)} rows where the others have {self.rows}.")
            self._read[name] = values
        return self._read[name]


class EmptyColumns(Columns):
    """No rows, and every branch that is asked for."""

    def __init__(self) -> None:
        super().__init__({})

    def has(self, text: str) -> bool:
        return True

    def value(self, text: str) -> Any:
        return np.empty(0)


def is_table(events: Any) -> bool:
    """Whether this holds rows of events and is no mapping: a record array, a data frame or a list of dicts."""
    if isinstance(events, np.ndarray):
        return events.dtype.kind not in "USO"
    if isinstance(events, list | tuple):
        return bool(events) and _is_row(events[0])
    return isinstance(events, ak.Array) or (hasattr(events, "columns") and hasattr(events, "shape"))


def _is_row(row: Any) -> bool:
    values = row.values() if isinstance(row, Mapping) else ()
    return any(isinstance(value, numbers.Number) or is_column(value) for value in values)


def is_column(values: Any) -> bool:
    """Whether this is an array or a list, and not one of file names."""
    if isinstance(values, list | tuple):
        return bool(values) and not isinstance(values[0], str | os.PathLike)
    return hasattr(values, "ndim")


def as_table(events: Any) -> Any:
    """Any table as an awkward record array, or as a mapping of columns."""
    if isinstance(events, ak.Array):
        return events
    if not is_table(events):
        if hasattr(events, "keys"):
            return events
    elif isinstance(events, list | tuple):
        return _as_array(events, "the list of events")
    elif isinstance(events, np.ndarray):
        if events.dtype.names:
            return {name: events[name] for name in events.dtype.names}
    else:
        names = list(getattr(events, "column_names", events.columns))  # Arrow's `columns` are the arrays.
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise InputError(f"the table has several columns named {name!r}. Keep one.")
        return {str(name): _from_frame(events[name]) for name in names}
    raise InputError(
        "events must be a dict of arrays or lists, a DataFrame or a record array, with a name for each column, "
        f"not this {type(events).__name__}."
    )


def _from_frame(column: Any) -> Any:
    """By position, whatever the index, with NaN for pandas' own missing value."""
    if hasattr(column, "isna") and column.ndim == 1 and column.dtype.kind in "biuf" and column.isna().any():
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(column)


def _count_rows(events: Any, derived: Mapping[str, Any]) -> int:
    if isinstance(events, TreeRows):
        return max(int(events.stop) - events.start, 0)
    if isinstance(events, ak.Array):
        return len(events)
    for source in (events, derived):
        for name in source.keys():  # noqa: SIM118 (a table need not be a dict)
            if hasattr(source[name], "__len__"):
                return len(source[name])
    return 0


def _as_array(values: Any, name: str) -> Any:
    if hasattr(type(values), "to_xyz"):  # An array of the package vector, in any of its coordinates.
        energy = {"E": values.t} if hasattr(type(values), "t") else {}
        return ak.zip({"px": values.x, "py": values.y, "pz": values.z} | energy)
    if isinstance(values, ak.Array):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        if isinstance(values, list | tuple):
            return ak.Array([list(row) if isinstance(row, tuple) else row for row in values])
        array = _from_frame(values)
        if array.dtype.kind == "O":
            return ak.Array(list(array))
        return ak.Array(array) if array.dtype.names else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} is no array of numbers.") from error


def _simplest(values: Any) -> Any:
    if not isinstance(values, ak.Array):
        return np.asarray(values)
    if values.fields:
        return values
    layout = values.layout
    if not layout.is_numpy and ("?" in str(values.type) or "option" in str(values.type)):
        values = ak.fill_none(ak.fill_none(values, [], axis=0) if values.ndim > 1 else values, np.nan)
    return ak.to_numpy(values) if values.layout.purelist_isregular else values
