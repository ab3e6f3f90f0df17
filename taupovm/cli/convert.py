"""`taupovm convert`: generator records to an ntuple."""

import argparse
import json

from taupovm.inputs.conversion import convert
from taupovm.processes import DEFAULT, NAMES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="IN", help="the records: HepMC 2 or 3 or LHE files, plain or compressed"
    )
    parser.add_argument("--out", required=True, metavar="FILE.root", help="the ntuple to write")
    parser.add_argument("--process", help=f"the pairs to pick: {', '.join(NAMES)} (default: {DEFAULT})")
    parser.add_argument(
        "--channel",
        help="for taus, the tau+ decay, then the tau-; by default the records' only channel, or else pi-pi",
    )
    parser.add_argument(
        "--sqrt-s", type=float, metavar="GEV", help="the energy of centre-of-mass records that have no beams"
    )


def run(args: argparse.Namespace) -> int:
    done = convert(args.inputs, args.out, args.channel, args.sqrt_s, args.process)
    print(f"Wrote {done.written} {done.metadata['channel']} events to {args.out}")
    for reason, count in done.left_out.items():
        print(f"  left out: {count} {reason}")
    if note := done.metadata.get("notes", {}).get("beams"):
        print(f"  note: {note}")
    print("Its metadata:", json.dumps({key: value for key, value in done.metadata.items() if key != "notes"}))
    return 0
