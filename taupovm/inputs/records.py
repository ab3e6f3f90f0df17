"""HepMC and Les Houches files as plain decay trees."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from taupovm.errors import InputError
from taupovm.inputs.compressed import lines, unpacked
from taupovm.inputs.decay_tree import Record
from taupovm.inputs.hepmc import read_hepmc
from taupovm.inputs.les_houches import read_les_houches

_HEAD_BYTES = 1 << 18
_MARKER = re.compile(rb"(<LesHouchesEvents)|HepMC::(?:Asciiv3|IO_GenEvent)-START")


def read_records(path: Path) -> Iterator[Record]:
    """The format and the compression are told from the content. A damaged file is an error, not an end."""
    count = 0
    try:
        with path.open("rb") as file:
            for record in _records(unpacked(file)):
                yield record
                count += 1
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except (ValueError, LookupError) as error:
        cause = "a line lacks a value, or has an unknown one" if isinstance(error, LookupError) else error
        place = f" after event {count}" if count else ""
        raise InputError(
            f"{path} is truncated or damaged{place} ({cause}). Copy or make it again."
        ) from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error


def _records(blocks: Iterator[bytes]) -> Iterator[Record]:
    head = b""
    while len(head) < _HEAD_BYTES and (block := next(blocks, None)) is not None:
        head += block
    if head.startswith(b"PK\3\4") or head[257:262] == b"ustar":
        raise InputError("it is an archive. Unpack it, and list its files.")
    if head.startswith(b"root"):
        raise InputError("it is neither HepMC (2 or 3, as text) nor LHE, but ROOT. Try `taupovm inspect`.")
    if not (marker := _MARKER.search(head)):
        raise InputError(
            "it is neither HepMC (2 or 3, as text) nor LHE, plain or packed by gzip, bzip2, xz or zstd."
            if head
            else "it is empty."
        )
    read = read_les_houches if marker[1] else read_hepmc
    return read(lines(itertools.chain([head], blocks)))
