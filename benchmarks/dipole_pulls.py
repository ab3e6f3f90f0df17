"""Pulls of the dipole fit over toys that are generated, unfolded and fitted."""

import argparse

import numpy as np

from taupovm import unfold
from taupovm.validation import DIPOLE_BENCHMARK, fit_dipoles, generate

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=100)
    parser.add_argument("--events", type=int, default=100_000)
    parser.add_argument("--bins", type=int, default=40)
    parser.add_argument("--channel", default="pi-pi")
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    fits = []
    for seed in range(args.first_seed, args.first_seed + args.toys):
        sample = generate(args.events, seed=seed, model=DIPOLE_BENCHMARK, channel=args.channel, truth=False)
        result = unfold(sample.columns, metadata=sample.metadata, bins=args.bins)
        fits.append(fit_dipoles(result, result.sqrt_s, result.tau_mass))
    a, d = DIPOLE_BENCHMARK.a, DIPOLE_BENCHMARK.d
    pulls = np.array([(fit.values - [a.real, a.imag, d.real, d.imag]) / fit.errors for fit in fits])
    np.set_printoptions(precision=4, suppress=True)
    print("Re a, Im a, Re d, Im d")
    print("mean error", np.mean([fit.errors for fit in fits], axis=0))
    print("pull mean ", pulls.mean(axis=0))
    print("pull width", pulls.std(axis=0, ddof=1))
    print(f"mean chi2 {np.mean([fit.chi2 for fit in fits]):.1f} for {fits[0].dof}")
    print(sum(fit.converged for fit in fits), "of", args.toys, "converged")
