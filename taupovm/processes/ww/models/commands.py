"""The W pairs' part of the commands; see `Commands`. Late imports keep `--help` quick."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from taupovm.processes.bosons import W_MASS
from taupovm.processes.commands import EventMaker
from taupovm.processes.ww.constants import MODEL_NAMES

if TYPE_CHECKING:
    from taupovm.processes.ww.models.production import Production
    from taupovm.result import Result
    from taupovm.spin.states import State


def add_arguments(command: str, parser: ArgumentParser) -> None:
    add = parser.add_argument
    if command == "closure":
        add(
            "--widths",
            "--width",
            dest="width",
            action="store_true",
            help="average the model over the W's width, as `generate` does",
        )
        add(
            "--radiation",
            action="store_true",
            help="average the model over initial-state radiation, as `generate` adds it",
        )
        return
    add(
        "--sqrt-s",
        type=float,
        default=240.0,
        metavar="GEV",
        help="the collision energy (default: %(default)s)",
    )
    add("--w-mass", type=float, default=W_MASS, metavar="GEV", help="the W's mass (default: %(default)s)")
    if command == "generate":
        add("--model", default="sm", help=f"the model of production: {MODEL_NAMES} (default: %(default)s)")
        add("--widths", "--width", dest="width", action="store_true", help="give each W its width")
        add("--radiation", action="store_true", help="add initial-state radiation")
        add(
            "--detector", action="store_true", help="lose leptons near the beams, and smear the others by 1%%"
        )


def generator(args: Namespace) -> EventMaker:
    from taupovm.processes.ww.models.generator import Generator

    production = _production(args.model, args.sqrt_s, args.w_mass, width=args.width, radiation=args.radiation)
    made = Generator(production, detector=args.detector, truth=not args.no_truth)
    return EventMaker("W pair", production.metadata, made.chunks)


def unpolarised(args: Namespace) -> EventMaker:
    import numpy as np

    from taupovm.processes.ww.kinematics import unpolarised_events

    metadata = _production("sm", args.sqrt_s, args.w_mass).metadata
    everywhere = np.array([-1.0, 1.0]), np.ones(1), args.sqrt_s, args.w_mass
    return EventMaker(
        f"W pairs at {args.sqrt_s:g} GeV",
        metadata,
        lambda events, seed: [unpolarised_events(*everywhere, events, seed)],
    )


def check_model(model: str) -> None:
    from taupovm.processes.ww.models.theory import parse_model

    parse_model(model)


def prediction(model: str, result: "Result") -> "State":
    return _production(model, result.sqrt_s, result.masses["w_mass"]).state(result.edges)


def true_state(args: Namespace, result: "Result") -> "State":
    effects = {"width": args.width, "radiation": args.radiation}
    return _production(args.model, result.sqrt_s, result.masses["w_mass"], **effects).state(result.edges)


def _production(model: str, sqrt_s: float, w_mass: float, **effects: Any) -> "Production":
    from taupovm.processes.ww.models.production import Production
    from taupovm.processes.ww.models.theory import parse_model

    return Production(parse_model(model), sqrt_s, w_mass, **effects)
