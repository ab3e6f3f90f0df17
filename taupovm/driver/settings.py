"""The checked settings of an unfolding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import get_args

import numpy as np

from taupovm.errors import InputError, suggest
from taupovm.physics.states import uniform_edges
from taupovm.unfolding.solver import Estimator, Solver

MAX_BINS = 100
DEFAULT_MAX_PASSES = {"newton": 30, "plain": 2000}


@dataclass(frozen=True)
class Settings:
    bins: int
    solver: Solver
    estimator: Estimator
    max_passes: int | None
    regions: Sequence[tuple[float, float]]
    mix_energies: bool
    bounds_anyway: bool = False

    def __post_init__(self) -> None:
        require_bins(self.bins)
        for name, value, known in ("solver", self.solver, Solver), ("estimator", self.estimator, Estimator):
            if value not in get_args(known):
                raise InputError(f"unknown {name} {value!r}. {suggest(str(value), get_args(known))}")
        if self.max_passes is not None and not (
            isinstance(self.max_passes, Integral) and self.max_passes > 0
        ):
            raise InputError(f"max_passes must be a whole number of at least 1, not {self.max_passes!r}.")
        for region in self.regions:
            if np.shape(region) != (2,) or not -1 <= region[0] < region[1] <= 1:
                raise InputError(
                    f"a region is two values of cos(theta) with -1 <= low < high <= 1, not {region!r}."
                )

    @property
    def pass_limit(self) -> int:
        return self.max_passes or DEFAULT_MAX_PASSES[self.solver]

    @property
    def aligned_regions(self) -> list[tuple[float, float]]:
        """Each region with its ends moved to the nearest bin edges; at least one bin wide."""
        edges, aligned = uniform_edges(self.bins), []
        for region in self.regions:
            first, last = (int(np.abs(edges - end).argmin()) for end in region)
            if first == last:
                first = min(math.floor((sum(region) / 2 + 1) / 2 * self.bins), self.bins - 1)
                last = first + 1
            aligned.append((float(edges[first]), float(edges[last])))
        return aligned


def require_bins(bins: int) -> None:
    if not (isinstance(bins, Integral) and 1 <= bins <= MAX_BINS):
        raise InputError(
            f"cannot use {bins!r} bins: the limit is 1 to {MAX_BINS}, as the covariance has (16 bins)^2 entries."
        )
