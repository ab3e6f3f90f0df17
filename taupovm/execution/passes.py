"""Passes over a fixed sample of events, on any executor, resumable."""

import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import hist
import numpy as np
from coffea.processor import DaskExecutor, FuturesExecutor, IterativeExecutor

from taupovm.errors import InputError
from taupovm.execution.cache import end_run
from taupovm.execution.checkpoint import Checkpoint, PassArrays
from taupovm.execution.inventory import Inventory, Listing, listings
from taupovm.execution.local import LocalWorkers, usable_cores
from taupovm.execution.options import Execution
from taupovm.execution.progress import Display, note
from taupovm.execution.reading import is_readable, peek
from taupovm.execution.runner import CachedProcessor, run_bundles
from taupovm.execution.trees import BadFile, Bundle, survey
from taupovm.execution.workers import Report, ThisProcess, Workers
from taupovm.inputs.datasets import POOL, Dataset
from taupovm.inputs.rootfile import is_url

# Up to this many trees are opened sooner here than workers could start.
_FEW_TREES = 32
# Short spans are joined up to this many rows, beside which the fixed cost of a table's sums is small.
_BUNDLE_ROWS = 500_000
# With this many bundles for each of several workers, their shares differ little.
_BUNDLES_PER_WORKER = 6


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
        self._bundles: dict[str, list[Bundle]] = {}
        self._counted: set[str] = set()
        self._checkpoint: Checkpoint | None = None
        self._cache_has_failed = False

    def __enter__(self) -> Self:
        with ExitStack() as self._resources:
            self._resources.callback(self._display.close)
            self._resources.callback(end_run, self._run)
            if self._execution.cluster is not None:
                from taupovm.inputs.site import load_site

                load_site(self._execution.cluster)
            if self._execution.executor == "futures":
                self._workers.threads()  # The processes import their libraries while we look at the files.
            self._survey()
            self.rows = {name: sum(map(len, self._inventory.events(name))) for name in self._datasets}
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
        steps = self._inventory.events(dataset)[:_FEW_TREES]
        firsts = [step.rows(step.entrystart, min(step.entrystop, step.entrystart + rows)) for step in steps]
        if not firsts:
            raise InputError(f"dataset {dataset!r} has no events: its trees are empty.")
        if self._execution.skip_bad_files:
            firsts.insert(0, next(filter(is_readable, firsts), firsts[0]))
        with peek(firsts[0], self._datasets[dataset].metadata.passed_on) as events:
            yield events

    def resume_from(self, directory: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        """Store each pass in `directory`, and replay those that an unfinished run has left there."""
        self._checkpoint = Checkpoint(Path(directory), settings, self._inventory, self.rows)
        if self.skipped and not self._execution.skip_bad_files:
            raise self._checkpoint.refusal(f"it skipped {self.skipped[0]['file']}, with --skip-bad-files")
        self.rows = self._checkpoint.rows

    def finish(self) -> None:
        """Remove the checkpoint. Call it once the result is safely written."""
        if self._checkpoint is not None:
            self._checkpoint.remove()
            self._checkpoint = None

    def run(self, processor: Any, names: Sequence[str], label: str) -> PassArrays:
        """One pass: the values of the processor's histograms, summed for each named dataset or in the `POOL`."""
        names = list(dict.fromkeys(names))

        def compute() -> PassArrays:
            return as_arrays(self.collect(processor, names, label), names)

        if self._checkpoint is None:
            return compute()
        return self._checkpoint.sums(
            processor.fingerprint(), [self._datasets[name] for name in names], compute
        )

    def collect(self, processor: Any, names: Sequence[str], label: str) -> Any:
        """One pass that is never stored: all that the processor returns for the named datasets, added."""
        execution = self._execution
        cached = CachedProcessor(
            processor,
            {name: replace(self._datasets[name], files=()) for name in names},
            # A file that an earlier pass has counted can no longer be left out.
            skippable=frozenset(names) - self._counted if execution.skip_bad_files else frozenset(),
            run=self._run,
            chunk_size=execution.chunk_size,
            memory_budget=execution.memory_budget,
            cache_dir=None if execution.cache_dir is None else os.fspath(execution.cache_dir),
        )
        while (report := self._sum_spans(cached, label))["bad"]:
            # The sums hold the readable chunks of these files. Summing again is cheap, from the cache.
            self._inventory.skip({file: min(reasons) for file, reasons in report["bad"].items()})
        if report["cache_problems"] and not self._cache_has_failed:
            self._cache_has_failed = True
            cure = "Events that do not fit are read again in each pass; --cache-dir names another place."
            note(f"warning: cannot cache in {min(report['cache_problems'])}. {cure}")
        self._counted.update(names)
        return processor._finished(report["out"])

    def _sum_spans(self, cached: CachedProcessor, label: str) -> Report:
        slots, most_rows = self._workers.slots(), _BUNDLE_ROWS
        if slots > 1:
            rows = sum(self.rows[name] for name in cached.datasets)
            most_rows = min(most_rows, rows // (slots * _BUNDLES_PER_WORKER))
        for name in cached.datasets.keys() - self._bundles.keys():  # Cut once, since the caches know them.
            self._bundles[name] = self._inventory.bundles(name, cached.chunk_size, slots, most_rows)
        bundles = self._inventory.without_skipped(b for name in cached.datasets for b in self._bundles[name])
        self._display.begin(label, sum(map(len, bundles)))
        return run_bundles(cached, bundles, self._workers)

    def _survey(self) -> None:
        trees = list(dict.fromkeys(tree for dataset in self._datasets.values() for tree in listings(dataset)))
        look = partial(_open_trees, self._execution.chunk_size, self._execution.skip_bad_files)
        if len(trees) <= _FEW_TREES:
            report = look(trees)
        else:
            # The first file and the missing ones show most mistakes before any job is submitted.
            missing = [tree for tree in trees if not is_url(tree[1]) and not Path(tree[1]).exists()]
            look(trees[:1] + missing[:1])
            workers = self._workers
            self._display.begin("opening files", sum(map(len, trees)))
            report = workers.sum(look, trees)  # The listings are equally long, so they weigh the same.
        self._inventory = Inventory(list(self._datasets.values()), report["found"])
        self._inventory.skip({tree[:2]: report["bad"][tree] for tree in trees if tree in report["bad"]})

    @cached_property
    def _workers(self) -> Workers:
        """Started when first needed. The user's own executor object is only read and copied."""
        execution, advance, keep = self._execution, self._display.advance, self._resources.enter_context
        executor = _executor_object(execution)
        if isinstance(executor, IterativeExecutor):
            return ThisProcess(executor, 1, advance)
        if type(executor) is DaskExecutor:
            from taupovm.execution.dask_workers import DaskWorkers

            self._display.begin("waiting for workers", 1)
            on_dask = replace(execution, executor="dask", client=executor.client)
            return keep(closing(DaskWorkers(executor, on_dask, self._run, advance)))
        if isinstance(executor, FuturesExecutor) and executor.pool is FuturesExecutor.pool:
            return keep(closing(LocalWorkers(executor, advance)))
        if isinstance(executor, FuturesExecutor) and callable(executor.pool):
            # coffea would start the pool anew for each pass, and so lose the cache.
            executor = executor.copy(pool=keep(executor.pool(max_workers=executor.workers)))
        return Workers(executor, getattr(executor, "workers", 1) or usable_cores(), advance)


def _executor_object(execution: Execution) -> Any:
    if not isinstance(execution.executor, str):
        return execution.executor
    kind, settings = {
        "iterative": (IterativeExecutor, {}),
        "futures": (FuturesExecutor, {"workers": execution.workers}),
        "dask": (DaskExecutor, {"client": execution.client}),
    }[execution.executor]
    executor = kind(compression=None, **settings)
    if hasattr(executor, "retries"):  # Only the network fails by chance, and its requests are repeated.
        executor.retries = 0
    return executor


def as_arrays(output: Mapping[str, Any], names: Sequence[str]) -> PassArrays:
    """The numbers in the histograms and arrays of these datasets and the pool. What else a user added is left."""
    return {
        name: {
            key: np.asarray(value.values() if isinstance(value, hist.Hist) else value)
            for key, value in output.get(name, {}).items()
            if hasattr(value, "__array__")
        }
        for name in (*names, POOL)
    }


def _open_trees(
    chunk_size: int, skip_bad_files: bool, trees: Sequence[Listing], host: object = None
) -> Report:
    report: Report = {"found": {}, "bad": {}}
    for tree in trees:
        try:
            report["found"][tree] = survey(*tree, chunk_size)
        except BadFile as error:
            if not skip_bad_files:
                raise
            report["bad"][tree] = str(error)
    return report
