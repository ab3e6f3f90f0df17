"""coffea's `DaskExecutor` on a cluster that is watched, with each task sent to the worker that holds its folds.

By itself it either ignores that worker or waits for ever once it is gone, and it waits for ever without workers.
"""

import asyncio
import concurrent.futures
import importlib
import pickle
import pkgutil
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import distributed
from threadpoolctl import threadpool_limits

from taupovm._version import __version__
from taupovm.errors import ExecutionError, TaupovmError
from taupovm.execution.cache import end_run
from taupovm.execution.clusters import Cluster
from taupovm.execution.options import Execution
from taupovm.execution.workers import Host, Report, Task, Workers, keeps_dying, require_version

_POLL_SECONDS = 0.25
_WATCH_SECONDS = 2.0
_CLOSING_SECONDS = 10.0


class DaskWorkers(Workers):
    """Stands in for the executor's client. The cache only speeds tasks up, so Dask may run any again anywhere."""

    def __init__(self, executor: Any, execution: Execution, run: str, advance: Callable[[int], None]) -> None:
        self._cluster = Cluster(execution)
        super().__init__(executor, self._cluster.expected, advance)
        self._client, self._timeout, self._run = self._cluster.client, execution.worker_timeout, run
        self._futures: list[Any] = []
        self._admitted: set[str] = set()
        self._staffed_at = time.monotonic()
        # The scheduler forgets this key when the driver goes, which tells workers to free their caches.
        # It also wakes an adaptive cluster.
        self._lease = self._client.submit(int, key=run)
        with suppress(ImportError):  # `DaskExecutor` loads this for 0.6 s, best while the workers start.
            importlib.import_module("dask.dataframe")

    def threads(self) -> Mapping[str, int]:
        """Waits for a first worker."""
        self._staffed_at = time.monotonic()
        while not (threads := self._inspect_workers()):
            time.sleep(_POLL_SECONDS / 5)
        return threads

    def map(self, function: Any, items: Sequence[Any], **options: Any) -> list[Any]:
        if isinstance(items[0], Task):
            futures = [self._send(function, task, options) for task in items]
        else:  # The executor adds up the reports.
            futures = self._client.map(function, items, **options)
        self._futures += futures
        return futures

    def close(self) -> None:
        try:
            if self._cluster.is_shared and self._client.status == "running":
                with suppress(Exception):  # A worker that misses this sees the lease go.
                    self._lease.release()
                    self._ask(_end, self._run, timeout=_CLOSING_SECONDS)
        finally:
            self._cluster.close()

    def _send(self, function: Any, task: Task, options: dict[str, Any]) -> Any:
        place = {"workers": [task.worker], "allow_other_workers": True} if task.worker else {}
        # As bytes, the spans are neither searched for futures nor rebuilt on the scheduler.
        future = self._client.submit(
            _on_worker, self._run, pickle.dumps((function, task)), **options, **place
        )
        future.add_done_callback(lambda _: self._advance(sum(map(len, task.items))))
        return future

    def _execute(self, tasks: Sequence[Task]) -> Report:
        finished, alarms = threading.Event(), list[ExecutionError]()
        watch = threading.Thread(target=self._watch, args=(finished, alarms), daemon=True)
        watch.start()
        try:
            return self._call(
                tasks, client=self, worker_affinity=False, heavy_input=None, use_dataframes=False
            )
        except TaupovmError:
            raise
        except Exception as error:
            if alarms:
                raise alarms[0] from None
            self._inspect_workers()  # A late joiner without the package cannot even load a task.
            raise self._explain(error) from error
        finally:
            finished.set()
            watch.join(_CLOSING_SECONDS)
            while self._futures:  # A traceback would keep them, and so their tasks, alive.
                self._futures.pop().release()

    def _explain(self, error: Exception) -> ExecutionError:
        if isinstance(killed := error.__context__, distributed.KilledWorker):
            return keeps_dying(f"last {killed.last_worker.address}")
        if isinstance(error, OSError | concurrent.futures.CancelledError) or self._client.status != "running":
            return _lost_scheduler(error)
        cure = f"The scheduler and all workers need taupovm {__version__} and the same Dask as this process."
        return ExecutionError(f"Dask could not run a task: {error!r}. {cure}")

    def _watch(self, finished: threading.Event, alarms: list[ExecutionError]) -> None:
        while not finished.wait(_POLL_SECONDS):
            try:
                self._inspect_workers()
            except ExecutionError as error:
                alarms.append(error)
            if alarms:
                with suppress(Exception):  # A client without a scheduler cancels them by itself.
                    self._client.cancel(list(self._futures))

    def _inspect_workers(self) -> dict[str, int]:
        self._cluster.tend()
        try:
            threads: dict[str, int] = self._client.nthreads()
            if new := sorted(threads.keys() - self._admitted):
                self._admit(new)
        except ExecutionError:
            raise
        except Exception as error:
            raise _lost_scheduler(error) from error
        if threads:
            self._staffed_at = time.monotonic()
        elif time.monotonic() - self._staffed_at > self._timeout:
            what = "every Dask worker has gone, and none came" if self._admitted else "no Dask worker started"
            raise ExecutionError(f"{what} within {self._timeout:g} s. {self._cluster.advice}")
        return threads

    def _admit(self, workers: list[str]) -> None:
        """Ask with the standard library alone, which works whatever the workers lack."""
        pythons = self._ask(pkgutil.resolve_name, "sys:hexversion", workers=workers)
        versions = self._ask(pkgutil.resolve_name, "taupovm._version:__version__", workers=workers)
        for address, version in versions.items():
            where, python = f"the worker {address}", pythons.get(address)
            if isinstance(version, ImportError | AttributeError):
                raise ExecutionError(
                    f"{where} cannot import taupovm ({version}). Install {__version__} for its Python."
                )
            if not (isinstance(version, str) and isinstance(python, int)):
                continue  # It left before it answered.
            require_version(where, version, __version__)
            if python >> 16 != sys.hexversion >> 16:
                raise ExecutionError(
                    f"{where} runs Python {python >> 24}.{python >> 16 & 255}, but this process runs "
                    f"{sys.version_info.major}.{sys.version_info.minor}. Use the same on both sides."
                )
            self._admitted.add(address)

    def _ask(self, *call: Any, workers: list[str] | None = None, timeout: float | None = None) -> Any:
        async def ask() -> Any:
            answer = self._client.run(*call, workers=workers, on_error="return")
            return await asyncio.wait_for(answer, timeout)

        return self._client.sync(ask)


def _lost_scheduler(error: Exception) -> ExecutionError:
    return ExecutionError(
        f"lost the Dask scheduler, or it cancelled the work ({error!r}). Run again to resume."
    )


_blas_limits: dict[str, Any] = {}
_lock = threading.Lock()


def _on_worker(run: str, message: bytes) -> Any:
    worker = distributed.get_worker()
    function, task = pickle.loads(message)
    with _lock:
        if run not in _blas_limits:
            _blas_limits[run] = threadpool_limits(limits=1, user_api="blas")
            worker.loop.add_callback(_watch_lease, worker, run)
    return function(task, Host(worker.address, worker.memory_manager.memory_limit))


async def _watch_lease(worker: Any, run: str) -> None:
    with suppress(asyncio.CancelledError):
        while run in _blas_limits:
            await asyncio.sleep(_WATCH_SECONDS)
            with suppress(OSError):  # A worker that has lost its scheduler for good closes by itself.
                if (await worker.scheduler.get_task_status(keys=[run]))[run] is None:
                    _end(run)


def _end(run: str) -> None:
    end_run(run)
    with _lock:
        if (limits := _blas_limits.pop(run, None)) is not None:
            limits.restore_original_limits()
