"""Cuts on fields that nobody filled. Such a veto removes nothing, and the result still looks right."""

import re
from collections.abc import Iterator
from typing import Any

import awkward as ak
import numpy as np

from taupovm.errors import InputError
from taupovm.inputs import expressions
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata import Metadata

# Fewer values than this may be all alike by chance.
_FEWEST_VALUES = 50
_PLACEHOLDERS = (-99, -999, -9999, -99999)
_CHARGED_CODES = (11, 13, 211, 321, 2212)
_NAMED_LIKE_A_CODE = re.compile(r"pdg|pid|type", re.IGNORECASE)


def require_filled(columns: Columns, metadata: Metadata) -> None:
    """Refuse a cut on a field that these rows never fill.

    Zero counts as unfilled only in a particle's code or charge: a flag or a counter is zero in any clean sample.
    """
    for place, text in metadata.cuts.items():
        for name in _branches(columns, text):
            values = _numbers(columns.value(name))
            # A cut that asks isfinite() expects the gaps.
            expected = re.search(rf"isfinite\(\s*`?{re.escape(name)}\b", text)
            if len(values) >= _FEWEST_VALUES and not expected and (blank := _blank(values)):
                raise _unfilled(place, name, f"{blank} in all of its first {len(values)} entries")
    for place, text, of_charged in _never_zero(metadata):
        if columns.has(text):
            values = columns.value(text)
            charged = _charged(columns, metadata, text, values) if of_charged else None
            numbers = _numbers(values) if charged is None else _numbers(values)[charged]
            if len(numbers) >= _FEWEST_VALUES and not expressions.truth(numbers).any():
                kind = "particles" if charged is None else "charged particles"
                raise _unfilled(place, text, f"0 for all of the first {len(numbers)} {kind}")


def _unfilled(place: str, name: str, finding: str) -> InputError:
    return InputError(
        f"{place} relies on {name!r}, which is never filled: it is {finding}. "
        "Cut on a field that these files do fill; `taupovm inspect FILE` shows them."
    )


def _never_zero(metadata: Metadata) -> Iterator[tuple[str, str, bool]]:
    """The codes and charges that the cuts use, and whether it is the charged particles' that matter."""
    for place, text in metadata.cuts.items():
        if place in metadata.never_zero:
            yield place, text, metadata.never_zero[place]
        elif not place.endswith(("pdg", "charge")):
            yield from ((place, name, True) for name in _codes_in(text))


def _codes_in(cut: str) -> list[str]:
    """The branches that a cut takes for particle codes, unless it allows for a code of zero."""
    tests = expressions.compared_with(cut)
    may_be_zero = {name for name, number, _ in tests if number == 0}
    return [
        name
        for name, number, unsigned in tests
        if number in _CHARGED_CODES and (unsigned or _NAMED_LIKE_A_CODE.search(name))
        if name not in may_be_zero
    ]


def _branches(columns: Columns, text: str) -> list[str]:
    names = [text] if text in columns.names else expressions.branches_in(text) or ()
    return [name for name in names if columns.has(name)]


def _numbers(values: Any) -> Any:
    if getattr(values, "fields", None):
        return np.empty(0)
    flat = np.asarray(ak.ravel(values) if isinstance(values, ak.Array) else values).ravel()
    return flat if flat.dtype.kind in "biuf" else np.empty(0)


def _blank(values: Any) -> str | None:
    if np.isnan(values).all():
        return "NaN"
    return f"{values[0]:g}" if values[0].item() in _PLACEHOLDERS and (values == values[0]).all() else None


def _charged(columns: Columns, metadata: Metadata, name: str, codes: Any) -> Any:
    """Which entries of a list of codes belong to charged particles, if a list of charges goes with it."""
    stem = re.sub(r"[A-Za-z]+$", "", name)
    listed = [collection.charge for _, collection in metadata.collections if collection and collection.charge]
    for text in (f"{stem}charge", f"{stem}Charge", *listed):
        if codes.ndim == 2 and columns.has(text):
            charges = columns.value(text)
            if charges.ndim == 2 and ak.all(ak.num(charges) == ak.num(codes)):
                return expressions.truth(_numbers(charges))
    return None
