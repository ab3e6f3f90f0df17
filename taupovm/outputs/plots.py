"""The figures of a result."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.entanglement.observables import MARKERS
from taupovm.errors import InputError
from taupovm.findings import Findings
from taupovm.outputs import curves, maps, shown, style
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.controls import CONTROL_BINS


def draw(
    result: Findings, folder: Path | None, prediction: State | None, merge: int | None
) -> dict[str, Figure]:
    state = result if merge is None else result.merged(merge)
    if len(axes := state.binning.axes) > 2:
        state = state.merged(shown.along(state.binning, axes[0], axes[-1]))
    if prediction is not None:
        prediction = _as_seen(prediction, result).merged(shown.edges_of(state.binning))
    with style.house_style():
        figures = _of_state(result, state, prediction) | _of_entanglement(result, state, prediction)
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


def _captioned(figure: Figure, result: Findings, *notes: str) -> Figure:
    warnings = [f"WARNING: {warning}" for warning in result.warnings]
    text = " ".join(filter(None, [result.bounds_note, *notes, *warnings]))
    style.caption(
        figure, f"{shown.title(result)}, {result.events['used']:,} events", text, alarm=bool(warnings)
    )
    return figure


def _of_state(result: Findings, state: Estimate, prediction: State | None) -> dict[str, Figure]:
    notes = [result.null_note, "Grey bins are unmeasured." * (not state.measured.all())]
    if len(state.binning.axes) == 1:
        figures = {"state": curves.state_curves(result, state, prediction)}
    else:
        notes.insert(1, "It moves the bins marked *." * bool(len(result.null)))
        figures = {"state": maps.state_maps(result, state)}
        if prediction is not None:
            figures["pulls"] = maps.pull_maps(result, state, prediction)
    return {
        name: _captioned(own, result, *notes, shown.selection_note(result)) for name, own in figures.items()
    }


def _of_entanglement(result: Findings, state: Estimate, prediction: State | None) -> dict[str, Figure]:
    binning, figures = state.binning, {}
    bounds = result.bounds if state is result else entanglement_bounds(result, shown.cells(binning))
    if len(binning.axes) > 1:
        figures["entanglement"] = maps.bound_maps(binning, state.space, bounds)
        figures[MARKERS[state.space].name] = curves.marker_curve(result, state, prediction)
    elif state.space is QUBITS:
        figures["entanglement"] = curves.concurrence_and_chsh(result, binning.axes[0], bounds, prediction)
    else:
        figures["entanglement"] = curves.marker_curve(result, state, prediction)
    null = ", and holds for every value of the null that the data allow" * bool(len(result.null))
    return {name: _captioned(own, result, f"Each bound is one-sided{null}.") for name, own in figures.items()}


def _controls(result: Findings) -> Figure:
    columns = (len(result.controls) + 1) // 2
    figure = Figure(figsize=(5.5 * columns + 1, 10.5))
    outer = figure.add_gridspec(
        2, columns, left=0.09, right=0.98, top=0.88, bottom=0.14, hspace=0.32, wspace=0.3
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
    source = "the simulation at the fitted state" if result.method == "response" else "a perfect detector"
    return _captioned(figure, result, f"Expected from {source}. Overall p = {result.p_value:.2g}.")
