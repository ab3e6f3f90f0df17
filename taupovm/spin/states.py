"""The spin state of a pair in bins of its production, with and without uncertainties.

In each bin `y = p (1, B-; B+, C)`, a square matrix stored flat, with `p` the bin's share of the events and the
first index for the positive particle. An event's density is linear in `y`.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import BoolArray, ComplexArray, FloatArray
from taupovm.spin.binning import Binning, Edges, Region
from taupovm.spin.spaces import QUBITS, SpinSpace, density_matrix, space_of


class Coefficients(NamedTuple):
    """R, B and C of each bin by name, or numbers that belong to them, such as their errors."""

    R: FloatArray
    """The entry for R in each bin."""
    B_plus: FloatArray
    """The entries for the positive particle's polarisation."""
    B_minus: FloatArray
    """The entries for the negative particle's polarisation."""
    C: FloatArray
    """The entries for the spin correlations."""

    @classmethod
    def split(cls, parameters: FloatArray) -> "Coefficients":
        """Part an array of `parameters`, in the shape of a state's `y`, into these four."""
        side = math.isqrt(parameters.shape[-1])
        square = parameters.reshape(-1, side, side)
        return cls(square[:, 0, 0], square[:, 1:, 0], square[:, 0, 1:], square[:, 1:, 1:])


@dataclass(frozen=True, eq=False)
class State:
    """A spin state in bins, without uncertainties, such as a prediction.

    Read it through `R`, `B_plus`, `B_minus` and `C`. A bin with no events has NaN for these.
    """

    edges: FloatArray
    """The bin edges of cos(theta), or in general of the last axis of the `binning`."""
    y: FloatArray
    """Each bin's share of the events times its `coefficients`. The shape is (bins, 16), or (bins, 81) for spin 1."""
    binning: Binning = field(default=cast(Binning, None), kw_only=True)
    """The bins along all the axes; by default cos(theta) is the only one."""

    def __post_init__(self) -> None:
        if self.binning is None or not np.array_equal(self.binning.edges, self.edges):
            object.__setattr__(self, "binning", Binning.in_angle(self.edges))

    @classmethod
    def on(cls, binning: Binning, *fields: Any, **named: Any) -> Self:
        """Make a state in any `binning`. The other `fields` follow from `y` on, by position or `named`."""
        return cls(binning.edges, *fields, binning=binning, **named)

    @staticmethod
    def from_coefficients(
        edges: ArrayLike,
        R: ArrayLike = 1.0,
        B_plus: ArrayLike = 0.0,
        B_minus: ArrayLike = 0.0,
        C: ArrayLike = 0.0,
    ) -> "State":
        """Make a state of two spins 1/2 between `edges` of cos(theta).

        `R`, `B_plus`, `B_minus` and `C` are each one value for all bins, or one for each. `R` need not be
        normalised.
        """
        edges = np.asarray(edges, dtype=float)
        square = np.ones((len(edges) - 1, 4, 4))
        square[:, 1:, 0], square[:, 0, 1:], square[:, 1:, 1:] = B_plus, B_minus, C
        share = np.asarray(R, dtype=float) * np.diff(edges)
        return State(edges, square.reshape(-1, 16) * (share / share.sum())[:, None])

    @staticmethod
    def unpolarised(bins: int | Binning, space: SpinSpace = QUBITS) -> "State":
        """Make a uniform state without spin, which weights the folds by their priors alone.

        bins: a number of equal bins of cos(theta), or any binning.
        space: the spin space of the pair.
        """
        binning = bins if isinstance(bins, Binning) else Binning.in_angle(bins)
        return State.on(binning, np.outer(binning.uniform_shares, np.eye(space.size)[0]))

    @property
    def space(self) -> SpinSpace:
        """The spin space: `QUBITS` for spin 1/2, or `QUTRITS` for spin 1."""
        return space_of(self.y.shape[1])

    @property
    def bins(self) -> int:
        """The number of bins."""
        return len(self.y)

    @property
    def centres(self) -> FloatArray:
        """The middle of each bin between the `edges`."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def measured(self) -> BoolArray:
        """False for a bin that the detector does not see; `y` is zero there."""
        return np.asarray(self.y[:, 0] != 0)

    @property
    def _share(self) -> FloatArray:
        return np.where(self.measured, self.y[:, 0], np.nan)

    @property
    def coefficients(self) -> FloatArray:
        """The matrix `(1, B-; B+, C)` of each bin, stored flat in the shape of `y`."""
        return self.y / self._share[:, None]

    @cached_property
    def parameters(self) -> FloatArray:
        """R, B and C in the shape of `y`, in the order of `space.components`."""
        parameters = self.coefficients
        parameters[:, 0] = self._share / self.binning.volumes
        return parameters

    @property
    def R(self) -> FloatArray:
        """The normalised distribution of the events, per unit of cos(theta)."""
        return Coefficients.split(self.parameters).R

    @property
    def B_plus(self) -> FloatArray:
        """The polarisation of the positive particle along (n, r, k): shape (bins, 3), or (bins, 8) for spin 1."""
        return Coefficients.split(self.parameters).B_plus

    @property
    def B_minus(self) -> FloatArray:
        """The polarisation of the negative particle, in the same shape."""
        return Coefficients.split(self.parameters).B_minus

    @property
    def C(self) -> FloatArray:
        """The spin correlations, with the positive particle's index first: shape (bins, 3, 3), or (bins, 8, 8)."""
        return Coefficients.split(self.parameters).C

    def function(self, name: str) -> FloatArray:
        """The value in each bin of the one of `space.functions` with this `name`, such as `C_nr - C_rn`."""
        return np.asarray(self.parameters @ self.space.function(name))

    @property
    def density_matrices(self) -> ComplexArray:
        """The spin density matrix of each bin, with unit trace."""
        return density_matrix(self.coefficients)

    def merged(self, edges: Edges | Mapping[str, Edges]) -> "State":
        """The state in wider bins. One of those is unmeasured if a part of it is.

        edges: a number of bins or some of the present edges, so `merged([-0.4, 0.4])` is the state averaged
            over that region. With several axes, a mapping from their names to either.
        """
        binning, membership = self._membership(edges)
        return State.on(binning, membership @ self.y)

    def within(self, region: Region) -> Self:
        """The state averaged over a `region`, as one bin."""
        return cast(Self, self.merged(self.binning.ranges(region)))

    def _membership(self, edges: Edges | Mapping[str, Edges]) -> tuple[Binning, FloatArray]:
        binning, membership = self.binning.merged(edges)
        membership[(membership & ~self.measured).any(axis=1)] = False
        return binning, membership.astype(float)


@dataclass(frozen=True, eq=False)
class Estimate(State):
    """A measured spin state, with its errors and their correlations."""

    covariance: FloatArray
    """The covariance of `y.ravel()`.

    It has no variance in the sum of the shares, and along the null only the `null_shifts`.
    """
    null: FloatArray
    """Directions of `y` that the data cannot see, shape (dimension, bins, components).

    Adding any multiple of one gives a state that fits equally well. Where they are held is a convention:
    at zero, unless there are `null_shifts`.
    """
    null_shifts: FloatArray | None = field(default=None, kw_only=True)
    """For a null that positivity limits, half its range along each direction, in the shape of `null`.

    The `covariance` then holds these shifts, like those of a systematic.
    """
    withheld: bool = field(default=False, kw_only=True)
    """Whether it failed its own checks, so that every bound from it is the whole physical range."""

    @property
    def null_is_bounded(self) -> bool:
        """Whether the null is held within the range that positivity leaves it, and the errors include that."""
        return self.null_shifts is not None

    @cached_property
    def parameter_jacobian(self) -> FloatArray:
        """The derivative of each bin's `parameters` by its `y`, one matrix a bin; zero if unmeasured."""
        jacobian = np.eye(self.y.shape[1]) / self._share[:, None, None]
        jacobian[:, :, 0] = -self.y / self._share[:, None] ** 2
        jacobian[:, 0, 0] = 1 / self.binning.volumes
        return np.where(self.measured[:, None, None], jacobian, 0.0)

    @cached_property
    def parameter_covariance(self) -> FloatArray:
        """The covariance of `parameters.ravel()`, so of R, B and C of all bins. Rows of unmeasured bins are zero."""
        jacobian, size = self.parameter_jacobian, self.y.size
        half = (jacobian @ self.covariance.reshape(*self.y.shape, size)).reshape(size, size)
        return np.asarray((jacobian @ half.T.reshape(*self.y.shape, size)).reshape(size, size))

    @property
    def parameter_errors(self) -> FloatArray:
        """One standard deviation of `parameters`."""
        bins = np.arange(self.bins)
        blocks = self.covariance.reshape(self.y.shape * 2)[bins, :, bins]
        variances = np.vecdot(self.parameter_jacobian @ blocks, self.parameter_jacobian)
        return np.where(self.measured[:, None], np.sqrt(variances.clip(min=0)), np.nan)

    @property
    def errors(self) -> Coefficients:
        """One standard deviation of R, B and C, as `Coefficients`: `errors.C` belongs to `C`."""
        return Coefficients.split(self.parameter_errors)

    def function_covariance(self, name: str) -> FloatArray:
        """The covariance of `function(name)`, of shape (bins, bins)."""
        blocks, function = self.parameter_covariance.reshape(self.y.shape * 2), self.space.function(name)
        return np.asarray(function @ (blocks @ function))

    def function_errors(self, name: str) -> FloatArray:
        """One standard deviation of `function(name)`."""
        return np.where(self.measured, np.sqrt(np.diag(self.function_covariance(name)).clip(min=0)), np.nan)

    def merged(self, edges: Edges | Mapping[str, Edges]) -> "Estimate":
        """As `State.merged` with these `edges`, and with the covariance."""
        return self.grouped(*self._membership(edges))

    def grouped(self, binning: Binning, membership: FloatArray) -> "Estimate":
        """The estimate in `binning`. Each bin sums the present ones that its row of `membership` marks."""
        size = len(membership) * self.y.shape[1]
        half = (membership @ self.covariance.reshape(self.bins, -1)).reshape(size, self.y.size)
        covariance = (membership @ half.T.reshape(self.bins, -1)).reshape(size, size)
        shifts = None if self.null_shifts is None else membership @ self.null_shifts
        y, null = membership @ self.y, membership @ self.null
        return Estimate.on(binning, y, covariance, null, null_shifts=shifts, withheld=self.withheld)


def null_shift_name(index: int) -> str:
    """Of the systematic for one direction of a bounded null. The first is the one that moves `R`, if any does."""
    return f"null {index + 1}" if index else "null"


def is_null_shift(name: str) -> bool:
    return re.fullmatch(r"null( \d+)?", name) is not None


def null_shifts_in(systematics: Mapping[str, FloatArray]) -> FloatArray | None:
    shifts = [shift for name, shift in systematics.items() if is_null_shift(name)]
    return np.array(shifts) if shifts else None
