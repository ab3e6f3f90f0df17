"""From what the user names (datasets.json, ROOT files, patterns, a fileset) to checked datasets."""

import glob
import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from taupovm.errors import InputError, suggest
from taupovm.inputs.metadata import Flight, Metadata
from taupovm.inputs.ntuple import METADATA_KEY
from taupovm.inputs.rootfile import find_tree, is_url, open_file

__all__ = ["Dataset", "Flight", "Inputs", "Metadata", "load_datasets"]

Inputs = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Mapping[str, Any]

_ENTRY_KEYS = ("files", "metadata", "treename", "preload")
_SAME_ENERGY = 1e-3
# No file has this tree, so one that could not be opened here is skipped even if it opens later.
_UNKNOWN_TREE = "(unreadable at the start)"


@dataclass(frozen=True)
class Dataset:
    name: str
    files: tuple[tuple[str, str], ...]
    """The absolute path or URL of each file, and its tree."""
    metadata: Metadata
    steps: Mapping[tuple[str, str], tuple[tuple[int, int], ...]] = field(default_factory=dict)
    """For those of the `files` that a fileset gives `steps`: the ascending, disjoint ranges of rows to read."""


def load_datasets(
    inputs: Inputs,
    *,
    sqrt_s: float | None = None,
    defaults: Mapping[str, Any] = {},
    tree: str | None = None,
    keep_bad_files: bool = False,
) -> list[Dataset]:
    """Resolve and check the inputs. `defaults` and `tree` apply where the inputs do not say.

    `keep_bad_files` lists files that cannot be opened too, for the passes to skip and record.
    """
    loader = _Loader(sqrt_s, defaults, tree, keep_bad_files)
    if isinstance(inputs, Mapping):
        datasets = loader.fileset(inputs, Path.cwd())
    else:
        names = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        datasets, bare = [], []
        for name in names:
            for path, own_tree in locate(os.fspath(name), Path.cwd(), keep_bad_files):
                if _is_json(path):
                    fileset = read_json(Path(path))
                    with _within(path):
                        datasets += loader.fileset(fileset, Path(path).parent)
                else:
                    bare.append((path, own_tree))
        datasets += loader.bare_files(bare, taken={dataset.name for dataset in datasets})
    if not datasets:
        raise InputError("no datasets: name a datasets.json or ROOT files.")
    _refuse_repeats(datasets)
    return datasets


def locate(name: str, folder: Path, keep_missing: bool = False) -> list[tuple[str, str | None]]:
    """The files that a name, a pattern or `file.root:tree` stands for, each with the tree if it gives one."""
    if is_url(name):
        match = re.fullmatch(r"(.+\.root(?:\?[^:]*)?):([^:]+)", name)
        url, tree = (match[1], match[2]) if match else (name, None)
        if url.startswith("file://"):
            return [(path, tree) for path, _ in locate(url.removeprefix("file://"), folder, keep_missing)]
        return [(found, tree) for found in (_match_remote(url) if "*" in url.partition("?")[0] else [url])]
    if paths := _match_local(name, folder):
        return [(path, None) for path in paths]
    stem, colon, tree = name.rpartition(":")
    if colon and (paths := _match_local(stem, folder)):
        return [(path, tree or None) for path in paths]
    missing = folder / os.path.expanduser(stem if stem.endswith(".root") else name)  # noqa: PTH111
    if "*" in missing.name or "?" in missing.name:
        raise InputError(f"no file matches the pattern {missing}.")
    if keep_missing:
        return [(str(missing), None)]
    with open_file(missing):  # It says best what is wrong.
        return [(str(missing), None)]


def read_json(path: Path) -> Any:
    """Read JSON in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        return json.loads(path.read_bytes(), object_pairs_hook=_unique_keys)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{path} is not valid JSON: {error.msg} at {place}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path} is not Unicode text (line {line}). Save the JSON as UTF-8.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def stored_metadata(file: Any) -> dict[str, Any]:
    """The entry that a file keeps beside its tree. Other programs' objects of that name are passed over."""
    if file.classnames(cycle=False, recursive=False).get(METADATA_KEY) not in ("TObjString", "string"):
        return {}
    try:
        stored = json.loads(str(file[METADATA_KEY]))
    except ValueError:
        return {}
    return stored if isinstance(stored, dict) and stored.keys() & Metadata.model_fields.keys() else {}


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
        if not isinstance(fileset, Mapping) or not fileset or _is_entry(fileset):
            raise InputError(
                'expected datasets by name, as {"run1": {"files": {"a.root": "events"}, "metadata": {...}}}.'
            )
        datasets = []
        for name, entry in fileset.items():
            with _within(f"dataset {name!r}"):
                datasets.append(self.dataset(str(name), entry, folder))
        return datasets

    def dataset(self, name: str, entry: Any, folder: Path) -> Dataset:
        if not isinstance(entry, Mapping):
            entry = {"files": entry}
        for key in entry:
            if key in Metadata.model_fields:
                raise InputError(f'the key {key!r} belongs inside "metadata".')
            if key not in _ENTRY_KEYS:
                raise InputError(f"unknown key {key!r}. {suggest(str(key), _ENTRY_KEYS)}")
        metadata = self.metadata({} if entry.get("metadata") is None else entry["metadata"])
        files = []
        for pattern, listed_tree in _listed_files(entry):
            for path, own_tree in locate(pattern, folder, self.keep_bad_files):
                tree = own_tree or listed_tree or self.tree
                if tree is None and self.is_skipped(path):
                    tree = _UNKNOWN_TREE
                elif tree is None:
                    with open_file(path) as file:
                        tree = find_tree(file, path, besides=metadata.generated_tree)
                files.append((path, tree))
        return Dataset(name, tuple(files), metadata)

    def bare_files(self, files: Sequence[tuple[str, str | None]], taken: set[str]) -> list[Dataset]:
        """Files that describe themselves alike, notes apart, make one dataset, named after the first."""
        groups: dict[str, tuple[Metadata, list[tuple[str, str]]]] = {}
        bad = [path for path, _ in files if self.is_skipped(path)]
        for path, own_tree in [file for file in files if file[0] not in bad] or files:
            with open_file(path) as file:
                stored = stored_metadata(file)
                tree = own_tree or self.tree or find_tree(file, path, besides=stored.get("generated_tree"))
            with _within(path):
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
        if declared is None or not math.isclose(declared, self.sqrt_s, rel_tol=_SAME_ENERGY):
            Metadata.parse({"sqrt_s": self.sqrt_s})  # An impossible energy is the better thing to report.
            theirs = "an energy for each event" if declared is None else f"the energy {declared:.6g} GeV"
            raise InputError(
                f"--sqrt-s {self.sqrt_s:g} contradicts the metadata, which give {theirs}. "
                "Leave the option out, or state the energy in a datasets.json."
            )
        return metadata


def _is_entry(fileset: Mapping[str, Any]) -> bool:
    """Whether one dataset's entry stands where a mapping of them should."""
    return "files" in fileset and all(key in _ENTRY_KEYS for key in fileset)


def _listed_files(entry: Mapping[str, Any]) -> Iterator[tuple[str, str | None]]:
    files = entry.get("files")
    if isinstance(files, str | os.PathLike):
        files = [files]
    if not isinstance(files, Mapping | Sequence) or not files:
        raise InputError('no files: give "files" as {"a.root": "events"} or ["a.root"].')
    for name in files:
        tree = files[name] if isinstance(files, Mapping) else None
        if isinstance(tree, Mapping):  # As coffea's preprocessing writes it. We choose our own steps.
            tree = tree.get("object_path")
        tree = tree or entry.get("treename")
        if not isinstance(name, str | os.PathLike) or not isinstance(tree, str | None):
            raise InputError(f"a file and its tree are named by text, not by {name!r} and {tree!r}.")
        yield os.fspath(name), tree


def _match_local(name: str, folder: Path) -> list[str]:
    """A file of exactly this name wins over reading the name as a pattern."""
    name = os.path.expanduser(name)  # noqa: PTH111 (Path raises on an unknown user)
    if os.path.exists(folder / name):  # noqa: PTH110 (Path raises on a name that is too long)
        return [str(folder / name)]
    if "\0" in name:
        return []
    found = glob.glob(name, root_dir=folder, recursive=True)  # noqa: PTH207 (Path takes no absolute pattern)
    return sorted(str(folder / path) for path in found)


def _match_remote(pattern: str) -> list[str]:
    import fsspec

    try:
        system, inner = fsspec.core.url_to_fs(pattern)
        found = sorted(system.glob(inner))
    except Exception as error:  # Each protocol has errors of its own.
        raise InputError(f"cannot list {pattern}: {error}") from error
    if not found:
        raise InputError(f"no file matches the pattern {pattern}.")
    return [path if is_url(path) else pattern.removesuffix(inner) + path for path in found]


def _is_json(path: str) -> bool:
    if is_url(path) or path.lower().endswith(".root"):
        return False
    if path.lower().endswith(".json"):
        return True
    try:
        with Path(path).open("rb") as stream:
            return stream.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
    except OSError:
        return False


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"{key!r} is listed twice, and JSON would keep only the last. Remove one")
        mapping[key] = value
    return mapping


def _refuse_repeats(datasets: Sequence[Dataset]) -> None:
    names: set[str] = set()
    seen: dict[tuple[object, ...], tuple[str, str]] = {}
    for dataset in datasets:
        for path, tree in dataset.files:
            if tree == dataset.metadata.generated_tree:
                raise InputError(f"dataset {dataset.name!r} lists its generated_tree {tree!r} as the events.")
            key = (_identity(path), tree.strip("/").partition(";")[0], dataset.metadata.purpose)
            if key in seen:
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


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
