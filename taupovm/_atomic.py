"""Writing a file so that it is either whole or untouched."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from taupovm._destinations import Recogniser, require_free
from taupovm.errors import ExecutionError


@contextmanager
def atomic_path(path: str | os.PathLike[str], recognise: Recogniser | None = None) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once the block ends without error.

    With `recognise`, only a file that it knows is replaced.
    """
    target = Path(path)
    if recognise:
        require_free(target, recognise)
    scratch = target.parent / f".{uuid.uuid4().hex[:12]}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if recognise:  # A file may have appeared during a long write.
            require_free(target, recognise)
        scratch.replace(target)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cure = "Free some space or choose another place" if is_full else "Choose another place"
        raise ExecutionError(
            f"cannot write {target}: {error.strerror or error}. {cure}; "
            "an earlier file of that name is untouched."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
