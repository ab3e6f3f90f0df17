"""`taupovm generate`: write simulated events with truth."""

import argparse
import sys
import zlib

from rich.console import Console
from rich.progress import Progress

from taupovm._destinations import destination, require_free, require_room
from taupovm.cli._options import count
from taupovm.errors import InputError
from taupovm.inputs.ntuple import is_ntuple, write_ntuple
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.models.detector import DETECTORS
from taupovm.processes.taus.models.generator import CHUNK_EVENTS, Generator
from taupovm.processes.taus.models.theory import MODEL_NAMES, parse_model

_TRIAL_EVENTS = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="FILE.root")
    add("--events", required=True, type=count, metavar="N", help="generated events, lost ones included")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--model", default="sm", help=f"{MODEL_NAMES} (default: %(default)s)")
    add(
        "--channel",
        default="pi-pi",
        help="the tau+ decay, then the tau-: pi, rho or a1 (default: %(default)s)",
    )
    add("--sqrt-s", type=float, default=10.58, metavar="GEV", help="default: %(default)s")
    add("--tau-mass", type=float, default=TAU_MASS, metavar="GEV", help="default: %(default)s")
    add("--radiation", action="store_true", help="add initial-state radiation")
    add("--detector", choices=list(DETECTORS), help="apply its beams, acceptance and resolution")
    add("--reconstruct-as", metavar="CHANNEL", help="mistake the channel, by a missed or a fake neutral pion")
    add(
        "--flight", type=float, metavar="RES_MM", help="add impact parameters and vertices of this resolution"
    )
    add("--role", choices=["data", "simulation", "background"], help="stored in the file's metadata")
    add("--no-truth", action="store_true", help="leave out the true particles")


def run(args: argparse.Namespace) -> int:
    if args.role == "simulation" and args.no_truth:
        raise InputError("a simulation needs its true particles. Leave out --no-truth.")
    generator = Generator(
        model=parse_model(args.model),
        channel=args.channel,
        sqrt_s=args.sqrt_s,
        tau_mass=args.tau_mass,
        radiation=args.radiation,
        detector=args.detector,
        reconstruct_as=args.reconstruct_as,
        flight=args.flight,
        truth=not args.no_truth,
    )
    out = destination(args.out)
    if args.out.endswith("/") or out.is_dir():
        raise InputError(f"--out {args.out} is a folder. Name a file, such as {out / 'events.root'}.")
    require_free(out, is_ntuple)
    require_room(out, _file_size(generator, args.events))
    metadata = generator.metadata | ({"role": args.role} if args.role else {})
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        chunks = progress.track(
            generator.chunks(args.events, args.seed),
            -(-args.events // CHUNK_EVENTS),
            description="generating",
        )
        rows = write_ntuple(out, chunks, metadata)
    print(f"Wrote {rows:,} {Channel.named(args.channel).name} events to {args.out}")
    return 0


def _file_size(generator: Generator, events: int) -> int:
    """In bytes, from a few events compressed as uproot does it."""
    trial = generator.sample(min(events, _TRIAL_EVENTS))
    size = sum(len(zlib.compress(values.astype(">f4").tobytes(), 1)) for values in trial.columns.values())
    return size * events // len(trial)
