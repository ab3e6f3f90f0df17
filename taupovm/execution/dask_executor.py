"""coffea's Dask executor, with batches sent to the workers that hold their folds."""

import asyncio
import concurrent.futures
import itertools
import pickle
import pkgutil
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import distributed
from coffea.processor import DaskExecutor, accumulate
from threadpoolctl import threadpool_limits

from taupovm._version import __version__
from taupovm.errors import ExecutionError
from taupovm.execution.clusters import Cluster
from taupovm.execution.executors import Advance, Function, checked, ignore_progress, keeps_dying
from taupovm.execution.options import Execution
from taupovm.execution.worker import Failure, Host, Report, Task, end_run, version_mismatch

_POLL_SECONDS = 0.25
_WATCH_SECONDS = 2.0
_CLOSING_SECONDS = 10.0


class ClusterExecutor(DaskExecutor):  # type: ignore[misc]
    """Tasks are pure, and the cache only speeds them up, so Dask may run any of them again anywhere."""

    def __init__(self, execution: Execution, run: str) -> None:
        self._cluster = Cluster(execution)
        super().__init__(client=self._cluster.client, status=False, compression=None, treereduction=8)
        self.advance: Advance = ignore_progress
        self.workers = self._cluster.expected
        self._timeout = execution.worker_timeout
        self._run = run
        self._keys = itertools.count()
        self._admitted: set[str] = set()
        self._staffed_at = time.monotonic()
        # The scheduler forgets this key when the driver goes, which tells workers to free their caches.
        # It also wakes an adaptive cluster.
        self._lease = self.client.submit(int, key=_lease_key(run))

    def __call__(self, items: Sequence[Task], function: Function, accumulator: Report) -> tuple[Report, int]:
        if not items:
            return accumulator, 0
        self.threads()
        batches = []
        try:
            with self._scheduler_errors():
                for index, item in enumerate(items):
                    # As bytes, the chunks are neither searched for futures nor rebuilt on the scheduler.
                    call = _execute, self._run, pickle.dumps((function, item))
                    place = {"workers": [item.worker], "allow_other_workers": True} if item.worker else {}
                    batches.append(self._submit("batch", *call, priority=-index, **place))
                level = batches
                while len(level) > 1:
                    starts = range(0, len(level), self.treereduction)
                    level = [
                        self._submit("merge", _merge, *level[i : i + self.treereduction]) for i in starts
                    ]
                self._wait(level[0], dict(zip(batches, items, strict=True)))
                return accumulate([self._fetch(level[0])], accumulator), 0
        except BaseException:
            with suppress(Exception):
                self.client.cancel(batches)
            raise

    def threads(self) -> Mapping[str, int]:
        """Waits for a first worker."""
        self._staffed_at = time.monotonic()
        with self._scheduler_errors():
            while not (threads := self._inspect_workers()):
                time.sleep(_POLL_SECONDS / 5)
        self.workers = max(self._cluster.expected, sum(threads.values()))
        return threads

    def close(self) -> None:
        try:
            if self._cluster.is_shared and self.client.status == "running":
                with suppress(Exception):  # A worker that misses this sees the lease go.
                    self._lease.release()
                    self._ask(_end, self._run, workers=None, on_error="ignore", timeout=_CLOSING_SECONDS)
        finally:
            self._cluster.close()

    def _submit(self, kind: str, *call: Any, **options: Any) -> Any:
        return self.client.submit(*call, key=(f"taupovm_{kind}-{self._run}", next(self._keys)), **options)

    def _wait(self, total: Any, batches: dict[Any, Task]) -> None:
        finished = threading.Event()
        total.add_done_callback(lambda _: finished.set())
        while not finished.wait(_POLL_SECONDS):
            self._inspect_workers()
            for batch in [batch for batch in batches if batch.done()]:
                if batch.status != "finished" or batch.type is Failure:
                    self._fetch(batch)
                self.advance(batches.pop(batch).size)
        self.advance(sum(task.size for task in batches.values()))

    def _fetch(self, future: Any) -> Report:
        try:
            outcome = future.result(timeout=max(self._timeout, _CLOSING_SECONDS))
        except distributed.KilledWorker as error:
            raise keeps_dying(f"last {error.last_worker.address}") from error
        except (OSError, concurrent.futures.CancelledError):
            raise
        except Exception as error:
            self._inspect_workers()  # A late joiner without the package cannot even load a task.
            raise ExecutionError(
                f"Dask could not run a task: {error!r}. The scheduler and all workers need taupovm "
                f"{__version__} and the same Dask as this process."
            ) from error
        return checked(outcome)

    def _inspect_workers(self) -> dict[str, int]:
        self._cluster.tend()
        threads: dict[str, int] = self.client.nthreads()
        if threads:
            self._staffed_at = time.monotonic()
        elif time.monotonic() - self._staffed_at > self._timeout:
            what = "every Dask worker has gone, and none came" if self._admitted else "no Dask worker started"
            raise ExecutionError(f"{what} within {self._timeout:g} s. {self._cluster.advice}")
        if new := sorted(threads.keys() - self._admitted):
            self._admit(new)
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
            if version != __version__:
                raise ExecutionError(version_mismatch(where, version, __version__))
            if python >> 16 != sys.hexversion >> 16:
                raise ExecutionError(
                    f"{where} runs Python {python >> 24}.{python >> 16 & 255}, but this process runs "
                    f"{sys.version_info.major}.{sys.version_info.minor}. Use the same on both sides."
                )
            self._admitted.add(address)

    def _ask(
        self, *call: Any, workers: list[str] | None, on_error: str = "return", timeout: float | None = None
    ) -> dict[str, Any]:
        async def ask() -> Any:
            answer = self.client.run(*call, workers=workers, on_error=on_error)
            return await asyncio.wait_for(answer, timeout)

        return dict(self.client.sync(ask))

    @contextmanager
    def _scheduler_errors(self) -> Iterator[None]:
        try:
            yield
        except ExecutionError:
            raise
        except Exception as error:
            is_lost = isinstance(error, OSError | concurrent.futures.CancelledError)
            if not is_lost and self.client.status == "running":
                raise
            raise ExecutionError(
                f"lost the Dask scheduler, or it cancelled the work ({error!r}). Run again to resume."
            ) from error


def _lease_key(run: str) -> str:
    return f"taupovm_lease-{run}"


_blas_limits: dict[str, Any] = {}
_lock = threading.Lock()


def _execute(run: str, message: bytes) -> Report | Failure:
    worker = distributed.get_worker()
    function, item = pickle.loads(message)
    with _lock:
        if run not in _blas_limits:
            _blas_limits[run] = threadpool_limits(limits=1, user_api="blas")
            worker.loop.add_callback(_watch_lease, worker, run)
    outcome: Report | Failure = function(item, Host(worker.address, worker.memory_manager.memory_limit))
    return outcome


async def _watch_lease(worker: Any, run: str) -> None:
    key = _lease_key(run)
    try:
        while run in _blas_limits:
            await asyncio.sleep(_WATCH_SECONDS)
            with suppress(OSError):  # A worker that has lost its scheduler for good closes by itself.
                if (await worker.scheduler.get_task_status(keys=[key]))[key] is None:
                    _end(run)
    except asyncio.CancelledError:
        pass


def _end(run: str) -> None:
    end_run(run)
    with _lock:
        if (limits := _blas_limits.pop(run, None)) is not None:
            limits.restore_original_limits()


def _merge(*outcomes: Report | Failure) -> Report | Failure:
    failure = next((outcome for outcome in outcomes if isinstance(outcome, Failure)), None)
    return failure or accumulate(outcomes, {})
