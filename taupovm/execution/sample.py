"""The events of a run: which files count, and their chunks."""

from collections.abc import Mapping, Sequence
from typing import Any

from taupovm.errors import InputError
from taupovm.execution.sources import Chunk, Source, cut
from taupovm.inputs.datasets import Dataset

Tree = tuple[str, str]
"""(path, name of the tree)"""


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
        self._sources: dict[str, list[tuple[Source, bool]]] = {name: [] for name in self._datasets}
        self._chunks: dict[str, list[Chunk]] = {name: [] for name in self._datasets}
        self._skipped: dict[tuple[str, str], str] = {}
        for dataset in datasets:
            for tree, is_main in trees_of(dataset):
                if tree in found:
                    source, edges = found[tree]
                    self._sources[dataset.name].append((source, is_main))
                    self._chunks[dataset.name] += cut(dataset.name, source, edges, chunk_size)
        self._refuse_repeats()

    @property
    def skipped(self) -> list[dict[str, str]]:
        return [
            {"file": path, "dataset": dataset, "reason": reason}
            for (dataset, path), reason in sorted(self._skipped.items())
        ]

    def main_trees(self, dataset: str) -> list[Source]:
        return [source for source, is_main in self._sources[dataset] if is_main]

    def chunks(self, dataset: str) -> list[Chunk]:
        return self._chunks[dataset]

    def skip(self, reasons: Mapping[tuple[str, str], str]) -> None:
        """Leave out whole files, given as (dataset, path)."""
        self._skipped |= reasons
        for name in {dataset for dataset, _ in reasons} & self._datasets.keys():
            self._chunks[name] = [c for c in self._chunks[name] if (name, c.source.path) not in reasons]
            self._sources[name] = [s for s in self._sources[name] if (name, s[0].path) not in reasons]
            if not self._sources[name]:
                first = next(reason for (dataset, _), reason in reasons.items() if dataset == name)
                raise InputError(f"no file of dataset {name!r} can be read. For one: {first}")

    def describe(self) -> dict[str, Any]:
        """All that makes these events what they are, for a checkpoint to compare."""
        description = {}
        for name, dataset in self._datasets.items():
            files: dict[str, Any] = {}
            for source, _ in self._sources[name]:
                stamp = source.stamp
                file = {"UUID": source.uuid, "size": stamp.size, "modification time": stamp.modified}
                files.setdefault(source.path, file)[f"rows of {source.tree}"] = source.rows
            description[name] = {"metadata": dataset.metadata.model_dump(mode="json"), "files": files}
        return description

    def _refuse_repeats(self) -> None:
        seen: dict[tuple[object, ...], str] = {}
        for name, dataset in self._datasets.items():
            for source in self.main_trees(name):
                key = (dataset.metadata.purpose, source.uuid, source.tree)
                place = f"{source.path} in dataset {name!r}"
                if key in seen:
                    raise InputError(
                        f"a file is listed twice: {place} has the UUID of {seen[key]}, so it is the same "
                        "file or a copy, and its events would count double. Remove one."
                    )
                seen[key] = place
