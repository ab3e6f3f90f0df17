"""`taupovm unfold`."""

import argparse
import sys
from pathlib import Path

from taupovm.cli import _execution, _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a datasets.json, or ROOT files, patterns or FILE:TREE")
    add("--out", required=True, type=Path, metavar="DIR", help="for result.json, result.root and plots")
    add("--sqrt-s", type=float, metavar="GEV", help="the energy, where a dataset does not give it")
    add("--channel", help="the decays of the tau+ and the tau-, where a dataset does not give them (pi-pi)")
    add("--tau-mass", type=float, metavar="GEV", help="in place of each dataset's own, or of 1.77693")
    add("--processor", metavar="FILE.py", help="a subclass of TomographyProcessor that knows the ntuple")
    add("--bins", type=int, help="equal bins of cos(theta), at most 100 (the processor's, or 40)")
    add("--solver", choices=("newton", "plain"), default="newton", help="plain is the paper's (newton)")
    add(
        "--estimator",
        choices=("moments", "score"),
        default="moments",
        help="score has smaller errors (moments)",
    )
    add("--max-passes", type=int, metavar="N", help="give up after these (newton 30, plain 2000)")
    add(
        "--region",
        nargs=2,
        type=float,
        action="append",
        default=[],
        metavar=("LO", "HI"),
        help="bound the entanglement of the state averaged over this range of cos(theta); may be repeated",
    )
    add("--mix-energies", action="store_true", help="average over datasets of different energies")
    add(
        "--trust-metadata",
        action="store_true",
        help="only warn if the events belie the energy, units or frame",
    )
    _options.add_bounds_anyway(parser)
    add("--no-plots", action="store_true", help="draw nothing")
    _options.add_plot_options(parser)
    _execution.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    execution = _execution.from_arguments(args)
    from taupovm._destinations import destination
    from taupovm.cli._processor import load_processor, naming_its_errors
    from taupovm.driver import unfold
    from taupovm.driver.handed import agreed_bins, as_processor
    from taupovm.outputs.figure_files import RESULT_FIGURES, remove_figures, require_free_figures
    from taupovm.outputs.summary import as_text, warning_text

    processor = as_processor(None if args.processor is None else load_processor(args.processor))
    bins = agreed_bins(processor, args.bins)
    _options.check_plot_options(args, bins or 40)
    plots = destination(args.out) / "plots"
    if not args.no_plots:
        require_free_figures(plots, RESULT_FIGURES)
    elif args.prediction is not None or args.merge is not None:
        print(
            "WARNING: --prediction and --merge change only the plots, and --no-plots draws none.",
            file=sys.stderr,
        )
    with naming_its_errors(processor):
        result = unfold(
            args.inputs,
            out=args.out,
            sqrt_s=args.sqrt_s,
            tau_mass=args.tau_mass,
            metadata=None if args.channel is None else {"channel": args.channel},
            bins=bins,
            regions=[tuple(region) for region in args.region],
            solver=args.solver,
            estimator=args.estimator,
            max_passes=args.max_passes,
            mix_energies=args.mix_energies,
            trust_metadata=args.trust_metadata,
            bounds_anyway=args.bounds_anyway,
            processor=processor,
            execution=execution,
            progress=True,
        )
    print(as_text(result, with_warnings=False), end="\n\n")
    print(f"Result: {args.out / 'result.json'}, {args.out / 'result.root'}", flush=True)
    for warning in result.warnings:
        print(f"\n{warning_text(warning)}", file=sys.stderr, flush=True)
    remove_figures(plots, RESULT_FIGURES)  # Those of an earlier result would pass for this one's.
    if not args.no_plots:
        _options.plot(result, plots, args)
    return 0 if result.converged else 3
