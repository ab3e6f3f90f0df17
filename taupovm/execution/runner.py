"""One run of coffea's `Runner`, with the fold cache behind the processor."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from coffea.nanoevents import BaseSchema
from coffea.processor import CheckpointerABC, DaskExecutor, ProcessorABC, Runner, accumulate
from coffea.processor.executor import ExecutorBase

from taupovm._version import __version__
from taupovm.execution.cache import Arrays, ChunkMemo, FoldCache, cache_of
from taupovm.execution.kept_events import KeptEvents
from taupovm.execution.reading import UPROOT_OPTIONS, blaming_the_file, labelled
from taupovm.execution.shipping import ship
from taupovm.execution.trees import BadFile, Bundle, Span
from taupovm.execution.workers import Host, Report, Workers, require_version
from taupovm.inputs.datasets import Dataset
from taupovm.inputs.network import TIMEOUT_SECONDS

_OWED = "owed"


@dataclass(frozen=True)
class _SmallSpan:
    """One that has neighbours in its bundle, on its way through a user's `process`."""

    span: Span
    kept: KeptEvents
    defers: bool
    is_solved: bool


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
    to_join: Span | None = None
    """The current span, if it is only read now and solved later with the rest of its bundle."""
    small: _SmallSpan | None = None
    """The current span, if its branches are kept."""

    def process(self, events: Any) -> Any:
        """Without `events`, every chunk must be cached."""
        if self.small is not None:
            return self._process_small(events, self.small)
        if (span := self.to_join) is not None:
            dataset = self.datasets[span.dataset]
            own = labelled(events, span.entrystart, span, dataset.metadata.passed_on)
            return self.processor._read_to_join(own, dataset)
        first = next(iter(self.memos)).entrystart
        output: dict[str, Any] = {}
        for chunk, memo in self.memos.items():
            dataset = self.datasets[chunk.dataset]
            own = None if events is None else labelled(events, first, chunk, dataset.metadata.passed_on)
            sums: dict[str, Any] = self.processor._visit_chunk(own, dataset, memo)
            if len(self.memos) == 1:  # Adding would only copy its matrices.
                return sums
            accumulate([sums], output)
        return output

    def _process_small(self, events: Any, small: _SmallSpan) -> Any:
        span, dataset = small.span, self.datasets[small.span.dataset]
        with small.kept.events(events) as kept:
            own = labelled(kept, span.entrystart, span, dataset.metadata.passed_on)
            memo, reading = self.memos[span], small.kept.not_keeping
            return self.processor._visit_small(own, dataset, memo, reading, small.defers, small.is_solved)

    # coffea 2025.12 takes a processor that cannot be called for a compressed one.
    __call__ = process

    def postprocess(self, accumulator: Any) -> None:
        """The user's own waits for the whole pass, which is run again if a file is skipped."""


class _FromCache(CheckpointerABC):  # type: ignore[misc]
    """`Runner` asks its checkpointer before it opens a file, which saves 6 ms for each cached chunk."""

    def load(self, metadata: Any, cached: CachedProcessor) -> Report | None:
        if cached.small is not None:
            return {"out": cached.process(None)} if cached.small.kept.is_known else None
        if cached.to_join is not None or cached.processor._needs_events:
            return None
        is_cached = all(memo.is_filled() for memo in cached.memos.values())
        return {"out": cached.process(None)} if is_cached else None

    def save(self, output: Any, metadata: Any, cached: CachedProcessor) -> None:
        pass


@dataclass
class _OnWorkers(ExecutorBase):  # type: ignore[misc]
    workers: Any = None
    cached: Any = None
    bundles: Sequence[Bundle] = ()
    """The spans that `Runner` is given, as the workers take them."""
    retries: int = 0

    def __call__(self, spans: Sequence[Span], function: Any, accumulator: None) -> tuple[Report, int]:
        call = function, self.cached
        work = partial(_work_through, call if self.workers.in_process else ship(self.cached.processor, *call))
        return self.workers.sum(work, self.bundles), 0


def run_bundles(cached: CachedProcessor, bundles: Sequence[Bundle], workers: Workers) -> Report:
    """The sums as `out`, the files that are `bad`, and any `cache_problems`."""
    if not bundles:
        return {"out": {}, "bad": {}, "cache_problems": set()}
    # Dask repeats a failed task by itself.
    retries = 0 if isinstance(workers.executor, DaskExecutor) else getattr(workers.executor, "retries", 0)
    runner = Runner(
        _OnWorkers(workers=workers, cached=cached, bundles=bundles, retries=retries),
        schema=BaseSchema,
        checkpointer=_FromCache(),
        processor_compression=None,
        xrootdtimeout=TIMEOUT_SECONDS,
    )
    spans = [span for bundle in bundles for span in bundle.spans]
    return dict(runner.run(spans, cached, uproot_options=UPROOT_OPTIONS))


def _work_through(call: Any, bundles: Sequence[Bundle], host: Host) -> Report:
    function, cached = pickle.loads(call) if isinstance(call, bytes) else call
    require_version(host.name or "a worker", __version__, cached.version)
    task = _Task(function, cached, host)
    for bundle in bundles:
        is_several = len(bundle.spans) > 1
        if is_several and cached.processor._sees(bundle.spans[0].treename, cached.datasets[bundle.dataset]):
            task.add_handed(bundle)
        elif is_several and cached.processor._joins_chunks:
            task.add_joined(bundle)
        else:
            for span in bundle.spans:
                task.add(span)
    return task.report


class _Task:
    """Calls `Runner`'s function on each span. Its own `skipbadfiles` would drop single chunks, uncounted."""

    def __init__(self, function: Any, cached: CachedProcessor, host: Host) -> None:
        self._function, self._cached, self._host = function, cached, host
        self.report: Report = {"out": {}, "bad": {}, "cache_problems": set()}
        self._checked: tuple[str, str] | None = None

    def add(self, span: Span) -> None:
        cached, cache = self._cached, self._cache()
        cached.memos = {chunk: ChunkMemo(cache, chunk) for chunk in span.cut(cached.chunk_size)}
        cached.to_join = cached.small = None
        if not self._is_bad(span):
            with self._at(span):
                accumulate([self._output_of(span)], self.report["out"])
        self._note_problem(cache)

    def add_joined(self, bundle: Bundle) -> None:
        cache, dataset = self._cache(), self._cached.datasets[bundle.dataset]
        if (record := cache.get(bundle)) is not None:
            for span in bundle.spans:
                with self._at(span):
                    self._require_unchanged(span)
        else:
            if not (batches := self._batches(bundle)):
                return
            # With a bad file the pass is repeated, and then asks for a bundle of the others.
            record = cache.put(Bundle(tuple(batches)), self._solved(batches, dataset))
        accumulate(self._cached.processor._evaluate_joined(record, dataset), self.report["out"])
        self._note_problem(cache)

    def add_handed(self, bundle: Bundle) -> None:
        """Each span goes through the user's `process`. The sums that come back unmade are made together."""
        cache, dataset = self._cache(), self._cached.datasets[bundle.dataset]
        record = dict(cache.get((bundle, _OWED)) or {})
        solved = {bundle.spans[number] for number in record.pop(_OWED, ())}
        owed, beside = self._handed(bundle, solved)
        if owed and not solved:
            with suppress(Exception):  # It shows again below, where it can name its file.
                record = self._keep_solved(bundle, owed)
                solved = set(owed)
        if owed and owed.keys() == solved:
            accumulate(
                [beside, *self._cached.processor._evaluate_joined(record, dataset)], self.report["out"]
            )
        else:  # Also if `process` looks at the sums of other chunks than in the first pass.
            for span in owed:
                self.add(span)
        self._note_problem(cache)

    def _handed(self, bundle: Bundle, solved: set[Span]) -> tuple[dict[Span, Any], dict[str, Any]]:
        """The spans whose sums are owed, with their batches if those were read, and all else that they gave."""
        cached, owed, beside = self._cached, {}, dict[str, Any]()
        for span in (span for span in bundle.spans if not self._is_bad(span)):
            cache = self._cache()
            cached.memos = {span: (memo := ChunkMemo(cache, span))}
            cached.small = _SmallSpan(span, KeptEvents(cache, span), not memo.is_filled(), span in solved)
            with self._at(span):
                output, is_owed, batch = self._output_of(span)
                accumulate([output], beside if is_owed else self.report["out"])
                if is_owed:
                    owed[span] = batch
        # A later span may have shown that the file of an earlier one is bad.
        return {span: batch for span, batch in owed.items() if not self._is_bad(span)}, beside

    def _keep_solved(self, bundle: Bundle, batches: Mapping[Span, Any]) -> Arrays:
        """With a bad file the pass is repeated, and then asks for a bundle of the others."""
        good = Bundle(tuple(span for span in bundle.spans if not self._is_bad(span)))
        record = self._cached.processor._prepare_joined(
            list(batches.values()), self._cached.datasets[bundle.dataset]
        )
        numbers = np.flatnonzero([span in batches for span in good.spans])
        kept = self._cache().put((good, _OWED), record | {_OWED: numbers})
        return {name: kept[name] for name in record}

    def _batches(self, bundle: Bundle) -> dict[Span, Any]:
        batches = {}
        for span in (span for span in bundle.spans if not self._is_bad(span)):
            self._cache()  # It raises once the run has ended.
            self._cached.to_join, self._cached.small = span, None
            with self._at(span):
                batches[span] = self._output_of(span)
        return batches

    def _solved(self, batches: Mapping[Span, Any], dataset: Dataset) -> Arrays:
        prepare = self._cached.processor._prepare_joined
        try:
            record: Arrays = prepare(list(batches.values()), dataset)
        except Exception as error:
            failure = error
        else:
            return record
        for span, batch in batches.items():  # One by one, to name the file.
            with blaming_the_file(span):
                prepare([batch], dataset)
        raise failure

    def _output_of(self, span: Span) -> Any:
        self._require_unchanged(span)
        with blaming_the_file(span):
            result = _unwrapped(self._function, span)
        if "processed" in result:  # It was read from the file.
            span.require_unchanged()
        return result["out"]

    def _require_unchanged(self, span: Span) -> None:
        """Once for all spans of a file."""
        if (file := (span.dataset, span.filename)) != self._checked:
            span.require_unchanged()
            self._checked = file

    @contextmanager
    def _at(self, span: Span) -> Iterator[None]:
        """Notes a file that may be skipped, and moves the progress bar."""
        try:
            yield
        except BadFile as error:
            if span.dataset not in self._cached.skippable:
                raise
            self.report["bad"][span.dataset, span.filename] = {str(error)}
        if self._host.advance is not None:
            self._host.advance(len(span))

    def _is_bad(self, span: Span) -> bool:
        return (span.dataset, span.filename) in self.report["bad"]

    def _cache(self) -> FoldCache:
        cached = self._cached
        return cache_of(cached.run, cached.memory_budget, cached.cache_dir, self._host)

    def _note_problem(self, cache: FoldCache) -> None:
        self.report["cache_problems"] |= {cache.problem} if cache.problem else set()


def _unwrapped(function: Any, span: Span) -> Any:
    """`Runner` hides each error in a bare `Exception`."""
    try:
        return function(span)
    except Exception as error:
        if type(error) is not Exception or error.__cause__ is None:
            raise
        cause = error.__cause__
    raise cause
