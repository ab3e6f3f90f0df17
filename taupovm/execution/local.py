"""Worker processes on this machine, which last from pass to pass."""

import concurrent.futures
import gc
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import loky
from loky.process_executor import TerminatedWorkerError

from taupovm._resources import reuse_freed_memory
from taupovm.errors import ExecutionError
from taupovm.execution.workers import MOST_DEATHS, Host, Report, Task, Workers, keeps_dying

_CHILD_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONSAFEPATH"), "1"
)


class LocalWorkers(Workers, concurrent.futures.Executor):
    """The `pool` of a `FuturesExecutor`. Each process is a loky pool of its own, so that it can be addressed."""

    tasks_per_worker = 1

    def __init__(self, executor: Any, advance: Callable[[int], None]) -> None:
        super().__init__(executor, executor.workers or usable_cores(), advance)
        self._processes = {f"worker {number}": start_process() for number in range(self.expected)}

    def threads(self) -> Mapping[str, int]:
        return dict.fromkeys(self._processes, 1)

    def submit(self, function: Any, task: Any, /) -> Any:  # type: ignore[override]
        if not isinstance(task, Task):  # The executor's `merging`.
            return self._processes["worker 0"].submit(function, task)
        name = task.worker or f"worker {task.number % self.expected}"
        future = self._processes[name].submit(function, task, Host(name))
        future.add_done_callback(lambda _: self._advance(sum(map(len, task.items))))
        return future

    def close(self) -> None:
        while self._processes:
            self._processes.popitem()[1].shutdown(kill_workers=True)

    def _execute(self, tasks: Sequence[Task]) -> Report:
        """After a death all tasks run again, which the survivors answer from their caches."""
        for _ in range(MOST_DEATHS):
            try:
                return self._call(tasks, pool=self)
            except TerminatedWorkerError as error:
                status = str(error).partition("workers are ")[2].partition("\n")[0]
                self._processes = {name: _revived(process) for name, process in self._processes.items()}
            except (concurrent.futures.BrokenExecutor, pickle.PicklingError) as error:
                raise ExecutionError(f"a worker process failed: {error!r} {error.__cause__ or ''}") from error
        raise keeps_dying(f"exit status {status}")


def usable_cores() -> int:
    return int(loky.cpu_count())


def start_process() -> Any:
    """A pool of one process, which does not run the user's script again."""
    # loky's tracker inherits this. After kill -9 it would warn of the semaphores that it then removes.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        process = loky.ProcessPoolExecutor(1, env=_CHILD_ENVIRONMENT)
        # The first call keeps Ctrl-C for the driver, even during the slow imports of the last.
        process.submit(os.setsid)
        # Searching the libraries' objects for cycles as they load would take a third of the start.
        process.submit(gc.set_threshold, 100_000)
        process.submit(_become_worker, os.getpid())
    except OSError as error:
        raise ExecutionError(f"cannot start a worker process: {error}. Ask for fewer workers.") from error
    finally:
        sys.warnoptions.pop()
    return process


def _become_worker(driver: int) -> None:
    def end_with_driver() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(0)

    threading.Thread(target=end_with_driver, daemon=True).start()
    os.dup2(2, 1)
    reuse_freed_memory()
    # loky would take the fold cache for a leak, and replace the process.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")


def _revived(process: Any) -> Any:
    try:
        process.submit(int).result()
    except concurrent.futures.BrokenExecutor:
        process.shutdown(kill_workers=True)
        return start_process()
    return process
