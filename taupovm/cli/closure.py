"""`taupovm closure`."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from taupovm.cli import _options
from taupovm.errors import InputError

if TYPE_CHECKING:
    from taupovm.result import Result
    from taupovm.spin.states import State


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_result(parser)
    truth = parser.add_mutually_exclusive_group(required=True)
    truth.add_argument("--model", help=f"the true state: {_options.MODEL_HELP}")
    truth.add_argument(
        "--truth", nargs="+", metavar="INPUT", help="or ntuples with true taus, for their moments"
    )
    parser.add_argument("--radiation", action="store_true", help="average the model as `generate` radiates")
    parser.add_argument("--merge", type=int, metavar="BINS", help="compare in this many wider bins")


def run(args: argparse.Namespace) -> int:
    from taupovm.result import Result
    from taupovm.validation.closure import closure

    result = Result.load(args.result)
    truth = _from_model(result, args) if args.truth is None else _from_ntuples(result, args.truth)
    bins = result.bins if args.merge is None else args.merge
    estimates = {"Unfolded": result, **result.channels, "Flat average": result.flat}
    for name, estimate in estimates.items():
        print(f"{name}: {closure(estimate.merged(bins), truth.merged(bins))}".replace("\n", "\n  "))
    if args.truth:
        print(
            "The ntuples' moments fluctuate too. If these are the unfolded events, chi2 and pulls are too small."
        )
        if args.radiation:
            print("WARNING: --radiation is for --model. The ntuples' taus have what radiation they have.")
    print(result.null_note)
    return 0


def _from_model(result: "Result", args: argparse.Namespace) -> "State":
    from taupovm.processes.taus.models.generator import true_state
    from taupovm.processes.taus.models.theory import parse_model

    return true_state(
        parse_model(args.model),
        result.sqrt_s,
        result.edges,
        tau_mass=result.tau_mass,
        radiation=args.radiation,
        mass_window=result.true_mass,
    )


def _from_ntuples(result: "Result", inputs: list[str]) -> "State":
    from taupovm.driver.groups import Simulation
    from taupovm.execution.options import Execution
    from taupovm.execution.passes import Passes
    from taupovm.inputs.datasets import load_datasets
    from taupovm.processor import TomographyProcessor
    from taupovm.spin.states import State
    from taupovm.unfolding.requests import Reweighting

    update = {"role": "simulation", "true_mass": result.true_mass}
    found = load_datasets(inputs)
    wanted = [d for d in found if d.metadata.role == "data"] or [
        d for d in found if d.metadata.role == "simulation"
    ]
    if not wanted:
        raise InputError("--truth names only backgrounds: give ntuples of tau pairs with their true taus.")
    datasets = [replace(dataset, metadata=dataset.metadata.model_copy(update=update)) for dataset in wanted]
    with Passes(datasets, Execution()) as passes:
        moments = Simulation(passes, TomographyProcessor(), datasets, result.binning, "truth")(Reweighting())[
            "true"
        ]
    return State.on(result.binning, moments / moments[:, 0].sum())
