"""The work that an executor's process does, and what it keeps from one pass to the next."""

import pickle
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from coffea.processor import accumulate

from taupovm._version import __version__
from taupovm.errors import ExecutionError, InputError, TaupovmError
from taupovm.execution.cache import Arrays, FoldCache
from taupovm.execution.options import DEFAULT_MEMORY_BUDGET
from taupovm.execution.reading import Reader
from taupovm.execution.sources import BadFile, Chunk, Source, require_unchanged, survey
from taupovm.inputs.datasets import Dataset

Report = dict[str, Any]
"""What a task returns: nested dicts of arrays and sets, which coffea's `accumulate` adds."""


class Processor(Protocol):
    def prepare(self, events: Any, dataset: Dataset) -> Mapping[str, Any]: ...
    def evaluate(self, prepared: Arrays, dataset: Dataset) -> Mapping[str, Any]: ...
    def fingerprint(self) -> bytes | str: ...


class Host(NamedTuple):
    """The process in which a task finds itself."""

    name: str
    memory_limit: float | None = None
    advance: Callable[[int], None] | None = None


class Task(Protocol):
    @property
    def worker(self) -> str | None:
        """Where the task should run, if anywhere in particular."""

    @property
    def size(self) -> int:
        """Its share of the progress bar."""

    def __call__(self, host: Host) -> Report: ...


@dataclass(frozen=True)
class Failure:
    """An error sent back as a value, so that no executor retries it or logs its traceback."""

    bad_input: bool
    message: str

    def error(self) -> TaupovmError:
        return InputError(self.message) if self.bad_input else ExecutionError(self.message)


def attempt(task: Task, host: Host) -> Report | Failure:
    try:
        return task(host)
    except TaupovmError as error:
        return Failure(isinstance(error, InputError), str(error))
    except Exception:
        return Failure(False, f"the processor failed on {host.name}:\n{traceback.format_exc().rstrip()}")


@dataclass(frozen=True)
class Survey:
    """Open some trees, given as (path, tree)."""

    trees: Sequence[tuple[str, str]]
    chunk_size: int
    skip_bad_files: bool
    worker: None = None

    @property
    def size(self) -> int:
        return len(self.trees)

    def __call__(self, host: Host) -> Report:
        report: Report = {"found": {}, "bad": {}}
        for path, tree in self.trees:
            try:
                report["found"][path, tree] = survey(path, tree, self.chunk_size)
            except BadFile as error:
                if not self.skip_bad_files:
                    raise
                report["bad"][path, tree] = str(error)
        return report


@dataclass(frozen=True)
class Request:
    """What all batches of a pass share."""

    run: str
    job: tuple[Processor, Mapping[str, Dataset]] | bytes
    skippable: frozenset[str]
    memory_budget: float | None
    cache_dir: str | None
    version: str


@dataclass(frozen=True)
class Batch:
    """Some chunks of a pass, whose histograms are added where they are made."""

    request: Request
    number: int
    chunks: Sequence[Chunk]
    worker: str | None

    @property
    def size(self) -> int:
        return sum(chunk.rows for chunk in self.chunks)

    def __call__(self, host: Host) -> Report:
        request = self.request
        if request.version != __version__:
            raise ExecutionError(version_mismatch(host.name, __version__, request.version))
        processor, datasets = pickle.loads(request.job) if isinstance(request.job, bytes) else request.job
        cache = _cache_of(request, host)
        sums: dict[str, Arrays] = {}
        bad: dict[tuple[str, str], set[str]] = {}
        checked: Source | None = None
        with closing(Reader()) as reader:
            for chunk in self.chunks:
                if request.run in _ended:
                    raise ExecutionError("the run has ended.")
                if (chunk.dataset, chunk.source.path) in bad:
                    continue
                dataset = datasets[chunk.dataset]
                try:
                    if chunk.source is not checked:
                        require_unchanged(checked := chunk.source)
                    memo = _Memo(cache, chunk)
                    if not processor._needs_events and memo.get(0) is not None:
                        out = processor._visit_chunk(None, dataset, memo)
                    else:
                        with reader.events(chunk) as events:
                            out = processor._visit_chunk(events, dataset, memo)
                except BadFile as error:
                    if chunk.dataset not in request.skippable:
                        raise
                    bad[chunk.dataset, chunk.source.path] = {str(error)}
                    continue
                sums = accumulate([sums, out])
                if host.advance is not None:
                    host.advance(chunk.rows)
        problems = {cache.problem} if cache.problem else set()
        return {"sums": sums, "holders": {self.number: host.name}, "bad": bad, "cache_problems": problems}


@dataclass
class _Memo:
    cache: Any
    chunk: Any

    def get(self, slot):
        return self.cache.get((self.chunk, slot))

    def put(self, slot, arrays):
        return self.cache.put((self.chunk, slot), arrays)


def version_mismatch(where: str, theirs: str, ours: str) -> str:
    return (
        f"{where} has taupovm {theirs}, but this process has {ours}. Install the same version on both sides."
    )


def _as_arrays(prepared: Mapping[str, Any]) -> Arrays:
    return {name: np.asarray(array) for name, array in prepared.items()}


def add_histograms(totals: Arrays, histograms: Mapping[str, Any]) -> None:
    for name, histogram in histograms.items():
        if not hasattr(histogram, "values"):
            totals[name] = totals[name] + histogram if name in totals else histogram
        elif name in totals:
            totals[name] += histogram.values()
        else:
            totals[name] = np.array(histogram.values(), dtype=np.float64)


_caches: dict[str, FoldCache] = {}
_ended: set[str] = set()
_lock = threading.Lock()


def _cache_of(request: Request, host: Host) -> FoldCache:
    budget = request.memory_budget
    if budget is None:
        # Dask pauses a worker near its limit and waits for memory that we would never give back.
        budget = min(DEFAULT_MEMORY_BUDGET, (host.memory_limit or float("inf")) / 3)
    with _lock:
        if request.run in _ended:
            raise ExecutionError("the run has ended.")
        return _caches.setdefault(request.run, FoldCache(budget, request.cache_dir))


def end_run(run: str) -> None:
    """Free the run's cache in this process, and stop its batches after their current chunk."""
    with _lock:
        _ended.add(run)
        cache = _caches.pop(run, None)
    if cache is not None:
        cache.close()
