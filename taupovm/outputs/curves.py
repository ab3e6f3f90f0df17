"""Figures of a state along one axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from taupovm.entanglement.bounds import RegionBounds, entanglement_bounds
from taupovm.entanglement.measures import MAX_CHSH, chsh, concurrence
from taupovm.entanglement.observables import MARKERS
from taupovm.findings import Findings
from taupovm.outputs import shown, style
from taupovm.spin.binning import Axis
from taupovm.spin.states import Estimate, State


def state_curves(result: Findings, state: Estimate, prediction: State | None) -> Figure:
    names, edges = shown.PANELS[state.space], state.edges
    figure, panels = style.parameter_grid(names, state.binning.axes[0])
    flat = result.flat.merged(edges)
    held = shown.held(result, state.binning, [state.space.function(name) for name in names])
    for (axes, name), is_held in zip(panels, held.T, strict=True):
        curves = [np.where(state.measured, flat.function(name), np.nan)]
        style.steps(axes, edges, curves[0], color=style.ORANGE, label="flat average")
        if prediction is not None:
            curves.append(prediction.function(name))
            style.steps(axes, edges, curves[1], color=style.BLUE, label="prediction")
        values, errors = state.function(name), state.function_errors(name)
        style.points(axes, edges, values, errors, color="black", label="unfolded")
        for index in np.flatnonzero(~state.measured):
            axes.axvspan(*edges[index : index + 2], color="0.9", linewidth=0)
        low, high = np.nanmin([values - errors, *curves]), np.nanmax([values + errors, *curves])
        margin = 0.1 * (high - low) + 1e-3
        axes.set(ylim=(low - margin, high + 2 * margin))
        if is_held.any():
            words = "offset is a convention" if result.null_is_offset else "moves with the null"
            axes.text(0.5, 0.94, words, ha="center", va="top", transform=axes.transAxes)
    style.top_legend(figure, panels[0][0])
    return figure


def concurrence_and_chsh(
    result: Findings, axis: Axis, bounds: Sequence[RegionBounds], prediction: State | None
) -> Figure:
    figure, grid = style.side_by_side()
    quantities = ("concurrence", concurrence, 0, 1), ("chsh", chsh, 2, MAX_CHSH)
    for axes, (name, measure, classical, maximum) in zip(grid, quantities, strict=True):
        _bands(axes, result, axis, bounds, name, classical)
        if prediction is not None:
            expected = measure(prediction.coefficients)
            style.steps(axes, axis.edges, expected, color=style.BLUE, label="prediction")
        axes.set(xlim=axis.ends, ylim=(-0.03 * maximum, 1.05 * maximum))
    style.top_legend(figure, grid[0])
    return figure


def marker_curve(result: Findings, state: Estimate, prediction: State | None) -> Figure:
    """D or the fidelity against the first axis, summed over the others."""
    marker, axis = MARKERS[state.space], state.binning.axes[0]
    edges = shown.along(state.binning, axis)
    bounds = entanglement_bounds(result, shown.cells(state.binning.merged(edges)[0]))
    figure = Figure(figsize=(11, 7))
    figure.subplots_adjust(left=0.1, right=0.97, top=0.85, bottom=0.22)
    axes = figure.subplots()
    _bands(axes, result, axis, bounds, marker.name, marker.threshold)
    if prediction is not None:
        expected = prediction.merged(edges).coefficients @ marker.function
        style.steps(axes, axis.edges, expected, color=style.BLUE, label="prediction")
    values, errors, held = np.transpose([own.observables[marker.name] for own in bounds])
    style.points(axes, axis.edges, np.where(held, np.nan, values), errors, color="black", label="unfolded")
    axes.set(xlim=axis.ends, ylim=(marker.least - 0.05, marker.most + 0.05))
    style.top_legend(figure, axes)
    return figure


def _bands(
    axes: Any, result: Findings, axis: Axis, bounds: Sequence[RegionBounds], name: str, threshold: float
) -> None:
    lower, upper = ([getattr(own.quantities[name], side) for own in bounds] for side in ("lower", "upper"))
    axes.stairs(upper, axis.edges, baseline=lower, fill=True, color="0.8", label="95% bounds")
    others = {other.name: other.ends for other in result.binning.axes if other.name != axis.name}
    for index, region in enumerate(r for r in result.regions if others.items() <= r.ranges.items()):
        bound, ends = region.quantities[name], region.ranges[axis.name]
        axes.stairs(
            [bound.upper], ends, baseline=[bound.lower], color=style.RED, label=None if index else "region"
        )
        axes.hlines(bound.lower, *ends, color=style.RED)
    if result.withheld:
        axes.text(0.5, 0.5, "no claim: see below", ha="center", color=style.RED, transform=axes.transAxes)
    axes.axhline(threshold, color="black", linestyle=":", linewidth=1)
    axes.set(xlabel=style.axis_label(axis), ylabel=shown.LABELS[name])
