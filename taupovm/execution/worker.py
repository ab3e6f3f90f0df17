"""A task as a worker sees it, and the caches that the worker keeps from one pass to the next."""

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from taupovm.errors import ExecutionError, InputError, TaupovmError
from taupovm.execution.cache import FoldCache
from taupovm.execution.options import DEFAULT_MEMORY_BUDGET

Report = dict[str, Any]
"""What a task returns: nested dicts, lists and sets, which coffea's `accumulate` adds."""


class Host(NamedTuple):
    """The process in which a task finds itself."""

    name: str
    memory_limit: float | None = None
    advance: Callable[[int], None] | None = None


_FOREIGN = Host("a worker")
"""In a pool of the user's, which cannot tell its workers that a run has ended."""


@dataclass(frozen=True)
class Task:
    """Some work, its share of the progress bar, and the worker that should do it, if any in particular."""

    number: int
    work: Callable[[Host], Report]
    size: int
    worker: str | None = None


def attempt(task: Task, host: Host = _FOREIGN) -> Report:
    try:
        return task.work(host) | {"holders": {task.number: host.name}}
    except TaupovmError as error:
        return failure((InputError if isinstance(error, InputError) else ExecutionError)(str(error)))
    except Exception:
        return failure(
            ExecutionError(f"the processor failed on {host.name}:\n{traceback.format_exc().rstrip()}")
        )


def failure(error: TaupovmError) -> Report:
    """An error sent back as a value, so that no executor retries it or logs its traceback."""
    return {"failures": [error]}


def require_version(where: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise ExecutionError(
            f"{where} has taupovm {theirs}, but this process has {ours}. Install the same version on both sides."
        )


_caches: dict[str, FoldCache] = {}
_ended: set[str] = set()
_lock = threading.Lock()


def cache_of(run: str, host: Host, budget: float | None, directory: str | None) -> FoldCache:
    if budget is None:
        # Dask pauses a worker near its limit and waits for memory that we would never give back.
        budget = min(DEFAULT_MEMORY_BUDGET, (host.memory_limit or float("inf")) / 3)
    with _lock:
        if run in _ended:
            raise ExecutionError("the run has ended.")
        if run not in _caches:
            while host == _FOREIGN and _caches:
                _caches.popitem()[1].close()
            _caches[run] = FoldCache(budget, directory)
        return _caches[run]


def end_run(run: str) -> None:
    """Free the run's cache in this process, and stop its tasks after their current chunk."""
    with _lock:
        _ended.add(run)
        cache = _caches.pop(run, None)
    if cache is not None:
        cache.close()
