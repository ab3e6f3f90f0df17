"""One run of coffea's `Runner`, with the fold cache behind the processor."""

import itertools
import pickle
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from coffea.nanoevents import BaseSchema
from coffea.processor import CheckpointerABC, ProcessorABC, Runner, accumulate
from coffea.processor.executor import ExecutorBase, WorkItem

from taupovm._version import __version__
from taupovm.execution.cache import ChunkMemo
from taupovm.execution.placement import Bundle
from taupovm.execution.pools import Workers
from taupovm.execution.reading import UPROOT_OPTIONS, blaming_the_file, labelled
from taupovm.execution.shipping import ship
from taupovm.execution.trees import BadFile, Chunk, require_unchanged
from taupovm.execution.worker import Host, Report, Task, cache_of, require_version
from taupovm.inputs.datasets import Dataset
from taupovm.inputs.network import TIMEOUT_SECONDS


@dataclass
class CachedProcessor(ProcessorABC):  # type: ignore[misc]
    """Hands each chunk of a work item to the user's `processor`, together with that chunk's cache."""

    processor: Any
    datasets: Mapping[str, Dataset]
    skippable: frozenset[str]
    run: str
    memory_budget: float | None
    cache_dir: str | None
    version: str = __version__
    memos: dict[Chunk, ChunkMemo] = field(default_factory=dict)
    """Those of the current work item. Each task has its own copy of this object."""

    def process(self, events: Any) -> Any:
        """Without `events`, every chunk must be cached."""
        first = next(iter(self.memos)).start
        output: dict[str, Any] = {}
        for chunk, memo in self.memos.items():
            dataset = self.datasets[chunk.dataset]
            own = None if events is None else labelled(events, first, chunk, dataset.metadata.passed_on)
            accumulate([self.processor._visit_chunk(own, dataset, memo)], output)
        return output

    # coffea 2025.12 takes a processor that cannot be called for a compressed one.
    __call__ = process

    def postprocess(self, accumulator: Any) -> None:
        """The user's own waits for the whole pass, which takes several runs if a worker dies."""


class _FromCache(CheckpointerABC):  # type: ignore[misc]
    """`Runner` asks its checkpointer before it opens a file, which saves 6 ms for each cached chunk."""

    def load(self, metadata: Any, cached: CachedProcessor) -> Report | None:
        if cached.processor._needs_events or not all(memo.is_filled() for memo in cached.memos.values()):
            return None
        return {"out": cached.process(None)}

    def save(self, output: Any, metadata: Any, cached: CachedProcessor) -> None:
        pass


@dataclass(frozen=True)
class _Item(WorkItem):  # type: ignore[misc]
    """Neighbouring chunks of one bundle that lie in the same baskets, and so are read together."""

    chunks: tuple[Chunk, ...] = field(default=(), repr=False)
    bundle: int = 0


@dataclass
class _InBundles(ExecutorBase):  # type: ignore[misc]
    """Gives the real executor one task for each bundle: a task for each small file costs more than its sums."""

    bundles: Sequence[Bundle] = ()
    workers: Any = None
    cached: Any = None

    def __call__(self, items: Sequence[_Item], function: Any, accumulator: None) -> tuple[Report, int]:
        call = (
            (function, self.cached)
            if self.workers.in_process
            else ship(self.cached.processor, function, self.cached)
        )
        tasks = []
        for number, group in itertools.groupby(items, lambda item: item.bundle):
            own = list(group)
            work = partial(_work_through, call, own)
            tasks.append(Task(number, work, sum(map(len, own)), self.bundles[number].worker))
        return {"out": {}} | self.workers.execute(tasks), 0


def run_bundles(cached: CachedProcessor, bundles: Sequence[Bundle], workers: Workers) -> Report:
    """The sums as `out`, the `holders` of the bundles, those that were `lost`, and the files that are `bad`."""
    items = []
    for number, bundle in enumerate(bundles):
        for (dataset, info, _), group in itertools.groupby(
            bundle.chunks, lambda c: (c.dataset, c.info, c.span)
        ):
            own = tuple(group)
            where = info.path, info.tree, own[0].start, own[-1].stop, uuid.UUID(info.uuid).bytes
            items.append(_Item(dataset, *where, chunks=own, bundle=number))
    runner = Runner(
        _InBundles(bundles=bundles, workers=workers, cached=cached),
        schema=BaseSchema,
        checkpointer=_FromCache(),
        processor_compression=None,
        xrootdtimeout=TIMEOUT_SECONDS,
    )
    return dict(runner.run(items, cached, uproot_options=UPROOT_OPTIONS))


def _work_through(call: Any, items: Sequence[_Item], host: Host) -> Report:
    """Call `Runner`'s function on each item. Its own `skipbadfiles` would drop single chunks, uncounted."""
    function, cached = pickle.loads(call) if isinstance(call, bytes) else call
    require_version(host.name, __version__, cached.version)
    report: Report = {"out": {}, "bad": {}, "cache_problems": set()}
    checked = None
    for item in items:
        if (item.dataset, item.filename) in report["bad"]:
            continue
        cache = cache_of(cached.run, host, cached.memory_budget, cached.cache_dir)
        cached.memos = {chunk: ChunkMemo(cache, chunk) for chunk in item.chunks}
        try:
            if item.chunks[0].info != checked:
                require_unchanged(checked := item.chunks[0].info)
            with blaming_the_file(item.chunks[0]._replace(stop=item.entrystop)):
                result = _unwrapped(function, item)
            if "processed" in result:  # It was read from the file.
                require_unchanged(item.chunks[0].info)
            accumulate([result["out"]], report["out"])
        except BadFile as error:
            if item.dataset not in cached.skippable:
                raise
            report["bad"][item.dataset, item.filename] = {str(error)}
        report["cache_problems"] |= {cache.problem} if cache.problem else set()
        if host.advance is not None:
            host.advance(len(item))
    return report


def _unwrapped(function: Any, item: _Item) -> Any:
    """`Runner` hides each error in a bare `Exception`."""
    try:
        return function(item)
    except Exception as error:
        if type(error) is not Exception or error.__cause__ is None:
            raise
        cause = error.__cause__
    raise cause
