"""The branches that a user's `process` reads from a small file, kept so that later passes need not open it."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import awkward as ak
import numpy as np
import xxhash
from coffea.nanoevents import BaseSchema
from numpy.typing import NDArray

from taupovm.execution.cache import Arrays, FoldCache
from taupovm.execution.reading import opened
from taupovm.execution.trees import Span

# Reading this much takes about as long as opening a file, so keeping more would fill the cache for little gain.
_MOST_BYTES = 500_000
_FORM = "form"


class KeptEvents:
    """One span in one pass. Its events are coffea's in all that they hold, and open the file if they have to."""

    def __init__(self, cache: FoldCache, span: Span) -> None:
        self._cache, self._span = cache, span
        self._kept = cache.get((span, "branches")) or {}
        self._new: Arrays = {}
        self._is_keeping = True
        self._attrs: dict[str, Any] | None = None
        """Those of coffea's events, while the file is open."""
        self._file = ExitStack()
        form = cache.get((_FORM, int(self._kept[_FORM]))) if self._kept else None
        self._form = None if form is None else form[_FORM].tobytes()

    @property
    def is_known(self) -> bool:
        """Whether `events` can do without coffea's."""
        return self._form is not None

    @contextmanager
    def events(self, from_file: Any) -> Iterator[Any]:
        """They have no metadata yet. `from_file` is None where the file has not been opened."""
        if from_file is not None:
            self._attrs = dict(from_file.attrs)
            self._learn_form(self._attrs["@form"])
        try:
            yield self._built(len(self._span if from_file is None else from_file))
        finally:
            was_opened, self._attrs = self._attrs is not None, None
            self._file.close()
        if was_opened and from_file is None:
            self._span.require_unchanged()
        arrays = self._kept | self._new
        if self._new and sum(array.nbytes for array in arrays.values()) <= _MOST_BYTES:
            self._cache.put((self._span, "branches"), arrays)

    @contextmanager
    def not_keeping(self) -> Iterator[None]:
        """For branches that will not be needed again."""
        before, self._is_keeping = self._is_keeping, False
        try:
            yield
        finally:
            self._is_keeping = before

    def __getitem__(self, key: str) -> Callable[[], NDArray[Any]]:
        """awkward calls the answer when it first needs that buffer."""
        return lambda: self._buffer(key)

    def _learn_form(self, form: dict[str, Any]) -> None:
        """The files of a dataset have the same branches, and share one copy of their description."""
        parameters = form["parameters"] | {"metadata": {}}
        self._form = json.dumps(form | {"parameters": parameters}).encode()
        digest = xxhash.xxh3_64_intdigest(self._form)
        if self._cache.get((_FORM, digest)) is None:
            self._cache.put((_FORM, digest), {_FORM: np.frombuffer(self._form, np.uint8)})
        if not self._kept:
            self._new[_FORM] = np.array(digest, np.uint64)

    def _built(self, rows: int) -> Any:
        assert self._form is not None
        form = json.loads(self._form)
        attrs = self._attrs or {
            "@events_factory": _Forwarding(lambda: self._opened()["@events_factory"]),
            "@form": form,
            "@buffer_key": lambda *words, **named: self._opened()["@buffer_key"](*words, **named),
        }
        return ak.from_buffers(
            form, rows, self, "{attribute}/{form_key}", behavior=BaseSchema.behavior(), attrs=attrs
        )

    def _buffer(self, key: str) -> NDArray[Any]:
        """Never the kept array itself, since the user may change it in place."""
        if key in self._kept:
            return self._kept[key].copy()
        attrs, (attribute, _, form_key) = self._opened(), key.partition("/")
        own_key = attrs["@buffer_key"](form_key=form_key, form=None, attribute=attribute)
        array: NDArray[Any] = attrs["@events_factory"]._mapping[own_key]()
        if self._is_keeping:
            self._new[key] = array.copy()
        return array

    def _opened(self) -> dict[str, Any]:
        if self._attrs is None:
            self._attrs = dict(self._file.enter_context(opened(self._span)).attrs)
        return self._attrs


class _Forwarding:
    """Stands for an object that is only made if it is used."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.__make = make

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # `copy` asks for its hooks, even before there is a `make`.
            raise AttributeError(name)
        return getattr(self.__make(), name)
