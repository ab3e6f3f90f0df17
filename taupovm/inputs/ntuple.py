"""Writing flat ntuples that describe themselves."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import uproot
from numpy.typing import NDArray

from taupovm._atomic import atomic_path
from taupovm._destinations import destination
from taupovm.errors import InputError
from taupovm.inputs.companions import companion
from taupovm.inputs.metadata import process_of
from taupovm.inputs.rootfile import open_file

TREE = "events"
METADATA_KEY = "metadata"


def write_ntuple(
    path: str | os.PathLike[str], chunks: Iterable[Mapping[str, NDArray[Any]]], metadata: Mapping[str, Any]
) -> int:
    """Write the TTree `events`, a basket for each chunk, and return its number of rows.

    The first chunk fixes the branches and their types. `metadata`, the file's entry for datasets.json, is
    stored beside the tree after the last chunk, so whatever makes the chunks may still add to it.
    An existing file is replaced only if taupovm wrote it.
    """
    rows = 0
    # An open file, because uproot would read a colon in a name as the start of an object's path.
    with (
        atomic_path(destination(path), is_ntuple) as scratch,
        scratch.open("w+b") as stream,
        uproot.recreate(stream) as file,
    ):
        tree = None
        for chunk in chunks:
            if tree is None:
                types = {name: (values.dtype, values.shape[1:]) for name, values in chunk.items()}
                tree = file.mktree(TREE, types, title=_title(file))
            if length := len(next(iter(chunk.values()))):
                tree.extend(dict(chunk))
                rows += length
        if tree is None:
            raise InputError(f"no events to write to {path}.")
        file[METADATA_KEY] = json.dumps(dict(metadata), allow_nan=False)
    return rows


def is_ntuple(path: Path) -> bool:
    """Whether `write_ntuple` wrote this very file, and nothing has been added to it."""
    with open_file(path) as file:
        if file.keys() != [f"{TREE};1", f"{METADATA_KEY};1"]:
            return False
        tree = file[TREE]
        if tree.title:
            return bool(tree.title == _title(file))
        # The first release left no title, and knew only the default process.
        has_first_layout = companion(process_of({}), "conversion", "has_first_layout")
        return was_streamed(path) and has_first_layout(tree.keys(), json.loads(file[METADATA_KEY]))


def was_streamed(path: Path) -> bool:
    """A ROOT file holds the name that it was made under, as after `hadd`. Ours hold uproot's stand-in."""
    with path.open("rb") as stream:
        return b"\x05TFile\x0cdynamic.root" in stream.read(256)


def _title(file: Any) -> str:
    # Merging or skimming copies a tree's title, but into a file of another UUID.
    return f"Written by taupovm as file {file.file.uuid}"
