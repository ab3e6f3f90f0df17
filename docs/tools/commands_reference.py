"""The page on the command line, made from the argument parsers."""

import argparse
import re
from collections.abc import Iterator

from prose import table

from taupovm.cli import COMMANDS, make_parser
from taupovm.processes import NAMES

INTRODUCTION = """\
# Commands

This page lists every command of the `taupovm` program, with all its flags.
`taupovm COMMAND --help` prints the same in the terminal, and `taupovm --version` prints the version.
The commands that read a saved result take its process from it.
"""
CONDUCT = """\
## Exit statuses

A script can tell from the exit status how a command ended.

| status | meaning |
| --- | --- |
| 0 | The work is done. There may be warnings, so read them. |
| 1 | The work could not run, because workers failed or a disk is full. |
| 2 | The input is bad. The [message](../messages/index.md) says why. |
| 3 | The solver did not converge. The result is written, and says so. |
| 130 | You interrupted it. The same command [resumes](../faults.md#resuming) the run. |

## Paths, pipes and terminals

A path may start with `~`, also in quotes. A command finishes its work even if a program that reads its output,
such as `head`, has left. A letter that the terminal lacks is printed as an escape, such as `\\u03c4`.
"""
GUIDES = {
    "unfold": "[the tutorial on tau pairs](../tutorials/taus.md) and [Many cores and clusters](../cluster.md)",
    "inspect": "[Reading your ntuple](../input.md)",
    "convert": "[Generator records](../records.md)",
    "generate": "[Theory and generator](../generator.md)",
    "closure": "[Reading the results](../outputs.md#closure)",
    "null": "[Method](../method.md#the-null)",
    "plot": "[Reading the results](../outputs.md#plots)",
    "dipole": "[Theory and generator](../generator.md#dipole-fit)",
    "hepdata": "[Reading the results](../outputs.md#hepdata)",
    "paper": "[The paper, reproduced](../paper.md)",
}


def page() -> str:
    overview = [[f"[`{name}`](#{name})", _sentence(purpose)] for name, purpose in COMMANDS.items()]
    parts = [INTRODUCTION, table(["command", "what it does"], overview)]
    parts += [part for name in COMMANDS for part in _command(name)]
    return "\n\n".join(part.strip() for part in [*parts, CONDUCT]) + "\n"


def _command(name: str) -> Iterator[str]:
    parsers = {process: _parser(name, process) for process in NAMES}
    rows = {process: [_row(action) for action in _shown(own._actions)] for process, own in parsers.items()}
    parser = parsers[NAMES[0]]
    shared = [row for row in rows[NAMES[0]] if all(row in own for own in rows.values())]
    yield f"## {name}"
    yield f"```text\ntaupovm {name} {_usage(parser)}\n```"
    yield f"{_sentence(COMMANDS[name])} See {GUIDES[name]}."
    positionals, options, *groups = parser._action_groups
    yield _table(
        [row for row in shared if row in map(_row, positionals._group_actions + options._group_actions)]
    )
    for group in groups:
        yield from (f"### {_sentence(group.title)[:-1]}", _table(list(map(_row, group._group_actions))))
    for process, own in rows.items():
        if own := [row for row in own if row not in shared]:
            yield from (f"### {name} for {process}", _table(own))


def _parser(name: str, process: str) -> argparse.ArgumentParser:
    commands = make_parser([name, "--process", process])._subparsers._group_actions[0]
    return commands.choices[name]


def _shown(actions: list[argparse.Action]) -> list[argparse.Action]:
    return [action for action in actions if action.dest != "help"]


def _usage(parser: argparse.ArgumentParser) -> str:
    """Written here, since argparse's own usage changes with Python's version and the terminal's width."""
    words = [_spelling(action) for action in parser._actions if action.required]
    for group in parser._mutually_exclusive_groups:
        if group.required:
            words.append(f"({' | '.join(map(_spelling, group._group_actions))})")
    return " ".join([*words, "[flags]"])


def _spelling(action: argparse.Action) -> str:
    name = action.metavar or (f"{{{','.join(action.choices)}}}" if action.choices else action.dest.upper())
    name = name if isinstance(name, str) else " ".join(name)
    value = {0: "", "+": f"{name}...", "?": f"[{name}]"}.get(action.nargs, name)
    return f"{', '.join(action.option_strings)} {value}".strip()


def _row(action: argparse.Action) -> list[str]:
    if not action.help:
        raise ValueError(f"{_spelling(action)} has no help text.")
    return [f"`{_spelling(action)}`", _sentence(action.help % vars(action))]


def _table(rows: list[list[str]]) -> str:
    return table(["argument", "meaning"], rows)


def _sentence(words: str) -> str:
    """A help text as a sentence, with its flags and file names set as code."""
    words = re.sub(r"`[^`]*`|(--[\w-]+|\w+\.(?:json|root)|FILE:TREE)", _as_code, words)
    return f"{words[0].upper()}{words[1:]}."


def _as_code(match: re.Match[str]) -> str:
    return f"`{match[1]}`" if match[1] else match[0]
