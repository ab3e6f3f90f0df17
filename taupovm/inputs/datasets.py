"""From what the user names (datasets.json, ROOT files, patterns, a fileset) to checked datasets."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from taupovm.errors import InputError
from taupovm.inputs.filesets import Listing, Steps, entries_of, read_entry
from taupovm.inputs.locating import Located, kind_of, locate
from taupovm.inputs.metadata import Metadata, process_of
from taupovm.inputs.rootfile import find_tree, is_url, open_file, tree_in, tree_names
from taupovm.inputs.stored import SAME_ENERGY, Record, completed, contradictions, our_records, stored_metadata
from taupovm.inputs.text_files import read_typed, within

__all__ = ["Dataset", "Inputs", "Metadata", "load_datasets", "locate", "stored_metadata"]

Inputs = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Mapping[str, Any]

POOL = "\0all datasets"
"""In the output of a pass, the key of the sums over its datasets. It is no name that one of them would have."""

# No file has this tree, so one that could not be opened here is skipped even if it opens later.
_UNKNOWN_TREE = "(unreadable at the start)"
# So many files of a dataset speak for all, since it may have thousands on a distant server.
_SAMPLED_FILES = 5


@dataclass(frozen=True)
class Dataset:
    name: str
    files: tuple[tuple[str, str], ...]
    """The absolute path or URL of each file, and its tree."""
    metadata: Metadata
    steps: Mapping[tuple[str, str], Steps] = field(default_factory=dict)
    """For those of the `files` that a fileset gives `steps`: the ascending, disjoint ranges of rows to read."""
    preprocessed: Mapping[tuple[str, str], tuple[str | None, int | None]] = field(default_factory=dict)
    """For those of the `files` that a fileset gives them: the `uuid` and `num_entries`."""
    contradictions: tuple[str, ...] = ()
    """Where the metadata go against those that the files store."""

    def require_as_listed(self, file: tuple[str, str], uuid: str, rows: int) -> None:
        """Refuse a file that is not the one which the fileset describes."""
        then_uuid, then_rows = self.preprocessed.get(file, (None, None))
        for key, then, now in (("num_entries", then_rows, rows), ("uuid", then_uuid, uuid)):
            if then is not None and then != now:
                raise InputError(
                    f"{file[0]} has changed: its {key} is {now}, where the fileset says {then}. "
                    "Preprocess the fileset again, or list the file by its name alone."
                )


def load_datasets(
    inputs: Inputs,
    *,
    sqrt_s: float | None = None,
    defaults: Mapping[str, Any] = {},
    tree: str | None = None,
    keep_bad_files: bool = False,
) -> list[Dataset]:
    """Resolve and check the inputs. `defaults` apply where the inputs do not say, as does `tree` if it is there.

    `keep_bad_files` lists files that cannot be opened too, for the passes to skip and record.
    """
    loader = _Loader(sqrt_s, defaults, tree, keep_bad_files)
    if isinstance(inputs, Mapping) or hasattr(inputs, "model_dump"):
        datasets = loader.fileset(inputs, Path.cwd())
    else:
        datasets, bare = [], []
        for name in _names(inputs):
            for path, own_tree in locate(name, Path.cwd(), keep_bad_files):
                if kind_of(path) == "fileset":
                    fileset = read_typed(Path(path))
                    with within(path):
                        datasets += loader.fileset(fileset, Path(path).parent)
                else:
                    bare.append((path, own_tree))
        datasets += loader.bare_files(bare, taken={dataset.name for dataset in datasets})
    if not datasets:
        raise InputError("no datasets: name a datasets.json or ROOT files.")
    _refuse_repeats(datasets)
    return datasets


def _names(inputs: Any) -> list[str]:
    names = list(inputs) if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    for name in names:
        if isinstance(name, Mapping):
            raise InputError("give one fileset. coffea's preprocess returns two: pass the first.")
        if not isinstance(name, str | os.PathLike):
            raise InputError(f"inputs are file names, a fileset or a table of events, not {name!r:.60}.")
    return [os.fspath(name) for name in names]


@dataclass(frozen=True)
class _Loader:
    sqrt_s: float | None
    defaults: Mapping[str, Any]
    tree: str | None
    keep_bad_files: bool

    def is_skipped(self, path: str) -> bool:
        if not self.keep_bad_files:
            return False
        try:
            with open_file(path):
                return False
        except InputError:
            return True

    def fileset(self, fileset: Any, folder: Path) -> list[Dataset]:
        datasets = []
        for name, entry in entries_of(fileset).items():
            with within(f"dataset {name!r}"):
                datasets.append(self.dataset(str(name), entry, folder))
        return datasets

    def dataset(self, name: str, entry: Any, folder: Path) -> Dataset:
        listings, own = read_entry(entry)
        found = [
            (path, own_tree or listing.tree, listing)
            for listing in listings
            for path, own_tree in locate(listing.name, folder, self.keep_bad_files)
        ]
        sample = self.sample([path for path, _, _ in found])
        process = process_of(own if isinstance(own, Mapping) else {}, self.defaults)
        records = [record for path in sample for record in _records(path, process)]
        metadata = self.metadata(completed(own, self.defaults, records) if isinstance(own, Mapping) else own)
        trees = self.trees([path for path, tree, _ in found if tree is None], metadata.generated_tree)
        files = [((path, tree or trees[path]), listing) for path, tree, listing in found]
        dataset = _assembled(name, files, metadata, records)
        for path, tree in (file for file in dataset.preprocessed if file[0] in sample):
            with open_file(path) as file:
                dataset.require_as_listed(
                    (path, tree), str(file.file.uuid), tree_in(file, tree, path).num_entries
                )
        return dataset

    def sample(self, paths: Sequence[str]) -> list[str]:
        """A few readable files, from the first to the last."""
        places = [round(i * (len(paths) - 1) / (_SAMPLED_FILES - 1)) for i in range(_SAMPLED_FILES)]
        spread = dict.fromkeys(paths[place] for place in places if paths)
        readable = [path for path in spread if not self.is_skipped(path)]
        return readable or next(([path] for path in paths if not self.is_skipped(path)), [])

    def trees(self, paths: Sequence[str], generated_tree: str | None) -> dict[str, str]:
        """The tree of each file. A processor's files are of one kind, so a sample that agrees will do."""

        def tree_of(path: str) -> str:
            with open_file(path) as file:
                return self.tree_in(file, path, generated_tree)

        if self.tree and len(usual := set(map(tree_of, self.sample(paths)))) == 1:
            return dict.fromkeys(paths, usual.pop())
        return {path: _UNKNOWN_TREE if self.is_skipped(path) else tree_of(path) for path in paths}

    def tree_in(self, file: Any, path: str, generated_tree: str | None) -> str:
        if self.tree and self.tree.strip("/").partition(";")[0] in tree_names(file):
            return self.tree
        return find_tree(file, path, besides=generated_tree)

    def bare_files(self, files: Sequence[Located], taken: set[str]) -> list[Dataset]:
        """Files that describe themselves alike, notes apart, make one dataset, named after the first."""
        groups: dict[str, tuple[Metadata, list[tuple[str, str]]]] = {}
        bad = [path for path, _ in files if self.is_skipped(path)]
        for path, own_tree in [file for file in files if file[0] not in bad] or files:
            with open_file(path) as file:
                stored = stored_metadata(file)
                tree = own_tree or self.tree_in(file, path, stored.get("generated_tree"))
            with within(path):
                metadata = self.metadata(stored)
            key = repr(metadata.model_copy(update={"notes": None}))
            groups.setdefault(key, (metadata, []))[1].append((path, tree))
        if bad:
            next(iter(groups.values()))[1].extend((path, _UNKNOWN_TREE) for path in bad)
        datasets = []
        for metadata, members in groups.values():
            name = stem = Path(members[0][0].partition("?")[0]).stem
            while name in taken:
                name = f"{stem}-{len(taken) + 1}" if name == stem else f"{name}+"
            taken.add(name)
            datasets.append(Dataset(name, tuple(members), metadata))
        return datasets

    def metadata(self, own: Any) -> Metadata:
        if self.sqrt_s is None:
            return Metadata.parse(own, self.defaults)
        silent = isinstance(own, Mapping) and own.get("sqrt_s") is None and own.get("beams") is None
        if silent and self.defaults.get("beams") is None:  # Default beams also put the momenta in the lab.
            return Metadata.parse({**own, "sqrt_s": self.sqrt_s}, self.defaults)
        metadata = Metadata.parse(own, self.defaults)
        declared = metadata.nominal_sqrt_s
        if declared is None or not math.isclose(declared, self.sqrt_s, rel_tol=SAME_ENERGY):
            # An impossible energy is the better thing to report.
            Metadata.parse({"process": metadata.process, "sqrt_s": self.sqrt_s})
            theirs = "an energy for each event" if declared is None else f"the energy {declared:.6g} GeV"
            raise InputError(
                f"--sqrt-s {self.sqrt_s:g} contradicts the metadata, which give {theirs}. "
                "Leave the option out, or state the energy in a datasets.json."
            )
        return metadata


def _records(path: str, process: Any) -> list[Record]:
    with open_file(path) as file:
        return our_records(path, file, process)


def _assembled(
    name: str, files: Sequence[tuple[tuple[str, str], Listing]], metadata: Metadata, records: Sequence[Record]
) -> Dataset:
    steps = {file: listing.steps for file, listing in files if listing.steps is not None}
    preprocessed = {file: (own.uuid, own.rows) for file, own in files if own.uuid or own.rows is not None}
    trees = tuple(file for file, _ in files)
    return Dataset(name, trees, metadata, steps, preprocessed, contradictions(metadata, records))


def _refuse_repeats(datasets: Sequence[Dataset]) -> None:
    names: set[str] = set()
    seen: dict[tuple[object, ...], tuple[str, str]] = {}
    for dataset in datasets:
        for path, tree in dataset.files:
            if tree == dataset.metadata.generated_tree:
                raise InputError(f"dataset {dataset.name!r} lists its generated_tree {tree!r} as the events.")
            key = (_identity(path), tree.strip("/").partition(";")[0], dataset.metadata.purpose)
            # The passes know whether two sets of steps share a row.
            if key in seen and (seen[key][1] == dataset.name or (path, tree) not in dataset.steps):
                first_path, first_name = seen[key]
                alias = "" if first_path == path else f" (also as {first_path})"
                where = " and ".join(map(repr, dict.fromkeys([first_name, dataset.name])))
                raise InputError(
                    f"{path} is listed twice{alias}, in {where}, and would count twice. List it once."
                )
            seen[key] = path, dataset.name
        if dataset.name in names:
            raise InputError(f"two datasets are named {dataset.name!r}. Rename one.")
        names.add(dataset.name)


def _identity(path: str) -> object:
    if is_url(path):
        return path
    try:
        status = Path(path).stat()
    except OSError:
        return path
    # Some network file systems give every file the inode 0.
    return (status.st_dev, status.st_ino) if status.st_ino else Path(path).resolve()
