"""A result in a few lines, for a terminal or a notebook."""

import html
import math
import textwrap
from itertools import pairwise

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.entanglement.bounds import Bound, RegionBounds, entanglement_bounds
from taupovm.entanglement.observables import MARKERS
from taupovm.findings import Findings
from taupovm.outputs import shown
from taupovm.spin.binning import Axis
from taupovm.spin.states import Estimate

Table = list[list[str]]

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
    two_digits = float(f"{error:.1e}")  # 0.00999 is 0.010, with one decimal fewer.
    decimals = max(1 - math.floor(math.log10(two_digits)), 0)
    return f"{round(value, decimals) + 0.0:.{decimals}f}({error * 10**decimals:.0f})"


def _notes(result: Findings) -> list[str]:
    null = result.null_note + f" It moves the values marked {_HELD}." * bool(len(result.null))
    notes = shown.KEYS[result.space], *shown.remarks(result), result.bounds_note, null
    return [note for note in notes if note]


def _header(result: Findings) -> list[str]:
    status = "converged" if result.converged else "NOT CONVERGED"
    lines = [
        f"{shown.title(result)}: {result.events['used']:,} of {result.events['read']:,} "
        f"events used, {result.bins} bin{'s' * (result.bins != 1)}, "
        f"{status} after {result.passes} pass{'es' * (result.passes != 1)} ({result.method})."
    ]
    for name, flow in result.cutflow.items():
        lines.append(f"  {name}: " + ", ".join(f"{step} {count:,}" for step, count in flow.items() if count))
    for part in result.channels.values() or [result]:
        if set(part.simulation_shares) - {part.channel}:
            shares = ", ".join(f"{kind} {share:.1%}" for kind, share in part.simulation_shares.items())
            lines.append(f"The true decays of the simulation's {part.channel} events: {shares}.")
    lines += shown.window_notes(result)
    if any(part.controls for part in result.channels.values() or [result]):
        lines.append(f"Goodness of fit of the visible distributions: p = {result.p_value:.2g}.")
    if result.agreement:
        lines.append(
            "Agreement of the channels: chi2 {:.1f} for {} degrees of freedom.".format(*result.agreement)
        )
    if result.systematics:
        names = dict.fromkeys(
            "the null's range" if shown.is_of_null(result, name) else name for name in result.systematics
        )
        lines.append(f"The errors include: {', '.join(names)}.")
    return lines


def _tables(result: Findings) -> list[Table]:
    if not (regions := _regions(result)):
        return [_state_table(result)]
    marker = MARKERS[result.space].name
    others = [name for name in regions[0].quantities if name != marker]
    tables = [_region_table(result, regions, [], others)] if others else []
    return [_state_table(result), *tables, _region_table(result, regions, ["share", marker], [marker])]


def _regions(result: Findings) -> list[RegionBounds]:
    """Those of the result. With several axes, the bins of the first follow."""
    if result.withheld and not shown.has_first_layout(result):
        return []
    own = [region.ranges for region in result.regions]
    slices = shown.cells(shown.profile(result.binning)) * (len(result.binning.axes) > 1)
    return [*result.regions, *entanglement_bounds(result, [ranges for ranges in slices if ranges not in own])]


def _region_table(
    result: Findings, regions: list[RegionBounds], observables: list[str], quantities: list[str]
) -> Table:
    def row(region: RegionBounds) -> list[str]:
        return [
            *(_range(result.binning[name], *ends) for name, ends in region.ranges.items()),
            *(_number(*region.observables[name]) for name in observables),
            *(cell for name in quantities for cell in _cells(region.quantities[name])),
        ]

    bounds = (
        cell
        for name in quantities
        for cell in (f"{shown.LABELS[name]} (95%)", f"{shown.THRESHOLDS[name]} by")
    )
    return [[*map(shown.axis_words, result.binning.axes), *observables, *bounds], *map(row, regions)]


def _state_table(result: Findings) -> Table:
    """In at most four ranges of the first axis's measured bins, and over all of them beside the flat average."""
    axis, names = result.binning.axes[0], list(shown.ROWS[result.space])
    if result.withheld or shown.has_first_layout(result):
        names.remove(MARKERS[result.space].name)
    first, last = np.flatnonzero(result.measured.reshape(axis.bins, -1).any(axis=1))[[0, -1]]
    cuts = axis.edges[np.unique(np.linspace(first, last + 1, 5).round().astype(int))]
    parts, whole = (shown.along(result.binning) | {axis.name: edges} for edges in (cuts, cuts[[0, -1]]))
    # A lone range that is open at both ends would be a second column "all".
    ranges = [name for ends in pairwise(cuts) if (name := _range(axis, *ends)) != "all"]
    sources = [(result, parts)] * bool(ranges) + [(result, whole), (result.flat, whole)]
    columns = [column for estimate, edges in sources for column in _columns(estimate, edges, names)]
    header = [shown.axis_words(axis), *ranges, "all", "flat average"]
    return [header, *map(list, zip(names, *columns, strict=True))]


def _columns(estimate: Estimate, edges: dict[str, FloatArray], names: list[str]) -> list[list[str]]:
    """One for each of the wider bins between `edges`."""
    binning, members = estimate.binning.merged(edges)
    found = shown.numbers(estimate, binning, names)
    if members[0, estimate.measured].all():
        found.errors[:, names.index("R")] = 0  # All of the events, whatever rounding has left.
    return [list(map(_number, *column)) for column in zip(*found, strict=True)]


def _number(value: float, error: float, held: bool) -> str:
    return with_error(value, error) + _HELD * bool(held)


def _range(axis: Axis, low: float, high: float) -> str:
    first, last = (f"{end:.3g}" if abs(end) < 100 else f"{end:g}" for end in (low, high))
    if shown.is_open_end(axis, high):
        return "all" if low == axis.ends[0] else f"over {first}"
    return f"{first} to {last}"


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
