"""`taupovm null`."""

import argparse
import textwrap

from taupovm.cli import _process
from taupovm.cli._options import count
from taupovm.processes.commands import commands_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _process.add_flag(parser, "the kind of pair; with --help, its own flags are shown")
    add(
        "--bins",
        type=int,
        help="the number of equal bins of cos(theta) (default: the process's, which is 40 for taus)",
    )
    add(
        "--events",
        type=count,
        default=200_000,
        help="how many unpolarised events sample the phase space (default: 2e5)",
    )
    _process.add_own_flags(parser, "null")


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from taupovm.events import find_null
    from taupovm.inputs.metadata import Metadata

    maker = commands_of(args.subject).unpolarised(args)
    chunks = list(maker.chunks(args.events, 0))
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    found = find_null(columns, bins=args.bins, **maker.metadata)
    metadata = Metadata.parse(maker.metadata)
    legend, *formulas = metadata.process(metadata).about.get("null directions", "").split("\n")
    print(f"{maker.name} in {found.directions.shape[1]} bins, as changes of R (1, B, C).")
    print(found.in_words(formulas))
    if legend:
        print("", textwrap.fill(legend, 110), sep="\n")
    return 0
