"""`taupovm hepdata`."""

import argparse
from pathlib import Path

from taupovm.cli import _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_result(parser)
    parser.add_argument(
        "--out", required=True, type=Path, help="the submission to write: a new folder, or a .zip to upload"
    )
    _options.add_merge(parser, "export")


def run(args: argparse.Namespace) -> int:
    from taupovm.outputs.hepdata import export_hepdata
    from taupovm.outputs.summary import warning_text
    from taupovm.result import Result

    result = Result.load(args.result)
    export_hepdata(result, args.out, _options.merge(args, result.binning))
    print(
        f"Wrote {args.out}, which HEPData's validator accepts.", *map(warning_text, result.warnings), sep="\n"
    )
    return 0 if result.converged else 3
