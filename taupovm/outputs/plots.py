"""The figures of a result."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.entanglement.observables import MARKERS
from taupovm.errors import InputError
from taupovm.findings import Findings
from taupovm.outputs import curves, maps, shown, style
from taupovm.spin.binning import Binning
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import State
from taupovm.unfolding.controls import CONTROL_BINS

_GREY = "Grey bins are unmeasured."
_SQUARES = "Filled squares are free of the null: each averages its range and the same one at -cos(theta)."
_OPEN, _STARRED = "Open points are", "Values marked * are"


def draw(
    result: Findings, folder: Path | None, prediction: State | None, merge: shown.Merge | None
) -> dict[str, Figure]:
    binning = result.binning if merge is None else result.binning.merged(merge)[0]
    binning = binning.merged(shown.along(binning, binning.axes[0], binning.axes[-1]))[0]
    if prediction is not None:
        prediction = _as_seen(prediction, result)
    with style.house_style():
        figures = _of_state(result, binning, prediction) | _of_entanglement(result, binning, prediction)
        for name, part in result.channels.items() or [("", result)]:
            if part.controls:
                figures[f"controls_{name}".rstrip("_")] = _controls(part)
        if folder is not None:
            style.save_figures(figures, folder)
    return figures


def _as_seen(prediction: State, result: Findings) -> State:
    if not isinstance(prediction, State):
        raise InputError(
            "the prediction must be a State: make one with predict(model, sqrt_s, result.edges)."
        )
    if not prediction.binning.same_as(result.binning) or prediction.space is not result.space:
        raise InputError(
            f"the prediction needs the result's {result.bins} bins, not {prediction.bins} or other edges or spins."
        )
    seen = prediction.y * result.measured[:, None]
    return State.on(result.binning, seen / seen[:, 0].sum())


def _captioned(figure: Figure, result: Findings, key: str, *notes: str) -> Figure:
    """A long caption is cut short, and then the `notes` should go before the warnings and the `key` do."""
    warnings = [f"WARNING: {warning}" for warning in result.warnings]
    parts = [key, *warnings, *shown.window_notes(result), *notes]
    if shown.has_first_layout(result):
        parts = [key, *notes, *warnings]
    title = f"{shown.title(result)}, {result.events['used']:,} events"
    style.caption(figure, title, shown.sentences(result.bounds_note, *parts), alarm=bool(warnings))
    return figure


def _null_note(result: Findings, mark: str) -> str:
    if shown.has_first_layout(result):
        return result.null_note
    limit = (
        "positivity limits it, and the errors include that"
        if result.null_is_bounded
        else "it is held at zero"
    )
    return f"{mark} no measurements: they move with the null, which the data cannot see; {limit}." * bool(
        len(result.null)
    )


def _points_note(result: Findings, figure: Figure) -> str:
    is_paired = any(text.get_text() == curves.BOTH_SIGNS for text in figure.legends[0].get_texts())
    return shown.sentences(_SQUARES * is_paired, _null_note(result, _OPEN))


def _of_state(result: Findings, binning: Binning, prediction: State | None) -> dict[str, Figure]:
    notes = [
        _GREY * (not result.measured.all()),
        *(f"R is per bin of {axis.label}, whatever its width." for axis in binning.axes if not axis.per_unit),
        shown.KEYS[result.space],
        *shown.remarks(result),
    ]
    along = curves.state_curves(result, shown.profile(binning), prediction)
    _captioned(along, result, _points_note(result, along), _summed(binning), *notes)
    if len(binning.axes) == 1:
        return {"state": along}
    figures = {"state": maps.state_maps(result, binning)}
    if prediction is not None:
        figures["pulls"] = maps.pull_maps(result, binning, prediction.merged(shown.edges_of(binning)))
    notes.insert(0, _null_note(result, _STARRED))
    return {name: _captioned(own, result, *notes) for name, own in figures.items()} | {"profile": along}


def _of_entanglement(result: Findings, binning: Binning, prediction: State | None) -> dict[str, Figure]:
    null = ", and holds for every value of the null that the data allow" * bool(len(result.null))
    note, is_merged = f"Each bound is one-sided{null}.", not binning.same_as(result.binning)
    bounds = entanglement_bounds(result, shown.cells(binning)) if is_merged else result.bounds
    if len(binning.axes) == 1 and result.space is QUBITS:
        expected = None if prediction is None else prediction.merged(shown.edges_of(binning))
        both = curves.concurrence_and_chsh(result, binning.axes[0], bounds, expected)
        return {"entanglement": _captioned(both, result, note, *shown.remarks(result))}
    along = curves.marker_curve(result, shown.profile(binning), prediction)
    _captioned(along, result, _points_note(result, along), note, _summed(binning), *shown.remarks(result))
    if len(binning.axes) == 1:
        return {"entanglement": along}
    note += " Each holds for its bin alone, not for the best of many."
    note += f" {_GREY}" * (not result.measured.all())
    mapped = maps.bound_maps(result, binning, bounds)
    _captioned(mapped, result, _null_note(result, _STARRED), note, *shown.remarks(result))
    return {"entanglement": mapped, MARKERS[result.space].name: along}


def _summed(binning: Binning) -> str:
    others = " and ".join(axis.label for axis in binning.axes[1:])
    return f"Each bin holds all {others}." * bool(others)


def _controls(result: Findings) -> Figure:
    rows = 1 if len(result.controls) <= 2 else 2
    columns = -(-len(result.controls) // rows)
    figure = Figure(figsize=(5.5 * max(columns, 2) + 1, 10.5 if rows == 2 else 7))
    upper, lower = (0.88, 0.14) if rows == 2 else (0.83, 0.21)
    outer = figure.add_gridspec(
        rows, columns, left=0.09, right=0.98, top=upper, bottom=lower, hspace=0.32, wspace=0.3
    )
    edges = np.linspace(-1, 1, CONTROL_BINS + 1)
    for index, control in enumerate(result.controls):
        cells = outer[index].subgridspec(2, 1, height_ratios=(3, 1), hspace=0.08)
        top, bottom = np.ravel(cells.subplots(sharex=True, squeeze=False))
        style.steps(top, edges, control.expected, color=style.BLUE, label="expected")
        style.points(
            top, edges, control.observed, control.errors, color="black", label="data less background"
        )
        top.set_title(rf"$\chi^2$ = {control.chi2:.1f} for {control.dof}", fontsize=13)
        top.set(ylabel="events", ylim=(0, 1.2 * max(control.observed.max(), control.expected.max())))
        bottom.stairs(
            (control.observed - control.expected) / control.errors, edges, fill=True, color=style.GREY
        )
        bottom.set(xlim=(-1, 1), xlabel=control.label or control.name, ylabel="pull")
    style.top_legend(figure, figure.axes[0])
    is_corrected = result.method.startswith("response")
    source = "the simulation at the fitted state" if is_corrected else "a perfect detector"
    return _captioned(figure, result, f"Expected from {source}. Overall p = {result.p_value:.2g}.")
