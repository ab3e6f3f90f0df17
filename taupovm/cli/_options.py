"""Options that several commands share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from taupovm.errors import InputError
from taupovm.processes.commands import commands_of

if TYPE_CHECKING:
    from taupovm.result import Result
    from taupovm.spin.binning import Binning, Edges

MODEL_HELP = "sm, or another model of `taupovm generate --help`"


def add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="the saved result: a result.json, or its folder")


def add_bounds_anyway(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bounds-anyway", action="store_true", help="give the bounds even if the result fails its own checks"
    )


def add_plot_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--prediction", metavar="MODEL", help=f"draw a prediction too: {MODEL_HELP}")
    add_merge(parser, "draw")


def add_merge(parser: argparse.ArgumentParser, verb: str) -> None:
    angle = parser.add_mutually_exclusive_group().add_argument
    angle("--merge", type=int, metavar="BINS", help=f"{verb} in this many wider bins of cos(theta)")
    edges: dict[str, Any] = {"nargs": "+", "type": float, "metavar": "E"}
    angle(
        "--merge-edges",
        help=f"{verb} in wider bins between these of the edges of cos(theta), in place of --merge",
        **edges,
    )
    parser.add_argument(
        "--merge-mass-edges", help=f"{verb} in wider bins between these edges of pair mass, in GeV", **edges
    )


def wants_merge(args: argparse.Namespace) -> bool:
    return any(own is not None for own in (args.merge, args.merge_edges, args.merge_mass_edges))


def merge(args: argparse.Namespace, binning: "Binning") -> "dict[str, Edges] | None":
    """The wider bins that the flags ask for, checked. Ends that are missing from their edges are added."""
    if not wants_merge(args):
        return None
    angle = binning.axes[-1]
    chosen: dict[str, Edges] = {} if args.merge is None else {angle.name: args.merge}
    if args.merge_edges is not None:
        chosen[angle.name] = angle.cut(args.merge_edges).edges
    if args.merge_mass_edges is not None:
        if all(axis.name != "mass" for axis in binning.axes):
            raise InputError("there are no bins in pair mass: leave out --merge-mass-edges.")
        chosen["mass"] = binning["mass"].cut(args.merge_mass_edges).edges
    binning.merged(chosen)
    return chosen


def check_plot_options(args: argparse.Namespace, process: str, binning: "Binning") -> None:
    """Fail before the work, not after it."""
    merge(args, binning)
    if args.prediction is not None:
        commands_of(process).check_model(args.prediction)


def plot(result: "Result", folder: Path, args: argparse.Namespace) -> None:
    model = args.prediction
    prediction = None if model is None else commands_of(result.process).prediction(model, result)
    figures = result.plot(folder, prediction=prediction, merge=merge(args, result.binning))
    print(f"Plots:  {', '.join(str(folder / f'{name}.png') for name in figures)} (also as PDF)")


def count(text: str) -> int:
    """A positive whole number, also as 1e6."""
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"give a positive whole number such as 1e6, not {text}")
    return int(number)
