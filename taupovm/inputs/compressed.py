"""The bytes of a file that may be compressed, or joined from several that are."""

import functools
import importlib
import sys
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from taupovm.errors import InputError

_BLOCK = 1 << 16
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
# By the first bytes of a stream: its command, and the module and class that unpack it.
_FORMATS = {
    b"\x1f\x8b": ("gzip", "zlib", "decompressobj"),
    b"BZh": ("bzip2", "bz2", "BZ2Decompressor"),
    b"\xfd7zXZ": ("xz", "lzma", "LZMADecompressor"),
    b"\x28\xb5\x2f\xfd": ("zstd", _ZSTD, "ZstdDecompressor"),
    b"\x50\x2a\x4d\x18": ("zstd", _ZSTD, "ZstdDecompressor"),
}


def unpacked(file: BinaryIO) -> Iterator[bytes]:
    """Blocks of the content. Damage is a ValueError.

    `bz2.open` and `lzma.open` will not do: they take a later stream that they cannot read for the end.
    """
    read = functools.partial(file.read, _BLOCK)
    block = read()
    while magic := next(filter(block.startswith, _FORMATS), None):
        decompressor = _decompressor(*_FORMATS[magic])
        while not decompressor.eof:
            if not block:
                raise ValueError("the compressed data end too early")
            try:
                text = decompressor.decompress(block)
            except Exception as error:  # Each module has an error of its own.
                raise ValueError(error) from error
            yield text
            block = b"" if decompressor.eof else read()
        # A stream may be padded with zeros.
        block = decompressor.unused_data.lstrip(b"\0")
        while len(block) < _BLOCK and (more := read()):
            block = (block + more).lstrip(b"\0")
    yield block
    yield from iter(read, b"")


def _decompressor(command: str, module: str, name: str) -> Any:
    try:
        create = getattr(importlib.import_module(module), name)
    except ImportError:
        raise InputError(
            f"this Python lacks the module {module}. Install it, or unpack the file with `{command} -d`."
        ) from None
    return create(16 + zlib.MAX_WBITS) if command == "gzip" else create()


def lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The lines of any system, with their ends."""
    unfinished = b""
    for block in blocks:
        whole = (unfinished + block).splitlines(keepends=True)
        unfinished = whole.pop() if whole else b""
        yield from whole
    yield unfinished
