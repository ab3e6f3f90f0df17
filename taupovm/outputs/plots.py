"""The figures of a result."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.entanglement.measures import MAX_CHSH, chsh, concurrence
from taupovm.errors import InputError
from taupovm.outputs import style
from taupovm.result import Result
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.controls import CONTROL_BINS


def draw(
    result: Result, folder: Path | None, prediction: State | None, merge: int | None
) -> dict[str, Figure]:
    shown = result if merge is None else result.merged(merge)
    if prediction is not None:
        if not isinstance(prediction, State):
            raise InputError(
                "the prediction must be a State: make one with predict(model, sqrt_s, result.edges)."
            )
        if prediction.bins != result.bins or not np.allclose(prediction.edges, result.edges):
            raise InputError(f"the prediction needs the result's {result.bins} bins, not {prediction.bins}.")
        seen = prediction.y * result.measured[:, None]
        prediction = State(result.edges, seen / seen[:, 0].sum()).merged(shown.edges)
    with style.house_style():
        figures = {
            "state": _state(result, shown, prediction),
            "entanglement": _entanglement(result, shown, prediction),
        }
        for name, part in result.channels.items() or [("", result)]:
            figures[f"controls_{name}".rstrip("_")] = _controls(part)
        if folder is not None:
            style.save_figures(figures, folder)
    return figures


def _caption(figure: Figure, result: Result, note: str) -> None:
    title = f"{result.channel} at {result.sqrt_s:.5g} GeV, {result.events['used']:,} events"
    warnings = [f"WARNING: {warning}" for warning in result.warnings]
    style.caption(
        figure, title, " ".join([result.bounds_note, note, *warnings]).strip(), alarm=bool(warnings)
    )


def _state(result: Result, shown: Estimate, prediction: State | None) -> Figure:
    figure, panels = style.parameter_grid()
    flat, edges = result.flat.merged(shown.edges), shown.edges
    for axes, name in panels:
        flat_values = np.where(shown.measured, flat.function(name), np.nan)
        style.steps(axes, edges, flat_values, color=style.ORANGE, label="flat average")
        if prediction is not None:
            style.steps(axes, edges, prediction.function(name), color=style.BLUE, label="prediction")
        values, errors = shown.function(name), shown.function_errors(name)
        style.points(axes, edges, values, errors, color="black", label="unfolded")
        for index in np.flatnonzero(~shown.measured):
            axes.axvspan(*edges[index : index + 2], color="0.9", linewidth=0)
        low, high = np.nanmin([values - errors, flat_values]), np.nanmax([values + errors, flat_values])
        if prediction is not None:
            expected = prediction.function(name)
            low, high = min(low, np.nanmin(expected)), max(high, np.nanmax(expected))
        margin = 0.1 * (high - low) + 1e-3
        axes.set(xlim=(-1, 1), ylim=(low - margin, high + 2 * margin))
        if np.abs(result.null @ QUBITS.functions[name]).max(initial=0) > 1e-3:
            axes.text(0.5, 0.94, "offset is a convention", ha="center", va="top", transform=axes.transAxes)
    style.top_legend(figure, panels[0][0])
    _caption(figure, result, result.null_note + " Grey bins are unmeasured." * (not shown.measured.all()))
    return figure


def _entanglement(result: Result, shown: Estimate, prediction: State | None) -> Figure:
    edges = shown.edges
    bounds = result.bounds
    if shown is not result:
        bounds = tuple(entanglement_bounds(result, list(pairwise(edges))))
    figure, grid = style.side_by_side()
    quantities = ("concurrence", "concurrence", concurrence, 0, 1), ("chsh", "CHSH", chsh, 2, MAX_CHSH)
    for axes, (name, label, measure, classical, maximum) in zip(grid, quantities, strict=True):
        lower, upper = ([getattr(getattr(b, name), side) for b in bounds] for side in ("lower", "upper"))
        axes.stairs(upper, edges, baseline=lower, fill=True, color="0.8", label="95% bounds")
        for index, region in enumerate(result.regions):
            bound = getattr(region, name)
            legend = None if index else "region"
            axes.stairs(
                [bound.upper], region.cos_theta, baseline=[bound.lower], color=style.RED, label=legend
            )
            axes.hlines(bound.lower, *region.cos_theta, color=style.RED)
        if prediction is not None:
            expected = measure(prediction.coefficients)
            style.steps(axes, edges, expected, color=style.BLUE, label="prediction")
        if result.withheld:
            axes.text(0.5, 0.5, "no claim: see below", ha="center", color=style.RED, transform=axes.transAxes)
        axes.axhline(classical, color="black", linestyle=":", linewidth=1)
        axes.set(xlim=(-1, 1), ylim=(-0.03 * maximum, 1.05 * maximum), xlabel=r"$\cos\theta$", ylabel=label)
    style.top_legend(figure, grid[0])
    note = "Each bound is one-sided, and holds for every value of the null that the data allow."
    _caption(figure, result, note if len(result.null) else "Each bound is one-sided.")
    return figure


def _controls(result: Result) -> Figure:
    columns = (len(result.controls) + 1) // 2
    figure = Figure(figsize=(5.5 * columns + 1, 10.5))
    outer = figure.add_gridspec(
        2, columns, left=0.09, right=0.98, top=0.88, bottom=0.14, hspace=0.32, wspace=0.3
    )
    edges = np.linspace(-1, 1, CONTROL_BINS + 1)
    for index, control in enumerate(result.controls):
        cells = outer[index].subgridspec(2, 1, height_ratios=(3, 1), hspace=0.08)
        top, bottom = np.ravel(cells.subplots(sharex=True, squeeze=False))
        style.steps(top, edges, control.expected, color=style.BLUE, label="expected")
        style.points(
            top, edges, control.observed, control.errors, color="black", label="data less background"
        )
        top.set_title(rf"$\chi^2$ = {control.chi2:.1f} for {control.dof}", fontsize=13)
        top.set(ylabel="events", ylim=(0, 1.2 * max(control.observed.max(), control.expected.max())))
        bottom.stairs(
            (control.observed - control.expected) / control.errors, edges, fill=True, color=style.GREY
        )
        bottom.set(xlim=(-1, 1), xlabel=control.label or control.name, ylabel="pull")
    style.top_legend(figure, figure.axes[0])
    source = "the simulation at the fitted state" if result.method == "response" else "a perfect detector"
    _caption(figure, result, f"Expected from {source}. Overall p = {result.p_value:.2g}.")
    return figure
