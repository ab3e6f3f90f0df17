"""`taupovm inspect`: a description on standard error, and a datasets.json entry on standard output."""

import argparse
import json
import os
import sys
from pathlib import Path

from taupovm._atomic import atomic_path
from taupovm.errors import InputError
from taupovm.inputs.datasets import locate
from taupovm.inputs.drafting import draft_entry
from taupovm.inputs.rootfile import is_url
from taupovm.processes import DEFAULT, NAMES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a ROOT file, FILE:TREE, or a pattern of like files")
    parser.add_argument("--out", type=Path, metavar="datasets.json", help="write the draft to this new file")
    parser.add_argument(
        "--process", help=f"the pairs to look for: {', '.join(NAMES)} (default: the file's own, or {DEFAULT})"
    )


def run(args: argparse.Namespace) -> int:
    if args.out and args.out.exists():
        raise InputError(f"{args.out} exists, and a draft would replace your work. Choose another name.")
    files = locate(args.file, Path.cwd())
    first, tree = files[0]
    draft = draft_entry(first, tree, args.process)
    print(first, *draft.remarks, sep="\n  ", file=sys.stderr)
    names = [path for path, _ in files]
    if args.out:  # Files in or under its folder are named from there, so that the folder can move.
        folder = args.out.absolute().parent
        inside = [not is_url(name) and Path(name).is_relative_to(folder) for name in names]
        names = [
            os.path.relpath(name, folder) if near else name for name, near in zip(names, inside, strict=True)
        ]
    entry = {"files": dict.fromkeys(names, draft.tree), "metadata": draft.metadata}
    text = json.dumps({Path(first).stem: entry}, indent=2)
    if args.out is None:
        print(text)
        return 0
    with atomic_path(args.out) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
    print(f"Wrote {args.out}", file=sys.stderr)
    return 0
