"""The progress bar and the notes of a run, on stderr."""

import sys

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


class Display:
    """One bar that all passes reuse. It leaves nothing behind, and is silent in a log file."""

    def __init__(self, enabled: bool) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._enabled = enabled and (console.is_interactive or console.is_jupyter)
        self._task = self._bar.add_task("")

    def begin(self, label: str, total: int) -> None:
        self._bar.update(self._task, description=label, total=total, completed=0)
        self._bar.tasks[0].finished_time = None  # The clock runs on from pass to pass.
        if self._enabled:
            self._bar.start()

    def advance(self, size: int) -> None:
        self._bar.advance(self._task, size)

    def close(self) -> None:
        if self._enabled:
            self._bar.stop()


def note(message: str) -> None:
    print(f"taupovm: {message}", file=sys.stderr, flush=True)
