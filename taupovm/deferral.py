"""Putting off a small chunk's sums until a user's `process` looks at them.

Most overrides only cut the events and pass the sums on. Their chunks can then be solved and summed together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

from taupovm.inputs.batch import Batch
from taupovm.pooling import is_ours


class _AsGoodAsDict(type):
    """coffea's `accumulate` only adds a mapping to another if it is an instance of the other's type."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, dict)


def _settling(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def settled(*arguments: Any) -> Any:
        for sums in (own for own in arguments if type(own) is LaterSums):
            sums._settle()
        return method(*arguments)

    return settled


def _settling_if_ours(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def settled(sums: "LaterSums", name: Any, *others: Any) -> Any:
        if is_ours(name):
            sums._settle()
        return method(sums, name, *others)

    return settled


class LaterSums(dict[Any, Any], metaclass=_AsGoodAsDict):
    """A dict that makes its sums when they are first needed. Entries of the user's own do not need them."""

    _make: Callable[[], dict[str, Any]] | None = None

    @classmethod
    def made_by(cls, make: Callable[[], dict[str, Any]]) -> "LaterSums":
        sums = cls()
        sums._make = make
        return sums

    def _added_alone(self) -> dict[Any, Any] | None:
        """The user's own entries, if the sums are still unmade."""
        return None if self._make is None else dict(dict.items(self))

    def _settle(self) -> None:
        if self._make is not None:
            entries = self._make() | dict(dict.items(self))
            self._make = None
            dict.clear(self)
            dict.update(self, entries)

    def update(self, /, *others: Any, **named: Any) -> None:
        for name, value in dict(*others, **named).items():
            self[name] = value

    def __ior__(self, other: Any) -> "LaterSums":  # type: ignore[misc]
        self.update(other)
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Its copies are plain."""
        return dict, (self.copy(),)

    __getitem__, __setitem__ = _settling_if_ours(dict.__getitem__), _settling_if_ours(dict.__setitem__)
    __delitem__, __contains__ = _settling_if_ours(dict.__delitem__), _settling_if_ours(dict.__contains__)
    get, setdefault = _settling_if_ours(dict.get), _settling_if_ours(dict.setdefault)
    pop = _settling_if_ours(dict.pop)

    # With an `__iter__` of its own, `dict(sums)` and `**sums` also go through these.
    __iter__, __reversed__ = _settling(dict.__iter__), _settling(dict.__reversed__)
    __eq__, __ne__, __repr__ = _settling(dict.__eq__), _settling(dict.__ne__), _settling(dict.__repr__)
    __or__, __ror__, __len__ = _settling(dict.__or__), _settling(dict.__ror__), _settling(dict.__len__)
    keys, values, items = _settling(dict.keys), _settling(dict.values), _settling(dict.items)
    copy, popitem, clear = _settling(dict.copy), _settling(dict.popitem), _settling(dict.clear)


@dataclass
class Deferral:
    """The first call that one chunk makes of `TomographyProcessor.process`, in one pass."""

    is_solved: bool
    """Whether an earlier pass has solved its events with their neighbours'."""
    batch: Batch | None = None
    """The events, unless they are solved."""
    sums: LaterSums | None = None
    is_owed: bool = False
    """Whether the sums came back unmade, and so have yet to be added."""

    def without_unmade(self, output: Any, dataset: str) -> Any:
        """What the user's `process` returned, but for the sums that it has passed on unseen."""
        added = None if self.sums is None else self.sums._added_alone()
        if added is None or not isinstance(output, dict) or output.get(dataset) is not self.sums:
            return output
        self.is_owed = True
        return {**output, dataset: added}
