"""Studies of the correction by simulation. docs/validation.md has the results.

python benchmarks/correction.py score|small|bias|goodness [--toys N] [--events N] [--bins N] ...
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import tops
import ww
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import kstest
from toys import SQRT_S, Pulls

import taupovm
from taupovm.inputs.metadata import Metadata
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.models.detector import Detector
from taupovm.processes.taus.models.theory import parse_model
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.algebra import without
from taupovm.unfolding.equations import products
from taupovm.validation import Generator, closure, custom_model, generate, true_state

REAL = {"detector": "belle2", "radiation": True}
WINDOW = (10.3, 11.0)
BLOCK = 250_000
# The detector sees little of the outermost bins, so their bias would drown in noise without more events there.
UNPOLARISED = custom_model(lambda cosine: {"R": 1 + 6 * cosine**16})


def correct(data, simulation, metadata, window=None, **options):
    inputs = {"data": {"events": data}, "mc": {"events": simulation}}
    inputs["mc"]["metadata"] = {"role": "simulation"} | ({"true_mass": window} if window else {})
    return taupovm.unfold(inputs, metadata=metadata, **options)


class Toys(NamedTuple):
    """One process behind its detector, with all the effects that its generator has."""

    columns: Callable
    """From the name of a model, a number of events and a seed."""
    truth: Callable
    """From the name of a model and a binning."""
    metadata: dict
    bins: int | None = None


def toys_of(args):
    if args.process == "tops":
        return Toys(
            lambda name, events, seed: tops.generate(name, events, seed, real=True),
            lambda name, binning: tops.Collisions(tops.parse_model(name)).state(binning),
            tops.METADATA,
        )
    if args.process == "ww":
        pairs = cache(lambda name: ww.Production(ww.parse_model(name), width=True, radiation=True))
        return Toys(
            lambda name, events, seed: ww.Generator(pairs(name), detector=True).sample(events, seed),
            lambda name, binning: pairs(name).state(binning.edges),
            pairs("sm").metadata,
        )
    generator = Generator(channel=args.process, **REAL)
    return Toys(
        lambda name, events, seed: replace(generator, model=parse_model(name)).sample(events, seed).columns,
        lambda name, binning: true_state(parse_model(name), SQRT_S, binning.edges, radiation=True),
        generator.metadata,
        args.bins,
    )


def score(args):
    """Pulls, errors and the goodness of fit of both estimators. Each toy has a simulation of its own."""
    toys, cases = toys_of(args), list(product(args.models, ("moments", "score")))
    pulls, p_values = {case: Pulls() for case in cases}, {case: [] for case in cases}
    for seed in range(10 * args.seed, 10 * (args.seed + args.toys), 10):
        simulation = toys.columns(args.simulation, round(args.ratio * args.events), seed)
        data = {
            name: toys.columns(name, args.events, seed + 1 + index) for index, name in enumerate(args.models)
        }
        for name, estimator in cases:
            result = correct(data[name], simulation, toys.metadata, bins=toys.bins, estimator=estimator)
            pulls[name, estimator].add(result, toys.truth(name, result.binning))
            p_values[name, estimator].append(result.p_value)
    for name, estimator in cases:
        ratio = np.mean(pulls[name, estimator].errors) / np.mean(pulls[name, "moments"].errors)
        print(f"{name}, {estimator}: errors {ratio:.3f} of the moments'")
        print(" ", pulls[name, estimator], "\n ", uniformity(p_values[name, estimator]))


def small(args):
    """The bias of small samples: the mean of `--toys` parts less the result of the whole, whose noise they share."""
    toys, sizes = toys_of(args), (args.events, round(args.ratio * args.events))
    names = args.models[0], args.simulation
    samples = [toys.columns(names[i], args.toys * sizes[i], args.seed + i) for i in (0, 1)]
    whole, found = correct(*samples, toys.metadata, bins=toys.bins), []
    for part in range(args.toys):
        rows = (slice(part * size, (part + 1) * size) for size in sizes)
        own = ({key: column[cut] for key, column in s.items()} for s, cut in zip(samples, rows, strict=True))
        result = correct(*own, toys.metadata, bins=toys.bins)
        overall = result.merged(1)
        spin = np.diag((overall.C - whole.merged(1).C)[0]), np.diag(overall.errors.C[0])
        found.append(
            [[*spin[0], np.mean((result.R - whole.R)[1:-1])], [*spin[1], np.mean(result.errors.R[1:-1])]]
        )
    shifts, errors = np.mean(found, axis=0)
    print("all-angle diag(C), and R of the inner bins: bias x 1000", (1e3 * shifts).round(1))
    print("  over their errors", (shifts / errors).round(2))


def uniformity(p_values):
    quarters = np.histogram(p_values, np.linspace(0, 1, 5))[0]
    return (
        f"p-values by quarter {quarters.tolist()}, under 0.05: {np.sum(np.less(p_values, 0.05))}, "
        f"least {min(p_values):.2g}; Kolmogorov's test of uniformity {kstest(p_values, 'uniform').pvalue:.2f}"
    )


def goodness(args):
    """The p-values with a simulation that is wrong in one way, and how far that moves the result."""
    right = Detector()
    faults = {
        "none": (right, 1),
        "momentum scale +0.1%": (right, 1.001),
        "momentum scale +0.3%": (right, 1.003),
        "momentum scale -0.3%": (right, 0.997),
        "forward edge at 18 degrees, not 17": (replace(right, polar_range=tuple(np.radians([18, 150]))), 1),
        "forward edge at 20 degrees": (replace(right, polar_range=tuple(np.radians([20, 150]))), 1),
        "tracks from pT 0.2 GeV, not 0.1": (replace(right, min_track_pt=0.2), 1),
    }
    found = {fault: [] for fault in faults}
    for seed in range(2 * args.seed, 2 * (args.seed + args.toys), 2):
        data = generate(args.events, seed=seed, model=parse_model(args.models[0]), truth=False, **REAL)
        for fault, (detector, scale) in faults.items():
            columns = generate(2 * args.events, seed=seed + 1, detector=detector, radiation=True).columns
            columns |= {key: columns[key] * scale for key in data.columns}
            found[fault].append(correct(data.columns, columns, data.metadata, bins=args.bins))
    for fault, results in found.items():
        p_values = np.array([result.p_value for result in results])
        pairs = zip(
            (result.merged(1) for result in results),
            (result.merged(1) for result in found["none"]),
            strict=True,
        )
        moved = np.mean(
            [(own.parameters - base.parameters)[0, 1:] / base.parameter_errors[0, 1:] for own, base in pairs],
            axis=0,
        )
        print(
            f"{fault}: median p {np.median(p_values):.1g}, {np.sum(p_values < 1e-4)} of {len(results)} fail; "
            f"B or C over all angles moves by up to {np.abs(moved).max():.1f} errors"
        )


def bias(args):
    """The bias of the correction, beside the errors of an ordinary run.

    For the bias, data and simulation are the same unpolarised events with other weights. Their noise then mostly
    cancels in the result less the data's own true moments, which is averaged over `--toys` samples. The ordinary run
    has events of its own, and a simulation of twice the size.
    """
    cases, options = (
        list(product(args.models, args.windows)),
        {"bins": args.bins, "estimator": args.estimator},
    )
    samples = [list(paired_biases(args, cases, options, 100 + seed)) for seed in range(args.toys)]
    biases = {
        case: [np.array(own) for own in zip(*found, strict=True)]
        for case, *found in zip(cases, *samples, strict=True)
    }
    simulation = generate(2 * args.events, seed=args.seed + 1, model=parse_model(args.simulation), **REAL)
    print(" " * 24, *(f"{name:>6}" for name in QUBITS.components[1:]))
    for seed, name in enumerate(args.models, args.seed + 2):
        data = generate(args.events, seed=seed, model=parse_model(name), truth=False, **REAL)
        for window in args.windows:
            result = correct(data.columns, simulation.columns, data.metadata, window, **options)
            truth = true_state(parse_model(name), SQRT_S, args.bins, radiation=True, mass_window=window)
            print(
                f"{name}, true_mass {window}: goodness of fit {result.p_value:.2g};", closure(result, truth)
            )
            print(*(f"  warning: {text}\n" for text in result.warnings), sep="", end="")
            show_bias(result, biases[name, window], offsets(result, truth))


def paired_biases(args, cases, options, seed):
    sample = generate(args.events, seed=args.seed + seed, model=UNPOLARISED, **REAL)
    mass, cosine, analysers = true_folds(sample)
    names = {*args.models, args.simulation}
    weights = {name: weights_for(parse_model(name), mass, cosine, analysers) for name in names}
    for name, window in cases:
        data, simulation = (sample.columns | {"w": weights[own]} for own in (name, args.simulation))
        result = correct(
            data, simulation, sample.metadata | {"weight": "w"}, window, trust_metadata=True, **options
        )
        inside = weights[name] * (1 if window is None else mass > window[0])
        yield offsets(result, true_moments(result, inside, cosine, analysers))


def offsets(result, truth):
    """Of B and C, over all angles and in each bin."""
    truth = taupovm.State.on(result.binning, without(result.null, truth.y))
    return [(result.merged(n).parameters - truth.merged(n).parameters)[:, 1:] for n in (1, result.bins)]


def show_bias(result, bias, seen):
    total, noise = (own.merged(1).parameter_errors[0, 1:] for own in (result, result.statistical))
    overall = bias[0][:, 0]
    rows = {
        "bias x 1000": 1e3 * overall.mean(axis=0),
        "its error": 1e3 * error_of_mean(overall),
        "total error x 1000": 1e3 * total,
        "total / statistical": total / noise,
        "systematic x 1000": 1e3 * np.sqrt((total**2 - noise**2).clip(min=0)),
        "bias / total": overall.mean(axis=0) / total,
        "pull of this run": seen[0][0] / total,
    }
    for label, row in rows.items():
        print(f"  {label:22}", *(f"{value:6.2f}" for value in row))
    each = bias[1] / result.parameter_errors[:, 1:]
    pulls = each.mean(axis=0)
    worst = np.unravel_index(np.abs(pulls).argmax(), pulls.shape)
    widened = result.parameter_errors / result.statistical.parameter_errors
    print(
        f"  in the bins: bias / total has rms {np.sqrt(np.mean(pulls**2)):.2f} and reaches {pulls[worst]:.2f} "
        f"+- {error_of_mean(each)[worst]:.2f}, for {QUBITS.components[1 + worst[1]]} in bin {worst[0]}; "
        f"total / statistical has mean {widened[:, 1:].mean():.2f}",
        flush=True,
    )


def error_of_mean(toys):
    return toys.std(axis=0) / max(len(toys) - 1, 1) ** 0.5


def true_folds(sample):
    metadata = Metadata.parse(sample.metadata | {"role": "simulation"})
    process, parts = metadata.process(metadata), []
    for start in range(0, len(sample), BLOCK):
        truth = process.read(
            {key: own[start : start + BLOCK] for key, own in sample.columns.items()}, {}
        ).generated
        folds = process.true_folds(truth)
        parts.append((process.pair_masses(truth), folds.cos_theta[0], folds.analysers[0].astype(np.float32)))
    return [np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)]


def blocks(analysers):
    """The rows of each block, and their `h`."""
    for start in range(0, analysers.shape[-1], BLOCK):
        rows = slice(start, start + BLOCK)
        yield rows, products(analysers[0, :, rows].T, analysers[1, :, rows].T)


def weights_for(model, mass, cosine, analysers):
    masses, cosines = np.linspace(2.001 * TAU_MASS, SQRT_S, 120), -np.cos(np.linspace(0, np.pi, 201))
    ratio = model.density(cosines, masses) / UNPOLARISED.density(cosines, masses)[..., :1]
    at = RegularGridInterpolator((masses, cosines), ratio, bounds_error=False, fill_value=None)
    return np.concatenate(
        [np.vecdot(at((mass[rows], cosine[rows])), h).clip(min=0) for rows, h in blocks(analysers)],
        dtype=np.float32,
    )


def true_moments(result, weight, cosine, analysers):
    y = np.zeros(result.y.shape)
    for rows, h in blocks(analysers):
        index = result.binning.index([cosine[rows]])
        y += np.transpose([np.bincount(index, weight[rows] * column, result.bins) for column in h.T])
    return taupovm.State.on(result.binning, y * QUBITS.duals / y[:, 0].sum())


if __name__ == "__main__":
    studies = {study.__name__: study for study in (score, small, bias, goodness)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--toys", type=int, default=100)
    parser.add_argument("--events", type=lambda text: int(float(text)), default=100_000)
    parser.add_argument("--bins", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", default=["dipole"])
    parser.add_argument(
        "--process", default="pi-pi", help="a channel of taus, tops or ww, for score and small"
    )
    parser.add_argument("--simulation", default="sm", help="its model")
    parser.add_argument(
        "--ratio", type=float, default=2, help="of its size to the data's, for score and small"
    )
    parser.add_argument("--estimator", help="for the study bias")
    parser.add_argument(
        "--window",
        dest="windows",
        action="store_const",
        const=[None, WINDOW],
        default=[None],
        help="also above 10.3 GeV, for the study bias",
    )
    arguments = parser.parse_args()
    print(vars(arguments), flush=True)
    studies[arguments.study](arguments)
