"""The `taupovm` command. Each subcommand is a module here with `add_arguments(parser)` and `run(args)`."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from taupovm._version import __version__
from taupovm.errors import InputError, TaupovmError

_COMMANDS = {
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


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the work could not run, 2 bad input, 3 not converged, 130 interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="taupovm", description="Spin tomography of tau pairs.")
    parser.add_argument("--version", action="version", version=f"taupovm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    try:
        for name, purpose in _COMMANDS.items():
            command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
            if words[:1] == [name]:  # Importing the others would only slow the start.
                module = importlib.import_module(f"{__name__}.{name}")
                module.add_arguments(command)
                command.set_defaults(run=module.run)
        args = parser.parse_args(words)
        return int(args.run(args))
    except TaupovmError as error:
        print(f"taupovm: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except SystemExit as stop:  # argparse has printed its help, or its complaint.
        if not isinstance(stop.code, int):
            raise
        return stop.code
    except KeyboardInterrupt:
        print("taupovm: interrupted.", file=sys.stderr)
        return 130
