"""Opening ROOT files, with errors that name the cause."""

import os
import queue
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import uproot
from uproot.source.chunk import Chunk, Source
from uproot.source.futures import TrivialFuture

from taupovm.errors import ExecutionError, InputError, suggest
from taupovm.inputs.network import TIMEOUT_SECONDS, RetryingSource

_TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}
_BOOKKEEPING_TREES = {"podio_metadata", "metadata", "persistent", "Runs", "LuminosityBlocks", "MetaData"}
_USUAL_TREES = ("events", "Events", "ntuple", "variables", "Delphes")


class LocalSource(Source):  # type: ignore[misc]
    """A `handler` for uproot that reads in the calling thread, and holds no file open.

    uproot's own passes each request through two other threads, and takes `a::b.root` or `file:a.root` for a URL.
    """

    closed = False

    def __init__(self, file_path: str, **_: Any) -> None:
        super().__init__()
        self._file_path, self._path = file_path, Path(file_path).absolute()
        self._num_bytes = self._path.stat().st_size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closed = True

    def chunk(self, start: int, stop: int) -> Any:
        return self.chunks([(start, stop)], queue.Queue())[0]

    def chunks(self, ranges: list[tuple[int, int]], notifications: queue.Queue[Any], **_: Any) -> list[Any]:
        chunks = []
        with self._path.open("rb") as stream:
            for start, stop in ranges:
                stream.seek(start)
                # A damaged file may ask for any length. uproot refuses a chunk that falls short.
                data = stream.read(max(0, min(stop, self._num_bytes) - start))
                chunks.append(Chunk(self, start, stop, TrivialFuture(data)))
                notifications.put(chunks[-1])
                self._num_requested_bytes += stop - start
        self._num_requests += 1
        self._num_requested_chunks += len(ranges)
        return chunks


def is_url(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path) is not None


@contextmanager
def open_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Yield the top directory of a ROOT file. The name is taken as it is: no pattern, no `:tree`."""
    name = os.fspath(path)
    file = _open_remote(name) if is_url(name) else _open_local(name)
    with file:
        size, end = file.file.source.num_bytes, file.file.fEND
        if size is not None and size < end:
            raise InputError(f"{name} is truncated: it has {size} of its {end} bytes. Copy it again.")
        yield file


@contextmanager
def open_tree(path: str | os.PathLike[str], tree: str) -> Iterator[Any]:
    """Yield a TTree or RNTuple. Its `file.uuid` identifies the file."""
    with open_file(path) as file:
        yield tree_in(file, tree, os.fspath(path))


def tree_in(file: Any, tree: str, path: str) -> Any:
    """A tree of an open file, whose name `path` serves the messages."""
    try:
        found = file[tree]
    except KeyError:
        known = tree_names(file, cycles=";" in tree)
        raise InputError(f"{path} has no tree {tree!r}. {suggest(tree, known)}") from None
    except ExecutionError:
        raise
    except Exception as error:  # uproot and its decompressors raise many kinds on damaged bytes.
        raise _damaged(path, error) from error
    if getattr(found, "classname", None) not in _TREE_CLASSES:
        raise InputError(f"{tree!r} in {path} is no TTree or RNTuple. {suggest(tree, tree_names(file))}")
    return found


def tree_names(file: Any, cycles: bool = False) -> list[str]:
    return [name for name, kind in file.classnames(cycle=cycles).items() if kind in _TREE_CLASSES]


def find_tree(file: Any, path: str, besides: str | None = None) -> str:
    """The name of the tree that holds the events, where that is beyond doubt."""
    names = [name for name in tree_names(file) if name != besides]
    if not names:
        raise InputError(f"{path} holds no TTree or RNTuple of events.")
    likely = [name for name in names if name not in _BOOKKEEPING_TREES] or names
    if len(likely) > 1:
        likely = [name for name in likely if name in _USUAL_TREES]
    if len(likely) != 1:
        raise InputError(f"{path} holds several trees ({', '.join(names)}). Name one, as {path}:{names[0]}")
    return likely[0]


def _open_local(name: str) -> Any:
    try:
        with Path(name).open("rb") as stream:
            start = stream.read(4)
    except FileNotFoundError:
        raise InputError(f"file not found: {name}. {_neighbours(Path(name))}".rstrip()) from None
    except IsADirectoryError:
        raise InputError(f"{name} is a directory. Name its files, as '{Path(name) / '*.root'}'.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}.") from error
    if not start:
        raise InputError(f"{name} is empty, so it is not a ROOT file. Copy it again.")
    if start != b"root":
        is_record = re.search(r"\.(hepmc\d?|lhe)(\.(gz|xz|bz2|zst))?$", name, re.IGNORECASE)
        cure = " Turn it into one with `taupovm convert`." if is_record else ""
        raise InputError(f"{name} is not a ROOT file.{cure}")
    try:
        return uproot.open({name: None}, array_cache=None, handler=LocalSource)
    except Exception as error:
        raise _damaged(name, error) from error


def _open_remote(url: str) -> Any:
    try:
        return uproot.open({url: None}, array_cache=None, handler=RetryingSource, timeout=TIMEOUT_SECONDS)
    except ExecutionError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"file not found: {url}.") from error
    except ImportError as error:
        cure = "Install taupovm[xrootd]." if url.startswith(("root", "xroot")) else _first_line(error)
        raise InputError(f"cannot read {url}: the package for its protocol is missing. {cure}") from error
    except Exception as error:
        raise InputError(f"cannot open {url} as a ROOT file: {_first_line(error)}") from error


def _neighbours(path: Path) -> str:
    try:
        names = [entry.name for entry in path.parent.iterdir() if entry.suffix == path.suffix]
    except OSError:
        return "Its folder does not exist."
    return suggest(path.name, names) if names else ""


def _damaged(path: str, error: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged ({_first_line(error)}). Copy it again.")


def _first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
