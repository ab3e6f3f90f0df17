"""A result in a few lines, for a terminal or a notebook."""

import html
import math
import textwrap

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.entanglement.bounds import Bound, RegionBounds
from taupovm.entanglement.observables import MARKERS
from taupovm.findings import Findings
from taupovm.outputs import shown
from taupovm.spin.states import Estimate

Table = list[list[str]]

_THRESHOLDS = {"concurrence": "above 0", "chsh": "above 2", "D": "under -1/3", "fidelity": "above 1/3"}
_HELD = "*"
_WIDTH = 100


def as_text(result: Findings, with_warnings: bool = True) -> str:
    blocks = [
        "\n".join(map(_wrapped, _header(result))),
        *map(_aligned, _tables(result)),
        *map(_wrapped, _notes(result)),
    ]
    if with_warnings:
        blocks += [warning_text(warning) for warning in result.warnings]
    return "\n\n".join(blocks)


def warning_text(warning: str) -> str:
    return _wrapped(f"WARNING: {warning}")


def as_html(result: Findings) -> str:
    parts = [f"<p style='color:#b00'><b>Warning:</b> {html.escape(text)}</p>" for text in result.warnings]
    parts.append(f"<p>{'<br>'.join(map(html.escape, _header(result)))}</p>")
    for table in _tables(result):
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
        )
        parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
    return "".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in _notes(result))])


def with_error(value: float, error: float) -> str:
    """As in -0.420(12), with the error in units of the last digit."""
    if math.isnan(value):
        return "unmeasured"
    if error < 1e-9:
        return f"{value:.3f}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{round(value, decimals) + 0.0:.{decimals}f}({error * 10**decimals:.0f})"


def _notes(result: Findings) -> list[str]:
    null = result.null_note + f" It moves the values marked {_HELD}." * bool(len(result.null))
    return [note for note in (shown.selection_note(result), result.bounds_note, null) if note]


def _header(result: Findings) -> list[str]:
    status = "converged" if result.converged else "NOT CONVERGED"
    lines = [
        f"{shown.title(result)}: {result.events['used']:,} of {result.events['read']:,} "
        f"events used, {result.bins} bins, {status} after {result.passes} pass{'es' * (result.passes != 1)} "
        f"({result.method})."
    ]
    for name, flow in result.cutflow.items():
        lines.append(f"  {name}: " + ", ".join(f"{step} {count:,}" for step, count in flow.items() if count))
    for part in result.channels.values() or [result]:
        if set(part.simulation_shares) - {part.channel}:
            shares = ", ".join(f"{kind} {share:.1%}" for kind, share in part.simulation_shares.items())
            lines.append(f"The true decays of the simulation's {part.channel} events: {shares}.")
    for name, (low, high) in result.windows.items():
        unit = " GeV" * name.endswith("mass")
        lines.append(
            f"The state is that of pairs with a {name.replace('_', ' ')} of {low:g} to {high:g}{unit}."
        )
    if any(part.controls for part in result.channels.values() or [result]):
        lines.append(f"Goodness of fit of the visible distributions: p = {result.p_value:.2g}.")
    if result.agreement:
        lines.append(
            "Agreement of the channels: chi2 {:.1f} for {} degrees of freedom.".format(*result.agreement)
        )
    if result.systematics:
        lines.append(f"The errors include: {', '.join(result.systematics)}.")
    return lines


def _tables(result: Findings) -> list[Table]:
    if not result.regions:
        return [_state_table(result)]
    marker = MARKERS[result.space].name
    others = [name for name in result.regions[0].quantities if name != marker]
    tables = [_region_table(result, [], others)] if others else []
    return [_state_table(result), *tables, _region_table(result, ["share", marker], [marker])]


def _region_table(result: Findings, observables: list[str], quantities: list[str]) -> Table:
    def row(region: RegionBounds) -> list[str]:
        values = (region.observables[name] for name in observables)
        return [
            *(_range(*ends) for ends in region.ranges.values()),
            *(with_error(own.value, own.error) + _HELD * own.held for own in values),
            *(cell for name in quantities for cell in _cells(region.quantities[name])),
        ]

    bounds = (
        cell for name in quantities for cell in (f"{shown.LABELS[name]} (95%)", f"{_THRESHOLDS[name]} by")
    )
    return [[*(axis.label for axis in result.binning.axes), *observables, *bounds], *map(row, result.regions)]


def _state_table(result: Findings) -> Table:
    """In at most four ranges of the first axis's measured bins, and over all of them beside the flat average."""
    axis, names = result.binning.axes[0], shown.ROWS[result.space]
    first, last = np.flatnonzero(result.measured.reshape(axis.bins, -1).any(axis=1))[[0, -1]]
    cuts = axis.edges[np.unique(np.linspace(first, last + 1, 5).round().astype(int))]
    parts, whole = (shown.along(result.binning) | {axis.name: edges} for edges in (cuts, cuts[[0, -1]]))
    columns = [*_columns(result, parts), *_columns(result, whole), *_columns(result.flat, whole)]
    header = [axis.label, *map(_range, cuts[:-1], cuts[1:]), "all", "flat average"]
    return [header, *map(list, zip(names, *columns, strict=True))]


def _columns(estimate: Estimate, edges: dict[str, FloatArray]) -> list[list[str]]:
    """One for each of the wider bins between `edges`."""
    merged, space = estimate.merged(edges), estimate.space
    rows = [space.components.index(name) for name in shown.ROWS[space]]
    held = shown.held(estimate, merged.binning, list(np.eye(space.size)[rows]))
    return [
        [
            with_error(value, error) + _HELD * bool(is_held)
            for value, error, is_held in zip(*column, strict=True)
        ]
        for column in zip(merged.parameters[:, rows], merged.parameter_errors[:, rows], held, strict=True)
    ]


def _range(low: float, high: float) -> str:
    return " to ".join(f"{end:.3g}" if abs(end) < 100 else f"{end:g}" for end in (low, high))


def _cells(bound: Bound) -> list[str]:
    # Rounded outwards, so that the printed bounds still hold.
    lower, upper = math.floor(1000 * bound.lower) / 1000, math.ceil(1000 * bound.upper) / 1000
    return [f"{lower:.3f} to {upper:.3f}", f"{bound.significance:.1f} sigma"]


def _aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    )


def _wrapped(text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
