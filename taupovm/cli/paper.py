"""`taupovm paper`."""

import argparse
from pathlib import Path

from taupovm._destinations import destination
from taupovm.cli._options import count
from taupovm.errors import InputError

_PARTS = ("geometry", "iterations", "eigenvalues", "family")
_FEWEST_EVENTS = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder for the figures, and the numbers of each part",
    )
    add(
        "--events",
        type=count,
        default=1_000_000,
        help="the events of each closure test (default: 1e6; the paper has 1e8)",
    )
    add(
        "--samples",
        type=count,
        default=3,
        help="how many samples give the eigenvalues (default: 3; the paper has 100)",
    )
    add(
        "--sample-events",
        type=count,
        metavar="N",
        help="the events in each of those samples (default: --events, at most 1e6)",
    )
    add("--iterations", type=count, default=4000, help="the iterations of each long run (default: 4000)")
    add(
        "--long-events",
        type=count,
        metavar="N",
        help="the events of the long runs (default: --events, at most 4e6)",
    )
    add("--only", choices=_PARTS, action="append", help="run this part alone; may be repeated")
    add("--seed", type=int, default=0, help="the seed of the random numbers (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    sample_events = args.sample_events or min(args.events, 1_000_000)
    long_events = args.long_events or min(args.events, 4_000_000)
    if min(args.events, sample_events, long_events) < _FEWEST_EVENTS:
        raise InputError(f"too few events for the paper's 40 bins: use at least {_FEWEST_EVENTS}.")
    if args.seed < 0:
        raise InputError(f"a seed cannot be negative: {args.seed}.")
    from taupovm.outputs import style
    from taupovm.validation.paper import eigenvalues, family, files, geometry, iterations

    parts = {
        "geometry": lambda: geometry.run(args.seed),
        "iterations": lambda: iterations.run(args.events, args.seed),
        "eigenvalues": lambda: eigenvalues.run(args.samples, sample_events, args.seed),
        "family": lambda: family.run(long_events, args.iterations, args.seed),
    }
    out, names = destination(args.out), dict.fromkeys(args.only or _PARTS)
    for name in names:
        files.require_free_part(name, out)
    for name in names:
        print(f"== {name}", flush=True)
        with style.house_style():
            part = parts[name]()
            print(part.text, end="\n\n", flush=True)
            files.save_part(name, part, out)
    print(f"Figures and numbers: {args.out}")
    return 0
