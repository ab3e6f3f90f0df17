"""`taupovm unfold`."""

import argparse
import importlib
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from taupovm._resources import loading
from taupovm.cli import _execution, _options, _process

if TYPE_CHECKING:
    from taupovm.driver.run import Plan
    from taupovm.execution.options import Execution
    from taupovm.processor import TomographyProcessor
    from taupovm.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="the events: a datasets.json, or ROOT files, patterns or FILE:TREE",
    )
    add(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder for result.json, result.root and the plots",
    )
    _process.add_flag(parser, "the kind of pair, where a dataset does not give it")
    add("--sqrt-s", type=float, metavar="GEV", help="the collision energy, where a dataset does not give it")
    add(
        "--channel",
        help="the two decays, positive first, where a dataset does not give them (default: pi-pi)",
    )
    add(
        "--tau-mass",
        type=float,
        metavar="GEV",
        help="the tau's mass, in place of each dataset's own or of 1.77693",
    )
    add(
        "--processor",
        metavar="FILE.py",
        help="a file with a subclass of TomographyProcessor: a ready analysis, or your own",
    )
    _add_bins(parser)
    add(
        "--solver",
        choices=("newton", "plain"),
        default="newton",
        help="how the fixed point is found; plain is the paper's iteration. "
        "With a simulation there is no solver (default: newton)",
    )
    add(
        "--estimator",
        choices=("moments", "score", "linear"),
        help="the estimator: score has smaller errors than moments; linear needs no iteration, "
        "and is only for runs without a simulation (default: the process's choice)",
    )
    add(
        "--max-passes",
        type=int,
        metavar="N",
        help="give up after this many passes (default: 30 for newton, 2000 for plain)",
    )
    add(
        "--mix-energies",
        action="store_true",
        help="average over datasets whose energies differ by more than 0.2%%, which is otherwise refused",
    )
    add(
        "--trust-metadata",
        action="store_true",
        help="only warn, and do not stop, at mistakes that the events seem to show, such as a wrong unit",
    )
    _options.add_bounds_anyway(parser)
    add("--no-plots", action="store_true", help="draw nothing")
    _options.add_plot_options(parser)
    _execution.add_arguments(parser)


def _add_bins(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--bins",
        type=int,
        help="the number of equal bins of cos(theta), from 1 to 100 "
        "(default: the processor's or the process's, which is 40 for taus)",
    )
    add(
        "--edges",
        nargs="+",
        type=float,
        metavar="E",
        help="the bin edges in cos(theta), in place of --bins; missing ends are added",
    )
    add(
        "--mass-edges",
        nargs="+",
        type=float,
        metavar="E",
        help="the bin edges in pair mass, in GeV, for a process that has such bins",
    )
    for flag, words in (
        ("--region", "cos(theta)"),
        ("--mass-region", "pair mass in GeV, whose ends are 0 and inf"),
    ):
        purpose = (
            f"give bounds on the entanglement of the state averaged over this range of {words}. "
            "The region is moved to the nearest bin edges, with a warning. May be repeated"
        )
        add(flag, nargs=2, type=float, action="append", default=[], metavar=("LO", "HI"), help=purpose)


def run(args: argparse.Namespace) -> int:
    execution = _execution.from_arguments(args)
    with loading():
        from taupovm._destinations import destination
        from taupovm._twin import Twin
        from taupovm.cli._processor import load_processor, naming_its_errors
        from taupovm.driver.handed import as_processor
        from taupovm.driver.run import carry_out
        from taupovm.outputs.figure_files import remove_figures, require_free_figures, result_figures

    loaded = None if args.processor is None else load_processor(args.processor)
    processor, plots = as_processor(loaded, args.tau_mass), destination(args.out) / "plots"
    with naming_its_errors(processor):
        planned = _planned(args, processor, execution)
        _options.check_plot_options(args, planned.physics.name, planned.settings.binning)
        figures = result_figures({*planned.channels, *planned.physics.true_kinds})
        if not args.no_plots:
            require_free_figures(plots, figures)
        elif args.prediction is not None or _options.wants_merge(args):
            print(
                "WARNING: --prediction and --merge change only the plots, and --no-plots draws none.",
                file=sys.stderr,
            )
    painter = Twin(lambda result: _options.plot(result, plots, args), warm_up=_load_plotting)
    with nullcontext() if args.no_plots else painter:
        with naming_its_errors(processor):
            result = carry_out(planned, args.out, args.mix_energies, args.trust_metadata)
        _report(result, args.out)
        remove_figures(plots, figures)  # Those of an earlier result would pass for this one's.
        if not args.no_plots:
            painter.begin(result)
            painter.finish()
    return 0 if result.converged else 3


def _load_plotting() -> None:
    for name in "taupovm.outputs.plots", "matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf":
        importlib.import_module(name)


def _report(result: "Result", out: Path) -> None:
    from taupovm.outputs.summary import as_text, warning_text

    print(as_text(result, with_warnings=False), end="\n\n")
    print(f"Result: {out / 'result.json'}, {out / 'result.root'}", flush=True)
    for warning in result.warnings:
        print(f"\n{warning_text(warning)}", file=sys.stderr, flush=True)
    if result.warnings:
        pointer = f"The manual explains each message. Open this text file:\n{_messages_page()}"
        print(f"\n{pointer}", file=sys.stderr, flush=True)


def _messages_page() -> Path:
    """An installed package holds the manual. In a clone, it lies beside the package."""
    package, page = Path(__file__).resolve().parents[1], Path("docs", "messages", "index.md")
    return next((folder / page for folder in (package, package.parent) if (folder / page).exists()), page)


def _planned(args: argparse.Namespace, processor: "TomographyProcessor", execution: "Execution") -> "Plan":
    from taupovm.driver.opening import laid_over
    from taupovm.driver.run import plan

    as_given = "sqrt_s", "bins", "edges", "mass_edges", "solver", "estimator", "max_passes", "bounds_anyway"
    return plan(
        args.inputs,
        processor,
        laid_over(processor.defaults, None, process=args.process, channel=args.channel),
        regions=[tuple(ends) for ends in args.region],
        mass_regions=[tuple(ends) for ends in args.mass_region],
        execution=execution,
        progress=True,
        **{name: getattr(args, name) for name in as_given},
    )
