"""Bins in one or more coordinates of the pair's production."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError, suggest

Range = tuple[float, float]
Region = Range | Mapping[str, Range]
"""A range for some axes by name, and all of the others. A bare range is one of the last axis."""
Edges = int | ArrayLike
"""A number of equal bins, or their edges."""

_SAME_EDGE = 2e-5


def uniform_edges(bins: int) -> FloatArray:
    # Whole numbers divided once, so that -0.4 is the float that a user types.
    return (2.0 * np.arange(bins + 1) - bins) / bins


@dataclass(frozen=True, eq=False)
class Axis:
    """One coordinate. A fold beyond its ends counts in the nearest bin."""

    name: str
    """As results and regions call it, such as `cos_theta`."""
    edges: FloatArray
    """Ascending and finite."""
    label: str = ""
    """As tables print it, such as `cos(theta)`; the name by default."""
    per_unit: bool = True
    """Whether `R` is per unit of this coordinate, or else per bin of it."""

    def __post_init__(self) -> None:
        edges = np.asarray(self.edges, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not (np.isfinite(edges).all() and np.all(np.diff(edges) > 0)):
            raise InputError(f"the edges of {self.name} must be two or more ascending numbers, not {edges}.")
        object.__setattr__(self, "edges", edges)
        object.__setattr__(self, "label", self.label or self.name)

    @property
    def bins(self) -> int:
        """The number of bins."""
        return len(self.edges) - 1

    @property
    def ends(self) -> Range:
        """The lowest and the highest edge."""
        return float(self.edges[0]), float(self.edges[-1])

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all bins have one width."""
        return bool(np.allclose(np.diff(self.edges), np.diff(self.edges).mean(), rtol=1e-9, atol=0))

    def index(self, values: FloatArray) -> IntArray:
        """The bin of each of the `values`. Those beyond an end are in the bin at that end."""
        if not self.is_uniform:
            return np.searchsorted(self.edges[1:-1], values, side="right").astype(np.int32)
        low, high = self.ends
        place = (values - low) * (self.bins / (high - low))
        return np.asarray(place.clip(0, self.bins - 1, out=place).astype(np.int32))

    def nearest_edges(self, values: ArrayLike) -> IntArray:
        """The index of the edge nearest to each value. A value beyond an end, such as infinity, means that end.

        values: of the coordinate.
        """
        wanted = np.clip(np.atleast_1d(np.asarray(values, dtype=float)), *self.ends)
        return np.asarray(np.abs(wanted[:, None] - self.edges).argmin(axis=1))

    def has_edges(self, values: ArrayLike) -> bool:
        """Whether these are two or more of the edges, in ascending order.

        values: of the coordinate.
        """
        index, wanted = self.nearest_edges(values), np.asarray(values, dtype=float)
        if not self.per_unit:  # Such a coordinate is open-ended, so 0 and infinity stand for its ends.
            wanted = wanted.clip(*self.ends)
        is_ascending = len(index) > 1 and np.all(np.diff(index) > 0)
        return bool(is_ascending and np.allclose(self.edges[index], wanted, rtol=0, atol=_SAME_EDGE))

    def aligned(self, ends: Range) -> Range:
        """The range with its ends moved to the nearest edges; at least one bin wide."""
        first, last = self.nearest_edges(ends)
        if first == last:
            first = self.index(np.array([np.clip(ends, *self.ends).mean()]))[0]
            last = first + 1
        return float(self.edges[first]), float(self.edges[last])

    def span(self, ends: Range) -> slice:
        """The bins between two edges.

        ends: the lower edge and the upper.
        """
        first, last = self.nearest_edges(ends)
        if not self.has_edges(ends):
            raise InputError(
                f"the range of {self.label} from {ends[0]} to {ends[1]} is not two bin edges in ascending order. "
                f"The nearest edges are {self.edges[first]:.6g} and {self.edges[last]:.6g}."
            )
        return slice(int(first), int(last))

    def cut(self, edges: Any) -> "Axis":
        """The same range in a number of equal bins, or at these edges. Its ends are added if they are missing."""
        low, high = self.ends
        if isinstance(edges, Integral) and not isinstance(edges, bool) and int(edges) >= 1:
            return replace(self, edges=(low + high) / 2 + (high - low) / 2 * uniform_edges(int(edges)))
        try:
            given = np.asarray(edges, dtype=float)
        except (TypeError, ValueError):
            given = np.empty(0)
        inside = not self.per_unit or np.all((low <= given) & (given <= high))
        if given.ndim != 1 or not len(given) or not (inside and np.all(np.diff(given) > 0)):
            raise InputError(
                f"the edges of {self.label} must be ascending numbers from {low:g} to {high:g}, not {edges!r:.200}."
            )
        return replace(self, edges=np.union1d(given.clip(low, high), [low, high]))

    def merged(self, edges: Edges) -> tuple["Axis", BoolArray]:
        """Wider bins, and which of the present ones each holds. A number of them joins equally many each.

        edges: some of the present ones, or a number of bins.
        """
        if isinstance(edges, int | np.integer):
            if edges < 1 or self.bins % edges:
                divisors = [n for n in range(1, self.bins + 1) if self.bins % n == 0]
                raise InputError(f"{self.bins} bins do not merge into {edges}. Choose one of {divisors}.")
            edges = self.edges[:: self.bins // int(edges)]
        index = self.nearest_edges(edges)
        if not self.has_edges(edges):
            raise InputError(
                f"cannot merge to the edges {np.atleast_1d(edges).tolist()}: give two or more of the present "
                f"edges in ascending order. The nearest are {self.edges[index].round(6).tolist()}."
            )
        present = np.arange(self.bins)
        return replace(self, edges=self.edges[index]), (index[:-1, None] <= present) & (
            present < index[1:, None]
        )


@dataclass(frozen=True, eq=False, init=False)
class Binning:
    """All combinations of the bins of some axes, numbered with the last axis running fastest."""

    axes: tuple[Axis, ...]
    """The axes, each an `Axis`."""

    def __init__(self, *axes: Axis) -> None:
        object.__setattr__(self, "axes", axes)

    @classmethod
    def in_angle(cls, edges: Edges) -> "Binning":
        """In cos(theta) alone.

        edges: those of the bins, or a number of equal bins.
        """
        values = (
            uniform_edges(int(edges)) if isinstance(edges, int | np.integer) else np.asarray(edges, float)
        )
        return cls(Axis("cos_theta", values, "cos(theta)"))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        return tuple(axis.bins for axis in self.axes)

    @property
    def bins(self) -> int:
        """The number of bins in all."""
        return math.prod(self.shape)

    @property
    def edges(self) -> FloatArray:
        """The edges of the last axis."""
        return self.axes[-1].edges

    @property
    def is_uniform(self) -> bool:
        """Whether each axis has bins of one width."""
        return all(axis.is_uniform for axis in self.axes)

    @cached_property
    def volumes(self) -> FloatArray:
        """What a bin's share of the events is divided by to give `R`."""
        widths = [np.diff(axis.edges) if axis.per_unit else np.ones(axis.bins) for axis in self.axes]
        return np.asarray(reduce(np.kron, widths))

    @cached_property
    def uniform_shares(self) -> FloatArray:
        """The shares of events that are spread evenly over the coordinates."""
        volumes = reduce(np.kron, [np.diff(axis.edges) for axis in self.axes])
        return np.asarray(volumes / volumes.sum())

    def __getitem__(self, name: str) -> Axis:
        for axis in self.axes:
            if axis.name == name:
                return axis
        raise InputError(
            f"these bins have no axis {name!r}. {suggest(name, (axis.name for axis in self.axes))}"
        )

    def same_as(self, other: "Binning") -> bool:
        """Whether the `other` binning has the same edges."""
        pairs = zip(self.axes, other.axes, strict=False)
        return self.shape == other.shape and all(np.allclose(own.edges, its.edges) for own, its in pairs)

    def index(self, coordinates: Sequence[FloatArray] | FloatArray) -> IntArray:
        """The bin of each point, given its values along each axis. Further coordinates are passed over."""
        index = self.axes[0].index(coordinates[0])
        for number, axis in enumerate(self.axes[1:], 1):
            index = index * np.int32(axis.bins) + axis.index(coordinates[number])
        return index

    def by_axis(self, choice: Any) -> dict[str, Any]:
        """A choice for some axes by name. A bare one is for the last axis."""
        if not isinstance(choice, Mapping):
            return {self.axes[-1].name: choice}
        return {self[name].name: value for name, value in choice.items()}

    def ranges(self, region: Region) -> dict[str, Range]:
        """The edges that bound a region along every axis."""
        chosen = self.by_axis(region)
        spans = {axis: axis.span(chosen.get(axis.name, axis.ends)) for axis in self.axes}
        return {a.name: (float(a.edges[span.start]), float(a.edges[span.stop])) for a, span in spans.items()}

    def inside(self, region: Region) -> BoolArray:
        """Which bins make up a region."""
        mask, ranges = np.zeros(self.shape, bool), self.ranges(region)
        mask[tuple(axis.span(ranges[axis.name]) for axis in self.axes)] = True
        return mask.ravel()

    def cell(self, index: int) -> dict[str, Range]:
        """One bin as a region.

        index: of the bin, counted over all axes.
        """
        places = zip(self.axes, np.unravel_index(index, self.shape), strict=True)
        return {axis.name: (float(axis.edges[i]), float(axis.edges[i + 1])) for axis, i in places}

    def describe(self, region: Region) -> str:
        """As in `-1 < cos(theta) < -0.8`.

        region: a range of cos(theta), or ranges by the names of their axes.
        """
        ranges = self.by_axis(region).items()
        return ", ".join(f"{low:.4g} < {self[name].label} < {high:.4g}" for name, (low, high) in ranges)

    def cut(self, edges: Mapping[str, Edges]) -> "Binning":
        """With other bins along some axes; see `Axis.cut`.

        edges: by the names of their axes.
        """
        chosen = self.by_axis(edges)
        return Binning(*(axis.cut(chosen[axis.name]) if axis.name in chosen else axis for axis in self.axes))

    def merged(self, edges: Edges | Mapping[str, Edges]) -> tuple["Binning", BoolArray]:
        """Wider bins along some axes, and which of the present bins each holds: (new bins, present bins).

        edges: as for `Axis.merged`, of cos(theta) or by the names of their axes.
        """
        chosen = self.by_axis(edges)
        axes, parts = zip(*(axis.merged(chosen.get(axis.name, axis.bins)) for axis in self.axes), strict=True)
        return Binning(*axes), reduce(np.kron, parts)
