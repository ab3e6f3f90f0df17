"""Solved chunks of one run in one process: in memory up to a budget, and on local disk beyond it."""

import mmap
import os
import shutil
import tempfile
import threading
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from taupovm.errors import ExecutionError, InputError
from taupovm.execution.options import DEFAULT_MEMORY_BUDGET
from taupovm.execution.workers import Host
from taupovm.inputs.text_files import expand_setting

Arrays = dict[str, NDArray[Any]]

# The checkpoint and the result may share the cache's disk, and matter more.
_DISK_RESERVE = 500_000_000
_LARGE_BYTES = 4_000_000


class _Spilled(NamedTuple):
    offset: int
    layout: np.dtype[Any]
    checksum: int


class FoldCache:
    """Hands out read-only, aligned, C-contiguous arrays, wherever they were kept.

    The disk part is one file without a name, so the system frees it however the process ends, and no
    other run can find it. A chunk that is lost or damaged is simply absent.
    """

    def __init__(self, memory_budget: float, directory: str | None) -> None:
        self._room = memory_budget
        self._directory = directory
        self._in_memory: dict[Hashable, NDArray[Any]] = {}
        self._on_disk: dict[Hashable, _Spilled] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self.problem: str | None = None
        """Why the disk last refused a chunk."""

    def get(self, key: Hashable) -> Arrays | None:
        if (record := self._in_memory.get(key)) is not None:
            return _fields(record)
        if (spilled := self._on_disk.get(key)) is None or (file := self._file) is None:
            return None
        try:
            # Mapping saves a copy, and the pages leave the process again with the arrays.
            block = mmap.mmap(
                file.fileno(), spilled.layout.itemsize, offset=spilled.offset, access=mmap.ACCESS_READ
            )
        except (OSError, ValueError):
            return None
        is_intact = xxhash.xxh3_64_intdigest(block) == spilled.checksum
        return _fields(np.ndarray((), spilled.layout, block)) if is_intact else None

    def put(self, key: Hashable, arrays: Arrays) -> Arrays:
        """Keep a copy if there is room anywhere, and return it as `get` would."""
        # As the fields of one record, no view keeps a larger array alive behind the budget's back.
        layout = np.dtype([(name, array.dtype, array.shape) for name, array in arrays.items()], align=True)
        if layout.hasobject:
            raise TypeError(f"the prepared arrays must hold numbers, not Python objects: {layout}")
        with self._lock:
            fits = layout.itemsize <= self._room
            self._room -= layout.itemsize * fits
        record = _lasting(layout) if fits else np.empty((), layout)
        for name, array in arrays.items():
            record[name] = array
        record.flags.writeable = False
        with self._lock:
            if fits:
                self._in_memory[key] = record
            else:
                try:
                    block = record.reshape(1).view(np.uint8).data
                    self._on_disk[key] = _Spilled(
                        self._append(block), layout, xxhash.xxh3_64_intdigest(block)
                    )
                except (OSError, InputError) as error:
                    reason = getattr(error, "strerror", None) or str(error).rstrip(".")
                    self.problem = f"{self._directory or 'the temporary folder'}: {reason}"
        return _fields(record)

    def close(self) -> None:
        with self._lock:
            self._in_memory.clear()
            self._on_disk.clear()
            if self._file is not None:
                self._file.close()
                self._file = None

    def _append(self, block: memoryview) -> int:
        directory = Path(
            expand_setting("cache_dir", self._directory) if self._directory else tempfile.gettempdir()
        )
        if self._file is None:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(buffering=0, prefix="taupovm-", dir=directory)  # noqa: SIM115
        if shutil.disk_usage(directory).free < block.nbytes + _DISK_RESERVE:
            raise OSError("the disk is nearly full")
        end = self._file.seek(0, os.SEEK_END)
        offset = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
        try:
            while block:
                block = block[self._file.write(block) :]
        except OSError:
            self._file.truncate(end)
            raise
        return offset


class ChunkMemo:
    """One chunk's slots in a cache, for one visit."""

    def __init__(self, cache: FoldCache, chunk: Hashable) -> None:
        self._cache, self._chunk = cache, chunk
        self._seen: dict[int, Arrays | None] = {}

    def is_filled(self) -> bool:
        """Whether slot 0 is cached. The next `get` gives the very arrays that were seen here."""
        self._seen[0] = self.get(0)
        return self._seen[0] is not None

    def get(self, slot: int) -> Arrays | None:
        return self._seen.pop(slot) if slot in self._seen else self._cache.get((self._chunk, slot))

    def put(self, slot: int, arrays: Arrays) -> Arrays:
        return self._cache.put((self._chunk, slot), arrays)


_caches: dict[str, FoldCache] = {}
_ended: set[str] = set()
_lock = threading.Lock()


def cache_of(run: str, budget: float | None, directory: str | None, host: Host) -> FoldCache:
    if budget is None:
        # Dask pauses a worker near its limit and waits for memory that we would never give back.
        budget = min(DEFAULT_MEMORY_BUDGET, (host.memory_limit or float("inf")) / 3)
    with _lock:
        if run in _ended:
            raise ExecutionError("the run has ended.")
        if run not in _caches:
            # A pool of the user's cannot tell its workers that a run has ended.
            while _caches and not host.name:
                _caches.popitem()[1].close()
            _caches[run] = FoldCache(budget, directory)
        return _caches[run]


def end_run(run: str) -> None:
    """Free the run's cache in this process, and stop its tasks after their current chunk."""
    with _lock:
        _ended.add(run)
        cache = _caches.pop(run, None)
    if cache is not None:
        cache.close()


def _lasting(layout: np.dtype[Any]) -> NDArray[Any]:
    """An empty record. Linux fills a large one with pages sooner at once than as each is first touched."""
    if layout.itemsize >= _LARGE_BYTES and hasattr(mmap, "MAP_POPULATE"):
        with suppress(OSError):
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE
            return np.ndarray((), layout, mmap.mmap(-1, layout.itemsize, flags))
    return np.empty((), layout)


def _fields(record: NDArray[Any]) -> Arrays:
    return {name: record[name] for name in record.dtype.names or ()}
