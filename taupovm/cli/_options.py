"""Options that several commands share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from taupovm.result import Result

MODEL_HELP = "sm, qed, dipole, dipole:A,D, werner:P, random:SEED or a JSON state"


def add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="a result.json, or its folder")


def add_bounds_anyway(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bounds-anyway", action="store_true", help="give the bounds even if the result fails its own checks"
    )


def add_plot_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--prediction", metavar="MODEL", help=f"draw a prediction too: {MODEL_HELP}")
    parser.add_argument("--merge", type=int, metavar="BINS", help="draw in this many wider bins")


def check_plot_options(args: argparse.Namespace, bins: int) -> None:
    """Fail before the work, not after it."""
    if args.merge is not None:
        from taupovm.spin.states import State

        State.unpolarised(bins).merged(args.merge)
    if args.prediction is not None:
        from taupovm.processes.taus.models.theory import parse_model

        parse_model(args.prediction)


def plot(result: "Result", folder: Path, args: argparse.Namespace) -> None:
    prediction = None
    if args.prediction is not None:
        from taupovm.processes.taus.models.theory import parse_model, predict

        prediction = predict(parse_model(args.prediction), result.sqrt_s, result.edges, result.tau_mass)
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
