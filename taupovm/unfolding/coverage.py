"""Which bins the data and a simulation together can measure."""

from typing import NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import UnusableEvents
from taupovm.unfolding.simulated import Simulated
from taupovm.unfolding.solution import FEWEST_EVENTS_PER_BIN, Means

# A bin is unmeasured below this share of the typical efficiency, or above these errors on R and on spin.
_LEAST_EFFICIENCY, _LARGEST_RATE_ERROR, _LARGEST_SPIN_ERROR = 0.05, 0.3, 1.0
# Used events for each free number of a smooth fit. With fewer, the prior pulled a pure state by over 0.6 of its
# error in toys.
_FEWEST_SIMULATED, _FEWEST_MEASURED = 40, 3


class Coverage(NamedTuple):
    seen: BoolArray
    """The bins with enough used events."""
    covered: BoolArray
    """Those that are simulated well enough to be reported."""


def binned_coverage(simulated: Simulated, data: Means) -> Coverage:
    sums = simulated.sums
    used = _effective(sums["seen_rate"], sums["seen_rate_squared"])
    seen = np.minimum(used, data.observables[:, 0] * data.events) >= FEWEST_EVENTS_PER_BIN
    if not seen.any():
        fewer = "fewer bins, or " if min(data.events, simulated.events) > 2 * FEWEST_EVENTS_PER_BIN else ""
        raise UnusableEvents(
            f"too few events for {len(seen)} bins: no bin has {FEWEST_EVENTS_PER_BIN} both in the data "
            f"({data.events:.0f} events) and in the simulation ({simulated.events:.0f}). Use {fewer}more events."
        )
    efficiency = sums["seen_rate"] / np.where(seen, sums["own"][:, 0], np.inf).clip(min=1e-300)
    covered = seen & (_effective(sums["own"][:, 0], sums["own_rate_squared"]) >= FEWEST_EVENTS_PER_BIN)
    return Coverage(seen, covered & (efficiency > _LEAST_EFFICIENCY * np.median(efficiency[seen])))


def smooth_coverage(simulated: Simulated, data: Means) -> Coverage:
    """A smooth fit needs no events in a bin, unless the simulation was made without them."""
    sums = simulated.sums
    _require_enough(data.events, simulated.events, sums["seen"].size)
    shares, generated = data.observables[:, 0], _effective(sums["own"][:, 0], sums["own_rate_squared"])
    cut_away = (generated < FEWEST_EVENTS_PER_BIN) & (sums["seen_rate"] / simulated.used < shares / 2)
    cut_away &= shares * min(data.events, generated.sum() / 10) > FEWEST_EVENTS_PER_BIN
    return Coverage(shares * data.events >= min(FEWEST_EVENTS_PER_BIN, shares.max() * data.events), ~cut_away)


def precise_bins(y: FloatArray, covariance: FloatArray) -> BoolArray:
    errors, share = np.sqrt(np.diag(covariance).clip(min=0)).reshape(y.shape), y[:, 0]
    has_rate = errors[:, 0] < _LARGEST_RATE_ERROR * share
    return np.asarray(has_rate & (np.median(errors[:, 1:], axis=1) < _LARGEST_SPIN_ERROR * share))


def _require_enough(measured: float, simulated: float, free_numbers: int) -> None:
    """Of used, effective events for a smooth fit."""
    sides = ("simulation", simulated, _FEWEST_SIMULATED), ("data", measured, _FEWEST_MEASURED)
    for side, events, each in sides:
        if events < each * free_numbers:
            raise UnusableEvents(
                f"too few events in the {side}: {events:,.0f} effective ones are selected and solved, and the "
                f"{free_numbers} free numbers of the correction need {each * free_numbers:,}. Use more events; "
                "fewer bins would not help."
            )


def _effective(weight: FloatArray, squared: FloatArray) -> FloatArray:
    return np.asarray(
        np.divide(weight.clip(min=0) ** 2, squared, out=np.zeros_like(weight), where=squared > 0)
    )
