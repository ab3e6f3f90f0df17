"""Closing the ways into a Dask scheduler or worker that TLS leaves open."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from taupovm._homeless import private_folder

NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
# Dask always listens for HTTP, and asks nobody for credentials there.
NO_PAGES: dict[str, Any] = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}


@contextmanager
def private_scratch() -> Iterator[dict[str, Any]]:
    """Dask's setting for its scratch folder. It imports from there, and by default all users share one."""
    with ExitStack() as stack:
        folder = private_folder() or stack.enter_context(tempfile.TemporaryDirectory(prefix="taupovm-"))
        yield {"temporary-directory": str(folder)}
