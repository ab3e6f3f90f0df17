"""`taupovm plot`."""

import argparse
from pathlib import Path

from taupovm.cli import _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_result(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for the figures (default: plots, beside the result)",
    )
    _options.add_bounds_anyway(parser)
    _options.add_plot_options(parser)


def run(args: argparse.Namespace) -> int:
    from taupovm.result import Result

    path = Path(args.result)
    result = Result.load(path)
    if args.bounds_anyway:
        result = result.with_bounds(anyway=True)
    _options.check_plot_options(args, result.process, result.binning)
    print(result, end="\n\n", flush=True)
    _options.plot(result, args.out or (path if path.is_dir() else path.parent) / "plots", args)
    return 0
