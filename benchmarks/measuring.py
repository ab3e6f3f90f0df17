"""The time and memory of a command at its default settings."""

import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread

import psutil

# Whatever the benchmark's own shell sets, a command runs as it does for a user who has set nothing.
SETTINGS = ("_NUM_THREADS", "_MAXIMUM_THREADS", "PYTHONDONTWRITEBYTECODE")


def measure(words, cores, **settings):
    """The wall time in seconds, and the largest resident memory of any one process in GB."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    environment = {
        name: value for name, value in os.environ.items() if not name.endswith(SETTINGS)
    } | settings
    peaks, ended = [0], Event()

    def watch():
        while not ended.wait(0.1):
            with suppress(psutil.NoSuchProcess):
                peaks.extend(high_water_mark(own.pid) for own in (process, *process.children(recursive=True)))

    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        process = psutil.Popen(
            words,
            stdout=log,
            stderr=log,
            env=environment,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        Thread(target=watch, daemon=True).start()
        status = process.wait()
        seconds = time.perf_counter() - start
        ended.set()
        if status:
            log.seek(0)
            raise RuntimeError(f"{words} ended with the status {status}:\n{log.read().decode()}")
    return seconds, max(peaks) / 1e9


def best_of(repeats, *jobs):
    """The shortest time of each job. They take turns, so that a slow spell of the machine hits all alike."""
    rounds = [[job()[0] for job in jobs] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def high_water_mark(pid):
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return 0
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
