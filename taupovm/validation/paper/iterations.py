"""The closure tests: iterations against the truth, their rRMS, and the ranges of concurrence and CHSH."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from taupovm.entanglement.measures import chsh, concurrence, tolerance_intervals
from taupovm.outputs import style
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.equations import PAPER_FLOORS
from taupovm.unfolding.fixed_point import solve
from taupovm.unfolding.solution import flat_average
from taupovm.validation.closure import NULL_FUNCTION, closure, relative_rms
from taupovm.validation.paper.common import BINS, MODELS, NULL_NOTE, TITLES, Part, events_of, truth_of

_SHOWN = {1: style.ORANGE, 2: style.PURPLE, 5: style.RED, 10: "black"}
_ITERATIONS = 20
_MAIN_TEXT = {"sm": ("R", "B+_k", "C_rr", "C_rk + C_kr"), "dipole": ("B-_r", "B-_k", "C_kk", "C_nk - C_kn")}


def run(events: int, seed: int) -> Part:
    numbers: dict[str, Any] = {"events": events}
    figures, lines = {}, [f"Closure on {events:,} events"]
    for model in MODELS:
        data, truth = events_of(model, events, seed), truth_of(model)
        solution = solve(data, data.unknowns)
        state, residuals, shown = State.unpolarised(BINS), [], {}
        for iteration in range(1, _ITERATIONS + 1):
            sums = data(data.unknowns.trial(state.y.ravel(), floors=PAPER_FLOORS, spread=iteration in _SHOWN))
            state = State(state.edges, sums.observables)
            residuals.append(relative_rms(state, truth))
            if iteration in _SHOWN:
                shown[iteration] = flat_average(sums, data.binning, solution.estimate.null[:0])
        del data
        converged = closure(solution.estimate, truth)
        numbers[model] = {
            "rrms": residuals,
            "converged": {"rrms": converged.rrms, "chi2": converged.chi2, "dof": converged.dof},
            "newton_passes": len(solution.history),
        }
        steps = ", ".join(f"{residuals[iteration - 1]:.4f}" for iteration in _SHOWN)
        lines += [
            f"{TITLES[model]}: rRMS after iterations 1, 2, 5, 10: {steps}",
            f"  fixed point after {len(solution.history)} Newton passes: {converged}".replace("\n", "\n  "),
        ]
        figures[f"iterations_{model}"] = _iterations(model, events, shown, tuple(QUBITS.functions))
        figures[f"iterations_{model}_selected"] = _iterations(model, events, shown, _MAIN_TEXT[model])
        if model == "sm":
            figures["quantum_observables"], numbers["intervals"] = _intervals(
                solution.estimate, shown[1], truth
            )
            lines.append(f"  positivity leaves an interval in {numbers['intervals']['bins']} of {BINS} bins")
    figures["rrms"] = _residuals(numbers)
    return Part(numbers, "\n".join(lines), figures)


def _iterations(model: str, events: int, shown: Mapping[int, Estimate], functions: Sequence[str]) -> Figure:
    figure, panels = style.parameter_grid(functions)
    truth, standard = truth_of(model), truth_of("sm")
    for axes, name in panels:
        style.steps(axes, truth.edges, truth.function(name), color=style.BLUE, label="truth")
        if model != "sm":
            style.steps(
                axes, truth.edges, standard.function(name), color=style.GREY, linestyle=":", label="SM"
            )
        for iteration, state in shown.items():
            values, errors = state.function(name), state.function_errors(name)
            label = "1 (flat)" if iteration == 1 else str(iteration)
            style.points(axes, state.edges, values, errors, color=_SHOWN[iteration], label=label)
        axes.autoscale(axis="y")
        axes.set_xlim(-1, 1)
    style.top_legend(figure, panels[0][0])
    note = "Error bars are those of a weighted mean, as in the paper; the fixed point's are larger. "
    style.caption(figure, f"{TITLES[model]}, {events:,} events, by iteration", note + NULL_NOTE)
    return figure


def _residuals(numbers: Mapping[str, Any]) -> Figure:
    figure, grid = style.side_by_side()
    for axes, model in zip(grid, MODELS, strict=True):
        own = numbers[model]
        axes.plot(range(1, len(own["rrms"]) + 1), own["rrms"], "o-", color="black", label="plain iteration")
        axes.axhline(own["converged"]["rrms"], color=style.BLUE, label="fixed point")
        axes.set(
            xlabel="iteration", ylabel="rRMS", title=TITLES[model], xticks=(1, 5, 10, 15, 20), ylim=(0, None)
        )
    style.top_legend(figure, grid[0])
    style.caption(figure, f"Residual on {numbers['events']:,} events", f"Without {NULL_FUNCTION}.")
    return figure


def _intervals(estimate: Estimate, flat: State, truth: State) -> tuple[Figure, dict[str, Any]]:
    figure, grid = style.side_by_side()
    intervals, edges = tolerance_intervals(estimate, estimate.null[0]), estimate.edges
    numbers: dict[str, Any] = {"bins": int(np.isfinite(intervals[0][:, 0]).sum())}
    for axes, ends, (name, measure) in zip(
        grid, intervals, (("concurrence", concurrence), ("CHSH", chsh)), strict=True
    ):
        true, flattened, iterated = (measure(state.coefficients) for state in (truth, flat, estimate))
        style.steps(axes, edges, true, color=style.BLUE, label="truth")
        style.steps(axes, edges, flattened, color=style.ORANGE, label="flat average")
        axes.plot(estimate.centres, iterated, ".", color="black", label="null at zero")
        axes.vlines(estimate.centres, *ends.T, color=style.RED, linewidth=5, label="allowed by positivity")
        axes.plot(estimate.centres, ends, "_", color=style.RED, markersize=11)
        axes.set(xlim=(-1, 1), xlabel=r"$\cos\theta$", ylabel=name)
        axes.autoscale(axis="y")
        columns = {"truth": true, "flat": flattened, "null_at_zero": iterated}
        numbers[name] = {key: values.tolist() for key, values in columns.items()}
        numbers[name]["interval"] = [None if np.isnan(row[0]) else row.tolist() for row in ends]
    style.top_legend(figure, grid[0])
    note = "Eigenvalues may fall to -0.001; a bin without a bar has no allowed value. These are no confidence bounds."
    style.caption(figure, "Standard Model: ranges over the null", note)
    return figure, numbers
