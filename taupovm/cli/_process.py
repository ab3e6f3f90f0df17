"""Which process a command is about. It is needed before parsing, since each process adds its own flags."""

import argparse
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from taupovm.processes import DEFAULT, NAMES
from taupovm.processes.commands import commands_of


def named_in(words: Sequence[str], reads_result: bool) -> str:
    """That of `--process`, or for a command that `reads_result`, that of the result among the `words`."""
    parts = [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]
    named = [_as_name(value) for flag, value in pairwise(parts) if flag == "--process"]
    saved = (_of_result(Path(word)) for word in words if reads_result)
    return named[-1] if named else next(filter(None, saved), DEFAULT)


def add_flag(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--process", type=_as_name, choices=NAMES, help=f"{purpose} (default: {DEFAULT})")


def add_own_flags(parser: argparse.ArgumentParser, command: str) -> list[argparse.Action]:
    """Add the flags that the process has for this `command`, and return them."""
    name, before = parser.get_default("subject") or DEFAULT, len(parser._actions)
    if name in NAMES:
        commands_of(name).add_arguments(command, parser)
    return parser._actions[before:]


def _as_name(word: str) -> str:
    return word.strip().lower()


def _of_result(path: Path) -> str | None:
    with suppress(OSError, ValueError):
        path = path / "result.json" if path.is_dir() else path
        if path.is_file():
            with path.open("rb") as stream:
                head = re.match(
                    rb'{\s*"format": \d+,\s*"version": "[^"]*",\s*"process": "(\w+)"', stream.read(200)
                )
            return head[1].decode() if head else None
    return None
