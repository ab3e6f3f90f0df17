"""Finding the truth of reconstructed rows in a generator-level tree, by their event numbers."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import IntArray
from taupovm.errors import InputError
from taupovm.inputs.batch import Rows
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.rootfile import open_tree


def match_truth(
    columns: Columns,
    metadata: Metadata,
    chunk: Mapping[str, Any],
    read: Callable[[Columns], Rows],
    no_truth: int,
) -> Rows:
    """`read` gives the truth of rows of the generated tree. A row that is not there gets the kind `no_truth`."""
    if "filename" not in chunk or metadata.generated_tree is None:
        raise InputError(
            "event_number finds the truth in a file's generated_tree; these events have no file."
        )
    path, name = chunk["filename"], metadata.generated_tree
    known, order = _sorted_numbers(path, chunk.get("fileuuid") or object(), name, metadata.event_number)
    wanted = _event_numbers(columns, metadata.event_number)
    place = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    found = known[place] == wanted
    entries = order[place[found]]
    start, stop = (entries.min(), entries.max() + 1) if len(entries) else (0, 1)
    with open_tree(path, name) as tree:
        generated = read(Columns(TreeRows(tree, int(start), int(stop))))
    true = generated.take(np.where(found, order[place] - start, 0))
    assert true.kinds is not None
    return Rows(
        {key: np.where(found, values, np.nan) for key, values in true.momenta.items()},
        {key: np.where(found, values, np.nan) for key, values in true.columns.items()},
        found if true.found is None else found & true.found,
        np.where(found, true.kinds, no_truth),
    )


@functools.lru_cache(maxsize=1)
def _sorted_numbers(
    path: str, uuid: object, name: str, keys: tuple[str, ...]
) -> tuple[NDArray[Any], IntArray]:
    """Kept for the file's next chunk. `uuid` is there so that a rewritten file is read afresh."""
    with open_tree(path, name) as tree:
        numbers = _event_numbers(Columns(TreeRows(tree, 0, tree.num_entries)), keys)
    if not len(numbers):
        raise InputError(f"the generated_tree {name!r} of {path} is empty.")
    order = np.argsort(numbers)
    numbers = numbers[order]
    if np.any(numbers[1:] == numbers[:-1]):
        raise InputError(
            f"event_number {list(keys)} repeats in {name!r} of {path}. Add what tells those events apart, "
            "such as the run number."
        )
    return numbers, order


def _event_numbers(columns: Columns, keys: tuple[str, ...]) -> NDArray[Any]:
    """Several numbers are joined into one string of bytes, which numpy sorts much faster than records."""
    numbers = np.stack([columns.number(key).astype(np.int64) for key in keys], axis=1)
    return numbers[:, 0] if len(keys) == 1 else numbers.view(f"S{8 * len(keys)}")[:, 0]
