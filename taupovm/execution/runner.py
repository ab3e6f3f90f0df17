"""One run of coffea's `Runner`, with the fold cache behind the processor."""

import itertools
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from coffea.nanoevents import BaseSchema
from coffea.processor import CheckpointerABC, DaskExecutor, ProcessorABC, Runner, accumulate
from coffea.processor.executor import ExecutorBase

from taupovm._version import __version__
from taupovm.execution.cache import ChunkMemo, cache_of
from taupovm.execution.reading import UPROOT_OPTIONS, blaming_the_file, labelled
from taupovm.execution.shipping import ship
from taupovm.execution.trees import BadFile, Span
from taupovm.execution.workers import Host, Report, Workers, require_version
from taupovm.inputs.datasets import Dataset
from taupovm.inputs.network import TIMEOUT_SECONDS


@dataclass
class CachedProcessor(ProcessorABC):  # type: ignore[misc]
    """Hands each chunk of a span to the user's `processor`, together with that chunk's cache."""

    processor: Any
    datasets: Mapping[str, Dataset]
    skippable: frozenset[str]
    run: str
    chunk_size: int
    memory_budget: float | None
    cache_dir: str | None
    version: str = __version__
    memos: dict[Span, ChunkMemo] = field(default_factory=dict)
    """Those of the current span's chunks. Each task has its own copy of this object."""

    def process(self, events: Any) -> Any:
        """Without `events`, every chunk must be cached."""
        first = next(iter(self.memos)).entrystart
        output: dict[str, Any] = {}
        for chunk, memo in self.memos.items():
            dataset = self.datasets[chunk.dataset]
            own = None if events is None else labelled(events, first, chunk, dataset.metadata.passed_on)
            accumulate([self.processor._visit_chunk(own, dataset, memo)], output)
        return output

    # coffea 2025.12 takes a processor that cannot be called for a compressed one.
    __call__ = process

    def postprocess(self, accumulator: Any) -> None:
        """The user's own waits for the whole pass, which is run again if a file is skipped."""


class _FromCache(CheckpointerABC):  # type: ignore[misc]
    """`Runner` asks its checkpointer before it opens a file, which saves 6 ms for each cached chunk."""

    def load(self, metadata: Any, cached: CachedProcessor) -> Report | None:
        if cached.processor._needs_events or not all(memo.is_filled() for memo in cached.memos.values()):
            return None
        return {"out": cached.process(None)}

    def save(self, output: Any, metadata: Any, cached: CachedProcessor) -> None:
        pass


@dataclass
class _OnWorkers(ExecutorBase):  # type: ignore[misc]
    workers: Any = None
    cached: Any = None
    retries: int = 0

    def __call__(self, spans: Sequence[Span], function: Any, accumulator: None) -> tuple[Report, int]:
        call = function, self.cached
        work = partial(_work_through, call if self.workers.in_process else ship(self.cached.processor, *call))
        by_dataset = [list(own) for _, own in itertools.groupby(spans, lambda span: span.dataset)]
        return self.workers.sum(work, by_dataset), 0


def run_spans(cached: CachedProcessor, spans: Sequence[Span], workers: Workers) -> Report:
    """The sums as `out`, the files that are `bad`, and any `cache_problems`."""
    if not spans:
        return {"out": {}, "bad": {}, "cache_problems": set()}
    # Dask repeats a failed task by itself.
    retries = 0 if isinstance(workers.executor, DaskExecutor) else getattr(workers.executor, "retries", 0)
    runner = Runner(
        _OnWorkers(workers=workers, cached=cached, retries=retries),
        schema=BaseSchema,
        checkpointer=_FromCache(),
        processor_compression=None,
        xrootdtimeout=TIMEOUT_SECONDS,
    )
    return dict(runner.run(spans, cached, uproot_options=UPROOT_OPTIONS))


def _work_through(call: Any, spans: Sequence[Span], host: Host) -> Report:
    """Call `Runner`'s function on each span. Its own `skipbadfiles` would drop single chunks, uncounted."""
    function, cached = pickle.loads(call) if isinstance(call, bytes) else call
    require_version(host.name or "a worker", __version__, cached.version)
    report: Report = {"out": {}, "bad": {}, "cache_problems": set()}
    checked = None
    for span in spans:
        if (file := (span.dataset, span.filename)) in report["bad"]:
            continue
        cache = cache_of(cached.run, cached.memory_budget, cached.cache_dir, host)
        cached.memos = {chunk: ChunkMemo(cache, chunk) for chunk in span.cut(cached.chunk_size)}
        try:
            if file != checked:
                span.require_unchanged()
                checked = file
            with blaming_the_file(span):
                result = _unwrapped(function, span)
            if "processed" in result:  # It was read from the file.
                span.require_unchanged()
            accumulate([result["out"]], report["out"])
        except BadFile as error:
            if span.dataset not in cached.skippable:
                raise
            report["bad"][file] = {str(error)}
        report["cache_problems"] |= {cache.problem} if cache.problem else set()
        if host.advance is not None:
            host.advance(len(span))
    return report


def _unwrapped(function: Any, span: Span) -> Any:
    """`Runner` hides each error in a bare `Exception`."""
    try:
        return function(span)
    except Exception as error:
        if type(error) is not Exception or error.__cause__ is None:
            raise
        cause = error.__cause__
    raise cause
