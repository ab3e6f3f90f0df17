"""Solved chunks of one run in one process: in memory up to a budget, and on local disk beyond it."""

import mmap
import os
import shutil
import tempfile
import threading
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from taupovm.errors import InputError
from taupovm.execution.typed import expand_fully

Arrays = dict[str, NDArray[Any]]

_ALIGNMENT = 64
# The checkpoint and the result may share the cache's disk, and matter more.
_DISK_RESERVE = 500_000_000


class _Field(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    offset: int


class _Spilled(NamedTuple):
    offset: int
    size: int
    checksum: int
    fields: list[_Field]


class FoldCache:
    """Hands out read-only, aligned, C-contiguous arrays, wherever they were kept.

    The disk part is one file without a name, so the system frees it however the process ends, and no
    other run can find it. A chunk that is lost or damaged is simply absent.
    """

    def __init__(self, memory_budget: float, directory: str | None) -> None:
        self._room = memory_budget
        self._directory = directory
        self._in_memory: dict[Hashable, Arrays] = {}
        self._on_disk: dict[Hashable, _Spilled] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self.problem: str | None = None
        """Why the disk last refused a chunk."""

    def get(self, key: Hashable) -> Arrays | None:
        if (arrays := self._in_memory.get(key)) is not None:
            return dict(arrays)
        spilled, file = self._on_disk.get(key), self._file
        if spilled is None or file is None:
            return None
        try:
            # Mapping saves a copy, and the pages leave the process again with the arrays.
            block = mmap.mmap(file.fileno(), spilled.size, offset=spilled.offset, access=mmap.ACCESS_READ)
        except (OSError, ValueError):
            return None
        return _views(block, spilled.fields) if xxhash.xxh3_64_intdigest(block) == spilled.checksum else None

    def put(self, key: Hashable, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
        """Keep a copy if there is room anywhere, and return it as `get` would."""
        block, fields = _pack(arrays)
        packed = _views(block, fields)
        with self._lock:
            if block.nbytes <= self._room:
                self._room -= block.nbytes
                self._in_memory[key] = packed
            else:
                try:
                    self._on_disk[key] = _Spilled(
                        self._append(block), block.nbytes, xxhash.xxh3_64_intdigest(block.data), fields
                    )
                except (OSError, InputError) as error:
                    reason = getattr(error, "strerror", None) or str(error).rstrip(".")
                    self.problem = f"{self._directory or 'the temporary folder'}: {reason}"
        return dict(packed)

    def close(self) -> None:
        with self._lock:
            self._in_memory.clear()
            self._on_disk.clear()
            if self._file is not None:
                self._file.close()
                self._file = None

    def _append(self, block: NDArray[np.uint8]) -> int:
        directory = Path(
            expand_fully("cache_dir", self._directory) if self._directory else tempfile.gettempdir()
        )
        if self._file is None:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(buffering=0, prefix="taupovm-", dir=directory)  # noqa: SIM115
        if shutil.disk_usage(directory).free < block.nbytes + _DISK_RESERVE:
            raise OSError("the disk is nearly full")
        end = self._file.seek(0, os.SEEK_END)
        offset = self._file.seek(_round_up(end, mmap.ALLOCATIONGRANULARITY))
        try:
            rest = block.data
            while rest:
                rest = rest[self._file.write(rest) :]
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


def _pack(arrays: Mapping[str, NDArray[Any]]) -> tuple[NDArray[np.uint8], list[_Field]]:
    """Copy into one block, so that no view keeps a larger array alive behind the budget's back."""
    fields, size = [], 0
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"the prepared array {name!r} holds Python objects; it must hold numbers")
        fields.append(_Field(name, array.dtype, array.shape, size))
        size += _round_up(array.nbytes, _ALIGNMENT)
    raw = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    block = raw[-raw.ctypes.data % _ALIGNMENT :][: size + _ALIGNMENT]
    for name, view in _views(block, fields).items():
        view[...] = arrays[name]
    block.flags.writeable = False
    return block, fields


def _views(block: Any, fields: list[_Field]) -> Arrays:
    return {field.name: np.ndarray(field.shape, field.dtype, block, field.offset) for field in fields}


def _round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
