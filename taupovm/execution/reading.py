"""What `Runner` needs to read our chunks, and a damaged file told apart from a mistake of the processor."""

import traceback
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import awkward as ak
from coffea.nanoevents import BaseSchema, NanoEventsFactory
from uproot.source.fsspec import FSSpecSource

from taupovm.errors import InputError
from taupovm.execution.trees import BadFile, Span
from taupovm.inputs.network import NetworkError, RetryingSource, causes
from taupovm.inputs.rootfile import LocalSource, is_url, open_tree


class _Handler(FSSpecSource):  # type: ignore[misc]
    """`Runner` has one handler for all files, and only the remote ones need their requests repeated."""

    def __new__(cls, path: str, **options: Any) -> Any:
        return (RetryingSource if is_url(path) else LocalSource)(path, **options)


UPROOT_OPTIONS = {"handler": _Handler, "array_cache": None}


def labelled(events: Any, first_row: int, chunk: Span, passed_on: Mapping[str, Any]) -> Any:
    """The chunk's part of `events` that begin at `first_row`, with coffea's metadata and the user's."""
    if len(chunk) != len(events):
        events = events[chunk.entrystart - first_row : chunk.entrystop - first_row]
    if len(chunk) != len(events):
        raise BadFile(f"{chunk.filename} changed during the run. Start the run again.")
    return ak.with_parameter(events, "metadata", {**passed_on, **_metadata(chunk)})


def _metadata(chunk: Span) -> dict[str, Any]:
    return {
        "dataset": chunk.dataset,
        "filename": chunk.filename,
        "treename": chunk.treename,
        "entrystart": chunk.entrystart,
        "entrystop": chunk.entrystop,
        "fileuuid": str(uuid.UUID(bytes=chunk.fileuuid)),
    }


@contextmanager
def blaming_the_file(chunk: Span) -> Iterator[None]:
    """Branches are read when they are used, so the file's errors and the processor's arrive together."""
    path, rows = chunk.filename, f"rows {chunk.entrystart} to {chunk.entrystop}"
    try:
        with warnings.catch_warnings():
            # coffea warns of every branch that it cannot interpret, used or not, and of every error.
            warnings.filterwarnings("ignore", "Skipping |Found duplicate branch|Performed attempt")
            yield
    except Exception as error:
        for outage in causes(error):
            if isinstance(outage, NetworkError):
                raise NetworkError(str(outage)) from error
        chunk.require_unchanged()
        if cause := _reading_failure(error):
            detail = f"{type(cause).__name__}: {' '.join(str(cause).split())[:200]}"
            raise BadFile(
                f"{path} is damaged in {rows} ({detail}). Copy it again, or leave it out."
            ) from error
        if not isinstance(error, InputError):
            error.add_note(f"while processing {rows} of {path}")
        elif path not in str(error):
            raise InputError(f"{path}: {error}") from error
        raise


@contextmanager
def peek(chunk: Span, passed_on: Mapping[str, Any]) -> Iterator[Any]:
    """Lazy events in this process, for the checks that come before any pass or worker."""
    with blaming_the_file(chunk), opened(chunk) as events:
        yield labelled(events, chunk.entrystart, chunk, passed_on)


@contextmanager
def opened(chunk: Span) -> Iterator[Any]:
    """Lazy events as `Runner` makes them."""
    with open_tree(chunk.filename, chunk.treename) as tree:
        factory = NanoEventsFactory.from_root(
            tree.file.root_directory,
            treepath=chunk.treename,
            entry_start=chunk.entrystart,
            entry_stop=chunk.entrystop,
            schemaclass=BaseSchema,
            mode="virtual",
            metadata=_metadata(chunk),
            access_log=[],
        )
        yield factory.events()


def is_readable(chunk: Span) -> bool:
    """Whether every branch can be read, for callers who cannot wait to see which they need."""
    try:
        with peek(chunk, {}) as events:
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
