"""What all figures share: the style, the grid of 16 parameters, and saving."""

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import mplhep
import numpy as np
from matplotlib.figure import Figure

from taupovm._arrays import FloatArray
from taupovm._atomic import atomic_path
from taupovm.physics.states import COMPONENTS, Estimate, State

BLUE, ORANGE, RED, GREY, PURPLE = "#3f90da", "#f89c20", "#bd1f01", "#717581", "#832db6"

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


def _combinations() -> dict[str, FloatArray]:
    """The paper's 16 functions, in which the null is one: R, B, the diagonal of C, sums and differences."""
    unit = dict(zip(COMPONENTS, np.eye(len(COMPONENTS)), strict=True))
    panels = {"$R$": unit["R"]} | {f"$B^{s}_{i}$": unit[f"B{s}_{i}"] for s in "+-" for i in "nrk"}
    panels |= {f"$C_{{{i}{i}}}$": unit[f"C_{i}{i}"] for i in "nrk"}
    for sign, factor in ("+", 1), ("-", -1):
        for i, j in "nr", "nk", "rk":
            panels[f"$C_{{{i}{j}}} {sign} C_{{{j}{i}}}$"] = unit[f"C_{i}{j}"] + factor * unit[f"C_{j}{i}"]
    return panels


PANELS = _combinations()


def panel_values(state: State, panel: FloatArray) -> FloatArray:
    return np.asarray(state.parameters @ panel)


def panel_errors(estimate: Estimate, panel: FloatArray) -> FloatArray:
    blocks = estimate.parameter_covariance.reshape(*estimate.y.shape, *estimate.y.shape)
    variance = np.einsum("i,bibj,j->b", panel, blocks, panel).clip(min=0)
    return np.where(estimate.measured, np.sqrt(variance), np.nan)


def parameter_grid() -> tuple[Figure, list[tuple[Any, FloatArray]]]:
    """A figure with one set of axes for each of the `PANELS`."""
    figure = Figure(figsize=(16, 12.5))
    grid = figure.subplots(4, 4, sharex=True)
    figure.subplots_adjust(left=0.065, right=0.985, top=0.92, bottom=0.11, hspace=0.08, wspace=0.36)
    for axes, label in zip(grid.flat, PANELS, strict=True):
        axes.set_ylabel(label, loc="center")
        axes.set_xlim(-1, 1)
    for axes in grid[-1]:
        axes.set_xlabel(r"$\cos\theta$", loc="center")
    return figure, list(zip(grid.flat, PANELS.values(), strict=True))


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
    figure.legend(handles, labels, loc="upper right", bbox_to_anchor=place, ncols=6, frameon=False)


def save_figures(figures: Mapping[str, Figure], folder: Path) -> None:
    for name, figure in figures.items():
        for suffix in ("png", "pdf"):
            with atomic_path(folder / f"{name}.{suffix}") as scratch:
                figure.savefig(scratch, dpi=100)
