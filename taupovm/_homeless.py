"""Somewhere safe for the caches of numba, matplotlib and fontconfig when there is no home folder to write to."""

import os
import stat
from pathlib import Path

_PREFIX = "taupovm-user-"


def shelter_caches() -> None:
    """Set the variables that those libraries read as they load, unless their usual folders will do."""
    if not hasattr(os, "getuid"):
        return
    for variable in "XDG_CACHE_HOME", "MPLCONFIGDIR":
        # A batch job inherits our choice, but on its machine that folder may be someone else's.
        if Path(os.environ.get(variable, "")).name.startswith(_PREFIX):
            del os.environ[variable]

    cache = _base_folder("XDG_CACHE_HOME", "~/.cache")
    if not all(_is_writable(cache / library, owned=True) for library in ("numba", "matplotlib")):
        _redirect("XDG_CACHE_HOME")
    settings = _base_folder("XDG_CONFIG_HOME", "~/.config") / "matplotlib"
    if not os.environ.get("MPLCONFIGDIR") and not _is_writable(settings, owned=False):
        _redirect("MPLCONFIGDIR")


def _redirect(variable: str) -> None:
    import logging

    # Nothing can be made below the null device. numba then keeps no cache, and matplotlib makes a
    # temporary folder, which works, and warns at length.
    os.environ[variable] = str(private_folder() or Path(os.devnull, _PREFIX))
    logging.getLogger("matplotlib").addFilter(lambda record: record.funcName != "_get_config_or_cache_dir")


def private_folder() -> Path | None:
    """This user's lasting folder among the temporary files, or None if another user could put code there."""
    import tempfile

    try:
        folder = Path(tempfile.gettempdir()).resolve() / f"{_PREFIX}{os.getuid()}"
        if any(_lets_others_rename(parent.stat().st_mode) for parent in folder.parents):
            return None
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    is_private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077
    return folder if is_private else None


def _lets_others_rename(mode: int) -> bool:
    return bool(mode & (stat.S_IWGRP | stat.S_IWOTH)) and not mode & stat.S_ISVTX


def _base_folder(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(default))  # noqa: PTH111 (Path's own raises)


def _is_writable(folder: Path, *, owned: bool) -> bool:
    """Whether the folder can be written or made. A user without a home is left with a relative `~`."""
    if not folder.is_absolute():
        return False
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))  # noqa: PTH110 (likewise)
    if owned and nearest.stat().st_uid != os.getuid():
        return False
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
