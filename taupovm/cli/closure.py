"""`taupovm closure`."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from taupovm.cli import _options, _process
from taupovm.errors import InputError
from taupovm.processes.commands import commands_of

if TYPE_CHECKING:
    from taupovm.result import Result
    from taupovm.spin.states import State


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_result(parser)
    truth = parser.add_mutually_exclusive_group(required=True)
    truth.add_argument("--model", help=f"the true state: {_options.MODEL_HELP}")
    truth.add_argument(
        "--truth",
        nargs="+",
        metavar="INPUT",
        help="in place of --model: ntuples with truth, whose true particles give the state",
    )
    parser.set_defaults(model_flags=_process.add_own_flags(parser, "closure"))
    _options.add_merge(parser, "compare")


def run(args: argparse.Namespace) -> int:
    from taupovm.result import Result
    from taupovm.validation.closure import closure

    result = Result.load(args.result)
    bins = _options.merge(args, result.binning) or {}
    if args.truth is None:
        truth = commands_of(result.process).true_state(args, result)
    else:
        truth = _from_ntuples(result, args.truth)
    estimates = {"Unfolded": result, **result.channels, "Flat average": result.flat}
    for name, estimate in estimates.items():
        print(f"{name}: {closure(estimate.merged(bins), truth.merged(bins))}".replace("\n", "\n  "))
    if args.truth:
        print(
            "The ntuples' moments fluctuate too. If these are the unfolded events, chi2 and pulls are too small."
        )
        for flag in args.model_flags:
            if getattr(args, flag.dest) != flag.default:
                print(
                    f"WARNING: {flag.option_strings[0]} is for --model. The ntuples' truth is taken as it is."
                )
    print(result.null_note)
    return 0


def _from_ntuples(result: "Result", inputs: list[str]) -> "State":
    from taupovm.driver.groups import Simulation
    from taupovm.execution.options import Execution
    from taupovm.execution.passes import Passes
    from taupovm.inputs.datasets import load_datasets
    from taupovm.processor import TomographyProcessor
    from taupovm.spin.states import State
    from taupovm.unfolding.requests import Reweighting

    update = {"role": "simulation", "true_mass": result.true_mass, **result.windows}
    found = load_datasets(inputs, defaults={"process": result.process})
    wanted = [d for d in found if d.metadata.role == "data"] or [
        d for d in found if d.metadata.role == "simulation"
    ]
    if not wanted:
        raise InputError("--truth names only backgrounds: give ntuples of the pairs with their truth.")
    datasets = [replace(dataset, metadata=dataset.metadata.model_copy(update=update)) for dataset in wanted]
    with Passes(datasets, Execution()) as passes:
        moments = Simulation(passes, TomographyProcessor(), datasets, result.binning, "truth")(Reweighting())[
            "true"
        ]
    return State.on(result.binning, moments / moments[:, 0].sum())
