"""The top pairs' part of the commands; see `Commands`. Late imports keep `--help` quick."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from taupovm.processes.commands import EventMaker
from taupovm.processes.tops.constants import TOP_MASS

if TYPE_CHECKING:
    from taupovm.result import Result
    from taupovm.spin.states import State


def add_arguments(command: str, parser: ArgumentParser) -> None:
    if command == "closure":
        return
    add = parser.add_argument
    add(
        "--sqrt-s",
        type=float,
        default=13000.0,
        metavar="GEV",
        help="the collision energy of the protons (default: %(default)s)",
    )
    add(
        "--top-mass",
        type=float,
        default=TOP_MASS,
        metavar="GEV",
        help="the top's mass (default: %(default)s)",
    )
    if command == "generate":
        from taupovm.processes.tops.models.theory import MODEL_NAMES

        add("--model", default="sm", help=f"the model of production: {MODEL_NAMES} (default: %(default)s)")
        add("--widths", "--width", action="store_true", help="give the tops and the W their natural widths")
        add(
            "--detector",
            nargs="?",
            const="lhc",
            choices=["lhc"],
            help="apply this detector's acceptance and resolution",
        )


def generator(args: Namespace) -> EventMaker:
    return _maker(args, args.model, widths=args.widths, detector=bool(args.detector), truth=not args.no_truth)


def unpolarised(args: Namespace) -> EventMaker:
    return _maker(args, "uncorrelated", truth=False)._replace(name=f"tops at {args.sqrt_s:g} GeV")


def _maker(args: Namespace, model: str, **settings: bool) -> EventMaker:
    from taupovm.inputs.metadata import Metadata
    from taupovm.processes.tops.models.generator import Generator
    from taupovm.processes.tops.models.theory import Collisions, parse_model

    made = Generator(Collisions(parse_model(model), args.sqrt_s, args.top_mass), **settings)
    Metadata.parse(made.metadata)
    return EventMaker("top pair", made.metadata, made.chunks)


def check_model(model: str) -> None:
    from taupovm.processes.tops.models.theory import parse_model

    parse_model(model)


def prediction(model: str, result: "Result") -> "State":
    from taupovm.processes.tops.models.theory import Collisions, parse_model

    collisions = Collisions(parse_model(model), result.sqrt_s, result.masses["top_mass"])
    return collisions.state(result.binning, result.windows.get("true_rapidity"))


def true_state(args: Namespace, result: "Result") -> "State":
    return prediction(args.model, result)
