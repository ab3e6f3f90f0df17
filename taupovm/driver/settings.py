"""The checked settings of an unfolding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np

from taupovm.driver.limits import require_few_bins, require_small_state
from taupovm.errors import InputError, suggest
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Axis, Binning, Range, Region
from taupovm.unfolding.fixed_point import Solver

Estimator = Literal["moments", "score", "linear"]

DEFAULT_MAX_PASSES = {"newton": 30, "plain": 2000}


@dataclass(frozen=True, kw_only=True)
class Settings:
    binning: Binning
    solver: Solver = "newton"
    estimator: Estimator | None = None
    max_passes: int | None = None
    regions: Sequence[Region] = ()
    bounds_anyway: bool = False

    def __post_init__(self) -> None:
        choices = ("solver", self.solver, Solver), ("estimator", self.estimator or "moments", Estimator)
        for name, value, known in choices:
            if value not in get_args(known):
                raise InputError(f"unknown {name} {value!r}. {suggest(str(value), get_args(known))}")
        if self.max_passes is not None and not (
            isinstance(self.max_passes, Integral) and self.max_passes > 0
        ):
            raise InputError(f"max_passes must be a whole number of at least 1, not {self.max_passes!r}.")
        if (self.solver, self.estimator) == ("plain", "linear"):
            raise InputError(
                "the linear estimator needs no iteration: leave out the solver or the estimator."
            )
        for region in self.regions:
            for name, ends in self.binning.by_axis(region).items():
                self._check_range(name, ends)

    def _check_range(self, name: str, ends: Any) -> None:
        axis = self.binning[name]
        low, high = axis.ends if axis.per_unit else (0, np.inf)
        if np.shape(ends) != (2,) or not low <= ends[0] < ends[1] <= high:
            raise InputError(
                f"a region is two values of {axis.label} with {low:g} <= low < high <= {high:g}, not {ends!r}."
            )
        _require_within(axis, ends, "region")

    @property
    def pass_limit(self) -> int:
        return self.max_passes or DEFAULT_MAX_PASSES[self.solver]

    @property
    def aligned_regions(self) -> list[dict[str, Range]]:
        """Each region with its ends moved to the nearest bin edges."""
        chosen = map(self.binning.by_axis, self.regions)
        return [
            {name: self.binning[name].aligned(ends) for name, ends in region.items()} for region in chosen
        ]

    def regions_for(self, process: Process) -> list[dict[str, Range]]:
        """The user's, and then those of the process's own that are new and lie on the edges of the bins."""
        binning, regions = self.binning, self.aligned_regions
        for own in map(binning.by_axis, process.regions):
            fits = all(binning[name].has_edges(ends) for name, ends in own.items())
            if fits and binning.ranges(own) not in map(binning.ranges, regions):
                regions.append(own)
        return regions

    def estimator_for(self, process: Process) -> str:
        """Without a simulation. Asking for the paper's iteration asks for its fixed point."""
        return self.estimator or ("moments" if self.solver == "plain" else process.estimator)

    @property
    def identity(self) -> dict[str, Any]:
        """What makes it another run. The processor is judged by its numbers instead."""
        binning = self.binning
        is_plain = len(binning.axes) == 1 and binning.is_uniform
        bins = binning.bins if is_plain else {axis.name: axis.edges.tolist() for axis in binning.axes}
        return {"bins": bins, "solver": self.solver, "estimator": self.estimator or "moments"}


def chosen_binning(process: Process, bins: Any = None, edges: Any = None, mass_edges: Any = None) -> Binning:
    """The process's bins, with the user's along some axes."""
    require_few_bins(bins, edges, mass_edges)
    default = process.binning()
    chosen: dict[str, Any] = {} if edges is None else default.by_axis(edges)
    if bins is not None:
        if default.axes[-1].name in chosen:
            raise InputError("give either the number of bins or their edges, not both.")
        chosen[default.axes[-1].name] = bins
    if mass_edges is not None:
        chosen[_mass_axis(default, process)] = mass_edges
    binning = default.cut(chosen)
    for name, own in chosen.items():
        if np.ndim(own):
            _require_within(default[name], own, "edges")
    require_small_state(process, binning)
    return binning


def chosen_regions(
    process: Process, regions: Sequence[Region], mass_regions: Sequence[Range]
) -> list[Region]:
    masses: list[Mapping[str, Range]] = [
        {_mass_axis(process.binning(), process): ends} for ends in mass_regions
    ]
    return [*regions, *masses]


def _require_within(axis: Axis, edges: Any, kind: str) -> None:
    """Edges beyond an end are moved to it, so that those in another unit would all vanish unnoticed."""
    low, high = axis.ends
    given = np.asarray(edges, float)
    below, above = np.sum(given[given != 0] <= low), np.sum(given[np.isfinite(given)] >= high)
    if not axis.per_unit and (max(below, above) > 1 or given.max() <= low or given.min() >= high):
        raise InputError(
            f"the {kind} {given.tolist()} would put a bin outside the range of {axis.label}, {low:g} to {high:g}. "
            "Check the unit: masses are in GeV, whatever the ntuple's."
        )


def _mass_axis(binning: Binning, process: Process) -> str:
    if all(axis.name != "mass" for axis in binning.axes):
        raise InputError(
            f"the process {process.name} has no bins in pair mass: leave out its edges and regions."
        )
    return "mass"
