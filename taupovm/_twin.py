"""Handing a task to a copy of the `taupovm` program, so that drawing can use a second core."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from taupovm._resources import is_own_process

_LONGEST_WAIT_SECONDS = 300
_PR_SET_PDEATHSIG = 1  # From Linux's prctl.h.


class Twin:
    """Runs a `task` that only writes files and can be repeated. Meanwhile it may `warm_up`, such as by imports.

    The task runs in this process instead if the twin fails, so that its error is reported as any other. It also
    does so where `_may_fork` says no.
    """

    def __init__(self, task: Callable[[Any], None], warm_up: Callable[[], Any] = lambda: None) -> None:
        self._task, self._warm_up = task, warm_up
        self._process: Any = None
        self._argument: Any = None

    def __enter__(self) -> Self:
        if _may_fork():
            with suppress(OSError):
                self._receiver, self._sender = multiprocessing.Pipe(duplex=False)
                with self._receiver:
                    process = multiprocessing.get_context("fork").Process(target=self._serve)
                    process.start()
                self._process = process
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def begin(self, argument: Any) -> None:
        self._argument = argument
        if self._process is not None:
            with self._sender, suppress(Exception):  # Pickling may raise anything. The twin then fails.
                self._sender.send(argument)

    def finish(self) -> None:
        if self._process is not None:
            self._process.join(_LONGEST_WAIT_SECONDS)
            if self._process.exitcode == 0:
                return
        self._stop()
        self._task(self._argument)

    def _stop(self) -> None:
        if self._process is not None:
            self._sender.close()
            self._process.terminate()
            self._process.join(1)
            self._process.kill()

    def _serve(self) -> None:
        try:
            self._sender.close()  # So the pipe ends with the program, however that ends.
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # No half-written file stays behind.
            # Else it would draw on after the program is killed, perhaps over the plots of the next run.
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
            self._warm_up()
            self._task(self._receiver.recv())
            sys.stdout.flush()
        except BaseException:
            os._exit(1)
        os._exit(0)


def _may_fork() -> bool:
    """Never a user's own process. Nor one with threads: a lock that one of them holds stays locked in the copy."""
    if sys.platform != "linux":
        return False
    return is_own_process() and threading.active_count() == 1 and len(os.sched_getaffinity(0)) > 1
