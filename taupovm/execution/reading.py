"""Chunks as lazy NanoEvents, with a damaged file told apart from a mistake of the processor."""

import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import awkward as ak
from coffea.nanoevents import BaseSchema, NanoEventsFactory

from taupovm.errors import InputError
from taupovm.execution.sources import BadFile, Chunk, Source, require_unchanged
from taupovm.inputs.network import NetworkError, causes
from taupovm.inputs.rootfile import open_tree


class Reader:
    """Keeps the last file open, and the last span read, for the chunks that follow."""

    def __init__(self) -> None:
        self._files = ExitStack()
        self._source: Source | None = None
        self._span: tuple[int, int] | None = None
        self._tree: Any = None
        self._events: Any = None

    def close(self) -> None:
        self._source = self._span = self._tree = self._events = None
        self._files.close()

    @contextmanager
    def events(self, chunk: Chunk) -> Iterator[Any]:
        """Branches are read when they are used, so errors inside the block are sorted here too."""
        source = chunk.source
        try:
            yield self._load(chunk)
        except Exception as error:
            for outage in causes(error):
                if isinstance(outage, NetworkError):
                    raise NetworkError(str(outage)) from error
            require_unchanged(source)
            if isinstance(error, BadFile):
                raise
            if cause := _reading_failure(error):
                detail = " ".join(str(cause).split())[:200]
                raise BadFile(
                    f"{source.path} is damaged in rows {chunk.span[0]} to {chunk.span[1]} "
                    f"({type(cause).__name__}: {detail}). Copy it again, or leave it out."
                ) from error
            if not isinstance(error, InputError):
                error.add_note(f"while processing rows {chunk.start} to {chunk.stop} of {source.path}")
            elif source.path not in str(error):
                raise InputError(f"{source.path}: {error}") from error
            raise
        require_unchanged(source)

    def _load(self, chunk: Chunk) -> Any:
        source = chunk.source
        if source != self._source:
            self.close()
            try:
                self._tree = self._files.enter_context(open_tree(source.path, source.tree))
            except InputError as error:
                raise BadFile(str(error)) from error
            if (str(self._tree.file.uuid), self._tree.num_entries) != (source.uuid, source.rows):
                raise BadFile(f"{source.path} changed during the run. Start the run again.")
            self._source = source
        if chunk.span != self._span:
            with warnings.catch_warnings():
                # coffea warns of every branch that it cannot interpret or tell apart, used or not.
                warnings.filterwarnings("ignore", "Skipping |Found duplicate branch")
                self._events = NanoEventsFactory.from_root(
                    self._tree.file.root_directory,
                    treepath=source.tree,
                    entry_start=chunk.span[0],
                    entry_stop=chunk.span[1],
                    schemaclass=BaseSchema,
                    mode="virtual",
                ).events()
            self._span = chunk.span
        events = self._events
        if (chunk.start, chunk.stop) != chunk.span:
            events = events[chunk.start - chunk.span[0] : chunk.stop - chunk.span[0]]
        metadata = {
            "dataset": chunk.dataset,
            "filename": source.path,
            "treename": source.tree,
            "entrystart": chunk.start,
            "entrystop": chunk.stop,
            "fileuuid": source.uuid,
        }
        return ak.with_parameter(events, "metadata", metadata)


def is_readable(chunk: Chunk) -> bool:
    """Whether every branch can be read, for callers who cannot wait to see which they need."""
    try:
        with closing(Reader()) as reader, reader.events(chunk) as events:
            ak.materialize(events)
    except BadFile:
        return False
    return True


def _reading_failure(error: BaseException) -> BaseException | None:
    """The exception in the chain that arose while a branch was read, if any did."""
    for cause in causes(error):
        if isinstance(cause, MemoryError):
            break
        modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(cause.__traceback__)]
        if "coffea.nanoevents.mapping.uproot" in modules:
            return cause
    return None
