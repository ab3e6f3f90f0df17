"""Figures of a state along one axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from taupovm._arrays import BoolArray, FloatArray
from taupovm.entanglement.bounds import RegionBounds, entanglement_bounds
from taupovm.entanglement.measures import MAX_CHSH, chsh, concurrence
from taupovm.entanglement.observables import MARKERS
from taupovm.findings import Findings
from taupovm.outputs import shown, style
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.states import State

# A rate that spans more than this factor is drawn on a logarithmic scale.
_STEEP = 30
BOTH_SIGNS = r"$\pm\cos\theta$ together"


def state_curves(result: Findings, binning: Binning, prediction: State | None) -> Figure:
    """Along the first axis of a `binning` whose others have one bin. A `prediction` has the result's bins."""
    names, axis, wider = shown.PANELS[result.space], binning.axes[0], shown.edges_of(binning)
    figure, panels = style.parameter_grid(names, axis)
    found, edges = shown.numbers(result, binning, names), style.drawn_edges(axis)
    unmeasured, is_marked = np.isnan(found.values[:, 0]), not shown.has_first_layout(result)
    flat = np.where(unmeasured[:, None], np.nan, shown.values(result.flat.merged(wider), names))
    curves = [("flat average", style.ORANGE, flat)]
    if prediction is not None:
        curves.append(("prediction", style.BLUE, shown.values(prediction.merged(wider), names)))
    paired = shown.both_signs(result, binning, names)
    for index, (axes, name) in enumerate(panels):
        if result.withheld and name == MARKERS[result.space].name:
            style.no_claim(axes)
            continue
        values, errors, held = found.column(index)
        for label, colour, curve in curves:
            style.steps(axes, edges, curve[:, index], color=colour, label=label)
        _points(axes, edges, values, errors, held & is_marked)
        if paired:
            _both_signs(
                axes, paired, index, None if prediction is None else paired.expected(prediction, names)
            )
        for gap in np.flatnonzero(unmeasured):
            axes.axvspan(*edges[gap : gap + 2], color="0.9", linewidth=0)
        heights = np.array([values - errors, values + errors, *(curve[:, index] for *_, curve in curves)])
        _frame(axes, heights, may_be_logarithmic=name == "R" and is_marked)
        if held.any() and not is_marked:
            words = "offset is a convention" if result.null_is_offset else "moves with the null"
            axes.text(0.5, 0.94, words, ha="center", va="top", transform=axes.transAxes)
    style.top_legend(figure, *figure.axes)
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
            style.steps(axes, style.drawn_edges(axis), expected, color=style.BLUE, label="prediction")
        axes.set(ylim=(-0.03 * maximum, 1.05 * maximum))
    style.top_legend(figure, grid[0])
    return figure


def marker_curve(result: Findings, binning: Binning, prediction: State | None) -> Figure:
    """D or the fidelity along the first axis of a `binning` whose others have one bin."""
    marker, axis = MARKERS[result.space], binning.axes[0]
    bounds, edges = entanglement_bounds(result, shown.cells(binning)), style.drawn_edges(axis)
    figure = Figure(figsize=(14, 8))
    figure.subplots_adjust(left=0.07, right=0.97, top=0.86, bottom=0.2)
    axes = figure.subplots()
    _bands(axes, result, axis, bounds, marker.name, marker.threshold)
    axes.lines[-1].set_label(f"entangled {shown.THRESHOLDS[marker.name]}")
    if prediction is not None:
        expected = shown.values(prediction.merged(shown.edges_of(binning)), [marker.name])[:, 0]
        style.steps(axes, edges, expected, color=style.BLUE, label="prediction")
    low, high = marker.least, marker.most
    if result.withheld:
        axes.texts[-1].set_y(0.8)  # Clear of the threshold.
    else:
        values, errors, held = np.transpose([own.observables[marker.name] for own in bounds])
        _points(axes, edges, values, errors, held > 0)
        if paired := shown.both_signs(result, binning, [marker.name]):
            _both_signs(
                axes, paired, 0, None if prediction is None else paired.expected(prediction, [marker.name])
            )
        low, high = np.nanmin(values, initial=low), np.nanmax(values, initial=high)
    axes.set(ylim=(low - 0.05, high + 0.05))
    style.span(axes, axis)
    style.top_legend(figure, axes)
    return figure


def _points(axes: Any, edges: FloatArray, values: FloatArray, errors: FloatArray, held: BoolArray) -> None:
    """Open where the null moves the value."""
    if not held.all():
        style.points(axes, edges, np.where(held, np.nan, values), errors, color="black", label="unfolded")
    if held.any():
        look = {"color": "black", "marker": "o", "markerfacecolor": "white", "markersize": 6}
        style.points(axes, edges, np.where(held, values, np.nan), errors, label="moved by the null", **look)


def _both_signs(axes: Any, paired: shown.BothSigns, index: int, expected: FloatArray | None) -> None:
    values, errors, _ = paired.found.column(index)
    if np.isnan(values).all():
        return
    look = {"color": style.PURPLE, "marker": "s", "markersize": 6, "xerr": True}
    style.points(axes, paired.edges, values, errors, label=BOTH_SIGNS, **look)
    if expected is not None:
        curve = np.where(np.isnan(values), np.nan, expected[:, index])
        style.steps(axes, paired.edges, curve, color=style.PURPLE, linestyle="--", label="predicted together")


def _frame(axes: Any, heights: FloatArray, may_be_logarithmic: bool) -> None:
    if not np.isfinite(heights).any():
        return
    low, high = np.nanmin(heights), np.nanmax(heights)
    if may_be_logarithmic and 0 < _STEEP * low < high:
        axes.set(yscale="log", ylim=(low / 1.5, high * 1.5))
    else:
        margin = 0.1 * (high - low) + 1e-3
        axes.set(ylim=(low - margin, high + 2 * margin))


def _bands(
    axes: Any, result: Findings, axis: Axis, bounds: Sequence[RegionBounds], name: str, threshold: float
) -> None:
    lower, upper = ([getattr(own.quantities[name], side) for own in bounds] for side in ("lower", "upper"))
    edges = style.drawn_edges(axis)
    axes.stairs(upper, edges, baseline=lower, fill=True, color="0.8", label="95% bounds")
    others = {other.name: other.ends for other in result.binning.axes if other.name != axis.name}
    for index, region in enumerate(r for r in result.regions if others.items() <= r.ranges.items()):
        bound, ends = region.quantities[name], np.minimum(region.ranges[axis.name], edges[-1])
        axes.stairs(
            [bound.upper], ends, baseline=[bound.lower], color=style.RED, label=None if index else "region"
        )
        axes.hlines(bound.lower, *ends, color=style.RED)
    if result.withheld:
        style.no_claim(axes)
    axes.axhline(threshold, color="black", linestyle=":", linewidth=1)
    axes.set(xlabel=style.axis_label(axis), ylabel=shown.LABELS[name])
    style.span(axes, axis)
