"""Passes over a fixed sample of events, on any executor, resumable."""

import dataclasses
import hashlib
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self

from taupovm._version import __version__
from taupovm.errors import ExecutionError, InputError
from taupovm.execution.checkpoint import Checkpoint, Sums
from taupovm.execution.executors import Executor, InProcessExecutor, ProcessesExecutor
from taupovm.execution.options import Execution
from taupovm.execution.output import as_arrays
from taupovm.execution.placement import plan
from taupovm.execution.process import usable_cores
from taupovm.execution.progress import Display, note
from taupovm.execution.reading import Reader, is_readable
from taupovm.execution.replay import Replay
from taupovm.execution.sample import Sample, trees_of
from taupovm.execution.shipping import ship
from taupovm.execution.sources import Chunk, is_remote
from taupovm.execution.worker import Batch, Host, Processor, Report, Request, Survey, Task, attempt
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
        self._run = uuid.uuid4().hex
        self._resources = ExitStack()
        self._display = Display(progress)
        self._executor: Executor | None = None
        self._holders: dict[Chunk, str] = {}
        self._counted: set[str] = set()
        self._checkpoint: Checkpoint | None = None
        self._replay: Replay | None = None
        self._finished = 0
        self._said: set[str] = set()

    def __enter__(self) -> Self:
        with ExitStack() as self._resources:
            self._resources.callback(self._display.close)
            if self._execution.cluster is not None:
                from taupovm.execution.site import load_site

                load_site(self._execution.cluster)
            if self._execution.executor == "futures":
                self._start()  # The processes import their libraries while we look at the files.
            self._survey()
            self.rows = {name: self._sample.rows(name) for name in self._datasets}
            self._resources = self._resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def skipped(self) -> list[dict[str, str]]:
        """The files left out, each as `file`, `dataset` and `reason`."""
        return self._sample.skipped

    @contextmanager
    def head(self, dataset: str, rows: int) -> Iterator[Any]:
        """The first rows of the dataset's first file that has any, as lazy NanoEvents in this process."""
        firsts = self._sample.heads(dataset, rows)
        if not firsts:
            raise InputError(f"dataset {dataset!r} has no events: its trees are empty.")
        if self._execution.skip_bad_files:
            firsts.insert(0, next(filter(is_readable, firsts[:_FEW_TREES]), firsts[0]))
        with closing(Reader()) as reader, reader.events(firsts[0]) as events:
            yield events

    def resume_from(self, directory: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        """Store each pass in `directory`, and replay those that an unfinished run has left there."""
        checkpoint = Checkpoint(directory)
        earlier = {(entry["dataset"], entry["file"]): entry["reason"] for entry in checkpoint.skipped}
        if earlier and not self._execution.skip_bad_files:
            raise checkpoint.refusal(f"it skipped {next(iter(earlier))[1]}, with --skip-bad-files")
        self.rows = checkpoint.accept(settings, self._sample.describe(), self.rows)
        self._sample.skip(earlier)
        self._checkpoint, self._replay = checkpoint, Replay(checkpoint)

    def finish(self) -> None:
        """Remove the checkpoint. Call it once the result is safely written."""
        if self._checkpoint is not None:
            self._checkpoint.remove()
            self._checkpoint = None

    def run(self, processor: Processor, names: Sequence[str], label: str) -> Sums:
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

    def _compute(self, processor: Processor, names: Sequence[str], label: str) -> Sums:
        return as_arrays(self.collect(processor, names, label), names)

    def collect(self, processor: Processor, names: Sequence[str], label: str) -> Any:
        executor = self._start()
        request = self._request(processor, names)
        while True:
            chunks = [chunk for name in names for chunk in self._sample.chunks(name)]
            planned = plan(chunks, self._holders, executor.threads(), executor.workers)
            batches = [Batch(request, i, own, worker) for i, (worker, own) in enumerate(planned)]
            report = self._execute(batches, label)
            for batch in batches:
                if (holder := report["holders"][batch.number]) != batch.worker:
                    self._holders.update(dict.fromkeys(batch.chunks, holder))
            if not report.get("bad"):
                break
            # The sums hold the readable chunks of these files. Summing again is cheap, from the cache.
            self._sample.skip({file: min(reasons) for file, reasons in report["bad"].items()})
        for problem in report.get("cache_problems", ()):
            cure = "Events that do not fit are read again in each pass; --cache-dir names another place."
            self._say_once("cache", f"warning: cannot cache in {problem}. {cure}")
        self._counted.update(names)
        return report.get("sums", {})

    def _request(self, processor: Processor, names: Sequence[str]) -> Request:
        execution = self._execution
        datasets = {name: dataclasses.replace(self._datasets[name], files=()) for name in names}
        return Request(
            run=self._run,
            job=(processor, datasets) if execution.executor == "iterative" else ship(processor, datasets),
            # A file that an earlier pass has counted can no longer be left out.
            skippable=frozenset(names) - self._counted if execution.skip_bad_files else frozenset(),
            memory_budget=execution.memory_budget,
            cache_dir=None if execution.cache_dir is None else os.fspath(execution.cache_dir),
            version=__version__,
        )

    def _execute(self, tasks: Sequence[Task], label: str) -> Report:
        executor = self._start()
        self._display.begin(label, sum(task.size for task in tasks))
        # In this process, errors keep their own type and traceback.
        function = _call if self._execution.executor == "iterative" else attempt
        return executor(tasks, function, {})[0]

    def _survey(self) -> None:
        execution = self._execution
        listed = [(name, tree) for name, dataset in self._datasets.items() for tree, _ in trees_of(dataset)]
        trees = list(dict.fromkeys(tree for _, tree in listed))
        whole = Survey(trees, execution.chunk_size, execution.skip_bad_files)
        if len(trees) <= _FEW_TREES:
            report = whole(Host("this process"))
        else:
            # The first file and the missing ones show most mistakes before any job is submitted.
            missing = [tree for tree in trees if not is_remote(tree[0]) and not Path(tree[0]).exists()]
            dataclasses.replace(whole, trees=trees[:1] + missing[:1])(Host("this process"))
            parts = min(len(trees), 8 * self._start().workers)
            tasks = [dataclasses.replace(whole, trees=trees[part::parts]) for part in range(parts)]
            report = self._execute(tasks, "opening files")
        self._sample = Sample(list(self._datasets.values()), report["found"], execution.chunk_size)
        self._sample.skip(
            {(name, tree[0]): report["bad"][tree] for name, tree in listed if tree in report["bad"]}
        )

    def _start(self) -> Executor:
        if self._executor is not None:
            return self._executor
        execution = self._execution
        executor: Executor
        if execution.executor == "iterative":
            executor = InProcessExecutor(self._run)
        elif execution.executor == "futures":
            executor = ProcessesExecutor(execution.workers or usable_cores())
        else:
            from taupovm.execution.dask_executor import ClusterExecutor

            self._display.begin("waiting for workers", 1)
            executor = ClusterExecutor(execution, self._run)
        executor.advance = self._display.advance
        self._resources.callback(executor.close)
        self._executor = executor
        return executor

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            note(message)


def _call(task: Task, host: Host) -> Report:
    return task(host)
