"""coffea's executors on one machine, for runs of many passes.

They keep coffea's contract, `executor(items, function, accumulator) -> (accumulator, 0)`. coffea's own
loops cannot send an item to a chosen worker or outlive a killed one, and they print bars and tracebacks.
"""

import concurrent.futures
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from coffea.processor import FuturesExecutor, IterativeExecutor, accumulate

from taupovm.errors import ExecutionError
from taupovm.execution.process import WorkerDied, WorkerProcess
from taupovm.execution.worker import Failure, Host, Report, Task, end_run

Function = Callable[[Task, Host], Report | Failure]
Advance = Callable[[int], None]

MOST_DEATHS = 3


class Executor(Protocol):
    advance: Advance
    """Called with the size of the work that has just been done."""
    workers: int
    """How many workers there should be, once all have started."""

    def __call__(
        self, items: Sequence[Task], function: Function, accumulator: Report
    ) -> tuple[Report, int]: ...

    def threads(self) -> Mapping[str, int]:
        """The workers that are alive, and how many tasks each runs at once."""

    def close(self) -> None: ...


def ignore_progress(size: int) -> None:
    pass


def checked(outcome: Report | Failure) -> Report:
    if isinstance(outcome, Failure):
        raise outcome.error()
    return outcome


def keeps_dying(detail: str) -> ExecutionError:
    return ExecutionError(
        f"workers keep dying on the same events ({detail}). If they run out of memory, "
        "lower --chunk-size or --memory-budget, or give them more."
    )


class InProcessExecutor(IterativeExecutor):  # type: ignore[misc]
    _NAME = "this process"

    def __init__(self, run: str) -> None:
        super().__init__(status=False, compression=None)
        self.advance: Advance = ignore_progress
        self._run = run

    def __call__(self, items: Sequence[Task], function: Function, accumulator: Report) -> tuple[Report, int]:
        host = Host(self._NAME, advance=self.advance)
        return accumulate((checked(function(item, host)) for item in items), accumulator), 0

    def threads(self) -> Mapping[str, int]:
        return {self._NAME: 1}

    def close(self) -> None:
        end_run(self._run)


class ProcessesExecutor(FuturesExecutor):  # type: ignore[misc]
    """Processes that live for the whole run. One that dies is replaced, and its task runs again."""

    def __init__(self, workers: int) -> None:
        super().__init__(status=False, compression=None, workers=workers)
        self.advance: Advance = ignore_progress
        self._processes: list[WorkerProcess] = []
        for _ in range(workers):
            self._start()

    def __call__(self, items: Sequence[Task], function: Function, accumulator: Report) -> tuple[Report, int]:
        waiting = dict(enumerate(items))
        running: dict[concurrent.futures.Future[Any], tuple[WorkerProcess, int]] = {}
        deaths: Counter[int] = Counter()
        while waiting or running:
            busy = {process for process, _ in running.values()}
            names = self.threads()
            for process in self._processes:
                if process in busy:
                    continue
                own = [index for index, item in waiting.items() if item.worker == process.name]
                if choice := own or [index for index, item in waiting.items() if item.worker not in names]:
                    future = process.submit(function, waiting.pop(choice[0]), Host(process.name))
                    running[future] = process, choice[0]
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                process, index = running.pop(future)
                try:
                    accumulator = accumulate([checked(future.result())], accumulator)
                    self.advance(items[index].size)
                except WorkerDied:
                    process.shutdown()
                    self._processes.remove(process)
                    deaths[index] += 1
                    if deaths[index] >= MOST_DEATHS:
                        raise keeps_dying(f"exit status {process.exit_status}") from None
                    self._start()
                    waiting[index] = items[index]
        return accumulator, 0

    def threads(self) -> Mapping[str, int]:
        return {process.name: 1 for process in self._processes}

    def close(self) -> None:
        while self._processes:
            self._processes.pop().shutdown()

    def _start(self) -> None:
        try:
            self._processes.append(WorkerProcess(preload="taupovm.execution.worker"))
        except OSError as error:
            self.close()
            raise ExecutionError(f"cannot start a worker process: {error}. Ask for fewer workers.") from error
