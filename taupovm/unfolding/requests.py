"""What a pass can be asked for, and the interface of the tables of folds that answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from taupovm._arrays import FloatArray, IntArray
from taupovm.unfolding.equations import Floors

Functions = Callable[[FloatArray], FloatArray]
"""From coordinates (coordinates, ...) to the values of some functions of them, (functions, ...)."""


class Production(Protocol):
    """A smooth family of production rates, for a process whose rate changes too fast within a bin.

    The rate is the one in the folds' priors times `exp(shape . terms)`. The fixed point then also finds the
    `shape`, by requiring that the terms' weighted means equal their expectations.
    """

    @property
    def size(self) -> int:
        """The number of terms."""

    def terms(self, coordinates: FloatArray) -> FloatArray:
        """(size, ...), from `coordinates` (coordinates, ...)."""

    def moments(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the covariance of the terms over the pairs that are produced with this `shape`."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A pass of the paper's map over data."""

    density: FloatArray
    """The trial state (bins, components), in units in which an unpolarised, uniform one has `f = 1`."""
    floors: Floors = field(default_factory=Floors)
    shape: FloatArray | None = None
    """Of the process's smooth `Production`; None leaves the priors as they are."""
    pilot: FloatArray | None = None
    """With one, the observables are the score's `h / (h . pilot)` in place of the paper's moments."""
    observables: bool = True
    derivative: bool = False
    spread: bool = False
    subsample: bool = True
    """Whether those two matrices may come from a subsample."""


@dataclass(frozen=True, eq=False)
class Projection:
    """A pass over data for the linear estimator, with the folds at their priors."""

    smooth: bool = False
    """Whether the process's smooth functions stand in place of the bins."""
    pilot: FloatArray | None = None
    """With one, the observables are the score's: each event counts as one over its density in this state."""
    control_spread: bool = False
    """Whether to sum how the control distributions vary with the observables."""


@dataclass(frozen=True, eq=False)
class Reweighting:
    """A pass over a simulation.

    With nothing, it sums the seen and the true moments; with the simulation's `own` state, their slopes; with a
    `change` too, their spreads and the control distributions.
    """

    own: FloatArray | None = None
    """A trend (terms, bins or smooth functions, components), in units of the floor on the density."""
    unit: FloatArray | None = None
    """For each bin, what turns `h . own` into the density that the change is divided by."""
    change: FloatArray | None = None
    steady: FloatArray | None = None
    """That change without the fit's noise. The spreads are taken at it."""
    growth: float = 0.0
    """By how much that change raises the total rate."""
    drifts: FloatArray | None = None
    """Further changes, as trends, whose effects are summed one by one. The first is also applied."""
    pilot: FloatArray | None = None
    """As in a `Projection`."""
    true_pilot: FloatArray | None = None
    """With one, each true fold's `h` is divided by its density in this state."""
    only_piloted: bool = False
    """Whether to leave out those of the first sums that no pilot changes."""
    control_slopes: bool = False
    """Whether to sum how the control distributions follow the change, and vary with the observables."""


@dataclass(frozen=True, eq=False)
class Observation:
    """A pass that hands the folds, at their weights for this trial state, to the user's `observe`."""

    trial: Trial


Request = Trial | Projection | Reweighting | Observation


class Term(NamedTuple):
    """One vector for each event: `factor` times the sum over its folds of `prior h`, each in its bin."""

    factor: FloatArray
    true: bool = False
    """Whether the true fold stands in place of the solved ones."""
    functions: Functions | None = None
    """Smooth ones, in place of the bins."""


class Table(Protocol):
    """The used events of a chunk, in an order of the table's own. Sums carry no duals."""

    def __len__(self) -> int: ...

    @property
    def sampled(self) -> int:
        """How many of the leading events form the subsample."""

    @property
    def subsample(self) -> "Table": ...

    def weights(self) -> FloatArray: ...

    def true_bins(self) -> IntArray: ...

    def true_densities(self, state: FloatArray, functions: Functions | None = None) -> FloatArray:
        """`h . state` of each event's true fold, for a state on the bins or on the functions."""

    def visible_densities(self, state: FloatArray) -> FloatArray:
        """Eq. 5: the sum over each event's seen folds of `prior h . state`, for a state on the bins."""

    def moments(self, term: Term) -> FloatArray:
        """The sum over events, (bins or functions, components)."""

    def labelled_moments(self, term: Term, labels: IntArray, size: int) -> FloatArray:
        """The flat sum over the events with each of `size` labels, for several `labels` (labellings, events)."""

    def outer_moments(self, left: Term, right: Term) -> FloatArray:
        """The sum over events of the outer product, as a matrix."""

    def observables(self, trial: Trial, terms: Functions | None) -> tuple[FloatArray, int]:
        """The flat sum of the weighted `h` and production terms, and the number of negative densities."""

    def matrices(self, trial: Trial, terms: Functions | None) -> dict[str, FloatArray]:
        """As the trial asks, the `derivative` of that sum by its density and shape, and its `spread`."""
