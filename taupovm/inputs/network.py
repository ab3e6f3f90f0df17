"""Reading remote files through passing faults of the network.

Only requests for bytes are repeated here. Nothing is decoded yet, so no failure can be damage of the file.
"""

import functools
import importlib
import logging
import math
import os
import queue
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import fsspec
from uproot.source.fsspec import FSSpecSource

from taupovm.errors import ExecutionError

T = TypeVar("T")

TIMEOUT_SECONDS = 60
_PATIENCE_VARIABLE, _DEFAULT_PATIENCE = "TAUPOVM_RETRY_SECONDS", 60.0
_FIRST_PAUSE = 0.25
# fsspec-xrootd gives the server's answer only as text. The codes are those of XProtocol.hh.
_XROOTD_ABSENT = re.compile(r"\[(3011|3016)\]")
_XROOTD_DENIED = re.compile(r"\[(3010|3030)\]|Auth failed")
_HTTP_ABSENT, _HTTP_DENIED = {404, 410, 416}, {401, 403}


class NetworkError(ExecutionError):
    """A server did not deliver. That says nothing about the file, so it is never skipped."""


def retried(url: str, request: Callable[[], T]) -> T:
    """Repeat a request with growing pauses. If the server says that the file is absent, that error is raised."""
    patience, pause, deadline = _patience(), _FIRST_PAUSE, None
    while True:
        try:
            return request()
        except (ImportError, MemoryError, NetworkError):
            raise
        except Exception as error:  # Each protocol has errors of its own.
            first = _first_cause(error)
            cause = " ".join(str(first).split())[:200] or type(first).__name__
            if _is_answer(first, _HTTP_DENIED, _XROOTD_DENIED, PermissionError):
                raise NetworkError(
                    f"the server denies access to {url} ({cause}). Renew your proxy or token, and run again."
                ) from error
            if _is_answer(first, _HTTP_ABSENT, _XROOTD_ABSENT, FileNotFoundError):
                raise
            if deadline is None:
                deadline = time.monotonic() + patience
                logging.getLogger("taupovm").warning(
                    "taupovm: cannot reach %s (%s); trying again for %g s.", url, cause, patience
                )
            if (left := deadline - time.monotonic()) <= 0:
                raise NetworkError(
                    f"the network or the server keeps failing for {url} ({cause}). Check the address, and run "
                    f"again when the server is back: finished passes are kept. {_PATIENCE_VARIABLE} sets how "
                    f"long to keep trying ({patience:g} s)."
                ) from error
        time.sleep(min(pause, left))
        pause *= 2


def remote_info(url: str) -> dict[str, Any]:
    """What the server says of a file at this moment."""
    if url.startswith(("root", "xroot")):
        _set_xrootd_defaults()

    def ask() -> dict[str, Any]:
        filesystem, name = fsspec.core.url_to_fs(url, timeout=TIMEOUT_SECONDS, use_listings_cache=False)
        return dict(filesystem.info(name))

    return retried(url, ask)


class RetryingSource(FSSpecSource):  # type: ignore[misc]
    """A `handler` for uproot that hands out only bytes that have arrived whole."""

    def __init__(self, file_path: str, **options: Any) -> None:
        super().__init__(file_path, **options)
        self._url = file_path
        self._size = remote_info(file_path).get("size")

    @property
    def num_bytes(self) -> int | None:
        return self._size

    def chunk(self, start: int, stop: int) -> Any:
        fetch = super().chunk
        return self._arrived(lambda: [fetch(start, stop)])[0]

    def chunks(
        self, ranges: list[tuple[int, int]], notifications: queue.Queue[Any], **options: Any
    ) -> list[Any]:
        fetch = super().chunks
        chunks = self._arrived(lambda: fetch(ranges, queue.Queue(), **options))
        for chunk in chunks:
            notifications.put(chunk)
        return chunks

    def _arrived(self, fetch: Callable[[], list[Any]]) -> list[Any]:
        def request() -> list[Any]:
            try:
                chunks = fetch()
                for chunk in chunks:
                    chunk.wait(insist=min(int(chunk.stop), self._size or 0))
            except Exception:
                self._drop_handle()
                raise
            return chunks

        return list(fetch()) if self.closed else retried(self._url, request)

    def __exit__(self, *exception: object) -> None:
        self._drop_handle()
        super().__exit__(*exception)

    def _drop_handle(self) -> None:
        """fsspec-xrootd keeps a file's handle for later reads, even once its connection has broken."""
        with suppress(Exception):
            self._fs.invalidate_cache(self._file_path)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and those that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _first_cause(error: BaseException) -> BaseException:
    """fsspec reports any failure of HTTP as FileNotFoundError, with the real one as its cause."""
    return error if error.__cause__ is None else _first_cause(error.__cause__)


def _is_answer(error: BaseException, statuses: set[int], text: re.Pattern[str], kind: type[OSError]) -> bool:
    if isinstance(status := getattr(error, "status", None), int):
        return status in statuses
    return isinstance(error, kind) or text.search(str(error)) is not None


def _patience() -> float:
    text = os.environ.get(_PATIENCE_VARIABLE) or str(_DEFAULT_PATIENCE)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ExecutionError(f"{_PATIENCE_VARIABLE} must be a number of seconds, such as 300, not {text!r}.")


@functools.cache
def _set_xrootd_defaults() -> None:
    """Left alone, the client waits two minutes to connect again, and then shuns the server for half an hour.

    The user's own XRD_ variables take precedence.
    """
    client = importlib.import_module("XRootD.client")

    for name, value in {"ConnectionWindow": 15, "ConnectionRetry": 1, "StreamErrorWindow": 0}.items():
        client.EnvPutInt(name, value)
