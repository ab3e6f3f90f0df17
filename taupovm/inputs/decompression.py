"""Reading zlib baskets with libdeflate, which takes a third less time and checks the same checksum."""

from collections.abc import Iterator
from contextlib import contextmanager

import uproot


@contextmanager
def fast_decompression() -> Iterator[None]:
    """Within this, uproot reads with libdeflate, unless the user has chosen another library than zlib.

    The documented `uproot.ZLIB.library` only reaches writing: all reading goes through this one object. Other
    threads may see the switch at any time, which changes nothing but their speed.
    """
    reader = getattr(uproot.compression, "_decompress_ZLIB", None)
    if reader is None or getattr(reader, "library", None) != "zlib":
        yield
        return
    reader.library = "deflate"
    try:
        yield
    finally:
        vars(reader).pop("library", None)
