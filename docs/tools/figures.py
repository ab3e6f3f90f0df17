"""Draw the pictures of the README and of the pages on the method: `python docs/tools/figures.py`.

All but the sketch of the axes come from the shipped Pythia events or from seeded toys.
"""

import argparse
import io
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import awkward as ak
import matplotlib as mpl
import numpy as np
import uproot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc
from PIL import Image
from scipy.spatial import ConvexHull

import taupovm
from taupovm.validation import DIPOLE_BENCHMARK, generate, predict, true_state

ROOT = Path(__file__).parents[2]
EXAMPLE = {"sqrt_s": 10.58, "tau_mass": 1.77682}
CENTRAL = (-0.4, 0.4)
SHOWN_BINS = 10
WIDEST = 1200  # Pixels.

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
STYLE = {
    "font.size": 12,
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
LABELS = {"R": "rate $R$", "B+_k": "$B^+_k$", "C_nn": "$C_{nn}$", "C_rr": "$C_{rr}$", "C_kk": "$C_{kk}$"}


@cache
def example_events() -> dict[str, np.ndarray]:
    with uproot.open(ROOT / "examples" / "pythia_pipi.root") as file:
        return file["events"].arrays(filter_name="pi[pm]_p[xyz]", library="np")


@cache
def example_folds() -> Any:
    return taupovm.find_folds(example_events(), **EXAMPLE).folds


@cache
def example_result() -> taupovm.Result:
    return taupovm.unfold(example_events(), regions=[CENTRAL], **EXAMPLE)


def example_prediction() -> taupovm.State:
    return predict("qed", edges=example_result().edges, **EXAMPLE)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def components(vectors: Any) -> np.ndarray:
    return np.stack([ak.to_numpy(getattr(vectors, axis)) for axis in "xyz"], axis=-1)


def sketch(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size)
    axes = figure.add_subplot(aspect="equal")
    axes.set_axis_off()
    return figure, axes


def arrow(axes: Axes, start: Any, end: Any, colour: str, width: float = 2) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "lw": width, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style | {"mutation_scale": 16})
    axes.update_datalim([start, end])


def label(axes: Axes, point: Any, text: str, offset: tuple[float, float], colour: str = "black") -> None:
    axes.annotate(text, point, offset, textcoords="offset points", color=colour, ha="center", va="center")


def clearest_event() -> tuple[np.ndarray, np.ndarray]:
    """The axes of the two cones and the two folds, for an event whose cones are wide and overlap by half."""
    plus, minus = (
        unit(np.stack([example_events()[f"{name}_p{axis}"] for axis in "xyz"], axis=-1))
        for name in ("pip", "pim")
    )
    folds = unit(components(example_folds().tau_plus))
    cosines = [np.vecdot(plus, folds[:, 0]), np.vecdot(-minus, folds[:, 0]), np.vecdot(plus, -minus)]
    angles = np.degrees(np.arccos(np.clip(cosines, -1, 1))).T
    event = np.argmin(np.linalg.norm(angles - [22, 19, 29], axis=1))
    return np.array([plus[event], -minus[event]]), folds[event]


def rim(axis: np.ndarray, on_cone: np.ndarray) -> np.ndarray:
    centre = axis * (axis @ on_cone)
    turn = np.linspace(0, 2 * np.pi, 200)[:, None]
    return centre + np.cos(turn) * (on_cone - centre) + np.sin(turn) * np.cross(axis, on_cone)


def cones() -> Figure:
    cone_axes, folds = clearest_event()
    forward, up = unit(cone_axes.sum(axis=0)), unit(cone_axes[0] - cone_axes[1])
    # The tilt opens up the rims, and the roll keeps one fold from hiding the other.
    tilt, roll = np.radians([42, 22])
    up = np.cos(roll) * up - np.sin(roll) * np.cross(forward, up)
    to_page = np.array([np.cos(tilt) * forward + np.sin(tilt) * np.cross(forward, up), up]).T
    figure, axes = sketch((5.4, 4.3))
    origin = np.zeros(2)
    for axis, colour in zip(cone_axes, (BLUE, RED), strict=True):
        edge = rim(axis, folds[0]) @ to_page
        points = np.vstack([origin, edge])
        axes.fill(*points[ConvexHull(points).vertices].T, color=colour, alpha=0.13, lw=0)
        axes.plot(*edge.T, color=colour, lw=2)
    plus, opposite = cone_axes @ to_page
    arrow(axes, origin, 0.93 * plus, BLUE)
    arrow(axes, origin, -0.42 * opposite, RED)
    axes.plot(*np.array([origin, 0.95 * opposite]).T, color=RED, ls=":", lw=2)
    label(axes, 0.93 * plus, r"$\pi^+$", (10, 12), BLUE)
    label(axes, -0.42 * opposite, r"$\pi^-$", (4, 14), RED)
    label(axes, (0.08, 0.5), "the $\\tau^+$ lies on a\ncone around the $\\pi^+$", (0, 0), BLUE)
    label(axes, (0.03, -0.42), "and on a cone\nopposite the $\\pi^-$", (0, 0), RED)
    for number, fold in enumerate(sorted(folds @ to_page, key=lambda point: point[0]), 1):
        arrow(axes, origin, fold, "black", 1.6)
        axes.plot(*fold, "o", color="black", ms=7, zorder=5)
        label(axes, fold, rf"$\bf{{fold\ {number}}}$", (31, 0) if number == 2 else (27, -12))
    axes.plot(*origin, "o", color=GREY, ms=5, zorder=5)
    label(axes, origin, "collision", (-28, -14), GREY)
    axes.set_title(r"Two cones leave two directions for the $\tau^+$")
    return figure


def spin_axes() -> Figure:
    figure, axes = sketch((5.6, 3.3))
    theta = np.radians(50)
    p, k = np.array([1.0, 0.0]), np.array([np.cos(theta), np.sin(theta)])
    r = (p - k * np.cos(theta)) / np.sin(theta)
    for start, end, text in (-1.7 * p, -0.1 * p, "$e^-$"), (1.7 * p, 0.1 * p, "$e^+$"):
        arrow(axes, start, end, GREY)
        label(axes, start, text, (0, 12), GREY)
    arrow(axes, (-1.35, -0.15), (-0.85, -0.15), BLUE, 2.5)
    label(axes, (-1.1, -0.15), r"$\hat p$", (0, -14), BLUE)
    for end, text in (k, r"$\tau^+$"), (-0.8 * k, r"$\tau^-$"):
        arrow(axes, (0, 0), end, "black")
        label(axes, 0.7 * end, text, (-16, 8))
    axes.add_patch(Arc((0, 0), 0.8, 0.8, theta2=np.degrees(theta)))
    label(axes, 0.53 * unit(p + k), r"$\theta$", (0, 0))
    corner = 1.2 * k
    for direction, text in (k, r"$\hat k$"), (r, r"$\hat r$"):
        arrow(axes, corner, corner + 0.5 * direction, BLUE, 2.5)
        label(axes, corner + 0.62 * direction, text, (0, 0), BLUE)
    axes.plot(*corner, "o", ms=14, mfc="white", mec=BLUE, mew=2, zorder=5)
    axes.plot(*corner, "o", ms=4, color=BLUE, zorder=6)
    label(axes, corner, r"$\hat n$, out of the page", (-76, 6), BLUE)
    return figure


def spin_in_decays() -> Figure:
    # Along k both folds have the same analysers, so the first one serves.
    a, b = (components(example_folds()[name])[:, 0, 2] for name in ("analyser_plus", "analyser_minus"))
    figure = Figure(figsize=(7.6, 3.9))
    panels = figure.subplots(1, 2, sharey=True)
    titles = "taus of different events:\nno correlation", "taus of the same event:\ncorrelated spins"
    for axes, partner, title in zip(panels, (np.roll(b, 1), b), titles, strict=True):
        *_, image = axes.hist2d(a, partner, bins=8, range=[(-1, 1)] * 2, cmap="Blues", vmin=0, vmax=1100)
        axes.set(title=title, xlabel=r"$\tau^+$ analyser along $\hat k$", xticks=[-1, 0, 1], aspect="equal")
    panels[0].set(ylabel=r"$\tau^-$ analyser along $\hat k$", yticks=[-1, 0, 1])
    figure.colorbar(image, ax=panels, label="events")
    return figure


def compared(
    size: tuple[float, float], names: list[str], truth: taupovm.State, *estimates: taupovm.Estimate
) -> tuple[Figure, list[Any]]:
    """A panel for each name, with the truth, a right estimate and a wrong one; and the legend's handles."""
    figure = Figure(figsize=size)
    truth, estimates = truth.merged(SHOWN_BINS), tuple(each.merged(SHOWN_BINS) for each in estimates)
    marks = {"fmt": "o", "color": BLUE}, {"fmt": "s", "color": RED, "mfc": "white"}
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        handles = [axes.stairs(truth.function(name), truth.edges, baseline=None, color="black", lw=1.3)]
        for estimate, mark, aside in zip(estimates, marks, (-0.02, 0.02), strict=True):
            values, errors = estimate.function(name), estimate.function_errors(name)
            handles.append(axes.errorbar(estimate.centres + aside, values, errors, ms=5, **mark))
        axes.set(title=LABELS[name], xlabel=r"$\cos\theta$", xticks=[-1, 0, 1])
    return figure, handles


def result() -> Figure:
    found = example_result()
    figure, handles = compared((5.2, 4.3), ["C_rr", "C_nn"], example_prediction(), found, found.flat)
    names = ["prediction", "taupovm", "flat average"]
    figure.legend(handles, names, loc="outside lower center", ncols=3, columnspacing=1, handletextpad=0.4)
    figure.suptitle(f"Spin correlations of {found.events['used']:,} Pythia tau pairs", size=12)
    return figure


def passes() -> Figure:
    figure = Figure(figsize=(6.4, 3.4))
    axes, shown = figure.add_subplot(), 12

    def central(state: taupovm.State) -> float:
        return float(state.within(CENTRAL).function("C_rr")[0])

    newton = example_result()
    plain = taupovm.unfold(example_events(), solver="plain", max_passes=shown, **EXAMPLE)
    axes.axhline(central(example_prediction()), color="black", lw=1.3, label="prediction")
    for run, name, colour in (plain, "plain repetition", GREEN), (newton, "Newton's method", BLUE):
        values = [central(taupovm.State(run.edges, step.y)) for step in run.history]
        axes.plot(range(1, len(values) + 1), values, "o-", color=colour, label=name)
    error = newton.within(CENTRAL).function_errors("C_rr")[0]
    axes.axhspan(*(central(newton) + np.array([-error, error])), color=BLUE, alpha=0.12, lw=0)
    axes.fill([], [], color=BLUE, alpha=0.12, lw=0, label="the result and its error")
    axes.plot(1, central(newton.flat), "s", color=RED, mfc="white", ms=9, label="flat average")
    axes.set(xlabel="pass", ylabel=r"$C_{rr}$ for $|\cos\theta| < 0.4$", xticks=range(1, shown + 1))
    axes.legend(loc="lower right")
    return figure


def null() -> Figure:
    folds = example_folds()[:600]
    a, b = components(folds.analyser_plus), components(folds.analyser_minus)
    nr, rn = a[..., 0] * b[..., 1], a[..., 1] * b[..., 0]
    figure = Figure(figsize=(7.2, 3.8))
    panels = figure.subplots(1, 2, sharey=True)
    terms = {
        "$C_{nr} + C_{rn}$ is measured:\nthe folds seldom cancel": (nr + rn, BLUE),
        "$C_{nr} - C_{rn}$ has the null:\nthe folds always cancel": (nr - rn, RED),
    }
    for axes, (title, (term, colour)) in zip(panels, terms.items(), strict=True):
        axes.plot(*term.T, ".", color=colour, ms=4, alpha=0.6)
        axes.set(title=title, xlabel="effect on fold 1", xticks=[-1, 0, 1], yticks=[-1, 0, 1], aspect="equal")
    panels[0].set_ylabel("effect on fold 2")
    return figure


def correction() -> Figure:
    effects = {"radiation": True, "detector": "belle2"}
    data = generate(150_000, seed=1, model=DIPOLE_BENCHMARK, truth=False, **effects)
    simulation = generate(300_000, seed=2, **effects)
    datasets = {
        "data": {"events": data.columns, "metadata": data.metadata},
        "simulation": {
            "events": simulation.columns,
            "metadata": simulation.metadata | {"role": "simulation"},
        },
    }
    raw, corrected = taupovm.unfold({"data": datasets["data"]}, bins=20), taupovm.unfold(datasets, bins=20)
    truth = true_state(DIPOLE_BENCHMARK, corrected.sqrt_s, corrected.edges, radiation=True)
    figure, handles = compared((8.4, 3.5), ["R", "B+_k", "C_kk"], truth, corrected, raw)
    names = ["truth", "corrected by a simulation", "not corrected"]
    figure.legend(handles, names, loc="outside lower center", ncols=3)
    return figure


@cache
def product_plots() -> dict[str, Figure]:
    """Those of the README's job."""
    return example_result().plot(prediction=example_prediction(), merge=SHOWN_BINS)


PICTURES: dict[str, Callable[[], Figure]] = {
    "cones": cones,
    "axes": spin_axes,
    "spin": spin_in_decays,
    "result": result,
    "passes": passes,
    "null": null,
    "correction": correction,
    "output_state": lambda: product_plots()["state"],
    "output_entanglement": lambda: product_plots()["entanglement"],
}


def save(figure: Figure, path: Path) -> None:
    """With a small palette, which keeps the repository light."""
    buffer = io.BytesIO()
    dpi = min(130, WIDEST / figure.get_figwidth())
    figure.savefig(buffer, format="png", dpi=dpi, facecolor="white", bbox_inches="tight")
    image = Image.open(buffer).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES), help="default: all")
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "figures", help="default: docs/figures")
    args = parser.parse_args(arguments)
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        # The product's own plots keep their own style.
        with mpl.rc_context({} if name.startswith("output_") else STYLE):
            save(PICTURES[name](), args.out / f"{name}.png")
        print(args.out / f"{name}.png")


if __name__ == "__main__":
    main()
