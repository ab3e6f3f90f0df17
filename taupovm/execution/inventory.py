"""The events of a run: which files count, and their chunks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from taupovm.errors import InputError
from taupovm.execution.trees import Chunk, Range, TreeInfo, cut
from taupovm.inputs.datasets import Dataset

Tree = tuple[str, str]
"""(path, name of the tree)"""

# These make it another run for certain. Any other metadata are judged by the numbers that they give.
_DEFINING_METADATA = {"role", "channel", "sqrt_s"}


class TakenRows(NamedTuple):
    """The rows that a dataset takes from one tree."""

    info: TreeInfo
    is_main: bool
    ranges: list[Range]


def trees_of(dataset: Dataset) -> list[tuple[Tree, bool]]:
    """Each tree that the dataset reads, and whether it is a main tree."""
    trees = [((str(path), tree), True) for path, tree in dataset.files]
    if generated := dataset.metadata.generated_tree:
        trees += [((path, generated), False) for path in dict.fromkeys(path for (path, _), _ in trees)]
    return trees


class Inventory:
    def __init__(
        self, datasets: Sequence[Dataset], found: Mapping[Tree, tuple[TreeInfo, list[int]]], chunk_size: int
    ) -> None:
        self._datasets = {dataset.name: dataset for dataset in datasets}
        self._parts: dict[str, list[TakenRows]] = {name: [] for name in self._datasets}
        self._chunks: dict[str, list[Chunk]] = {name: [] for name in self._datasets}
        self._skipped: dict[tuple[str, str], str] = {}
        for dataset in datasets:
            for tree, is_main in trees_of(dataset):
                if tree in found:
                    info, edges = found[tree]
                    dataset.require_as_listed(tree, info.uuid, info.rows)
                    ranges = _ranges(dataset, info)
                    self._parts[dataset.name].append(TakenRows(info, is_main, ranges))
                    self._chunks[dataset.name] += cut(dataset.name, info, edges, chunk_size, ranges)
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
                heads.append(Chunk(dataset, part.info, *span, span))
        return heads

    def chunks(self, dataset: str) -> list[Chunk]:
        return self._chunks[dataset]

    def skip(self, reasons: Mapping[tuple[str, str], str]) -> None:
        """Leave out whole files, given as (dataset, path)."""
        self._skipped |= reasons
        for name in {dataset for dataset, _ in reasons} & self._datasets.keys():
            self._chunks[name] = [c for c in self._chunks[name] if (name, c.info.path) not in reasons]
            self._parts[name] = [p for p in self._parts[name] if (name, p.info.path) not in reasons]
            if not self._parts[name]:
                first = next(reason for (dataset, _), reason in reasons.items() if dataset == name)
                raise InputError(f"no file of dataset {name!r} can be read. For one: {first}")

    def describe(self) -> dict[str, Any]:
        """All that makes these events what they are, for a checkpoint to compare."""
        description = {}
        for name, dataset in self._datasets.items():
            files: dict[str, Any] = {}
            for info, _, ranges in self._parts[name]:
                stamp = info.stamp
                file = {"UUID": info.uuid, "size": stamp.size, "modification time": stamp.modified}
                files.setdefault(info.path, file)[f"rows of {info.tree}"] = ranges
            metadata = dataset.metadata.model_dump(mode="json", include=_DEFINING_METADATA)
            description[name] = {"metadata": metadata, "files": files}
        return description

    def _main_parts(self, dataset: str) -> list[TakenRows]:
        return [part for part in self._parts[dataset] if part.is_main]

    def _refuse_repeats(self) -> None:
        seen: dict[tuple[object, ...], list[tuple[str, TakenRows]]] = {}
        for name, dataset in self._datasets.items():
            for part in self._main_parts(name):
                info = part.info
                place = f"{info.path}:{info.tree} in dataset {name!r}"
                earlier = seen.setdefault((dataset.metadata.purpose, info.uuid, info.bare_tree), [])
                for other_place, other in earlier:
                    if _overlap(part.ranges, other.ranges):
                        raise InputError(
                            f"a file is listed twice: {place} has the UUID of {other_place}, so it is the "
                            "same file or a copy, and its events would count double. Remove one."
                        )
                earlier.append((place, part))


def _ranges(dataset: Dataset, info: TreeInfo) -> list[Range]:
    """The rows to read, with adjacent steps joined."""
    whole = [(0, info.rows)] if info.rows else []
    ranges: list[Range] = []
    for start, stop in dataset.steps.get((info.path, info.tree), whole):
        if stop > info.rows:
            raise InputError(
                f"dataset {dataset.name!r}: the steps of {info.path} reach row {stop}, but {info.tree!r} "
                f"has {info.rows}. Preprocess the fileset again, or leave its steps out."
            )
        if start < stop:
            ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == start else start, stop))
    if dataset.metadata.generated_tree and ranges != whole:
        raise InputError(
            f"dataset {dataset.name!r}: the steps take only a part of {info.path}, and nothing says which "
            "rows of its generated_tree belong to that part. Use whole files."
        )
    return ranges


def _overlap(some: Sequence[Range], others: Sequence[Range]) -> bool:
    return any(start < last and first < stop for start, stop in some for first, last in others)


def _refuse_events_as_generated(dataset: str, parts: Sequence[TakenRows]) -> None:
    main = {(part.info.path, part.info.bare_tree) for part in parts if part.is_main}
    for info in (part.info for part in parts if not part.is_main):
        if (info.path, info.bare_tree) in main:
            raise InputError(
                f"dataset {dataset!r}: the generated_tree {info.tree!r} of {info.path} is the tree of its "
                "events, or another cycle of it. Name the generator-level tree, or leave generated_tree out."
            )
