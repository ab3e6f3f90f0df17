"""Whether a place may be written: it is a writable folder, and what is there already came from taupovm."""

import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path

from taupovm.errors import ExecutionError, InputError

Recogniser = Callable[[Path], bool]
"""Tells from its content whether taupovm wrote a file. It may raise on a file of another kind."""


def destination(path: str | os.PathLike[str]) -> Path:
    """The local path that a user means, with `~` expanded."""
    local = Path(os.path.expanduser(path))  # noqa: PTH111 (Path raises on an unknown user)
    if re.match(r"[a-z][a-z0-9]+:/", str(local)):
        raise InputError(
            "cannot write to a URL. Name a local path, and copy the output to the server afterwards."
        )
    return local


def require_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, or made."""
    existing = _nearest_existing(folder)
    if not (os.access(existing, os.W_OK | os.X_OK) and existing.is_dir()):
        raise InputError(f"cannot write to {folder}: {existing} is no writable folder. Choose another.")


def require_free(path: Path, recognise: Recogniser) -> None:
    """Refuse to write `path` unless it is new, empty, or an earlier output of the same kind."""
    require_folder(path.parent)
    if os.path.isdir(path):  # noqa: PTH112 (Path raises on a name that is too long)
        raise InputError(f"{path} is a folder. Name a file in it.")
    if os.path.lexists(path) and (path.is_symlink() or not path.is_file()):
        raise InputError(f"{path} is a link or a device, which taupovm does not replace. Name a plain file.")
    if os.path.lexists(path) and not is_ours(path, lambda file: not file.stat().st_size or recognise(file)):
        raise InputError(
            f"{path} exists, and is not what taupovm wrote there, so it is left alone. "
            "Choose another place for the output, or move that file away."
        )


def is_ours(path: Path, recognise: Recogniser) -> bool:
    try:
        return not path.is_symlink() and path.is_file() and recognise(path)
    except Exception:  # Readers raise many kinds on files that are not what they expect.
        return False


def require_room(path: Path, size: int) -> None:
    """An earlier file of that name frees nothing, as it stays until the new one is whole."""
    free = shutil.disk_usage(_nearest_existing(path.parent)).free
    if size > free:
        raise ExecutionError(
            f"{path} would take about {size / 1e9:,.3g} GB, and its disk has {free / 1e9:,.3g} GB free. "
            "Ask for fewer events, or choose another disk."
        )


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path.absolute(), *path.absolute().parents) if os.path.lexists(place))
