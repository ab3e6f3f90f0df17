"""Options that several commands share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from taupovm.processes.commands import commands_of

if TYPE_CHECKING:
    from taupovm.result import Result
    from taupovm.spin.binning import Binning

MODEL_HELP = "sm, or another model of `taupovm generate --help`"


def add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="a result.json, or its folder")


def add_bounds_anyway(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bounds-anyway", action="store_true", help="give the bounds even if the result fails its own checks"
    )


def add_plot_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--prediction", metavar="MODEL", help=f"draw a prediction too: {MODEL_HELP}")
    parser.add_argument(
        "--merge", type=int, metavar="BINS", help="draw in this many wider bins of cos(theta)"
    )


def check_plot_options(args: argparse.Namespace, process: str, binning: "Binning") -> None:
    """Fail before the work, not after it."""
    if args.merge is not None:
        binning.merged(args.merge)
    if args.prediction is not None:
        commands_of(process).check_model(args.prediction)


def plot(result: "Result", folder: Path, args: argparse.Namespace) -> None:
    model = args.prediction
    prediction = None if model is None else commands_of(result.process).prediction(model, result)
    figures = result.plot(folder, prediction=prediction, merge=args.merge)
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
