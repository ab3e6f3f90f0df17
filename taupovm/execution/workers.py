"""A coffea executor for a whole run, which gives each span to the worker that has cached it."""

import concurrent.futures
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import coffea.processor.executor
import coffea.util
from rich.console import Console

from taupovm.errors import ExecutionError, InputError, TaupovmError

MOST_DEATHS = 3

Report = dict[str, Any]
"""What a task returns: nested dicts, lists and sets, which coffea's `accumulate` adds."""


class Host(NamedTuple):
    """The process in which a task finds itself. It has no name in a pool of the user's."""

    name: str = ""
    memory_limit: float | None = None
    advance: Callable[[int], None] | None = None


class Task(NamedTuple):
    """Many items travel as one task, since a task for each small file costs more than its sums."""

    number: int
    work: Callable[[list[Any], Host], Report]
    items: list[Any]
    worker: str | None


class Workers:
    """Any executor, as it is. A subclass can address its workers."""

    in_process = False
    tasks_per_worker = 6
    """With several tasks of unread spans for each worker, one that is slow or late holds nobody up for long."""

    def __init__(self, executor: Any, expected: int, advance: Callable[[int], None]) -> None:
        self.executor, self.expected, self._advance = executor, expected, advance
        self._holders: dict[Any, str] = {}

    def threads(self) -> Mapping[str, int]:
        """The workers that can be addressed, and how many tasks each runs at once."""
        return {}

    def slots(self) -> int:
        return max(sum(self.threads().values()), self.expected)

    def sum(self, work: Callable[[list[Any], Host], Report], items: Sequence[Any]) -> Report:
        """Add up `work` on all items. Each task returns matrices, so their number is kept small."""
        threads, count = self.threads(), self.tasks_per_worker * self.slots()
        held: dict[str, list[Any]] = defaultdict(list)
        for item in items:
            held[self._holders.get(item, "")].append(item)
        shares: list[tuple[list[Any], str | None]] = [
            (part, worker) for worker in threads for part in _split(held[worker], threads[worker])
        ]
        unread = [item for item in items if self._holders.get(item) not in threads]
        shares += [(part, None) for part in _split(unread, count)]
        tasks = [Task(number, work, *share) for number, share in enumerate(shares)]
        with _silent_coffea():
            report = self._execute(tasks)
        for number, holder in report.pop("holders", {}).items():
            self._holders.update(dict.fromkeys(tasks[number].items, holder))
        return report

    def _execute(self, tasks: Sequence[Task]) -> Report:
        try:
            return self._call(tasks)
        except concurrent.futures.BrokenExecutor as broken:
            raise ExecutionError(
                "a worker died and broke your executor's pool. Run again to resume. Without a `pool` of "
                "your own, dead workers are replaced."
            ) from broken

    def _call(self, tasks: Sequence[Task], function: Any = None, **settings: Any) -> Report:
        if getattr(self.executor, "recoverable", False):  # A part of a pass is of no use.
            settings["recoverable"] = False
        return dict(self.executor.copy(status=False, **settings)(tasks, function or _attempt, {})[0])


class ThisProcess(Workers):
    in_process, tasks_per_worker = True, 1

    def _execute(self, tasks: Sequence[Task]) -> Report:
        """Errors keep their own type and traceback."""
        here = Host("this process", advance=self._advance)
        return self._call(tasks, lambda task: task.work(task.items, here))


def keeps_dying(detail: str) -> ExecutionError:
    return ExecutionError(
        f"workers keep dying on the same events ({detail}). If they run out of memory, "
        "lower --chunk-size or --memory-budget, or give them more."
    )


def require_version(where: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise ExecutionError(
            f"{where} has taupovm {theirs}, but this process has {ours}. Install the same version on both sides."
        )


def _attempt(task: Task, host: Host = Host()) -> Report:  # noqa: B008 (a tuple)
    """Errors go back as text in our own two types, since others may not survive pickling."""
    try:
        return task.work(task.items, host) | {"holders": {task.number: host.name}}
    except TaupovmError as error:
        kind, text = InputError if isinstance(error, InputError) else ExecutionError, str(error)
    except Exception:
        trace = traceback.format_exc().rstrip()
        kind, text = ExecutionError, f"the processor failed on {host.name or 'a worker'}:\n{trace}"
    raise kind(text)


def _split(items: list[Any], count: int) -> list[list[Any]]:
    """Up to `count` runs of neighbours, of about the same total length."""
    total, before = sum(map(len, items)), 0
    parts: dict[int, list[Any]] = defaultdict(list)
    for item in items:
        parts[(before + len(item) // 2) * count // total].append(item)
        before += len(item)
    return list(parts.values())


@contextmanager
def _silent_coffea() -> Iterator[None]:
    """coffea draws a bar on stdout even with `status=False`, and prints the traceback of a failed task."""
    module, console = coffea.processor.executor, coffea.util.coffea_console
    coffea.util.coffea_console = Console(quiet=True, force_terminal=False, force_jupyter=False)
    module.traceback = SimpleNamespace(**vars(traceback) | {"print_exc": lambda: None})
    try:
        yield
    finally:
        coffea.util.coffea_console, module.traceback = console, traceback
