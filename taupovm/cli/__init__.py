"""The `taupovm` command. Each subcommand is a module here with `add_arguments(parser)` and `run(args)`."""

import argparse
import importlib
import os
import re
import sys
from collections.abc import Sequence

from taupovm._version import __version__
from taupovm.cli._process import named_in
from taupovm.cli._streams import tolerant_streams
from taupovm.errors import InputError, TaupovmError

COMMANDS = {
    "unfold": "measure the spin state from ntuples",
    "inspect": "describe a ROOT file and draft its datasets.json entry",
    "convert": "turn HepMC or LHE records into an ntuple with truth",
    "generate": "write simulated events with truth",
    "closure": "compare a result with a known state",
    "null": "find the directions of the state that a channel cannot see",
    "plot": "draw a saved result",
    "dipole": "fit the tau's dipole couplings to a saved result",
    "hepdata": "export a saved result as a HEPData submission",
    "paper": "reproduce the figures and tables of the method's paper",
}
# By itself argparse takes -1e-1 and -inf for flags.
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the work could not run, 2 bad input, 3 not converged, 130 interrupted."""
    words = [_with_home(word) for word in (sys.argv[1:] if argv is None else argv)]
    with tolerant_streams():
        try:
            status = _run(words)
            sys.stdout.flush()
            return status
        except TaupovmError as error:
            return _fail(str(error), 2 if isinstance(error, InputError) else 1)
        except OSError as error:
            if error.filename is None:
                raise
            return _fail(
                f"cannot use {error.filename}: {error.strerror}. Check the path and its permissions.", 2
            )
        except MemoryError:
            return _fail("out of memory. Use fewer events, or in `unfold` a smaller --chunk-size.", 1)
        except KeyboardInterrupt:
            print("taupovm: interrupted.", file=sys.stderr)
            return 130


def make_parser(words: Sequence[str]) -> argparse.ArgumentParser:
    """The parser for these `words`, which has the flags of their command and their process alone."""
    parser = argparse.ArgumentParser(prog="taupovm", description="Spin tomography with missing neutrinos.")
    parser.add_argument("--version", action="version", version=f"taupovm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name in words[:1]:  # Importing the others would only slow the start.
            module = importlib.import_module(f"{__name__}.{name}")
            command._negative_number_matcher = _NEGATIVE_NUMBER
            command.set_defaults(subject=named_in(words[1:], reads_result=name == "closure"))
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _run(words: list[str]) -> int:
    parser = make_parser(words)
    try:
        args, unknown = parser.parse_known_args(words)
        if unknown:
            parser.error(f"unrecognized arguments: {' '.join(unknown)}.{_own_flags_hint(words[0], args)}")
        return int(args.run(args))
    except SystemExit as stop:  # argparse has printed its help, or its complaint.
        if not isinstance(stop.code, int):
            raise
        return stop.code


def _own_flags_hint(command: str, args: argparse.Namespace) -> str:
    if command not in ("generate", "null"):
        return ""
    return f" Each --process has its own flags: see `taupovm {command} --process {args.subject} --help`."


def _with_home(word: str) -> str:
    """The shell leaves `~` alone in quotes and in `--flag=~/path`. Only a path ever starts with one."""
    match = re.fullmatch(r"(--[\w-]+=)?(~.*)", word)
    return (match[1] or "") + os.path.expanduser(match[2]) if match else word  # noqa: PTH111


def _fail(message: str, status: int) -> int:
    print(f"taupovm: error: {message}", file=sys.stderr)
    return status
