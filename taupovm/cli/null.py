"""`taupovm null`."""

import argparse

from taupovm.cli._options import count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--channel", default="pi-pi", help="the decays of the tau+ and the tau- (pi-pi)")
    add("--sqrt-s", type=float, default=10.58, metavar="GEV", help="(10.58)")
    add("--bins", type=int, default=40, help="(40)")
    add("--events", type=count, default=200_000, help="unpolarised ones that sample the phase space (2e5)")
    add("--flight", type=float, metavar="MM", help="with impact parameters and vertices of this resolution")


def run(args: argparse.Namespace) -> int:
    from taupovm.events import find_null
    from taupovm.processes.taus.models.generator import generate
    from taupovm.processes.taus.models.theory import werner

    settings = {"channel": args.channel, "sqrt_s": args.sqrt_s, "flight": args.flight}
    sample = generate(args.events, model=werner(0), truth=False, **settings)
    print(f"{args.channel} at {args.sqrt_s:g} GeV in {args.bins} bins, as changes of R (1, B, C).")
    print(find_null(sample.columns, bins=args.bins, **sample.metadata))
    return 0
