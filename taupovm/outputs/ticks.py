"""Drawing the ticks of a figure quickly, with the same look."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, NullLocator


@contextmanager
def joined_ticks(figure: Figure) -> Iterator[None]:
    """Within this, the ticks without labels are one line of markers a side, and the limits must stay as they are.

    matplotlib makes five artists of every tick, which would take half the time of drawing.
    """
    plain = (axes for axes in figure.axes if axes.name == "rectilinear" and axes.axison)
    axes_of_ticks = (axis for axes in plain for axis in (axes.xaxis, axes.yaxis) if axis.get_visible())
    # Shared axes share their locator, so all places are found before any locator is replaced.
    minor_places = {
        axis: axis.get_minorticklocs()
        for axis in axes_of_ticks
        if isinstance(axis.get_minor_formatter(), NullFormatter)
    }
    with ExitStack() as undo:
        for axis, places in minor_places.items():
            lines = [*_lines(axis, axis.minorTicks[0], places)]
            undo.callback(axis.set_minor_locator, axis.get_minor_locator())
            axis.set_minor_locator(NullLocator())
            if _has_no_text(axis):
                lines += _lines(axis, axis.majorTicks[0], axis.get_majorticklocs())
                undo.callback(axis.set_visible, True)
                axis.set_visible(False)
            for line in lines:
                undo.callback(axis.axes.add_artist(line).remove)
        yield


def _has_no_text(axis: Any) -> bool:
    tick = axis.majorTicks[0]
    is_labelled = axis.get_label_text() and axis.label.get_visible()
    return not (is_labelled or any(own.get_visible() for own in (tick.label1, tick.label2, tick.gridline)))


def _lines(axis: Any, model: Any, places: Any) -> Iterator[Any]:
    """For both sides, the `model` tick's marker at all `places` that are in view."""
    places, (low, high) = np.asarray(places), sorted(axis.get_view_interval())
    places = places[np.abs(places - (low + high) / 2) <= (high - low) * (0.5 + 1e-10)]
    for side, marker in enumerate((model.tick1line, model.tick2line)):
        line, across = copy.copy(marker), np.full(len(places), side)
        line.set_data((places, across) if axis.axis_name == "x" else (across, places))
        line.set(zorder=axis.get_zorder(), clip_on=False)
        yield line
