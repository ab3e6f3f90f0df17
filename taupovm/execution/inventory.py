"""The events of a run: which files count, and which of their rows."""

import itertools
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from taupovm.errors import InputError
from taupovm.execution.trees import Bundle, Span, bundled
from taupovm.inputs.datasets import Dataset

Listing = tuple[str, str, str]
"""(dataset, path, name of the tree)"""

# These make it another run for certain. Any other metadata are judged by the numbers that they give.
_DEFINING_METADATA = {"process", "role", "channel", "sqrt_s"}
# A basket is decompressed whole, so the chunks inside a large one share one read, of at most this many rows.
_LONGEST_READ = 5_000_000


def listings(dataset: Dataset) -> list[Listing]:
    """Each tree that the dataset reads, its generator-level trees last."""
    trees = [(dataset.name, str(path), tree) for path, tree in dataset.files]
    if generated := dataset.metadata.generated_tree:
        trees += [(name, path, generated) for name, path in dict.fromkeys(tree[:2] for tree in trees)]
    return trees


class Inventory:
    def __init__(self, datasets: Sequence[Dataset], found: Mapping[Listing, tuple[Span, list[int]]]) -> None:
        self._datasets, self._found = {dataset.name: dataset for dataset in datasets}, found
        self._taken: dict[str, list[tuple[Span, list[Span]]]] = {}
        """For each dataset, its whole trees and the rows that it takes from them."""
        self._skipped: dict[tuple[str, str], str] = {}
        for dataset in datasets:
            trees = [found[listing][0] for listing in listings(dataset) if listing in found]
            _refuse_events_as_generated(dataset, trees)
            self._taken[dataset.name] = [(tree, _steps(dataset, tree)) for tree in trees]
        self._refuse_repeats()

    @property
    def skipped(self) -> list[dict[str, str]]:
        return [
            {"file": path, "dataset": dataset, "reason": reason}
            for (dataset, path), reason in sorted(self._skipped.items())
        ]

    def events(self, dataset: str) -> list[Span]:
        """The rows taken from all but the generator-level trees."""
        generated = self._datasets[dataset].metadata.generated_tree
        return [step for _, steps in self._taken[dataset] for step in steps if step.treename != generated]

    def spans(self, dataset: str, chunk_size: int, workers: int) -> list[Span]:
        """The reads of a pass. They end where baskets end, as far as memory and idle workers allow."""
        longest = max(chunk_size, min(_LONGEST_READ, -(-sum(map(len, self.events(dataset))) // workers)))
        spans = []
        for step in (step for _, steps in self._taken[dataset] for step in steps):
            starts = self._found[dataset, step.filename, step.treename][1]
            inner = [start for start in starts if step.entrystart < start < step.entrystop]
            for pair in itertools.pairwise([step.entrystart, *inner, step.entrystop]):
                spans += step.rows(*pair).cut(longest)
        return spans

    def bundles(self, dataset: str, chunk_size: int, workers: int, most_rows: int) -> list[Bundle]:
        """The `spans`, with the short ones together. Generator-level trees hold other things, and stay apart."""
        generated = self._datasets[dataset].metadata.generated_tree
        kinds = itertools.groupby(self.spans(dataset, chunk_size, workers), lambda s: s.treename == generated)
        return [bundle for _, spans in kinds for bundle in bundled(spans, min(most_rows, chunk_size))]

    def without_skipped(self, bundles: Iterable[Bundle]) -> list[Bundle]:
        left = ([s for s in own.spans if (s.dataset, s.filename) not in self._skipped] for own in bundles)
        return [Bundle(tuple(spans)) for spans in left if spans]

    def skip(self, reasons: Mapping[tuple[str, str], str]) -> None:
        """Leave out whole files, given as (dataset, path)."""
        self._skipped |= reasons
        for name in {dataset for dataset, _ in reasons} & self._datasets.keys():
            self._taken[name] = [own for own in self._taken[name] if (name, own[0].filename) not in reasons]
            if not self._taken[name]:
                first = next(reason for (dataset, _), reason in reasons.items() if dataset == name)
                raise InputError(f"no file of dataset {name!r} can be read. For one: {first}")

    def describe(self) -> dict[str, Any]:
        """All that makes these events what they are, for a checkpoint to compare."""
        description = {}
        for name, dataset in self._datasets.items():
            files: dict[str, Any] = {}
            for tree, steps in self._taken[name]:
                file = files.setdefault(tree.filename, {"UUID": tree.fileuuid.hex(), **tree.stamp._asdict()})
                file[f"rows of {tree.treename}"] = [(step.entrystart, step.entrystop) for step in steps]
            metadata = dataset.metadata.model_dump(mode="json", include=_DEFINING_METADATA)
            description[name] = {"metadata": metadata, "files": files}
        return description

    def _refuse_repeats(self) -> None:
        seen: dict[tuple[object, ...], list[Span]] = defaultdict(list)
        for name, dataset in self._datasets.items():
            for step in self.events(name):
                earlier = seen[dataset.metadata.purpose, step.fileuuid, step.bare_tree]
                for other in earlier:
                    if step.entrystart < other.entrystop and other.entrystart < step.entrystop:
                        raise InputError(
                            f"a file is listed twice: {_place(step)} has the UUID of {_place(other)}, so it is "
                            "the same file or a copy, and its events would count double. Remove one."
                        )
                earlier.append(step)


def _place(span: Span) -> str:
    return f"{span.filename}:{span.treename} in dataset {span.dataset!r}"


def _steps(dataset: Dataset, tree: Span) -> list[Span]:
    """The rows to read, with adjacent steps joined."""
    listed = tree.filename, tree.treename
    dataset.require_as_listed(listed, str(uuid.UUID(bytes=tree.fileuuid)), len(tree))
    steps: list[Span] = []
    for start, stop in dataset.steps.get(listed, [(0, len(tree))]):
        if stop > len(tree):
            raise InputError(
                f"dataset {dataset.name!r}: the steps of {tree.filename} reach row {stop}, but "
                f"{tree.treename!r} has {len(tree)}. Preprocess the fileset again, or leave its steps out."
            )
        if start < stop:
            follows = steps and steps[-1].entrystop == start
            steps.append(tree.rows(steps.pop().entrystart if follows else start, stop))
    if dataset.metadata.generated_tree and len(tree) and steps != [tree]:
        raise InputError(
            f"dataset {dataset.name!r}: the steps take only a part of {tree.filename}, and nothing says which "
            "rows of its generated_tree belong to that part. Use whole files."
        )
    return steps


def _refuse_events_as_generated(dataset: Dataset, trees: Sequence[Span]) -> None:
    names = Counter((tree.filename, tree.bare_tree) for tree in trees)
    for tree in trees:
        if tree.treename == dataset.metadata.generated_tree and names[tree.filename, tree.bare_tree] > 1:
            raise InputError(
                f"dataset {dataset.name!r}: the generated_tree {tree.treename!r} of {tree.filename} is the tree "
                "of its events, or another cycle of it. Name the generator-level tree, or leave generated_tree out."
            )
