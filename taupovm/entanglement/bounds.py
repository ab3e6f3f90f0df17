"""Observables and confidence bounds of the state averaged over regions, chosen by the spin space.

docs/bounds.md gives the construction and why it covers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from taupovm.entanglement.observables import MARKERS, OBSERVABLES
from taupovm.entanglement.qubit_bounds import concurrence_and_chsh
from taupovm.entanglement.regions import Averages, Bound, Observable
from taupovm.errors import InputError
from taupovm.spin.binning import Range, Region
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate

__all__ = ["QUANTITIES", "Bound", "Observable", "RegionBounds", "entanglement_bounds"]

QUANTITIES = ("concurrence", "chsh", "D", "fidelity")


@dataclass(frozen=True)
class RegionBounds:
    """What is known of the entanglement in one region or bin.

    Two spins 1/2 have bounds on `concurrence`, `chsh` and `D`, and two spins 1 on `fidelity`. The rest are
    None.
    """

    cos_theta: Range
    """The range of cos(theta), or in general of the last axis."""
    concurrence: Bound | None
    """The `Bound` on the concurrence, which is above 0 for an entangled state."""
    chsh: Bound | None
    """The `Bound` on the CHSH value. Above 2 the state violates a Bell inequality."""
    measured: bool
    """False if the detector does not see one of the region's bins; the bounds are then the physical range."""
    D: Bound | None = None
    """The `Bound` on the marker D. Under -1/3 the state is entangled."""
    fidelity: Bound | None = None
    """The `Bound` on the fidelity. Above 1/3 the state is entangled."""
    ranges: Mapping[str, Range] = field(default_factory=dict, hash=False)
    """The range along every axis, by name."""
    observables: Mapping[str, Observable] = field(default_factory=dict, hash=False)
    """Each `Observable` of the region by name, such as `share` and `D`."""

    @property
    def quantities(self) -> dict[str, Bound]:
        """The bounds that it has, by name."""
        return {name: bound for name in QUANTITIES if (bound := getattr(self, name)) is not None}


def entanglement_bounds(
    estimate: Estimate, regions: Sequence[Region], confidence: float = 0.95
) -> list[RegionBounds]:
    """Compute the bounds on entanglement for further regions, or at another confidence.

    It returns a `RegionBounds` for each region, which does not depend on the other regions.

    estimate: a result, or any state with a covariance.
    regions: each a pair of bin edges of cos(theta), or a mapping from the names of some axes to such pairs.
    confidence: the confidence level of each one-sided bound.
    """
    _check(estimate, regions, confidence)
    ranges = [estimate.binning.ranges(region) for region in regions]
    if not ranges:
        return []
    averages = Averages(estimate, np.array([estimate.binning.inside(own) for own in ranges]))
    sigmas, marker = float(ndtri(confidence)), MARKERS[estimate.space]
    bounds = {marker.name: marker.bounds(averages, sigmas)}
    if estimate.space is QUBITS:
        bounds["concurrence"], bounds["chsh"] = concurrence_and_chsh(averages, np.asarray(sigmas))
    observables = averages.observables(OBSERVABLES[estimate.space])
    return [
        RegionBounds(
            cos_theta=own[estimate.binning.axes[-1].name],
            measured=bool(averages.measured[index]),
            ranges=own,
            observables=observables[index],
            **{name: bounds[name][index] if name in bounds else None for name in QUANTITIES},
        )
        for index, own in enumerate(ranges)
    ]


def _check(estimate: Estimate, regions: Sequence[Any], confidence: float) -> None:
    if not 0.5 <= confidence < 1:
        raise InputError(
            f"the confidence is {confidence}: give a fraction from 0.5 to under 1, such as 0.95."
        )
    if not all(np.isfinite(array).all() for array in (estimate.y, estimate.covariance, estimate.null)):
        raise InputError("cannot bound a state that holds NaN or infinity: unfold more events or fewer bins.")
    if any(np.shape(ends) != (2,) for own in regions for ends in estimate.binning.by_axis(own).values()):
        raise InputError(f"regions is a list of pairs of edges, such as [(-0.4, 0.4)], not {regions!r:.80}.")
