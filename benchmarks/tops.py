"""The studies of top pairs that docs/tops.md quotes. Run with OMP_NUM_THREADS=1."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import uproot
from measuring import measure
from tops_plain import plain_neutrinos

import taupovm
from taupovm.inputs.metadata import Metadata
from taupovm.processes.tops.folds import four_momenta, neutrinos_of
from taupovm.processes.tops.metadata import JETS, LEPTONS
from taupovm.processes.tops.models.generator import Generator
from taupovm.processes.tops.models.theory import Collisions, parse_model
from taupovm.processes.tops.neutrinos import solve_neutrinos
from taupovm.spin.states import State
from taupovm.validation.closure import closure

MASSES = [(0, 400), (0, np.inf)]
WINDOW = (0, 1.5)
EFFICIENCY = 0.428
METADATA = Generator(Collisions(parse_model("sm"))).metadata
PUBLIC_NAMES = {"lp": "lbar", "lm": "l", "gen_lp": "lbar", "gen_lm": "l"}
COMMAND = [sys.executable, "-m", "taupovm"]
ONLY_READ = """
import sys, uproot
for path in sys.argv[1:]:
    uproot.open({path: "events"}).arrays(filter_name="/^(?!nu)/", library="np")
"""


def generate(model, events, seed, real=False):
    return Generator(Collisions(parse_model(model)), widths=real, detector=real).columns(round(events), seed)


def physics(**keys):
    metadata = Metadata.parse(METADATA | keys)
    return metadata.process(metadata)


def correct(data, simulation, window=WINDOW):
    own = METADATA | {"role": "simulation", "true_rapidity": window}
    datasets = {"data": {"events": data, "metadata": METADATA}, "mc": {"events": simulation, "metadata": own}}
    return taupovm.unfold(datasets, mass_regions=MASSES)


def moments(binning, coordinates, analysers):
    a, b = np.insert(3 * analysers, 0, 1, axis=1)
    index = binning.index(coordinates)
    y = np.transpose([np.bincount(index, first * second, binning.bins) for first in a for second in b])
    return State.on(binning, y / y[:, 0].sum())


def true_moments(columns, window=None):
    process = physics(role="simulation", true_rapidity=window)
    truth = process.read(columns, {}).generated
    folds = process.true_folds(truth.take(np.flatnonzero(process.in_windows(truth)) if window else None))
    return moments(process.binning(), folds.coordinates[0], folds.analysers[0])


def d_of(state):
    return np.array([np.trace(state.within({"mass": ends}).C[0]) / 3 for ends in MASSES])


def d_errors(result):
    return np.array([region.observables["D"].error for region in result.regions])


def compare(result, truth):
    for ends, found, error, true in zip(MASSES, d_of(result), d_errors(result), d_of(truth), strict=True):
        print(f"D for masses {ends}: {found:.4f} +- {error:.4f}, true {true:.4f}")
    print(closure(result, truth), f"goodness of fit {result.p_value:.2g}", *result.warnings, sep="\n")


def cpu_time(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def solver(args):
    """The true neutrino among the folds, and the speed beside plain numpy."""
    columns, process = generate("sm", args.events or 3e5, args.seed), physics()
    visible = process.read(columns, {}).visible
    folds = process.solve(visible)
    true = np.array([[columns[f"{name}_p{axis}"] for axis in "xyz"] for name in ("nu", "nubar")])
    misses = np.linalg.norm(neutrinos_of(visible, folds)[:, :, :3] - true, axis=2).max(axis=1)
    print(
        f"a fold is true within 0.1 GeV: {np.mean(np.where(folds.prior > 0, misses, 1).min(axis=0) < 0.1):.2%}"
    )
    blocks = [visible.take(slice(start, start + 4096)) for start in range(0, len(visible), 4096)]
    arrays = [
        (
            four_momenta(v, LEPTONS),
            four_momenta(v, JETS),
            v.momenta["met"].T.astype(float, "C"),
            172.5,
            80.385,
        )
        for v in blocks
    ]
    jobs = {
        "compiled neutrinos": (solve_neutrinos, arrays),
        "plain numpy neutrinos": (plain_neutrinos, arrays),
        "whole folds": (process.solve, [(block,) for block in blocks]),
    }
    for name, (function, inputs) in jobs.items():
        seconds = sum(cpu_time(lambda f=function, own=own: f(*own)) for own in inputs)
        print(f"{name}: {len(visible) / seconds:.3g} events a second")
    compiled, plain = solve_neutrinos(*arrays[0]), plain_neutrinos(*arrays[0])
    counts = (compiled.weight > 0).sum(axis=1) * compiled.exact, np.isfinite(plain[..., 0, 0]).sum(axis=1)
    print(f"both find as many solutions in {np.mean(counts[0] == counts[1]):.2%} of the events")


def fixed_point(args):
    """Zero widths, against the events' own truth, beside the flat average and the least mass."""
    columns, process = generate("sm", args.events or 1e6, args.seed), physics()
    result, truth = taupovm.unfold(columns, metadata=METADATA, mass_regions=MASSES), true_moments(columns)
    visible, picks = process.read(columns, {}).visible, {"least mass": [], "equal weights": []}
    for start in range(0, len(visible), 50_000):
        folds = process.solve(visible.take(slice(start, start + 50_000)))
        live, events = folds.prior > 0, np.flatnonzero(folds.has_prior)
        chance = np.random.default_rng(start).random(live.shape)
        for name, rank in ("least mass", folds.coordinates[:, 0]), ("equal weights", chance):
            fold = np.where(live, rank, np.inf).argmin(axis=0)[events]
            picks[name].append((folds.coordinates[fold, :, events], folds.analysers[fold, ..., events]))
    states = {"fixed point": result, "flat average at the priors": result.flat}
    for name, parts in picks.items():
        joined = (np.moveaxis(np.concatenate(own), 0, -1) for own in zip(*parts, strict=True))
        states[name] = moments(result.binning, *joined)
    for name, state in states.items():
        shift, worst = (d_of(state) - d_of(truth))[0], np.abs(state.R / truth.R - 1).max()
        rms = np.sqrt(np.mean((state.parameters - truth.parameters)[:, 1:] ** 2))
        print(
            f"{name}: D under 400 GeV off by {shift:+.4f}, worst rate by {worst:.2%}, B and C by {rms:.3f} rms"
        )
    print(f"{len(result.history)} passes. Against the model:")
    compare(result, Collisions(parse_model("sm")).state(result.binning))


def toys(args):
    """Independent data and simulations without spin, behind the detector. --events counts selected data."""
    pulls, d_pulls, errors, claims, flat = [], [], [], [], []
    events = (args.events or 1e5) / EFFICIENCY
    for seed in range(args.seed, args.seed + 2 * args.toys, 2):
        simulation = generate("uncorrelated", args.ratio * events, seed + 1, real=True)
        result = correct(generate(args.model, events, seed, real=True), simulation)
        truth = Collisions(parse_model(args.model)).state(result.binning, WINDOW)
        pulls.append((result.parameters - truth.parameters) / result.parameter_errors)
        errors.append(d_errors(result))
        d_pulls.append((d_of(result) - d_of(truth)) / errors[-1])
        flat.append((d_of(result.flat) - d_of(truth)) / errors[-1])
        claims.append(
            [[r.D.upper < -1 / 3, r.concurrence.lower > 0] for r in (*result.regions, *result.bounds)]
        )
        figures = d_pulls[-1].round(2), errors[-1].round(4), np.std(pulls[-1]).round(3)
        print(seed, *figures, f"chi2 {closure(result, truth).chi2:.0f}", *result.failed_checks, flush=True)
    print(f"all pulls: mean {np.mean(pulls):+.3f}, width {np.std(pulls):.3f}")
    print("mean pull of R, B and C over the bins:", np.mean(pulls, axis=(0, 1)).round(2))
    print(f"D under 400 GeV and at all masses: error {np.mean(errors, axis=0).round(4)}")
    print(
        f"  pulls: mean {np.mean(d_pulls, axis=0).round(2)}, width {np.std(d_pulls, axis=0, ddof=1).round(2)}"
    )
    print(f"  uncorrected: mean {np.mean(flat, axis=0).round(1)}")
    print(
        f"toys that claim entanglement under 400 GeV: {np.array(claims)[:, 0].any(axis=1).sum()} of {args.toys}"
    )
    print(f"  in any region or bin: {np.any(claims, axis=(1, 2)).sum()}")


def pythia(args):
    """The files are showered data with their truth, and a simulation."""
    data, simulation = (uproot.open(path)["events"].arrays(library="np") for path in args.files)
    result = correct(data, simulation)
    compare(result, true_moments(data, WINDOW))
    print(result.cutflow, f"uncorrected D: {d_of(result.flat).round(3)}", sep="\n")


def public(args):
    """The file is ttbar_MadSpinOn.root of github.com/rmadar/tree-gonalyzer. Its tops are corrected by ours."""
    tree, data = uproot.open(args.files[0])["truth"], {}
    for name in (*LEPTONS, *JETS, "t", "tbar", "gen_lp", "gen_lm", "v", "vbar"):
        stem = PUBLIC_NAMES.get(name, name)
        pt, eta, phi, mass = (
            tree[f"{stem}_{part}"].array(library="np").astype(float) for part in ("pt", "eta", "phi", "m")
        )
        parts = pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta), np.hypot(pt * np.cosh(eta), mass)
        data |= {f"{name}_{axis}": part for axis, part in zip(("px", "py", "pz", "E"), parts, strict=True)}
    data |= {f"met_{axis}": data[f"v_{axis}"] + data[f"vbar_{axis}"] for axis in ("px", "py")}
    simulation = Generator(Collisions(parse_model("uncorrelated")), widths=True).columns(200_000, args.seed)
    for result in (
        correct(data, simulation, None),
        taupovm.unfold(data, metadata=METADATA, mass_regions=MASSES),
    ):
        print(f"\n{result.method}")
        compare(result, true_moments(data))


def ntuple(folder, name, events, *flags):
    path = Path(folder) / f"tops_{name}_{events:.0f}.root"
    if not path.exists():
        words = ["generate", "--process", "tops", "--out", str(path), "--events", f"{events:.0f}", *flags]
        subprocess.run([*COMMAND, *words], check=True, stdout=subprocess.DEVNULL)
    return str(path)


def jobs(folder, events):
    """The files of each kind of run."""
    real = "--widths", "--detector"
    simulation = "--role", "simulation", "--model", "uncorrelated", "--seed", "2"
    return {
        f"fixed point on {events:.0e} events": [ntuple(folder, "narrow", events, "--no-truth")],
        f"{events / 5:.0e} events corrected by {events:.0e}": [
            ntuple(folder, "data", events / 5, *real, "--no-truth"),
            ntuple(folder, "simulation", events, *real, *simulation),
        ],
    }


def whole_command(files):
    with tempfile.TemporaryDirectory() as out:
        return measure([*COMMAND, "unfold", *files, "--out", out, "--no-plots"], cores=1)


def report(folder, events=1e6):
    """Print the wall time of `taupovm unfold` over that of only reading. The ntuples stay in the folder."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for files in jobs(folder, 1e5).values():
        whole_command(files)  # Compiles the kernels, if need be.
    for name, files in jobs(folder, events).items():
        # The second reading finds the files in the system's cache, as the command does.
        read = min(measure([sys.executable, "-c", ONLY_READ, *files], cores=1)[0] for _ in range(2))
        whole, memory = whole_command(files)
        print(
            f"tops: {name} in {whole:.1f} s, {whole / read:.1f} times the {read:.1f} s of reading; "
            f"peak memory {memory:.2f} GB",
            flush=True,
        )


def job(args):
    """`taupovm unfold` in a process of its own, beside one that only reads the branches."""
    with tempfile.TemporaryDirectory() as folder:
        report(folder, args.events or 1e6)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (solver, fixed_point, toys, pythia, public, job)}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name}: {study.__doc__}" for name, study in studies.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--events", type=float)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--toys", type=int, default=20)
    parser.add_argument("--model", default="sm", help="of the toys' data")
    parser.add_argument("--ratio", type=float, default=5, help="of a toy's simulation to its data")
    arguments = parser.parse_args()
    studies[arguments.study](arguments)
