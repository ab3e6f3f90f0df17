"""What all figures share: the style, the grid of parameters, and saving."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import mplhep
from matplotlib.figure import Figure

from taupovm._arrays import FloatArray
from taupovm._atomic import atomic_path
from taupovm._destinations import destination
from taupovm.outputs.figure_files import DPI, MARKS, require_free_figures
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import QUBITS

BLUE, ORANGE, RED, GREY, PURPLE = "#3f90da", "#f89c20", "#bd1f01", "#717581", "#832db6"

_ANGLE = Binning.in_angle(1).axes[0]
_STYLE = {
    "font.size": 13,
    "axes.labelsize": 15,
    "legend.fontsize": 13,
    "axes.linewidth": 1.0,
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
    """A name of a space's `functions` in mathtext."""
    return "$" + re.sub(r"_([\w,-]+)", r"_{\1}", re.sub(r"B([+-])", r"B^\1", function)) + "$"


def axis_label(axis: Axis) -> str:
    """Its words stay text, but for the angle's symbol."""
    return axis.label.replace("$", r"\$").replace("cos(theta)", r"$\cos\theta$")


def parameter_grid(
    functions: Sequence[str] = tuple(QUBITS.functions), axis: Axis = _ANGLE
) -> tuple[Figure, list[tuple[Any, str]]]:
    """A square of axes, one for each of the `functions`, along an `axis`."""
    side = math.isqrt(len(functions))
    figure = Figure(figsize=(16, 12.5) if side > 2 else (12, 9))
    grid = figure.subplots(side, side, sharex=True)
    left, gap = (0.065, 0.36) if side > 2 else (0.09, 0.25)
    figure.subplots_adjust(
        left=left, right=0.985, top=0.9 + 0.005 * side, bottom=0.12, hspace=0.08, wspace=gap
    )
    for axes, function in zip(grid.flat, functions, strict=True):
        axes.set_ylabel(label(function), loc="center")
        axes.set_xlim(*axis.ends)
        axes.locator_params(axis="x", nbins=5)
    for axes in grid[-1]:
        axes.set_xlabel(axis_label(axis), loc="center")
    return figure, list(zip(grid.flat, functions, strict=True))


def points(axes: Any, edges: FloatArray, values: FloatArray, errors: FloatArray | None, **style: Any) -> None:
    style = {"markersize": 5, "elinewidth": 1} | style
    yerr = False if errors is None else errors
    mplhep.histplot(values, edges, yerr=yerr, histtype="errorbar", ax=axes, flow="none", **style)


def steps(axes: Any, edges: FloatArray, values: FloatArray, **style: Any) -> None:
    mplhep.histplot(values, edges, yerr=False, edges=False, ax=axes, flow="none", **style)


def caption(figure: Figure, title: str, note: str = "", alarm: bool = False) -> None:
    """A title above and a note below, both as plain text."""
    figure.text(0.01, 0.99, title, va="top", fontsize=16, parse_math=False)
    lines = textwrap.wrap(note, int(11.5 * figure.get_figwidth()), max_lines=4)
    figure.text(0.01, 0.008, "\n".join(lines), fontsize=11, color=RED if alarm else "black", parse_math=False)


def top_legend(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    place = (0.99, 1 - 0.35 / figure.get_figheight())
    figure.legend(
        handles, labels, loc="upper right", bbox_to_anchor=place, ncols=7, frameon=False, columnspacing=1
    )


def save_figures(figures: Mapping[str, Figure], folder: Path) -> None:
    folder = destination(folder)
    require_free_figures(folder, figures)
    for name, figure in figures.items():
        for suffix, mark in MARKS.items():
            with atomic_path(folder / f"{name}.{suffix}") as scratch:
                figure.savefig(scratch, dpi=DPI, metadata=mark)


def side_by_side() -> tuple[Figure, Any]:
    figure = Figure(figsize=(14, 6.4))
    figure.subplots_adjust(left=0.08, right=0.98, top=0.82, bottom=0.23, wspace=0.22)
    return figure, figure.subplots(1, 2)
