"""What the input files held when the run began, and the chunks into which they are cut."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from taupovm.errors import InputError
from taupovm.inputs.network import remote_info
from taupovm.inputs.rootfile import open_tree

# A basket is decompressed whole, so the chunks inside a large one share one read, of at most this many rows.
_LONGEST_READ = 5_000_000
_ROOT_HEADER_BYTES = 100

Range = tuple[int, int]
"""The first of some rows, and the one after the last."""


class BadFile(InputError):
    """A file cannot be read, or is no longer what it was. Only these errors may be skipped."""


class Stamp(NamedTuple):
    """Enough to see that a file has changed, and cheap enough to take in every pass."""

    size: int
    modified: str
    header: str


@dataclass(frozen=True)
class TreeInfo:
    """One tree of one file."""

    path: str
    tree: str
    """As the user named it, perhaps with a cycle."""
    uuid: str
    rows: int
    stamp: Stamp

    @property
    def bare_tree(self) -> str:
        """The name that all its spellings and cycles share."""
        return "/".join(step.partition(";")[0] for step in self.tree.split("/") if step)


class Chunk(NamedTuple):
    dataset: str
    info: TreeInfo
    start: int
    stop: int
    span: tuple[int, int]
    """The rows that are read together, of which this chunk is all or a part."""

    @property
    def rows(self) -> int:
        return self.stop - self.start


def is_remote(path: str) -> bool:
    return "://" in path


def take_stamp(path: str) -> Stamp:
    if is_remote(path):
        info = remote_info(path)
        modified = info.get("mtime") or info.get("ETag") or info.get("Last-Modified", "")
        return Stamp(int(info.get("size") or 0), str(modified), "")
    file = Path(path)
    status = file.stat()
    with file.open("rb", buffering=0) as stream:
        # The header holds the UUID, which tells a replacement whose size and time were preserved.
        header = xxhash.xxh3_64_hexdigest(stream.read(_ROOT_HEADER_BYTES))
    return Stamp(status.st_size, str(status.st_mtime_ns), header)


def require_unchanged(info: TreeInfo) -> None:
    cure = "Every pass must see the same events: put it back, or start the run again."
    try:
        stamp = take_stamp(info.path)
    except OSError as error:
        raise BadFile(f"{info.path} vanished during the run ({error.strerror or error}). {cure}") from error
    if stamp != info.stamp:
        raise BadFile(f"{info.path} changed during the run. {cure}")


def survey(path: str, tree_name: str, chunk_size: int) -> tuple[TreeInfo, list[int]]:
    """Describe a tree, and give the edges of the spans of rows in which it is best read."""
    try:
        with open_tree(path, tree_name) as tree:
            info = TreeInfo(path, tree_name, str(tree.file.uuid), int(tree.num_entries), take_stamp(path))
            boundaries = _basket_boundaries(tree) if info.rows > chunk_size else []
    except InputError as error:
        raise BadFile(str(error)) from error
    except OSError as error:
        raise BadFile(f"cannot read {path}: {error}. Check the file, or leave it out.") from error
    return info, span_edges(boundaries, info.rows, chunk_size)


def _basket_boundaries(tree: Any) -> Sequence[int]:
    if hasattr(tree, "cluster_summaries"):  # An RNTuple.
        return [cluster.num_first_entry for cluster in tree.cluster_summaries]
    # Branches need not share their boundaries, and few of them are read, so follow a typical one.
    branches = sorted(tree.itervalues(), key=lambda branch: branch.num_baskets)
    filled = [branch for branch in branches if branch.num_baskets]
    return filled[len(filled) // 2].entry_offsets if filled else []


def span_edges(boundaries: Sequence[int], rows: int, chunk_size: int) -> list[int]:
    """Join baskets up to `chunk_size` rows; a larger basket stays whole as far as memory allows."""
    inner = sorted({int(boundary) for boundary in boundaries if 0 < boundary < rows})
    edges = [0]
    for start, stop in itertools.pairwise([0, *inner, rows]):
        if stop - edges[-1] > chunk_size and start > edges[-1]:
            edges.append(start)
        if stop - start > chunk_size:
            edges += _even_edges(start, stop, max(chunk_size, _LONGEST_READ))[1:]
    return edges if edges[-1] == rows else [*edges, rows]


def cut(
    dataset: str, info: TreeInfo, edges: Sequence[int], chunk_size: int, ranges: Sequence[Range] | None = None
) -> Iterator[Chunk]:
    """The chunks of the rows in `ranges`, or of all."""
    for first, last in itertools.pairwise(edges) if ranges is None else ranges:
        inner = edges[bisect.bisect_right(edges, first) : bisect.bisect_left(edges, last)]
        for span in itertools.pairwise([first, *inner, last]):
            for start, stop in itertools.pairwise(_even_edges(*span, chunk_size)):
                yield Chunk(dataset, info, start, stop, span)


def _even_edges(start: int, stop: int, longest: int) -> list[int]:
    parts = math.ceil((stop - start) / longest)
    return [start + (stop - start) * part // parts for part in range(parts + 1)]
