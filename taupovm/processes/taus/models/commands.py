"""The tau pairs' part of the commands; see `Commands`. Late imports keep `--help` quick."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from taupovm.processes.commands import EventMaker
from taupovm.processes.taus.constants import TAU_MASS

if TYPE_CHECKING:
    from taupovm.result import Result
    from taupovm.spin.states import State


def add_arguments(command: str, parser: ArgumentParser) -> None:
    add = parser.add_argument
    if command == "closure":
        add(
            "--radiation",
            action="store_true",
            help="average the model over initial-state radiation, as `generate` adds it",
        )
        return
    add(
        "--channel",
        default="pi-pi",
        help="the tau+ decay, then the tau-: pi, rho, a1, e or mu (default: %(default)s)",
    )
    add(
        "--sqrt-s",
        type=float,
        default=10.58,
        metavar="GEV",
        help="the collision energy (default: %(default)s)",
    )
    add("--flight", type=float, metavar="MM", help="add impact parameters and vertices of this resolution")
    if command == "generate":
        _add_generator_arguments(parser)


def _add_generator_arguments(parser: ArgumentParser) -> None:
    from taupovm.processes.taus.models.detector import DETECTORS
    from taupovm.processes.taus.models.theory import MODEL_NAMES

    add = parser.add_argument
    add("--model", default="sm", help=f"the model of production: {MODEL_NAMES} (default: %(default)s)")
    add(
        "--tau-mass",
        type=float,
        default=TAU_MASS,
        metavar="GEV",
        help="the tau's mass (default: %(default)s)",
    )
    add("--radiation", action="store_true", help="add initial-state radiation")
    add("--detector", choices=list(DETECTORS), help="apply this detector's beams, acceptance and resolution")
    add(
        "--reconstruct-as",
        metavar="CHANNEL",
        help="mistake the channel, by a neutral pion or the kind of a track",
    )


def generator(args: Namespace) -> EventMaker:
    settings = {name: getattr(args, name) for name in ("tau_mass", "radiation", "detector", "reconstruct_as")}
    return _maker(args, args.model, truth=not args.no_truth, **settings)


def unpolarised(args: Namespace) -> EventMaker:
    maker = _maker(args, "werner:0", truth=False)
    return maker._replace(name=f"{maker.name} at {args.sqrt_s:g} GeV")


def _maker(args: Namespace, model: str, **settings: Any) -> EventMaker:
    from taupovm.processes.taus.channels import Channel
    from taupovm.processes.taus.models.generator import Generator
    from taupovm.processes.taus.models.theory import parse_model

    made = Generator(
        model=parse_model(model), channel=args.channel, sqrt_s=args.sqrt_s, flight=args.flight, **settings
    )
    return EventMaker(Channel.named(args.channel).name, made.metadata, made.chunks)


def check_model(model: str) -> None:
    from taupovm.processes.taus.models.theory import parse_model

    parse_model(model)


def prediction(model: str, result: "Result") -> "State":
    from taupovm.processes.taus.models.theory import parse_model, predict

    return predict(parse_model(model), result.sqrt_s, result.edges, result.tau_mass or TAU_MASS)


def true_state(args: Namespace, result: "Result") -> "State":
    from taupovm.processes.taus.models import production
    from taupovm.processes.taus.models.theory import parse_model

    return production.true_state(
        parse_model(args.model),
        result.sqrt_s,
        result.edges,
        tau_mass=result.tau_mass or TAU_MASS,
        radiation=args.radiation,
        mass_window=result.true_mass,
    )
