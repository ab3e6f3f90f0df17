"""What all figures share: the style, the grid of parameters, and saving."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import mplhep
import numpy as np
from matplotlib.figure import Figure

from taupovm._arrays import FloatArray
from taupovm._atomic import atomic_path
from taupovm._destinations import destination
from taupovm._twin import Twin
from taupovm.outputs import shown
from taupovm.outputs.figure_files import DPI, MARKS, require_free_figures
from taupovm.outputs.ticks import joined_ticks
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import QUBITS

BLUE, ORANGE, RED, GREY, PURPLE = "#3f90da", "#f89c20", "#bd1f01", "#717581", "#832db6"

_ANGLE = Binning.in_angle(1).axes[0]
_STYLE = {
    "font.size": 13,
    "axes.labelsize": 15,
    "legend.fontsize": 13,
    "axes.linewidth": 1.0,
    "axes.titley": 1.0,  # Finding a place for each title would lay out its axes twice more.
    **{f"{axis}tick.labelsize": 12 for axis in "xy"},
    **{f"{axis}tick.{kind}.size": size for axis in "xy" for kind, size in (("major", 6), ("minor", 3))},
    "font.family": "DejaVu Sans",
    "mathtext.fontset": "dejavusans",
}


@contextmanager
def house_style() -> Iterator[None]:
    with matplotlib.style.context([mplhep.style.ROOT, _STYLE]):
        yield


def label(function: str) -> str:
    """A name of a space's `functions` or observables in mathtext."""
    if function in shown.LABELS:
        return shown.LABELS[function]
    if function.startswith("f_"):
        return "f " + function[2:].replace("_plus", " (+)").replace("_minus", " (\N{MINUS SIGN})").replace(
            "_", " "
        )
    return "$" + re.sub(r"_([\w,-]+)", r"_{\1}", re.sub(r"B([+-])", r"B^\1", function)) + "$"


def axis_label(axis: Axis) -> str:
    """Its words stay text, but for the angle's symbol."""
    return shown.axis_words(axis).replace("$", r"\$").replace("cos(theta)", r"$\cos\theta$")


def tick(axis: Axis, edge: float) -> str:
    return "\N{INFINITY}" if shown.is_open_end(axis, edge) else f"{edge:.4g}"


def drawn_edges(axis: Axis) -> FloatArray:
    """A last bin with an open end is drawn as wide as the widest other one, which it would else crowd out."""
    if axis.per_unit or axis.bins == 1:
        return axis.edges
    return np.append(axis.edges[:-1], min(axis.edges[-1], axis.edges[-2] + np.diff(axis.edges[:-1]).max()))


def span(axes: Any, axis: Axis, most_ticks: int = 28) -> None:
    """Lay an `axis` along x. One with an open end gets its ticks at the edges, as many as there is room for."""
    edges = drawn_edges(axis)
    # Without a margin, the frame would hide the point of a narrow bin at an end.
    margin = 0 if axis.is_uniform or not axis.per_unit else 0.02 * np.ptp(edges)
    axes.set_xlim(edges[0] - margin, edges[-1] + margin)
    if axis.per_unit:
        return
    kept, gap = [0], np.ptp(edges) / (most_ticks + 1)
    for index in range(1, axis.bins):
        if edges[kept[-1]] + gap <= edges[index] <= edges[-1] - gap:
            kept.append(index)
    kept.append(axis.bins)
    axes.set_xticks(edges[kept], [tick(axis, edge) for edge in axis.edges[kept]])
    axes.set_xticks(edges, minor=True)


def no_claim(axes: Any) -> None:
    axes.text(0.5, 0.5, "no claim: see below", ha="center", color=RED, transform=axes.transAxes)


def parameter_grid(
    functions: Sequence[str] = tuple(QUBITS.functions), axis: Axis = _ANGLE
) -> tuple[Figure, list[tuple[Any, str]]]:
    """A square of axes, one for each of the `functions`, along an `axis`."""
    side = math.isqrt(len(functions))
    figure = Figure(figsize=(16, 12.5) if side > 2 else (12, 9))
    grid = figure.subplots(side, side, sharex=True)
    left, gap = (0.065, 0.36 if side > 3 else 0.24) if side > 2 else (0.09, 0.25)
    figure.subplots_adjust(
        left=left, right=0.985, top=0.9 + 0.005 * side, bottom=0.12, hspace=0.08, wspace=gap
    )
    for axes, function in zip(grid.flat, functions, strict=True):
        axes.set_ylabel(label(function), loc="center")
        if axis.per_unit:
            axes.locator_params(axis="x", nbins=5)
        span(axes, axis, most_ticks=6)
    for axes in grid[-1]:
        axes.set_xlabel(axis_label(axis))
    return figure, list(zip(grid.flat, functions, strict=True))


def points(axes: Any, edges: FloatArray, values: FloatArray, errors: FloatArray | None, **style: Any) -> None:
    """With `xerr=True`, a bar spans each bin. `mplhep.histplot` draws the same, but loads all of scipy.stats."""
    style = {"linestyle": "none", "marker": ".", "markersize": 5, "elinewidth": 1} | style
    half_widths = np.diff(edges) / 2
    style["xerr"] = half_widths if style.get("xerr") else None
    axes.errorbar(edges[1:] - half_widths, values, errors, **style)[0].sticky_edges.y.append(0)


def steps(axes: Any, edges: FloatArray, values: FloatArray, **style: Any) -> None:
    axes.stairs(values, edges, baseline=None, **{"linewidth": 1.5} | style).sticky_edges.y.append(0)


def caption(figure: Figure, title: str, note: str = "", alarm: bool = False) -> None:
    """A title above and a note below, both as plain text."""
    figure.text(0.01, 0.99, title, va="top", fontsize=16, parse_math=False)
    lines = textwrap.wrap(note, int(11.5 * figure.get_figwidth()), max_lines=4)
    figure.text(0.01, 0.008, "\n".join(lines), fontsize=11, color=RED if alarm else "black", parse_math=False)


def top_legend(figure: Figure, *panels: Any) -> None:
    pairs = (pair for axes in panels for pair in zip(*axes.get_legend_handles_labels(), strict=True))
    named = {label: handle for handle, label in pairs}
    handles, labels = list(named.values()), list(named)
    place = (0.99, 1 - 0.35 / figure.get_figheight())
    figure.legend(
        handles, labels, loc="upper right", bbox_to_anchor=place, ncols=7, frameon=False, columnspacing=1
    )


def save_figures(figures: Mapping[str, Figure], folder: Path) -> None:
    folder = destination(folder)
    require_free_figures(folder, figures)

    def save(suffix: str) -> None:
        for name, figure in figures.items():
            with atomic_path(folder / f"{name}.{suffix}") as scratch:
                figure.savefig(scratch, dpi=DPI, metadata=MARKS[suffix])

    with ExitStack() as quickly:
        for figure in figures.values():
            quickly.enter_context(joined_ticks(figure))
        with Twin(save) as twin:
            twin.begin("pdf")
            save("png")
            twin.finish()


def side_by_side() -> tuple[Figure, Any]:
    figure = Figure(figsize=(14, 6.4))
    figure.subplots_adjust(left=0.08, right=0.98, top=0.82, bottom=0.23, wspace=0.22)
    return figure, figure.subplots(1, 2)
