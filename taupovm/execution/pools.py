"""The coffea executor of a run, and the pools of workers that it keeps from pass to pass."""

import concurrent.futures
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import coffea.util
import loky
from coffea.processor import FuturesExecutor
from rich.console import Console

from taupovm.errors import ExecutionError
from taupovm.execution.worker import Host, Report, Task, attempt, failure

MOST_DEATHS = 3
_CHILD_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONSAFEPATH"), "1"
)


class Workers:
    """Any coffea executor, which sends each task wherever it likes."""

    def __init__(self, executor: Any, advance: Callable[[int], None], *, in_process: bool = False) -> None:
        self._executor, self._advance, self.in_process = executor, advance, in_process
        self.expected: int = 1 if in_process else getattr(executor, "workers", 1) or usable_cores()

    def threads(self) -> Mapping[str, int]:
        """The workers that can be addressed, and how many tasks each runs at once."""
        return {}

    def execute(self, tasks: Sequence[Task]) -> Report:
        """The sum of the tasks' reports."""
        here = Host("this process", advance=self._advance)
        # In this process, errors keep their own type and traceback.
        function = (lambda task: task.work(here)) if self.in_process else attempt
        try:
            with _without_coffeas_bars():
                report, error = self._executor.copy(status=False)(tasks, function, {})
            if error:  # A `recoverable` executor returns partial sums with its error.
                raise error
        except concurrent.futures.BrokenExecutor as broken:
            raise ExecutionError(
                "a worker died and broke your executor's pool. Run again to resume. Without a `pool` of "
                "your own, dead workers are replaced."
            ) from broken
        if report.get("failures"):
            raise report["failures"][0]
        return dict(report)


class Pool(Workers, concurrent.futures.Executor):
    """The pool of a `FuturesExecutor`, which sends a task to the worker that holds its folds.

    coffea prints the traceback of any future that fails, so these futures end with a report whatever happens.
    """

    def __init__(self, expected: int, advance: Callable[[int], None]) -> None:
        super().__init__(FuturesExecutor(pool=self, workers=expected, compression=None), advance)
        self._open: dict[Future[Report], Future[Report]] = {}
        self._failed: Report = {}

    def execute(self, tasks: Sequence[Task]) -> Report:
        self._failed = {}
        try:
            return super().execute(tasks)
        finally:
            self._open = {}

    def submit(self, function: Any, task: Task, /) -> Future[Report]:  # type: ignore[override]
        answer: Future[Report] = Future()
        try:
            sent = self._open[answer] = self._send(function, task)
        except Exception as error:
            answer.set_result(self._explain(error, task))
        else:
            sent.add_done_callback(partial(self._settle, answer, task))
        if self._failed:
            self._abort(self._failed)
        return answer

    def _settle(self, answer: Future[Report], task: Task, sent: Future[Report]) -> None:
        try:
            report = sent.result()
            self._advance(task.size)
        except Exception as error:
            report = self._explain(error, task)
        if "failures" in report:
            self._abort(report)
        with suppress(concurrent.futures.InvalidStateError):
            answer.set_result(report)

    def _abort(self, report: Report) -> None:
        """End the pass at its first failure, without waiting for the other tasks."""
        self._failed = self._failed or report
        for answer in list(self._open):
            with suppress(concurrent.futures.InvalidStateError):
                answer.set_result(self._failed)

    def _send(self, function: Any, task: Task) -> Future[Report]:
        raise NotImplementedError

    def _explain(self, error: Exception, task: Task) -> Report:
        raise NotImplementedError


class ProcessPool(Pool):
    """A loky pool for each process, since one pool cannot address a process and breaks whole when one dies."""

    def __init__(self, workers: int, advance: Callable[[int], None]) -> None:
        super().__init__(workers, advance)
        self._processes = [start_process() for _ in range(workers)]
        self._load: Counter[int] = Counter()

    def threads(self) -> Mapping[str, int]:
        return {_name(process): 1 for process in self._processes}

    def execute(self, tasks: Sequence[Task]) -> Report:
        self._load.clear()
        report = super().execute(tasks)
        if report.get("lost"):
            self._processes = list(map(_revived, self._processes))
        return report

    def close(self) -> None:
        while self._processes:
            self._processes.pop().shutdown(kill_workers=True)

    def _send(self, function: Any, task: Task) -> Future[Report]:
        names = list(self.threads())
        idlest = min(range(len(names)), key=self._load.__getitem__)
        index = names.index(task.worker) if task.worker in names else idlest
        self._load[index] += task.size
        sent: Future[Report] = self._processes[index].submit(function, task, Host(names[index]))
        return sent

    def _explain(self, error: Exception, task: Task) -> Report:
        if isinstance(error, loky.process_executor.TerminatedWorkerError):
            return {"lost": {task.number: str(error).partition("workers are ")[2].partition("\n")[0]}}
        return failure(ExecutionError(f"a worker process failed: {error!r} {error.__cause__ or ''}"))


def usable_cores() -> int:
    return int(loky.cpu_count())


def keeps_dying(detail: str) -> ExecutionError:
    return ExecutionError(
        f"workers keep dying on the same events ({detail}). If they run out of memory, "
        "lower --chunk-size or --memory-budget, or give them more."
    )


def start_process() -> Any:
    """A pool of one process, which does not run the user's script again."""
    # loky's tracker inherits this. After kill -9 it would warn of the semaphores that it then removes.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        process = loky.ProcessPoolExecutor(1, env=_CHILD_ENVIRONMENT)
        # The first call keeps Ctrl-C for the driver, even during the slow imports of the second.
        process.submit(os.setsid)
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
    # loky would take the fold cache for a leak, and replace the process.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")


def _name(process: Any) -> str:
    return f"worker {id(process):x}"


def _revived(process: Any) -> Any:
    try:
        process.submit(int).result()
    except concurrent.futures.BrokenExecutor:
        process.shutdown(kill_workers=True)
        return start_process()
    return process


@contextmanager
def _without_coffeas_bars() -> Iterator[None]:
    """coffea draws a bar on stdout for each pass, even with `status=False`."""
    console = coffea.util.coffea_console
    coffea.util.coffea_console = Console(quiet=True, force_terminal=False, force_jupyter=False)
    try:
        yield
    finally:
        coffea.util.coffea_console = console
