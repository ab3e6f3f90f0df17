"""The two cones of one event, and the null that the folds imply."""

import numpy as np
from matplotlib.figure import Figure

from taupovm.events import find_folds, find_null
from taupovm.outputs import style
from taupovm.processes.taus.models.generator import generate
from taupovm.unfolding.null import describe
from taupovm.validation.paper.common import BINS, SQRT_S, Part


def run(seed: int) -> Part:
    sample = generate(100_000, seed=seed, sqrt_s=SQRT_S, truth=False)
    space = find_null(sample.columns, bins=BINS, **sample.metadata)
    numbers = {
        "dimension": space.dimension,
        "directions": [describe(direction) for direction in space.directions[:6]],
        "information": space.information[:6].tolist(),
    }
    return Part(numbers, str(space), {"cones": _cones()})


def _cones() -> Figure:
    pions = {"pip": np.array([[0.35, 0.0, 1.5]]), "pim": np.array([[0.3, 0.0, -1.2]])}
    taus = find_folds(pions, sqrt_s=SQRT_S)[0].folds.tau_plus
    folds = np.stack([np.asarray(taus.px), np.asarray(taus.py), np.asarray(taus.pz)], axis=1)
    folds /= np.linalg.norm(folds, axis=1, keepdims=True)
    figure = Figure(figsize=(8, 7))
    axes = figure.add_subplot(projection="3d")
    turn = np.linspace(0, 2 * np.pi, 100)[:, None]
    for name, sign, colour, label in (
        ("pip", 1, style.BLUE, r"$\hat p_+$"),
        ("pim", -1, style.ORANGE, r"$-\hat p_-$"),
    ):
        axis = sign * pions[name][0] / np.linalg.norm(pions[name])
        centre = axis * (axis @ folds[0])
        radius = folds[0] - centre
        rim = centre + np.cos(turn) * radius + np.sin(turn) * np.cross(axis, radius)
        axes.plot_surface(*np.stack([0 * rim, rim]).transpose(2, 0, 1), color=colour, alpha=0.15, shade=False)
        axes.plot(*rim.T, color=colour)
        axes.quiver(0, 0, 0, *axis, color=colour, arrow_length_ratio=0.06)
        axes.text(*1.06 * axis, label, color=colour, fontsize=18)
    for fold, name in zip(folds, "ab", strict=True):
        axes.quiver(0, 0, 0, *fold, color=style.RED, arrow_length_ratio=0.06)
        axes.text(*1.08 * fold, rf"$\hat k^{name}$", color=style.RED, fontsize=18)
    axes.set_aspect("equal")
    axes.view_init(elev=40, azim=-82)
    axes.set_axis_off()
    style.caption(figure, "The two tau directions", "They lie where the cones around the two pions cross.")
    return figure
