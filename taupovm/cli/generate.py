"""`taupovm generate`: write simulated events with truth."""

import argparse
import sys
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

from rich.console import Console
from rich.progress import Progress

from taupovm._destinations import destination, require_free, require_room
from taupovm.cli import _process
from taupovm.cli._options import count
from taupovm.errors import InputError
from taupovm.inputs.ntuple import is_ntuple, write_ntuple
from taupovm.processes.commands import EventMaker, commands_of

_TRIAL_EVENTS = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="FILE.root", help="the ntuple to write")
    add(
        "--events",
        required=True,
        type=count,
        metavar="N",
        help="how many events to generate, lost ones included",
    )
    add("--seed", type=int, default=0, help="the seed of the random numbers (default: %(default)s)")
    _process.add_flag(parser, "the kind of pair; with --help, its own flags are shown")
    add(
        "--role",
        choices=["data", "simulation", "background"],
        help="what the events are to serve as; it is stored in the file's metadata",
    )
    add("--no-truth", action="store_true", help="leave out the true particles")
    _process.add_own_flags(parser, "generate")


def run(args: argparse.Namespace) -> int:
    if args.role == "simulation" and args.no_truth:
        raise InputError("a simulation needs its true particles. Leave out --no-truth.")
    maker = commands_of(args.subject).generator(args)
    out = destination(args.out)
    if args.out.endswith("/") or out.is_dir():
        raise InputError(f"--out {args.out} is a folder. Name a file, such as {out / 'events.root'}.")
    require_free(out, is_ntuple)
    require_room(out, _file_size(maker, args.events))
    metadata = dict(maker.metadata) | ({"role": args.role} if args.role else {})
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        rows = write_ntuple(out, _tracked(maker, args, progress), metadata)
    print(f"Wrote {rows:,} {maker.name} events to {args.out}")
    return 0


def _tracked(maker: EventMaker, args: argparse.Namespace, progress: Progress) -> Iterator[Mapping[str, Any]]:
    task = progress.add_task("generating", total=args.events)
    for chunk in maker.chunks(args.events, args.seed):
        yield chunk
        progress.advance(task, len(next(iter(chunk.values()))))


def _file_size(maker: EventMaker, events: int) -> int:
    """In bytes, from a few events compressed as uproot does it."""
    trial = min(events, _TRIAL_EVENTS)
    columns = (values for chunk in maker.chunks(trial, 0) for values in chunk.values())
    return sum(len(zlib.compress(values.astype(">f4").tobytes(), 1)) for values in columns) * events // trial
