"""How a process uses its cores and its memory. Nothing here loads a library before it is needed."""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # From glibc's malloc.h.
_KEPT_FREE_BYTES = 1 << 30
_LARGE_FRAME_WORDS = 1 << 15

_lock = threading.Lock()
_limits: list[Any] = []
_is_own_process = False


def take_over_process() -> None:
    """Settings that cannot be undone, for the `taupovm` program before it has loaded numpy."""
    global _is_own_process
    _is_own_process = True
    # The libraries make a million long-lived objects as they load. Searching those for cycles as they
    # appear would take over a second.
    gc.freeze()
    gc.set_threshold(100_000)
    if not _threads_are_chosen():
        os.environ.update(dict.fromkeys(_BLAS_VARIABLES, "1"))
    # Memory is reused, so few pages are fresh, and a virtual machine can take seconds to find huge ones.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    reuse_freed_memory()


def on_roomy_stack(function: Callable[[], int]) -> int:
    """Call it with room for all its frames in one block of Python's stack.

    CPython asks the system for a block whenever a call leaves the last one, and frees it on return. A loop that
    happens to sit at the edge pays for that in every call. A frame this large opens a block twice its size.
    """

    def call() -> int:
        return function()

    call.__code__ = call.__code__.replace(co_stacksize=_LARGE_FRAME_WORDS)
    return call()


def is_own_process() -> bool:
    return _is_own_process


@contextmanager
def loading() -> Iterator[None]:
    """Around a command's imports, in which the program need not search for cycles at all."""
    if not _is_own_process:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def reuse_freed_memory() -> None:
    """glibc hands each large array back to the system, which must then clear fresh pages for the next chunk."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)


@contextmanager
def one_thread() -> Iterator[None]:
    """Linear algebra in one thread, unless the environment asks for a number.

    Our matrices gain little from more, and on a busy machine their threads spin while they wait for each other.
    """
    if _threads_are_chosen():
        yield
        return
    import scipy.linalg  # noqa: F401 (It brings its own BLAS, and only a loaded one can be limited.)
    from threadpoolctl import threadpool_limits

    with _lock:
        _limits.append(threadpool_limits(limits=1, user_api="blas"))
    try:
        yield
    finally:
        # Runs in several threads may end in any order, and the last must restore what the first found.
        with _lock:
            _limits.pop().restore_original_limits()


def _threads_are_chosen() -> bool:
    return any(os.environ.get(name) for name in ("OMP_NUM_THREADS", *_BLAS_VARIABLES))
