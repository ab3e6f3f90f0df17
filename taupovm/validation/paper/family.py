"""The family of fixed points: long plain iterations of the dipole benchmark with the null left free."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from taupovm._arrays import FloatArray
from taupovm.outputs import style
from taupovm.spin.states import State
from taupovm.unfolding.fixed_point import solve
from taupovm.validation.closure import NULL_FUNCTION
from taupovm.validation.generated import paper_map
from taupovm.validation.paper.common import BINS, NULL_NOTE, Part, events_of, truth_of


def run(events: int, iterations: int, seed: int) -> Part:
    data, truth = events_of("dipole", events, seed), truth_of("dipole")
    held = solve(data, data.unknowns).estimate
    covariance = held.function_covariance(NULL_FUNCTION) * np.outer(held.R, held.R) / 4
    centring = np.eye(BINS) - 1 / BINS
    metric = np.linalg.pinv(centring @ covariance @ centring, rcond=1e-8, hermitian=True)
    noise = float(np.sqrt(np.trace(centring @ covariance) / BINS))

    finals: dict[str, State] = {}
    for name, start in starting_states(truth).items():
        y = start.y
        for _ in range(iterations):
            y = paper_map(data, y)
        finals[name] = State(truth.edges, y)

    numbers: dict[str, Any] = {
        "events": events,
        "iterations": iterations,
        "expected_spread": noise,
        "runs": {},
    }
    lines = [
        f"d_null after {iterations} iterations on {events:,} dipole events; noise alone spreads it by {noise:.5f}",
        f"  {'start':<18} {'mean':>8} {'spread':>8}  chi2 of a constant ({BINS - 1} degrees of freedom)",
    ]
    for name, state in (finals | {"null held at zero": held}).items():
        shift = d_null(state, truth)
        row = {
            "mean": float(shift.mean()),
            "spread": float(shift.std()),
            "chi2": float(shift @ metric @ shift),
        }
        numbers["runs"][name] = row | {"d_null": shift.tolist()}
        lines.append(f"  {name:<18} {row['mean']:>8.4f} {row['spread']:>8.5f}  {row['chi2']:.1f}")
    return Part(numbers, "\n".join(lines), {"fixed_point_family": _figure(finals, truth, iterations)})


def starting_states(truth: State) -> dict[str, State]:
    antisymmetric = np.array([[0, 0.5, 0], [-0.5, 0, 0], [0, 0, 0]])
    states = {
        name: State.from_coefficients(truth.edges, C=size * antisymmetric)
        for name, size in (("zero", 0), ("C_nr - C_rn = +1", 1), ("C_nr - C_rn = -1", -1))
    }
    for seed in (1, 2):
        rng = np.random.default_rng(seed)
        rate = 1 + rng.uniform(0.1, 0.2) * rng.uniform(-1, 1, truth.bins)
        plus, minus = rng.uniform(-0.2, 0.2, (2, truth.bins, 3))
        correlation = rng.normal(size=(truth.bins, 3, 3))
        correlation *= 0.3 / np.linalg.norm(correlation, axis=(1, 2), keepdims=True)
        states[f"random {seed}"] = State.from_coefficients(truth.edges, rate, plus, minus, correlation)
    return states | {"truth": truth}


def d_null(state: State, truth: State) -> FloatArray:
    return state.R * (state.function(NULL_FUNCTION) - truth.function(NULL_FUNCTION)) / 2


def _figure(finals: Mapping[str, State], truth: State, iterations: int) -> Figure:
    figure, (left, right) = style.side_by_side()
    style.steps(left, truth.edges, truth.function(NULL_FUNCTION), color="black", label="true value")
    for (name, state), marker in zip(finals.items(), "os^vDx", strict=True):
        left.plot(truth.centres, state.function(NULL_FUNCTION), marker, markersize=4, label=name)
        right.plot(
            truth.centres, d_null(state, truth), marker, markersize=4, color=left.lines[-1].get_color()
        )
    left.autoscale(axis="y")
    left.set(xlim=(-1, 1), xlabel=r"$\cos\theta$", ylabel=style.label(NULL_FUNCTION))
    right.set(xlim=(-1, 1), xlabel=r"$\cos\theta$", ylabel=r"$d_\mathrm{null}$")
    style.top_legend(figure, left)
    style.caption(figure, f"Dipole benchmark after {iterations} iterations, by starting state", NULL_NOTE)
    return figure
