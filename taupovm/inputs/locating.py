"""From a name, a pattern or a text file of names to the files that it stands for."""

import glob
import json
import os
import re
from pathlib import Path
from typing import Literal

from taupovm.errors import ExecutionError, InputError
from taupovm.inputs import text_files
from taupovm.inputs.network import retried
from taupovm.inputs.rootfile import is_url, open_file

Located = tuple[str, str | None]
"""An absolute path or URL, and the tree if the name gave one."""

_LIST_SUFFIXES = (".txt", ".list", ".lst")
_SNIFFED_BYTES = 4096


def locate(name: str, folder: Path, keep_missing: bool = False) -> list[Located]:
    """The files that a name, a pattern, `file.root:tree` or a text file of those stands for."""
    found = []
    for path, tree in _named(name, folder, keep_missing):
        listed = _listed(Path(path), keep_missing) if kind_of(path) == "list" else [(path, None)]
        found += [(member, own_tree or tree) for member, own_tree in listed]
    return found


def kind_of(path: str) -> Literal["events", "fileset", "list"]:
    """What a file holds, by its suffix or else by its first lines. What is unclear is left to fail as events."""
    suffix = text_files.plain_suffix(Path(path))
    if is_url(path) or suffix == ".root":
        return "events"
    if suffix in text_files.JSON_SUFFIXES + text_files.YAML_SUFFIXES:
        return "fileset"
    try:
        if Path(path).is_fifo():  # As from `<(ls *.root)`. It can be read only once.
            return "list"
        with Path(path).open("rb") as stream:
            raw = stream.read(_SNIFFED_BYTES)
    except (OSError, ValueError):
        return "list" if suffix in _LIST_SUFFIXES else "events"
    if raw.startswith(b"root\0"):
        return "events"
    start = raw.decode(json.detect_encoding(raw), errors="replace")
    if text_files.looks_like_json(start) or re.search(r"^\s+files:", start, re.MULTILINE):
        return "fileset"
    first = next(iter(_names_in(start).values()), "")
    return (
        "list" if suffix in _LIST_SUFFIXES or re.search(r"\.root(:|$)", first) or is_url(first) else "events"
    )


def _named(name: str, folder: Path, keep_missing: bool) -> list[Located]:
    name = _expanded(name, folder)
    if is_url(name):
        match = re.fullmatch(r"(.+\.root(?:\?[^:]*)?):([^:]+)", name)
        url, tree = (match[1], match[2]) if match else (name, None)
        if url.startswith("file://"):
            return [(path, tree) for path, _ in _named(url.removeprefix("file://"), folder, keep_missing)]
        return [(found, tree) for found in (_match_remote(url) if "*" in url.partition("?")[0] else [url])]
    if found := _local(name, folder):
        return found
    stem = name.rpartition(":")[0]
    missing = folder / (stem if stem.endswith(".root") else name)
    if "*" in missing.name or "?" in missing.name:
        raise InputError(f"no file matches the pattern {missing}.")
    if keep_missing:
        return [(str(missing), None)]
    with open_file(missing):  # It says best what is wrong.
        return [(str(missing), None)]


def _expanded(name: str, folder: Path) -> str:
    """A file that really has a $ in its name keeps it, and so does the token in a URL."""
    if is_url(name):
        address, mark, query = name.partition("?")
        return text_files.expand_path(address) + mark + query
    return name if "$" in name and _local(name, folder) else text_files.expand_path(name)


def _local(name: str, folder: Path) -> list[Located]:
    if paths := _match_local(name, folder):
        return [(path, None) for path in paths]
    stem, colon, tree = name.rpartition(":")
    return [(path, tree or None) for path in _match_local(stem, folder)] if colon else []


def _match_local(name: str, folder: Path) -> list[str]:
    """A file of exactly this name wins over reading the name as a pattern."""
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
        found = sorted(retried(pattern, lambda: system.glob(inner)))
    except ExecutionError:
        raise
    except Exception as error:  # Each protocol has errors of its own.
        raise InputError(f"cannot list {pattern}: {error}") from error
    if not found:
        raise InputError(f"no file matches the pattern {pattern}.")
    return [path if is_url(path) else pattern.removesuffix(inner) + path for path in found]


def _listed(path: Path, keep_missing: bool) -> list[Located]:
    names = _names_in(text_files.read_text(path))
    if not names:
        raise InputError(f"{path} lists no files. Write one name on each line.")
    # `ls data/*.root > lists/data.txt` writes paths from the working folder. One choice serves the whole list.
    relative = [name for name in names.values() if not (is_url(name) or name.startswith(tuple("/~$")))]
    folders = (f for f in (path.parent, Path.cwd()) if any(_local(name, f) for name in relative))
    folder = next(folders, path.parent)
    found = []
    for line, name in names.items():
        with text_files.within(f"{path}, line {line}"):
            found += _named(name, folder, keep_missing)
    return found


def _names_in(text: str) -> dict[int, str]:
    """By line number, without comments, quotes and the comma that a list in a script leaves behind."""
    lines = (re.sub(r"(^|\s)#.*", "", line).strip().removesuffix(",") for line in text.split("\n"))
    return {
        number: re.sub(r"""^(["'])(.*)\1$""", r"\2", line) for number, line in enumerate(lines, 1) if line
    }
