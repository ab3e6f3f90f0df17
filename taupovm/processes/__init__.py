"""The processes. Only the folders here know a particle; the engine reaches them by name, through `Process`."""

import importlib
from typing import TYPE_CHECKING, Any, cast

from taupovm.errors import InputError, suggest

if TYPE_CHECKING:
    from taupovm.processes.protocol import Process

DEFAULT = "taus"
NAMES = ("taus", "tops", "ww")


def process_named(choice: Any) -> "type[Process]":
    """The class of one of `NAMES`, or a subclass of `Process` as it is."""
    if isinstance(choice, type) and hasattr(choice, "metadata_type"):
        return cast("type[Process]", choice)
    if not isinstance(choice, str):
        raise InputError(
            f"a process is one of {', '.join(NAMES)}, or a subclass of Process; not {choice!r:.60}."
        )
    if (name := choice.strip().lower()) not in NAMES:
        raise InputError(f"unknown process {choice!r}. {suggest(name, NAMES)}")
    process: type[Process] = importlib.import_module(f"{__name__}.{name}.process").PROCESS
    return process
