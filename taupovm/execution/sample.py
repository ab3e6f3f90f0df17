"""The events of a run: which files count, and their chunks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from taupovm.errors import InputError
from taupovm.execution.sources import Chunk, Range, Source, cut
from taupovm.inputs.datasets import Dataset

Tree = tuple[str, str]
"""(path, name of the tree)"""

# These make it another run for certain. Any other metadata are judged by the numbers that they give.
_DEFINING_METADATA = {"role", "channel", "sqrt_s"}


class Part(NamedTuple):
    """The rows that a dataset takes from one tree."""

    source: Source
    is_main: bool
    ranges: list[Range]


def trees_of(dataset: Dataset) -> list[tuple[Tree, bool]]:
    """Each tree that the dataset reads, and whether it is a main tree."""
    trees = [((str(path), tree), True) for path, tree in dataset.files]
    if generated := dataset.metadata.generated_tree:
        trees += [((path, generated), False) for path in dict.fromkeys(path for (path, _), _ in trees)]
    return trees


class Sample:
    def __init__(
        self, datasets: Sequence[Dataset], found: Mapping[Tree, tuple[Source, list[int]]], chunk_size: int
    ) -> None:
        self._datasets = {dataset.name: dataset for dataset in datasets}
        self._parts: dict[str, list[Part]] = {name: [] for name in self._datasets}
        self._chunks: dict[str, list[Chunk]] = {name: [] for name in self._datasets}
        self._skipped: dict[tuple[str, str], str] = {}
        for dataset in datasets:
            for tree, is_main in trees_of(dataset):
                if tree in found:
                    source, edges = found[tree]
                    dataset.require_as_listed(tree, source.uuid, source.rows)
                    ranges = _ranges(dataset, source)
                    self._parts[dataset.name].append(Part(source, is_main, ranges))
                    self._chunks[dataset.name] += cut(dataset.name, source, edges, chunk_size, ranges)
            _refuse_events_as_generated(dataset.name, self._parts[dataset.name])
        self._refuse_repeats()

    @property
    def skipped(self) -> list[dict[str, str]]:
        return [
            {"file": path, "dataset": dataset, "reason": reason}
            for (dataset, path), reason in sorted(self._skipped.items())
        ]

    def rows(self, dataset: str) -> int:
        return sum(stop - start for part in self._main_parts(dataset) for start, stop in part.ranges)

    def heads(self, dataset: str, rows: int) -> list[Chunk]:
        """Up to `rows` of the first rows of each file that gives any."""
        heads = []
        for part in self._main_parts(dataset):
            for start, stop in part.ranges[:1]:
                span = start, min(stop, start + rows)
                heads.append(Chunk(dataset, part.source, *span, span))
        return heads

    def chunks(self, dataset: str) -> list[Chunk]:
        return self._chunks[dataset]

    def skip(self, reasons: Mapping[tuple[str, str], str]) -> None:
        """Leave out whole files, given as (dataset, path)."""
        self._skipped |= reasons
        for name in {dataset for dataset, _ in reasons} & self._datasets.keys():
            self._chunks[name] = [c for c in self._chunks[name] if (name, c.source.path) not in reasons]
            self._parts[name] = [p for p in self._parts[name] if (name, p.source.path) not in reasons]
            if not self._parts[name]:
                first = next(reason for (dataset, _), reason in reasons.items() if dataset == name)
                raise InputError(f"no file of dataset {name!r} can be read. For one: {first}")

    def describe(self) -> dict[str, Any]:
        """All that makes these events what they are, for a checkpoint to compare."""
        description = {}
        for name, dataset in self._datasets.items():
            files: dict[str, Any] = {}
            for source, _, ranges in self._parts[name]:
                stamp = source.stamp
                file = {"UUID": source.uuid, "size": stamp.size, "modification time": stamp.modified}
                files.setdefault(source.path, file)[f"rows of {source.tree}"] = ranges
            metadata = dataset.metadata.model_dump(mode="json", include=_DEFINING_METADATA)
            description[name] = {"metadata": metadata, "files": files}
        return description

    def _main_parts(self, dataset: str) -> list[Part]:
        return [part for part in self._parts[dataset] if part.is_main]

    def _refuse_repeats(self) -> None:
        seen: dict[tuple[object, ...], list[tuple[str, Part]]] = {}
        for name, dataset in self._datasets.items():
            for part in self._main_parts(name):
                source = part.source
                place = f"{source.path}:{source.tree} in dataset {name!r}"
                earlier = seen.setdefault((dataset.metadata.purpose, source.uuid, source.bare_tree), [])
                for other_place, other in earlier:
                    if _overlap(part.ranges, other.ranges):
                        raise InputError(
                            f"a file is listed twice: {place} has the UUID of {other_place}, so it is the "
                            "same file or a copy, and its events would count double. Remove one."
                        )
                earlier.append((place, part))


def _ranges(dataset: Dataset, source: Source) -> list[Range]:
    """The rows to read, with adjacent steps joined."""
    whole = [(0, source.rows)] if source.rows else []
    ranges: list[Range] = []
    for start, stop in dataset.steps.get((source.path, source.tree), whole):
        if stop > source.rows:
            raise InputError(
                f"dataset {dataset.name!r}: the steps of {source.path} reach row {stop}, but {source.tree!r} "
                f"has {source.rows}. Preprocess the fileset again, or leave its steps out."
            )
        if start < stop:
            ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == start else start, stop))
    if dataset.metadata.generated_tree and ranges != whole:
        raise InputError(
            f"dataset {dataset.name!r}: the steps take only a part of {source.path}, and nothing says which "
            "rows of its generated_tree belong to that part. Use whole files."
        )
    return ranges


def _overlap(some: Sequence[Range], others: Sequence[Range]) -> bool:
    return any(start < last and first < stop for start, stop in some for first, last in others)


def _refuse_events_as_generated(dataset: str, parts: Sequence[Part]) -> None:
    main = {(part.source.path, part.source.bare_tree) for part in parts if part.is_main}
    for source in (part.source for part in parts if not part.is_main):
        if (source.path, source.bare_tree) in main:
            raise InputError(
                f"dataset {dataset!r}: the generated_tree {source.tree!r} of {source.path} is the tree of its "
                "events, or another cycle of it. Name the generator-level tree, or leave generated_tree out."
            )
