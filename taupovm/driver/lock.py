"""One run at a time in an output folder."""

import fcntl
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from taupovm.errors import InputError
from taupovm.execution.progress import note


@contextmanager
def sole_use(out: Path, folder: Path) -> Iterator[None]:
    """Lock `out` by a file in its subfolder `folder`, and remove that file and any folder left empty.

    The system frees the lock however the process ends, so a file that a killed run leaves blocks nobody.
    A lock on the folder itself would need no file, but NFS does not show that to other machines.
    """
    path = folder / ".lock"
    with ExitStack() as tidy:
        for empty in [*reversed([parent for parent in folder.parents if not parent.exists()]), folder]:
            tidy.callback(_try_to, empty.rmdir)
        while True:
            descriptor = _open(path)
            tidy.callback(os.close, descriptor)
            # A run that ends removes its file, perhaps just after we opened it.
            with suppress(FileNotFoundError):
                if not _lock(descriptor, out) or os.path.samestat(os.fstat(descriptor), path.stat()):
                    break
        tidy.callback(_try_to, path.unlink)
        with suppress(OSError):  # A full disk is reported where it matters.
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield


def _open(path: Path) -> int:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(
            f"cannot write in {path.parent}: {error.strerror}. Choose another output folder."
        ) from None


def _lock(descriptor: int, out: Path) -> bool:
    """Whether the file system has locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        holder = os.read(descriptor, 200).decode(errors="replace") or "just started"
        raise InputError(
            f"another run ({holder}) is using {out}. Wait for it, stop it, or choose another output folder."
        ) from None
    except OSError as error:
        note(f"warning: cannot lock {out} ({error.strerror}). See to it that no other run writes there.")
        return False
    return True


def _try_to(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()
