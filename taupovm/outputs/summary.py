"""A result in a few lines, for a terminal or a notebook."""

import html
import math
import textwrap

import numpy as np

from taupovm.entanglement.bounds import Bound
from taupovm.result import Result
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate

Table = list[list[str]]

DISPLAY_ORDER = sorted(
    range(len(QUBITS.components)),
    key=lambda i: ("RBC".index(QUBITS.components[i][0]), QUBITS.components[i][1:2] == "-"),
)
_WIDTH = 100


def as_text(result: Result, with_warnings: bool = True) -> str:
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


def as_html(result: Result) -> str:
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


def _notes(result: Result) -> list[str]:
    return [note for note in (result.bounds_note, result.null_note) if note]


def _header(result: Result) -> list[str]:
    status = "converged" if result.converged else "NOT CONVERGED"
    lines = [
        f"{result.channel} at {result.sqrt_s:.5g} GeV: {result.events['used']:,} of {result.events['read']:,} "
        f"events used, {result.bins} bins, {status} after {result.passes} pass{'es' * (result.passes != 1)} "
        f"({result.method})."
    ]
    for name, flow in result.cutflow.items():
        lines.append(f"  {name}: " + ", ".join(f"{step} {count:,}" for step, count in flow.items() if count))
    for part in result.channels.values() or [result]:
        if set(part.simulation_shares) - {part.channel}:
            shares = ", ".join(f"{kind} {share:.1%}" for kind, share in part.simulation_shares.items())
            lines.append(f"The true decays of the simulation's {part.channel} events: {shares}.")
    if result.true_mass:
        lines.append(
            "The state is that of pairs with a true mass of {:g} to {:g} GeV.".format(*result.true_mass)
        )
    lines.append(f"Goodness of fit of the visible distributions: p = {result.p_value:.2g}.")
    if result.agreement:
        lines.append(
            "Agreement of the channels: chi2 {:.1f} for {} degrees of freedom.".format(*result.agreement)
        )
    if result.systematics:
        lines.append(f"The errors include: {', '.join(result.systematics)}.")
    return lines


def _tables(result: Result) -> list[Table]:
    tables = [_state_table(result)]
    if result.regions:
        rows = [
            [_range(*region.cos_theta), *_cells(region.concurrence), *_cells(region.chsh)]
            for region in result.regions
        ]
        tables.append([["cos(theta)", "concurrence (95%)", "above 0 by", "CHSH (95%)", "above 2 by"], *rows])
    return tables


def _state_table(result: Result) -> Table:
    """In at most four ranges of the measured bins, and over all of them beside the flat average."""
    first, last = np.flatnonzero(result.measured)[[0, -1]]
    cuts = np.unique(np.linspace(first, last + 1, 5).round().astype(int))
    ends = result.edges[cuts[[0, -1]]]
    parts, whole, flat = result.merged(result.edges[cuts]), result.merged(ends), result.flat.merged(ends)
    header = ["cos(theta)", *map(_range, parts.edges[:-1], parts.edges[1:]), "all", "flat average"]
    return [header] + [
        [QUBITS.components[i], *_row(parts, i), *_row(whole, i), *_row(flat, i)] for i in DISPLAY_ORDER
    ]


def _row(estimate: Estimate, component: int) -> list[str]:
    return list(map(with_error, estimate.parameters[:, component], estimate.parameter_errors[:, component]))


def _range(low: float, high: float) -> str:
    return f"{low:.3g} to {high:.3g}"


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
