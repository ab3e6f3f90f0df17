"""Telling taupovm's figures from other files of the same name, without loading matplotlib."""

import math
import re
import struct
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from taupovm._destinations import is_ours, require_free

DPI = 100
MARKS = {"png": {"Software": "taupovm"}, "pdf": {"Creator": "taupovm"}}
"""By suffix, the metadata that each saved figure carries."""

# The first release left no mark. Its figures are matplotlib's, of these names and sizes in inches.
_UNMARKED: dict[str, list[tuple[float, float]]] = {
    "state": [(16, 12.5)],
    "entanglement": [(14, 6.4)],
    "controls*": [(5.5 * columns + 1, 10.5) for columns in range(1, 5)],
    "cones": [(8, 7)],
    "iterations_*": [(16, 12.5), (12, 9)],
    "quantum_observables": [(14, 6.4)],
    "rrms": [(14, 6.4)],
    "eigenvector_*": [(14, 6.5)],
    "fixed_point_family": [(14, 6.4)],
}
_POINTS_PER_INCH = 72


def result_figures(channels: Iterable[str]) -> list[str]:
    """The names of all figures that a result in any of these `channels` can have."""
    return [
        "state",
        "pulls",
        "profile",
        "entanglement",
        "D",
        "fidelity",
        "controls",
        *(f"controls_{c}" for c in channels),
    ]


def require_free_figures(folder: Path, names: Iterable[str]) -> None:
    for path in _paths(folder, names):
        require_free(path, is_figure)


def remove_figures(folder: Path, names: Iterable[str]) -> None:
    """Those that taupovm drew, and no others."""
    for path in _paths(folder, names):
        if is_ours(path, is_figure):
            path.unlink()


def is_figure(path: Path) -> bool:
    content = path.read_bytes()
    if content.startswith(b"\x89PNG"):
        maker = re.search(rb"tEXtSoftware\0(taupovm|Matplotlib)", content)
        size = [pixels / DPI for pixels in struct.unpack(">II", content[16:24])]
    elif content.startswith(b"%PDF") and (
        box := re.search(rb"/MediaBox\s+\[\s+0\s+0\s+(\S+)\s+(\S+)", content)
    ):
        maker = re.search(rb"/Creator\s+\((taupovm|Matplotlib)", content)
        size = [float(points) / _POINTS_PER_INCH for points in box.groups()]
    else:
        return False
    return maker is not None and (maker[1] == b"taupovm" or _has_unmarked_size(path.stem, size))


def _has_unmarked_size(name: str, size: list[float]) -> bool:
    known = (own for pattern, sizes in _UNMARKED.items() if fnmatchcase(name, pattern) for own in sizes)
    return any(math.dist(size, own) < 0.02 for own in known)


def _paths(folder: Path, names: Iterable[str]) -> list[Path]:
    return [folder / f"{name}.{suffix}" for name in names for suffix in MARKS]
