"""The largest state that a run takes on, checked before anything of its size is made."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from taupovm.errors import InputError
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Binning

MAX_BINS = 100
# A dense matrix of this many numbers squared takes 47 MB, and a run holds some twenty.
MAX_STATE_SIZE = 2430


def require_few_bins(bins: Any, edges: Any, mass_edges: Any) -> None:
    """What is too much for any process, and so needs no file to be opened."""
    if bins is not None and not (isinstance(bins, Integral) and 1 <= int(bins) <= MAX_BINS):
        raise InputError(
            f"cannot use {bins!r} bins: the limit is 1 to {MAX_BINS}. Use fewer; unequal bins are given as edges."
        )
    chosen = dict(edges) if isinstance(edges, Mapping) else {"cos_theta": edges}
    chosen |= {name: own for name, own in (("cos_theta", bins), ("mass", mass_edges)) if own is not None}
    if (
        count := math.prod(_fewest_bins(own, name == "cos_theta") for name, own in chosen.items())
    ) > MAX_BINS:
        raise InputError(
            f"cannot use {count} bins or more: the limit is 1 to {MAX_BINS} over all axes together, as the "
            "covariance grows with their square. Use fewer bins or edges."
        )


def require_small_state(process: Process, binning: Binning) -> None:
    size, terms = process.space.size, process.production.size if process.production else 0
    if binning.bins > (most := min(MAX_BINS, MAX_STATE_SIZE // size)):
        shape = f" ({' x '.join(map(str, binning.shape))})" * (len(binning.shape) > 1)
        raise InputError(
            f"cannot use {binning.bins} bins{shape}: the limit is 1 to {most}, as the covariance has "
            f"({size} x bins)^2 entries. Use fewer bins or edges."
        )
    if binning.bins * size + terms > MAX_STATE_SIZE:
        raise _too_large(process, f"{binning.bins} bins of {size} numbers and {terms} terms of production")


def require_few_functions(process: Process, visible: Any) -> None:
    """Smooth functions stand in for the bins. Only calling them on folds, here of no events, tells their number."""
    if process.functions is not None:
        count = len(process.functions(process.solve(visible.take(slice(0, 0))).coordinates[0]))
        if count * process.space.size > MAX_STATE_SIZE:
            raise _too_large(process, f"{count} smooth functions of {process.space.size} numbers")


def _too_large(process: Process, what: str) -> InputError:
    return InputError(
        f"the process {process.name} asks for {what}, but a state may have {MAX_STATE_SIZE} numbers in all, as "
        "its covariance grows with their square. Use fewer."
    )


def _fewest_bins(edges: Any, is_angle: bool) -> int:
    """A number means equal bins. On other axes than the angle, 0 and infinity may only stand for the ends."""
    if isinstance(edges, Integral):
        return max(int(edges), 1)
    try:
        values = np.asarray(edges, float)
    except (TypeError, ValueError):  # That is refused when the bins are made.
        return 1
    return max(int(np.count_nonzero(np.isfinite(values) & (is_angle | (values != 0)))) - 1, 1)
