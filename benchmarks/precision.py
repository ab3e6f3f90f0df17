"""What the lost neutrinos cost in each channel, what the channels gain together, and the bias of wide bins."""

from dataclasses import replace

import numpy as np

import taupovm
from taupovm.processes.taus.channels import HADRONIC_CHANNELS
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.combination import combine
from taupovm.unfolding.fixed_point import solve
from taupovm.validation import Electroweak, Generator, generate, predict
from taupovm.validation.generated import generated_data

# Of tau -> pi nu, pi pi0 nu and three charged pions without K0 or omega (Particle Data Group).
BRANCHING = {"pi": 0.1082, "rho": 0.2549, "a1": 0.0899}
EVENTS, BINS = 300_000, 20


def spin_error(estimate):
    """The root mean square over the 15 coefficients and the bins."""
    return np.sqrt(np.mean(estimate.parameter_errors[:, 1:] ** 2))


def channels():
    truth = predict(Electroweak(), 10.58, BINS)
    # With known taus a coefficient's moment has the mean square 3 or 9, in any state.
    variances = (QUBITS.duals - truth.coefficients**2) / truth.y[:, :1]
    ideal = np.sqrt(np.mean(variances[:, 1:]) / EVENTS)
    print(
        f"with the neutrinos seen, the error times sqrt(events in a bin) is {ideal * np.sqrt(EVENTS / BINS):.2f}"
    )
    print(
        "channel  share  error x sqrt(n)  against seen neutrinos: moments, score, moments with 20 um flight"
    )
    scaled = {}
    for seed, channel in enumerate(HADRONIC_CHANNELS):
        sample = generate(EVENTS, seed=seed, channel=channel, flight=0.02, truth=False)
        moments, score, flight = (
            taupovm.unfold(sample.columns, metadata=sample.metadata | own, bins=BINS, estimator=estimator)
            for own, estimator in (
                ({"flight": None}, "moments"),
                ({"flight": None}, "score"),
                ({}, "moments"),
            )
        )
        share = np.prod([BRANCHING[decay] for decay in channel.split("-")])
        ratios = "  ".join(f"{spin_error(result) / ideal:.2f}" for result in (moments, score, flight))
        print(
            f"{channel:8} {share:.2%}  {spin_error(moments) * np.sqrt(EVENTS / BINS):.2f}  {ratios}",
            flush=True,
        )
        scaled[channel] = replace(moments, covariance=moments.covariance / share)
    together, pions = combine(list(scaled.values()), [{}] * len(scaled)).estimate, scaled["pi-pi"]
    gains = (pions.parameter_errors / together.parameter_errors)[:, 1:].mean(axis=0)
    print(f"gain over pions at equal luminosity: {spin_error(pions) / spin_error(together):.1f}", end="; ")
    print(f"by coefficient {gains.min():.1f} to {gains.max():.1f}")


def wide_bins(events=6_000_000):
    def estimate(bins):
        data = generated_data(Generator(truth=False), events, 1, bins)
        return solve(data, data.unknowns).estimate

    fine = estimate(80)
    for bins in 2, 4, 10, 20, 40:
        shift = np.abs(estimate(bins).parameters - fine.merged(bins).parameters).max()
        print(f"{bins} bins against 80 merged, on the same {events:.0e} events: largest shift {shift:.4f}")


if __name__ == "__main__":
    channels()
    wide_bins()
