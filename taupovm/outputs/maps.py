"""Figures of a state in two or more axes, as maps over the first and the last."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from taupovm._arrays import BoolArray, FloatArray
from taupovm.entanglement.bounds import RegionBounds
from taupovm.entanglement.measures import MAX_CHSH
from taupovm.entanglement.observables import MARKERS
from taupovm.findings import Findings
from taupovm.outputs import shown, style
from taupovm.spin.binning import Binning
from taupovm.spin.spaces import SpinSpace
from taupovm.spin.states import Estimate, State

_MOST_TICKS = 7
_MOST_NUMBERED = (6, 8)


def state_maps(result: Findings, state: Estimate) -> Figure:
    figure, panels = _grid(result, state)
    for axes, name, held in panels:
        values = state.function(name)
        # One scale for all small coefficients keeps their noise from looking like a pattern.
        most = np.nanmax(np.abs(values), initial=1e-9 if name == "R" else 1.0)
        colours = ("Blues", 0.0, most) if name == "R" else ("RdBu_r", -most, most)
        _map(axes, state.binning, values, style.label(name), colours, held)
    return figure


def pull_maps(result: Findings, state: Estimate, prediction: State) -> Figure:
    figure, panels = _grid(result, state)
    for axes, name, held in panels:
        errors = state.function_errors(name)
        pulls = (state.function(name) - prediction.function(name)) / np.where(errors > 1e-9, errors, np.nan)
        _map(axes, state.binning, pulls, f"pull of {style.label(name)}", ("RdBu_r", -5.0, 5.0), held)
    return figure


def bound_maps(binning: Binning, space: SpinSpace, bounds: Sequence[RegionBounds]) -> Figure:
    """Of each quantity, the bound that can show entanglement. A bin is white until it does."""
    marker, names = MARKERS[space], list(bounds[0].quantities)
    scales = {"concurrence": ("lower", "Greens", 0.0, 1.0), "chsh": ("lower", "Greens", 2.0, MAX_CHSH)}
    scales[marker.name] = (
        ("lower", "Greens", marker.threshold, marker.most)
        if marker.side > 0
        else ("upper", "Greens_r", marker.least, marker.threshold)
    )
    figure = Figure(figsize=(max(5.5 * len(names), 10), 6.4))
    figure.subplots_adjust(left=0.07, right=0.96, top=0.84, bottom=0.25, wspace=0.25)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False).flat, names, strict=True):
        side, colours, least, most = scales[name]
        values = np.array([getattr(own.quantities[name], side) if own.measured else np.nan for own in bounds])
        _map(axes, binning, values, f"{shown.LABELS[name]}, 95% {side} bound", (colours, least, most))
        _label_outside([axes], binning)
    return figure


def _grid(result: Findings, state: Estimate) -> tuple[Figure, list[tuple[Any, str, BoolArray]]]:
    """Each panel comes with its function, and the bins in which the null moves that."""
    names = shown.PANELS[state.space]
    held = shown.held(result, state.binning, [state.space.function(name) for name in names])
    figure, side = Figure(figsize=(16, 12.5)), math.isqrt(len(names))
    figure.subplots_adjust(left=0.06, right=0.97, top=0.93, bottom=0.12, hspace=0.22, wspace=0.16)
    grid = list(figure.subplots(side, side, sharex=True, sharey=True).flat)
    _label_outside(grid, state.binning)
    return figure, list(zip(grid, names, held.T, strict=True))


def _label_outside(grid: Sequence[Any], binning: Binning) -> None:
    side = math.isqrt(len(grid))
    for axes in grid[-side:]:
        axes.set_xlabel(style.axis_label(binning.axes[0]), loc="center")
    for axes in grid[::side]:
        axes.set_ylabel(style.axis_label(binning.axes[-1]), loc="center")


def _map(
    axes: Any,
    binning: Binning,
    values: FloatArray,
    title: str,
    colours: tuple[str, float, float],
    held: BoolArray | None = None,
) -> None:
    """Every bin is drawn at the same size, so that the narrow ones can be read."""
    first, last = binning.axes[0], binning.axes[-1]
    table = values.reshape(first.bins, last.bins)
    mesh = axes.pcolormesh(table.T, cmap=colours[0], vmin=colours[1], vmax=colours[2])
    axes.figure.colorbar(mesh, ax=axes, pad=0.02)
    axes.set_title(title, fontsize=14)
    axes.set_facecolor("0.8")
    for ticks, axis in (axes.xaxis, first), (axes.yaxis, last):
        places = np.arange(0, axis.bins + 1, -(-axis.bins // _MOST_TICKS))
        ticks.set_ticks(places, [f"{edge:.4g}" for edge in axis.edges[places]], fontsize=10)
    axes.minorticks_off()
    is_numbered = first.bins <= _MOST_NUMBERED[0] and last.bins <= _MOST_NUMBERED[1]
    for index in np.flatnonzero(np.isfinite(values)):
        text = f"{round(values[index], 2) + 0.0:.2f}" * is_numbered + "*" * bool(
            held is not None and held[index]
        )
        colour = "white" if sum(mesh.to_rgba(values[index])[:3]) < 1.3 else "black"
        place = np.add(divmod(index, last.bins), 0.5)
        axes.text(*place, text, ha="center", va="center", fontsize=9, color=colour)
