"""Figures of a state in two or more axes, as maps over the first and the last."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from taupovm._arrays import BoolArray, FloatArray
from taupovm.entanglement.bounds import RegionBounds
from taupovm.entanglement.measures import MAX_CHSH
from taupovm.entanglement.observables import MARKERS
from taupovm.findings import Findings
from taupovm.outputs import shown, style
from taupovm.spin.binning import Binning
from taupovm.spin.states import State

_MOST_TICKS = 8
_MOST_NUMBERED = (8, 6)
_HELD = "*"


class _Scale(NamedTuple):
    colours: str
    least: float
    most: float


def state_maps(result: Findings, binning: Binning) -> Figure:
    figure, panels = _grid(result, binning)
    for axes, name, (values, errors, held) in panels:
        # One scale for all small coefficients keeps their noise from looking like a pattern.
        most = np.nanmax(np.abs(values), initial=1e-9 if name == "R" else 1.0)
        scale = _Scale("Blues", 0.0, most) if name == "R" else _Scale("RdBu_r", -most, most)
        _map(axes, binning, values, scale, _texts(binning, values, held, errors, 3 if name == "R" else 2))
    return figure


def pull_maps(result: Findings, binning: Binning, prediction: State) -> Figure:
    figure, panels = _grid(result, binning)
    for axes, name, (values, errors, held) in panels:
        pulls = (values - shown.values(prediction, [name])[:, 0]) / np.where(errors > 1e-9, errors, np.nan)
        _map(axes, binning, pulls, _Scale("RdBu_r", -5.0, 5.0), _texts(binning, pulls, held, decimals=1))
        axes.set_title(f"pull of {style.label(name)}", fontsize=14)
    return figure


def bound_maps(result: Findings, binning: Binning, bounds: Sequence[RegionBounds]) -> Figure:
    """D or the fidelity, and of each quantity the bound that can show entanglement. A bin is white until it does."""
    marker = MARKERS[result.space]
    scales = {
        marker.name: ("lower", _Scale("Greens", marker.threshold, marker.most))
        if marker.side > 0
        else ("upper", _Scale("Greens_r", marker.least, marker.threshold)),
        "concurrence": ("lower", _Scale("Greens", 0.0, 1.0)),
        "chsh": ("lower", _Scale("Greens", 2.0, MAX_CHSH)),
    }
    scales = {name: own for name, own in scales.items() if name in bounds[0].quantities}
    figure, (first, *others) = _two_columns(binning, 1 + len(scales))
    values, errors, held = np.transpose([own.observables[marker.name] for own in bounds])
    first.set_title(shown.LABELS[marker.name], fontsize=14)
    maps = [
        (
            first,
            values,
            _Scale("RdBu_r", -1.0, 1.0),
            _texts(binning, values, held > 0, errors),
        )
    ]
    for axes, (name, (side, scale)) in zip(others, scales.items(), strict=True):
        ends = np.array([getattr(own.quantities[name], side) if own.measured else np.nan for own in bounds])
        axes.set_title(f"{shown.LABELS[name]}, 95% {side} bound; green {shown.THRESHOLDS[name]}", fontsize=14)
        # Rounded outwards, so that the printed bounds still hold.
        outwards = (np.floor if side == "lower" else np.ceil)(100 * ends) / 100
        maps.append((axes, ends, scale, _texts(binning, outwards)))
    for axes, numbers, scale, texts in maps:
        if result.withheld:
            style.no_claim(axes)
        else:
            _map(axes, binning, numbers, scale, texts, size=12)
    return figure


def _two_columns(binning: Binning, count: int) -> tuple[Figure, list[Any]]:
    height = 4.4 * count / 2 + 2.2
    figure = Figure(figsize=(14, height))
    figure.subplots_adjust(
        left=0.07, right=0.97, top=1 - 0.9 / height, bottom=1.6 / height, wspace=0.2, hspace=0.3
    )
    grid = list(figure.subplots(count // 2, 2).flat)
    for axes in grid:
        _label([axes], binning, size=12)
    return figure, grid


def _grid(result: Findings, binning: Binning) -> tuple[Figure, list[tuple[Any, str, shown.Numbers]]]:
    """Each panel comes with its name and its numbers. That of a claim which is withheld stays empty."""
    names = shown.PANELS[result.space]
    found = shown.numbers(result, binning, names)
    figure, side = Figure(figsize=(19, 12.5)), math.isqrt(len(names))
    figure.subplots_adjust(left=0.05, right=0.98, top=0.93, bottom=0.12, hspace=0.2, wspace=0.1)
    grid, panels = list(figure.subplots(side, side, sharex=True, sharey=True).flat), []
    _label(grid, binning, size=10)
    for index, (axes, name) in enumerate(zip(grid, names, strict=True)):
        axes.set_title(style.label(name), fontsize=14)
        if result.withheld and name == MARKERS[result.space].name:
            style.no_claim(axes)
        else:
            panels.append((axes, name, found.column(index)))
    return figure, panels


def _label(grid: Sequence[Any], binning: Binning, size: int) -> None:
    """Every bin is drawn at the same size, so that the narrow ones can be read."""
    first, last, side = binning.axes[0], binning.axes[-1], math.isqrt(len(grid))
    for axes in grid:
        for ticks, axis in (axes.xaxis, first), (axes.yaxis, last):
            places = np.arange(0, axis.bins + 1, -(-axis.bins // _MOST_TICKS))
            ticks.set_ticks(places, [style.tick(axis, edge) for edge in axis.edges[places]], fontsize=size)
        axes.set(xlim=(0, first.bins), ylim=(0, last.bins), facecolor="0.8")
        axes.minorticks_off()
    for axes in grid[-side:]:
        axes.set_xlabel(style.axis_label(first), loc="center")
    for axes in grid[::side]:
        axes.set_ylabel(style.axis_label(last), loc="center")


def _texts(
    binning: Binning,
    values: FloatArray,
    held: BoolArray | bool = False,
    errors: FloatArray | None = None,
    decimals: int = 2,
) -> list[str]:
    """For each bin. Where the numbers would not fit, only the marks of held values."""
    marks = np.where(np.broadcast_to(held, values.shape), _HELD, "").tolist()
    if binning.shape[0] > _MOST_NUMBERED[0] or binning.shape[-1] > _MOST_NUMBERED[1]:
        return list(marks)
    texts = [f"{value:z.{decimals}f}{mark}" for value, mark in zip(values, marks, strict=True)]
    if errors is None:
        return texts
    return [
        f"{text}\n±{max(error, 10**-decimals):.{decimals}f}"
        for text, error in zip(texts, errors, strict=True)
    ]


def _map(
    axes: Any, binning: Binning, values: FloatArray, scale: _Scale, texts: Sequence[str], size: int = 9
) -> None:
    columns, rows = binning.shape[0], binning.shape[-1]
    table = values.reshape(columns, rows).T
    mesh = axes.pcolormesh(table, cmap=scale.colours, vmin=scale.least, vmax=scale.most)
    axes.figure.colorbar(mesh, ax=axes, pad=0.02, fraction=0.08)
    for index in np.flatnonzero(np.isfinite(values)).tolist():
        colour = "white" if sum(mesh.to_rgba(values[index])[:3]) < 1.4 else "black"
        place, fitting = np.add(divmod(index, rows), 0.5), size * min(1, 6 / columns)
        axes.text(*place, texts[index], ha="center", va="center", fontsize=fitting, color=colour)
