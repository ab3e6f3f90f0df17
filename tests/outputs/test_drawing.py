"""The quick ways of drawing give the pictures of the usual ones."""

import mplhep
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from taupovm.outputs import style
from taupovm.outputs.ticks import joined_ticks

EDGES, VALUES, ERRORS = np.array([-1, -0.2, 0, 0.5, 1]), np.array([0.1, np.nan, 2, 1]), np.full(4, 0.05)


def pixels(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba(), int)


def test_joined_ticks_look_the_same_and_are_taken_back():
    with style.house_style():
        figure = Figure(figsize=(6, 6))
        top, middle, bottom = figure.subplots(3, sharex=True)
        top.set(xlim=(-1, 1), ylim=(3, -2), ylabel="reversed")
        middle.set(yscale="log", ylim=(1, 4))
        figure.colorbar(bottom.pcolormesh([[0, 1]]))
        usual = pixels(figure)
        with joined_ticks(figure):
            assert not top.xaxis.get_visible()
            assert (
                np.abs(pixels(figure) - usual).max() <= 1
            )  # Overlapping markers are blended in another order.
        assert not top.lines
        assert np.array_equal(pixels(figure), usual)


@pytest.mark.parametrize(("errors", "xerr"), [(ERRORS, True), (ERRORS, False), (None, False)])
def test_points_and_steps_look_like_mplheps(errors, xerr):
    ours, theirs = Figure(figsize=(3, 3)).subplots(), Figure(figsize=(3, 3)).subplots()
    style.steps(ours, EDGES, VALUES, color="red")
    style.points(ours, EDGES, VALUES, errors, color="black", xerr=xerr)
    mplhep.histplot(VALUES, EDGES, yerr=False, edges=False, ax=theirs, flow="none", color="red")
    look = {
        "yerr": False if errors is None else errors,
        "xerr": xerr or None,
        "markersize": 5,
        "color": "black",
    }
    mplhep.histplot(VALUES, EDGES, histtype="errorbar", ax=theirs, flow="none", **look)
    assert np.array_equal(pixels(ours.figure), pixels(theirs.figure))
