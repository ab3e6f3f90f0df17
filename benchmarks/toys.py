"""Seeded toy experiments: pulls, passes and the coverage of the bounds. docs/validation.md has the results.

python benchmarks/toys.py pulls|passes|coverage|alarms|channels|weights|detector [--toys N] [--events N] ...
"""

import argparse
from itertools import pairwise, product

import numpy as np

import taupovm
from taupovm.entanglement.measures import chsh, concurrence
from taupovm.processes.taus.channels import HADRONIC_CHANNELS
from taupovm.processes.taus.models.theory import parse_model
from taupovm.spin.positivity import physical_p_value
from taupovm.unfolding.combination import combine
from taupovm.unfolding.fixed_point import solve
from taupovm.validation import (
    DIPOLE_BENCHMARK,
    Generator,
    closure,
    custom_model,
    generate,
    predict,
    true_state,
)
from taupovm.validation.generated import generated_data

SQRT_S = 10.58


class Pulls:
    """The closures of many toys."""

    def __init__(self):
        self.closures, self.overall, self.errors = [], [], []

    def add(self, estimate, truth):
        self.closures.append(closure(estimate, truth))
        if estimate.measured.all():
            self.overall.append(np.diag(closure(estimate.merged(1), truth.merged(1)).pulls.C[0]))
        self.errors.append(np.nanmean(estimate.parameter_errors[:, 1:]))

    def __str__(self):
        r, plus, minus, c = (np.array(group) for group in zip(*(c.pulls for c in self.closures), strict=True))
        groups = {"R": r, "B": np.stack([plus, minus]), "C": c}
        pulls = "  ".join(f"{name} {np.nanmean(p):+.3f} {np.nanstd(p):.3f}" for name, p in groups.items())
        chi2 = np.mean([c.chi2 / c.dof for c in self.closures])
        overall = np.mean(self.overall, axis=0).round(2) if self.overall else None
        return f"{pulls}  chi2/dof {chi2:.3f}  error {np.mean(self.errors):.4f}  all-angle diag(C) {overall}"


def solutions(args, seed, estimators=("moments",), **settings):
    """The solver's part of `unfold` on one toy, for each estimator."""
    data = generated_data(Generator(truth=False, **settings), args.events, seed, args.bins)
    return [solve(data, data.unknowns, score=estimator == "score") for estimator in estimators]


def pulls(args):
    for name in args.models:
        model, found = parse_model(name), {"moments": Pulls(), "score": Pulls()}
        truth, passes = predict(model, SQRT_S, args.bins), []
        for seed in range(args.toys):
            for own, solution in zip(found.values(), solutions(args, seed, found, model=model), strict=True):
                own.add(solution.estimate, truth)
                passes.append(len(solution.history))
        for index, (estimator, own) in enumerate(found.items()):
            print(name, estimator, own, " most passes", max(passes[index::2]), flush=True)


def passes(args):
    for name in args.models:
        counts = [len(solutions(args, seed, model=parse_model(name))[0].history) for seed in range(args.toys)]
        print(
            name,
            "toys by passes:",
            dict(zip(*(a.tolist() for a in np.unique(counts, return_counts=True)), strict=True)),
            flush=True,
        )


def coverage(args):
    for index, name in enumerate(args.models):
        model = parse_model(name)
        truth = predict(model, SQRT_S, args.bins)
        regions = [*pairwise(truth.edges), (-1.0, 1.0), (-0.4, 0.4)]
        states = np.concatenate([truth.merged(region).coefficients for region in regions])
        true, found, own = np.stack([concurrence(states), chsh(states)], axis=1), [], Pulls()
        for seed in range(args.toys):
            estimate = solutions(args, 10_000 * (index + 1) + seed, model=model)[0].estimate
            own.add(estimate, truth)
            bounds = taupovm.entanglement_bounds(estimate, regions)
            found.append([[(q.lower, q.upper) for q in (b.concurrence, b.chsh)] for b in bounds])
        lower, upper = np.moveaxis(found, -1, 0)
        covered = np.stack([lower <= true + 1e-9, upper >= true - 1e-9]).mean(axis=1)
        print(
            f"{name}: least coverage of {covered.size} bounds {covered.min():.3f}, mean {covered.mean():.4f}; "
            f"most claims of entanglement in one bin or region {(lower[..., 0] > 0).mean(axis=0).max():.3f}\n"
            f"  -0.4 to 0.4: true {true[-1].round(3)}, lower bounds {lower[:, -1].mean(axis=0).round(3)} "
            f"+- {lower[:, -1].std(axis=0).round(3)}, least {lower[:, -1].min(axis=0).round(3)}\n  {own}",
            flush=True,
        )


def alarms(args):
    """How often a clean sample fails a check, and how near the tests come to their limit."""
    for name, channel in product(args.models, args.channels):
        generator = Generator(model=parse_model(name), channel=channel, sqrt_s=args.sqrt_s, truth=False)
        failed, p_values = 0, []
        for seed in range(args.toys):
            result = taupovm.unfold(
                generator.sample(args.events, seed).columns, metadata=generator.metadata, bins=args.bins
            )
            failed += bool(result.failed_checks)
            p_values.append((physical_p_value(result), result.p_value))
        physical, fit = np.min(p_values, axis=0)
        print(
            f"{name} {channel}: {failed} of {args.toys} fail; "
            f"least p of positivity {physical:.2g}, of the fit {fit:.2g}",
            flush=True,
        )


def channels(args):
    """The benchmark is made constant within each bin, so that few bins, which are quick, add no bias."""
    truth = predict(DIPOLE_BENCHMARK, SQRT_S, args.bins)
    model = custom_model(truth)
    found, agreement, worst = {name: Pulls() for name in (*args.channels, "combined")}, [], 0.0
    for seed in range(args.toys):
        estimates = [
            solutions(args, 100 * seed + HADRONIC_CHANNELS.index(channel), model=model, channel=channel)[
                0
            ].estimate
            for channel in args.channels
        ]
        together = combine(estimates, [{}] * len(estimates))
        agreement.append(together.chi2 / max(together.dof, 1))
        worst = max(
            worst, *(np.max(together.estimate.parameter_errors / e.parameter_errors) for e in estimates)
        )
        for own, estimate in zip(found.values(), [*estimates, together.estimate], strict=True):
            own.add(estimate, truth)
    for name, own in found.items():
        print(f"{name:9}", own)
    print(
        f"agreement chi2/dof {np.mean(agreement):.3f}; largest ratio of a combined error to a channel's {worst:.2f}"
    )


def weights(args):
    own, truth = Pulls(), predict(DIPOLE_BENCHMARK, SQRT_S, args.bins)
    for seed in range(args.toys):
        sample = generate(args.events, seed=seed, model=DIPOLE_BENCHMARK, truth=False)
        columns = sample.columns | {"w": np.random.default_rng(seed).normal(1, 1, args.events)}
        own.add(taupovm.unfold(columns, metadata=sample.metadata | {"weight": "w"}, bins=args.bins), truth)
    print("weights of mean 1 and width 1:", own)


def detector(args):
    """Each toy has its own Standard Model simulation, twice the size, and its own background sample."""
    real = {"detector": "belle2", "radiation": True}
    cases = list(product(args.models, (None, (10.3, 11.0))))
    found, failed = {case: Pulls() for case in cases}, 0
    for seed in range(args.toys):
        simulation = generate(2 * args.events, seed=10 * seed, **real)
        # Pi-rho pairs with the neutral pion missed: 15% of what the detector records.
        mistaken = {"channel": "pi-rho", "reconstruct_as": "pi-pi", "truth": False, **real}
        size = int(0.15 / 0.85 * args.events)
        hidden, background = (generate(n * size, seed=10 * seed + n, **mistaken) for n in (1, 2))
        for index, name in enumerate(args.models):
            model = parse_model(name)
            data = generate(args.events, seed=10 * seed + 3 + index, model=model, truth=False, **real)
            columns = {key: np.concatenate([data.columns[key], hidden.columns[key]]) for key in data.columns}
            for window in None, (10.3, 11.0):
                entries = {
                    "data": (columns, {}),
                    "simulation": (simulation.columns, {"role": "simulation", "true_mass": window}),
                    "background": (background.columns, {"role": "background", "normalisation": 0.5}),
                }
                inputs = {key: {"events": events, "metadata": own} for key, (events, own) in entries.items()}
                result = taupovm.unfold(inputs, metadata=data.metadata, bins=args.bins)
                failed += bool(result.failed_checks)
                truth = true_state(model, SQRT_S, args.bins, radiation=True, mass_window=window)
                found[name, window].add(result, truth)
    seen = [np.isfinite(sample.columns["pip_px"]).sum() for sample in (data, hidden)]
    print(f"background share {seen[1] / sum(seen):.3f}; results that fail a check {failed}")
    for case, own in found.items():
        print(*case, own)


if __name__ == "__main__":
    studies = {
        study.__name__: study for study in (pulls, passes, coverage, alarms, channels, weights, detector)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--toys", type=int, default=200)
    parser.add_argument("--events", type=lambda text: int(float(text)), default=100_000)
    parser.add_argument("--bins", type=int, default=40)
    parser.add_argument("--models", nargs="+", default=["sm"])
    parser.add_argument("--channels", nargs="+", default=HADRONIC_CHANNELS)
    parser.add_argument("--sqrt-s", type=float, default=SQRT_S, help="for the study alarms")
    arguments = parser.parse_args()
    print(vars(arguments), flush=True)
    studies[arguments.study](arguments)
