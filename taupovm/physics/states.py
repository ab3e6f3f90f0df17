"""The spin state of a tau pair in bins of cos(theta), with and without uncertainties.

In each bin `y = p (1, B-; B+, C)`, a 4 x 4 matrix stored flat, with `p` the bin's share of the events, the
first index the tau+, and axes in the order (n, r, k). An event's density is linear in `y`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import BoolArray, ComplexArray, FloatArray
from taupovm.errors import InputError, suggest

AXES = "nrk"
COMPONENTS = (
    "R",
    *(f"B-_{j}" for j in AXES),
    *(name for i in AXES for name in (f"B+_{i}", *(f"C_{i}{j}" for j in AXES))),
)
MOMENT_SCALE: FloatArray = np.outer([1.0, 3, 3, 3], [1.0, 3, 3, 3]).ravel()
"""The mean of `MOMENT_SCALE * h` over fully known events is `y`."""

_UNIT = dict(zip(COMPONENTS, np.eye(len(COMPONENTS)), strict=True))
FUNCTIONS: dict[str, FloatArray] = {
    **{
        name: _UNIT[name]
        for name in ("R", *(f"B{s}_{i}" for s in "+-" for i in AXES), "C_nn", "C_rr", "C_kk")
    },
    **{f"C_{ij} + C_{ij[::-1]}": _UNIT[f"C_{ij}"] + _UNIT[f"C_{ij[::-1]}"] for ij in ("nr", "nk", "rk")},
    **{f"C_{ij} - C_{ij[::-1]}": _UNIT[f"C_{ij}"] - _UNIT[f"C_{ij[::-1]}"] for ij in ("nr", "nk", "rk")},
}
"""The paper's 16 combinations of the parameters, of which the pions' null is one."""

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PAULI_PRODUCTS: ComplexArray = np.array([np.kron(first, second) for first in _PAULI for second in _PAULI])


def uniform_edges(bins: int) -> FloatArray:
    # Whole numbers divided once, so that -0.4 is the float that a user types.
    return (2.0 * np.arange(bins + 1) - bins) / bins


def _function(name: str) -> FloatArray:
    if name not in FUNCTIONS:
        raise InputError(f"there is no function {name!r}. {suggest(name, FUNCTIONS)}")
    return FUNCTIONS[name]


def density_matrix(coefficients: FloatArray) -> ComplexArray:
    """The 4 x 4 matrix of (..., 16) coefficients; its trace is the first of them."""
    return np.asarray(np.tensordot(coefficients, PAULI_PRODUCTS, axes=1) / 4)


class Coefficients(NamedTuple):
    """The 16 parameters of each bin, or their errors, by name."""

    R: FloatArray
    B_plus: FloatArray
    B_minus: FloatArray
    C: FloatArray

    @classmethod
    def split(cls, parameters: FloatArray) -> "Coefficients":
        square = parameters.reshape(-1, 4, 4)
        return cls(square[:, 0, 0], square[:, 1:, 0], square[:, 0, 1:], square[:, 1:, 1:])


@dataclass(frozen=True, eq=False)
class State:
    """A state without uncertainties: a prediction, or a trial. A bin with no events has NaN parameters."""

    edges: FloatArray
    y: FloatArray
    """Shape (bins, 16)."""

    @staticmethod
    def from_coefficients(
        edges: ArrayLike,
        R: ArrayLike = 1.0,
        B_plus: ArrayLike = 0.0,
        B_minus: ArrayLike = 0.0,
        C: ArrayLike = 0.0,
    ) -> "State":
        """Each argument is one value for all bins or one for each. `R` need not be normalised."""
        edges = np.asarray(edges, dtype=float)
        square = np.ones((len(edges) - 1, 4, 4))
        square[:, 1:, 0], square[:, 0, 1:], square[:, 1:, 1:] = B_plus, B_minus, C
        share = np.asarray(R, dtype=float) * np.diff(edges)
        return State(edges, square.reshape(-1, 16) * (share / share.sum())[:, None])

    @staticmethod
    def unpolarised(bins: int) -> "State":
        """Uniform in cos(theta) and without spin: it weights the folds by their priors alone."""
        return State.from_coefficients(uniform_edges(bins))

    @property
    def bins(self) -> int:
        return len(self.y)

    @property
    def centres(self) -> FloatArray:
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
        """(1, B-; B+, C) of each bin, shape (bins, 16)."""
        return self.y / self._share[:, None]

    @cached_property
    def parameters(self) -> FloatArray:
        """Shape (bins, 16), in the order of `COMPONENTS`."""
        parameters = self.coefficients
        parameters[:, 0] = self._share / np.diff(self.edges)
        return parameters

    @property
    def R(self) -> FloatArray:
        """The normalised distribution of cos(theta)."""
        return Coefficients.split(self.parameters).R

    @property
    def B_plus(self) -> FloatArray:
        return Coefficients.split(self.parameters).B_plus

    @property
    def B_minus(self) -> FloatArray:
        return Coefficients.split(self.parameters).B_minus

    @property
    def C(self) -> FloatArray:
        return Coefficients.split(self.parameters).C

    def function(self, name: str) -> FloatArray:
        """One of the `FUNCTIONS` in each bin, such as "C_nr - C_rn"."""
        return np.asarray(self.parameters @ _function(name))

    @property
    def density_matrices(self) -> ComplexArray:
        """Shape (bins, 4, 4), each of unit trace."""
        return density_matrix(self.coefficients)

    def merged(self, edges: int | ArrayLike) -> "State":
        """The state in wider bins: a number of equal ones, or some of the present edges.

        `merged([-0.4, 0.4])` is the state averaged over that region. A wider bin is unmeasured if a part is.
        """
        new_edges, membership = self._membership(edges)
        return State(new_edges, membership @ self.y)

    def _membership(self, edges: int | ArrayLike) -> tuple[FloatArray, FloatArray]:
        if isinstance(edges, int | np.integer):
            if edges < 1 or self.bins % edges:
                divisors = [n for n in range(1, self.bins + 1) if self.bins % n == 0]
                raise InputError(f"{self.bins} bins do not merge into {edges}. Choose one of {divisors}.")
            edges = self.edges[:: self.bins // int(edges)]
        wanted = np.atleast_1d(np.asarray(edges, dtype=float))
        index = np.abs(wanted[:, None] - self.edges).argmin(axis=1)
        if len(index) < 2 or np.any(np.diff(index) <= 0) or not np.allclose(self.edges[index], wanted):
            raise InputError(
                f"cannot merge to the edges {wanted.tolist()}: give two or more of the present edges in "
                f"ascending order. The nearest are {self.edges[index].round(6).tolist()}."
            )
        old = np.arange(self.bins)
        membership = (index[:-1, None] <= old) & (old < index[1:, None])
        membership[(membership & ~self.measured).any(axis=1)] = False
        return self.edges[index], membership.astype(float)


@dataclass(frozen=True, eq=False)
class Estimate(State):
    """A measured state."""

    covariance: FloatArray
    """Of `y.ravel()`. It has no variance along the null or in the sum of the shares."""
    null: FloatArray
    """Directions of `y` that the data cannot see, shape (dimension, bins, 16).

    Adding any multiple of one gives a state that fits equally well. Holding them at zero is a convention.
    """
    withheld: bool = field(default=False, kw_only=True)
    """Whether it failed its own checks, so that every bound from it is the whole physical range."""

    @cached_property
    def parameter_jacobian(self) -> FloatArray:
        """The derivative of each bin's `parameters` by its `y`, shape (bins, 16, 16); zero if unmeasured."""
        jacobian = np.eye(self.y.shape[1]) / self._share[:, None, None]
        jacobian[:, :, 0] = -self.y / self._share[:, None] ** 2
        jacobian[:, 0, 0] = 1 / np.diff(self.edges)
        return np.where(self.measured[:, None, None], jacobian, 0.0)

    @cached_property
    def parameter_covariance(self) -> FloatArray:
        """Of `parameters.ravel()`: R, B and C of all bins. Rows of unmeasured bins are zero."""
        jacobian, size = self.parameter_jacobian, self.y.size
        half = (jacobian @ self.covariance.reshape(*self.y.shape, size)).reshape(size, size)
        return np.asarray((jacobian @ half.T.reshape(*self.y.shape, size)).reshape(size, size))

    @property
    def parameter_errors(self) -> FloatArray:
        """One standard deviation of `parameters`."""
        errors = np.sqrt(np.diag(self.parameter_covariance).clip(min=0)).reshape(self.y.shape)
        return np.where(self.measured[:, None], errors, np.nan)

    @property
    def errors(self) -> Coefficients:
        return Coefficients.split(self.parameter_errors)

    def function_covariance(self, name: str) -> FloatArray:
        """Of `function(name)`, shape (bins, bins)."""
        blocks = self.parameter_covariance.reshape(*self.y.shape, *self.y.shape)
        return np.asarray(_function(name) @ (blocks @ _function(name)))

    def function_errors(self, name: str) -> FloatArray:
        return np.where(self.measured, np.sqrt(np.diag(self.function_covariance(name)).clip(min=0)), np.nan)

    def merged(self, edges: int | ArrayLike) -> "Estimate":
        new_edges, membership = self._membership(edges)
        matrix = np.kron(membership, np.eye(self.y.shape[1]))
        covariance = matrix @ self.covariance @ matrix.T
        return Estimate(
            new_edges, membership @ self.y, covariance, membership @ self.null, withheld=self.withheld
        )
