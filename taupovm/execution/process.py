"""One worker process on this machine.

A standard pool cannot send a task to a chosen process, breaks as a whole when one is killed, and either
forks a threaded parent or runs the user's script again. This one does none of that, and ends with its parent.
"""

import concurrent.futures
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerDied(Exception):
    """The process ended before it answered."""


class WorkerProcess(concurrent.futures.Executor):
    """Runs what is submitted in order, in a new interpreter that starts by importing `preload`."""

    def __init__(self, preload: str) -> None:
        # Run as a script, the child watches its parent before it imports anything slow.
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__, preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(p or "." for p in sys.path)},
            start_new_session=True,  # Ctrl-C is for the parent to handle.
        )
        self._caller = concurrent.futures.ThreadPoolExecutor(max_workers=1)
        self.name = f"worker process {self._process.pid}"

    @property
    def exit_status(self) -> int | None:
        return self._process.poll()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> concurrent.futures.Future[Any]:
        return self._caller.submit(self._call, pickle.dumps((fn, args, kwargs)))

    def kill(self) -> None:
        self._process.kill()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the process at once; it keeps nothing that needs tidying."""
        self.kill()
        self._caller.shutdown(cancel_futures=True)
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                cast(Any, pipe).close()

    def _call(self, message: bytes) -> Any:
        requests, answers = cast(Any, self._process.stdin), cast(Any, self._process.stdout)
        try:
            pickle.dump(message, requests)
            requests.flush()
            return pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise WorkerDied from error


def _serve(preload: str) -> None:
    # The pipes move out of the way of a processor that prints or reads.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                messages.put(pickle.load(requests))
        finally:
            os._exit(0)  # The pipe closes when the parent ends, by kill -9 too.

    threading.Thread(target=listen, daemon=True).start()
    __import__(preload)
    while True:
        function, args, kwargs = pickle.loads(messages.get())
        answer = function(*args, **kwargs)
        sys.stdout.flush()
        try:
            pickle.dump(answer, answers, protocol=pickle.HIGHEST_PROTOCOL)
            answers.flush()
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    try:
        _serve(sys.argv[1])
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)  # A normal exit would wait for the listener's lock on the pipe.
