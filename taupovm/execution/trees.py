"""What the input files held when the run began, and the spans of rows in which they are read.

`Runner.preprocess` takes no stamps, does not say why it leaves a file out, and lets a chunk grow to any size.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import xxhash
from coffea.processor.executor import WorkItem

from taupovm.errors import InputError
from taupovm.inputs.network import remote_info
from taupovm.inputs.rootfile import is_url, open_tree

_ROOT_HEADER_BYTES = 100


class BadFile(InputError):
    """A file cannot be read, or is no longer what it was. Only these errors may be skipped."""


class Stamp(NamedTuple):
    """Enough to see that a file has changed, and cheap enough to take in every pass."""

    size: int
    modified: str
    header: str


@dataclass(frozen=True, kw_only=True)
class Span(WorkItem):  # type: ignore[misc]
    """Rows of one tree that are read together."""

    stamp: Stamp = field(compare=False)

    def rows(self, start: int, stop: int) -> Self:
        return replace(self, entrystart=start, entrystop=stop)  # type: ignore[call-arg]

    def cut(self, longest: int) -> list[Self]:
        """Equal parts of at most `longest` rows."""
        parts = math.ceil(len(self) / longest)
        edges = [self.entrystart + len(self) * part // parts for part in range(parts)]
        return [self.rows(*pair) for pair in itertools.pairwise([*edges, self.entrystop])]

    @property
    def bare_tree(self) -> str:
        """The name that all spellings and cycles of the tree share."""
        return "/".join(step.partition(";")[0] for step in self.treename.split("/") if step)

    def require_unchanged(self) -> None:
        cure = "Every pass must see the same events: put it back, or start the run again."
        try:
            stamp = _take_stamp(self.filename)
        except OSError as error:
            reason = error.strerror or error
            raise BadFile(f"{self.filename} vanished during the run ({reason}). {cure}") from error
        if stamp != self.stamp:
            raise BadFile(f"{self.filename} changed during the run. {cure}")


@dataclass(frozen=True)
class Bundle:
    """One unit of work: a long span, or several short ones of one dataset that are solved and summed as one."""

    spans: tuple[Span, ...]

    def __len__(self) -> int:
        return sum(map(len, self.spans))

    @property
    def dataset(self) -> str:
        return str(self.spans[0].dataset)


def bundled(spans: Iterable[Span], most_rows: int) -> list[Bundle]:
    """Runs of neighbours with up to `most_rows` together. A longer span stands alone."""
    runs: list[list[Span]] = []
    rows = 0
    for span in spans:
        if not runs or rows + len(span) > most_rows:
            runs.append([])
            rows = 0
        runs[-1].append(span)
        rows += len(span)
    return [Bundle(tuple(run)) for run in runs]


def survey(dataset: str, path: str, tree_name: str, chunk_size: int) -> tuple[Span, list[int]]:
    """A whole tree, and the rows at which its reads should begin."""
    try:
        with open_tree(path, tree_name) as tree:
            rows, uuid = int(tree.num_entries), tree.file.uuid.bytes
            whole = Span(dataset, path, tree_name, 0, rows, uuid, stamp=_take_stamp(path))
            return whole, join_baskets(_baskets(tree), rows, chunk_size) if rows > chunk_size else []
    except InputError as error:
        raise BadFile(str(error)) from error
    except OSError as error:
        raise BadFile(f"cannot read {path}: {error}. Check the file, or leave it out.") from error


def join_baskets(starts: Sequence[int], rows: int, chunk_size: int) -> list[int]:
    """The starts of runs of baskets with up to `chunk_size` rows. A larger basket stands alone."""
    inner = sorted({int(start) for start in starts if 0 < start < rows})
    joined = [0]
    for start, stop in itertools.pairwise([*inner, rows]):
        if stop - joined[-1] > chunk_size:
            joined.append(start)
    return joined


def _baskets(tree: Any) -> Sequence[int]:
    if hasattr(tree, "cluster_summaries"):  # An RNTuple.
        return [cluster.num_first_entry for cluster in tree.cluster_summaries]
    # Branches need not share their boundaries, and few of them are read, so follow a typical one.
    branches = sorted(tree.itervalues(), key=lambda branch: branch.num_baskets)
    filled = [branch for branch in branches if branch.num_baskets]
    return filled[len(filled) // 2].entry_offsets if filled else []


def _take_stamp(path: str) -> Stamp:
    if is_url(path):
        info = remote_info(path)
        modified = info.get("mtime") or info.get("ETag") or info.get("Last-Modified", "")
        return Stamp(int(info.get("size") or 0), str(modified), "")
    file = Path(path)
    status = file.stat()
    with file.open("rb", buffering=0) as stream:
        # The header holds the UUID, which tells a replacement whose size and time were preserved.
        header = xxhash.xxh3_64_hexdigest(stream.read(_ROOT_HEADER_BYTES))
    return Stamp(status.st_size, str(status.st_mtime_ns), header)
