"""What the commands ask of a process beyond its folds: a generator and a prediction.

A process gives them in its module `models/commands.py`, which is loaded only by a command that needs it.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

from taupovm.errors import InputError, suggest
from taupovm.inputs.companions import module_in
from taupovm.processes import NAMES

if TYPE_CHECKING:
    from taupovm.result import Result
    from taupovm.spin.states import State


class EventMaker(NamedTuple):
    name: str
    """Of the events in a word or two, such as `pi-pi`."""
    metadata: Mapping[str, Any]
    chunks: Callable[[int, int], Iterable[Mapping[str, Any]]]
    """From a number of events and a seed to chunks of columns, with a row for every event."""


class Commands(Protocol):
    """The functions of a process's `models/commands.py`."""

    def add_arguments(self, command: str, parser: ArgumentParser) -> None:
        """Add the process's own flags of `generate`, `null` or `closure`."""

    def generator(self, args: Namespace) -> EventMaker:
        """For `generate`, whose own flags include `no_truth`."""

    def unpolarised(self, args: Namespace) -> EventMaker:
        """For `null`."""

    def check_model(self, model: str) -> None:
        """Raise `InputError` unless `prediction` knows it."""

    def prediction(self, model: str, result: "Result") -> "State":
        """For `--prediction`, in the result's bins."""

    def true_state(self, args: Namespace, result: "Result") -> "State":
        """For `closure --model`, in the result's bins and windows."""


def commands_of(process: str) -> Commands:
    commands = module_in(f"taupovm.processes.{process}", "models.commands") if process in NAMES else None
    if commands is None:
        raise InputError(
            f"taupovm has no generator or models for the process {process!r}. {suggest(process, NAMES)}"
        )
    return cast(Commands, commands)
