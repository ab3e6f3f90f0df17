"""Passes over a fixed sample of events, on any executor, resumable."""

import hashlib
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from coffea.processor import DaskExecutor, FuturesExecutor, IterativeExecutor, accumulate

from taupovm.errors import ExecutionError, InputError
from taupovm.execution.checkpoint import Checkpoint, PassArrays
from taupovm.execution.inventory import Inventory, Tree, trees_of
from taupovm.execution.options import Execution
from taupovm.execution.output import as_arrays
from taupovm.execution.placement import plan
from taupovm.execution.pools import MOST_DEATHS, ProcessPool, Workers, keeps_dying, usable_cores
from taupovm.execution.progress import Display, note
from taupovm.execution.reading import is_readable, peek
from taupovm.execution.replay import Replay
from taupovm.execution.runner import CachedProcessor, run_bundles
from taupovm.execution.trees import BadFile, Chunk, is_remote, survey
from taupovm.execution.worker import Report, Task, end_run
from taupovm.inputs.datasets import Dataset

# Up to this many trees are opened sooner here than workers could start.
_FEW_TREES = 32


class Passes:
    """A context in which each `run` sums a processor's histograms over the same events.

    `rows` counts the rows to read in each dataset's main trees as the run first found them. It does not follow
    files that are skipped later, in mid-pass, so whatever is derived from it is the same in a resumed run.
    """

    def __init__(self, datasets: Sequence[Dataset], execution: Execution, progress: bool = False) -> None:
        self._datasets = {dataset.name: dataset for dataset in datasets}
        self.rows: dict[str, int] = {}
        self._execution = execution
        self._run = f"taupovm-{uuid.uuid4().hex}"
        self._resources = ExitStack()
        self._display = Display(progress)
        self._holders: dict[Chunk, str] = {}
        self._counted: set[str] = set()
        self._checkpoint: Checkpoint | None = None
        self._replay: Replay | None = None
        self._finished = 0
        self._said: set[str] = set()

    def __enter__(self) -> Self:
        with ExitStack() as self._resources:
            self._resources.callback(self._display.close)
            self._resources.callback(end_run, self._run)
            if self._execution.cluster is not None:
                from taupovm.execution.site import load_site

                load_site(self._execution.cluster)
            if self._execution.executor == "futures":
                self._workers.threads()  # The processes import their libraries while we look at the files.
            self._survey()
            self.rows = {name: self._inventory.rows(name) for name in self._datasets}
            self._resources = self._resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def skipped(self) -> list[dict[str, str]]:
        """The files left out, each as `file`, `dataset` and `reason`."""
        return self._inventory.skipped

    @contextmanager
    def head(self, dataset: str, rows: int) -> Iterator[Any]:
        """The first rows of the dataset's first file that has any, as lazy NanoEvents in this process."""
        firsts = self._inventory.heads(dataset, rows)
        if not firsts:
            raise InputError(f"dataset {dataset!r} has no events: its trees are empty.")
        if self._execution.skip_bad_files:
            firsts.insert(0, next(filter(is_readable, firsts[:_FEW_TREES]), firsts[0]))
        with peek(firsts[0], self._datasets[dataset].metadata.passed_on) as events:
            yield events

    def resume_from(self, directory: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        """Store each pass in `directory`, and replay those that an unfinished run has left there."""
        checkpoint = Checkpoint(directory)
        earlier = {(entry["dataset"], entry["file"]): entry["reason"] for entry in checkpoint.skipped}
        if earlier and not self._execution.skip_bad_files:
            raise checkpoint.refusal(f"it skipped {next(iter(earlier))[1]}, with --skip-bad-files")
        self.rows = checkpoint.accept(settings, self._inventory.describe(), self.rows)
        self._inventory.skip(earlier)
        self._checkpoint, self._replay = checkpoint, Replay(checkpoint)

    def finish(self) -> None:
        """Remove the checkpoint. Call it once the result is safely written."""
        if self._checkpoint is not None:
            self._checkpoint.remove()
            self._checkpoint = None

    def run(self, processor: Any, names: Sequence[str], label: str) -> PassArrays:
        """One pass: for each named dataset, the values of the processor's histograms, summed."""
        names = list(dict.fromkeys(names))
        self._finished += 1
        number, checkpoint = self._finished, self._checkpoint
        if checkpoint is None or self._replay is None:
            return self._compute(processor, names, label)

        request = hashlib.sha256(repr((processor.fingerprint(), names)).encode()).hexdigest()
        datasets = [self._datasets[name] for name in names]
        sums, is_stored = self._replay.sums(
            number, request, datasets, lambda: self._compute(processor, names, label)
        )
        if is_stored:
            return sums
        try:
            checkpoint.save(number, request, sums, self.skipped)
        except ExecutionError as error:
            self._say_once("checkpoint", f"warning: the run goes on without new checkpoints: {error}")
        return sums

    def _compute(self, processor: Any, names: Sequence[str], label: str) -> PassArrays:
        return as_arrays(self.collect(processor, names, label), names)

    def collect(self, processor: Any, names: Sequence[str], label: str) -> Any:
        """One pass that is never stored: all that the processor returns for the named datasets, added."""
        execution = self._execution
        cached = CachedProcessor(
            processor,
            {name: replace(self._datasets[name], files=()) for name in names},
            # A file that an earlier pass has counted can no longer be left out.
            skippable=frozenset(names) - self._counted if execution.skip_bad_files else frozenset(),
            run=self._run,
            memory_budget=execution.memory_budget,
            cache_dir=None if execution.cache_dir is None else os.fspath(execution.cache_dir),
        )
        while (report := self._sum_chunks(cached, label)).get("bad"):
            # The sums hold the readable chunks of these files. Summing again is cheap, from the cache.
            self._inventory.skip({file: min(reasons) for file, reasons in report["bad"].items()})
        for problem in report.get("cache_problems", ()):
            cure = "Events that do not fit are read again in each pass; --cache-dir names another place."
            self._say_once("cache", f"warning: cannot cache in {problem}. {cure}")
        self._counted.update(names)
        output = processor.postprocess(report["out"])
        return report["out"] if output is None else output

    def _sum_chunks(self, cached: CachedProcessor, label: str) -> Report:
        """Run `Runner` on all chunks, and again on those whose worker died."""
        chunks = [chunk for name in cached.datasets for chunk in self._inventory.chunks(name)]
        workers, deaths = self._workers, 0
        total: Report = {"out": {}}
        self._display.begin(label, sum(chunk.rows for chunk in chunks))
        while chunks:
            bundles = plan(chunks, self._holders, workers.threads(), workers.expected)
            report = run_bundles(cached, bundles, workers)
            for number, holder in report.pop("holders", {}).items():
                self._holders.update(dict.fromkeys(bundles[number].chunks, holder))
            lost = report.pop("lost", {})
            if lost and (deaths := deaths + 1) >= MOST_DEATHS:
                raise keeps_dying(f"exit status {min(lost.values())}")
            chunks = [chunk for number in sorted(lost) for chunk in bundles[number].chunks]
            total = accumulate([report], total)
        return total

    def _survey(self) -> None:
        """`Runner.preprocess` would take no stamps, and would not say why it leaves a file out."""
        listed = [(name, tree) for name, dataset in self._datasets.items() for tree, _ in trees_of(dataset)]
        trees = list(dict.fromkeys(tree for _, tree in listed))
        look = partial(_open_trees, self._execution.chunk_size, self._execution.skip_bad_files)
        report: Report = {"found": {}, "bad": {}}
        if len(trees) > _FEW_TREES:
            # The first file and the missing ones show most mistakes before any job is submitted.
            missing = [tree for tree in trees if not is_remote(tree[0]) and not Path(tree[0]).exists()]
            look(trees[:1] + missing[:1])
            count = min(len(trees), 8 * max(self._workers.expected, sum(self._workers.threads().values())))
            self._display.begin("opening files", count)
            report |= self._workers.execute(
                [Task(i, partial(look, trees[i::count]), 1) for i in range(count)]
            )
        # This also opens those of a worker that died.
        rest = look([tree for tree in trees if tree not in report["found"] and tree not in report["bad"]])
        found, bad = report["found"] | rest["found"], report["bad"] | rest["bad"]
        self._inventory = Inventory(list(self._datasets.values()), found, self._execution.chunk_size)
        self._inventory.skip({(name, tree[0]): bad[tree] for name, tree in listed if tree in bad})

    @cached_property
    def _workers(self) -> Workers:
        """Started when first needed. The user's own executor object is only read and copied."""
        execution, advance = self._execution, self._display.advance
        executor: Any = execution.executor
        if executor == "iterative" or isinstance(executor, IterativeExecutor):
            return Workers(
                IterativeExecutor() if executor == "iterative" else executor, advance, in_process=True
            )
        if executor == "dask" or type(executor) is DaskExecutor:
            from taupovm.execution.dask_pool import DaskPool

            self._display.begin("waiting for workers", 1)
            on_dask = replace(
                execution, executor="dask", client=getattr(executor, "client", execution.client)
            )
            pool = DaskPool(on_dask, self._run, advance, getattr(executor, "priority", 0))
            return self._resources.enter_context(closing(pool))
        if executor == "futures" or (
            type(executor) is FuturesExecutor and executor.pool is FuturesExecutor.pool
        ):
            count = getattr(executor, "workers", execution.workers) or usable_cores()
            return self._resources.enter_context(closing(ProcessPool(count, advance)))
        if isinstance(executor, FuturesExecutor) and callable(executor.pool):
            # coffea would start the pool anew for each pass, and so lose the cache.
            executor = executor.copy(
                pool=self._resources.enter_context(executor.pool(max_workers=executor.workers))
            )
        return Workers(executor, advance)

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            note(message)


def _open_trees(chunk_size: int, skip_bad_files: bool, trees: Sequence[Tree], host: object = None) -> Report:
    report: Report = {"found": {}, "bad": {}}
    for tree in trees:
        try:
            report["found"][tree] = survey(*tree, chunk_size)
        except BadFile as error:
            if not skip_bad_files:
                raise
            report["bad"][tree] = str(error)
    return report
