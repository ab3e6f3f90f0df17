"""Writing flat ntuples that describe themselves."""

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any

import uproot
from numpy.typing import NDArray

from taupovm._atomic import atomic_path
from taupovm.errors import InputError

TREE = "events"
METADATA_KEY = "metadata"


def write_ntuple(
    path: str | os.PathLike[str], chunks: Iterable[Mapping[str, NDArray[Any]]], metadata: Mapping[str, Any]
) -> int:
    """Write the TTree `events`, a basket for each chunk, and return its number of rows.

    The first chunk fixes the branches and their types. `metadata`, the file's entry for datasets.json, is
    stored beside the tree after the last chunk, so whatever makes the chunks may still add to it.
    """
    rows = 0
    # An open file, because uproot would read a colon in a name as the start of an object's path.
    with atomic_path(path) as scratch, scratch.open("w+b") as stream, uproot.recreate(stream) as file:
        tree = None
        for chunk in chunks:
            if tree is None:
                types = {name: (values.dtype, values.shape[1:]) for name, values in chunk.items()}
                tree = file.mktree(TREE, types)
            if length := len(next(iter(chunk.values()))):
                tree.extend(dict(chunk))
                rows += length
        if tree is None:
            raise InputError(f"no events to write to {path}.")
        file[METADATA_KEY] = json.dumps(dict(metadata), allow_nan=False)
    return rows
