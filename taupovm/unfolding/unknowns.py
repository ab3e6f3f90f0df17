"""The unknowns of the fixed point as one vector: the state, then the shape of any smooth production."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.spin.binning import Binning
from taupovm.spin.spaces import SpinSpace
from taupovm.spin.states import State
from taupovm.unfolding.requests import Production, Trial
from taupovm.unfolding.solution import Means

# The most that one step may change the logarithm of the smooth rate, as an rms over the events.
_LARGEST_RESHAPING = 0.5


class Map(NamedTuple):
    """The paper's map `T` at one point, on the unknowns."""

    value: FloatArray
    derivative: FloatArray | None
    spread: FloatArray | None
    shifts: Mapping[str, FloatArray]


@dataclass(frozen=True)
class Unknowns:
    binning: Binning
    space: SpinSpace
    production: Production | None = None

    @property
    def start(self) -> FloatArray:
        """Every fold has the weight of its prior."""
        return self.join(State.unpolarised(self.binning, self.space).y)

    def join(self, y: FloatArray, shape: FloatArray | None = None) -> FloatArray:
        terms = np.zeros(self.production.size if self.production else 0)
        return np.concatenate([y.ravel(), terms if shape is None else shape])

    def state(self, x: FloatArray) -> FloatArray:
        return x[: self.binning.bins * self.space.size].reshape(self.binning.bins, -1)

    def shape(self, x: FloatArray) -> FloatArray | None:
        return None if self.production is None else x[-self.production.size :]

    def padded(self, directions: FloatArray) -> FloatArray:
        """Directions of the state as directions of the unknowns."""
        flat = directions.reshape(len(directions), self.binning.bins * self.space.size)
        return np.pad(flat, ((0, 0), (0, self.production.size if self.production else 0)))

    def trial(self, x: FloatArray, **settings: Any) -> Trial:
        y = self.state(x)
        return Trial(y / self.units(y), shape=self.shape(x), **settings)

    def damped(self, step: FloatArray, x: FloatArray) -> FloatArray:
        """Shortened, if need be, so that no bin loses half of its share and no coefficient moves by over 1."""
        relative = self.state(step) / np.abs(self.state(x)[:, :1])
        excess = max(1.0, float(np.max(-2 * relative[:, 0])), float(np.abs(relative).max()))
        if self.production is not None:
            shape, change = x[-self.production.size :], step[-self.production.size :]
            reshaping = float(np.sqrt(change @ self.production.moments(shape)[1] @ change))
            excess = max(excess, reshaping / _LARGEST_RESHAPING)
        return step / excess

    def as_map(self, x: FloatArray, means: Means) -> Map:
        """From the means of a pass at `x`."""
        value = np.concatenate([means.observables.ravel(), means.terms])
        derivative = None if means.derivative is None else self.by_state(means.derivative, self.state(x))
        if self.production is None:
            return Map(value, derivative, means.spread, means.shifts)
        return self._with_shape(x, Map(value, derivative, means.spread, means.shifts), self.production)

    def by_state(self, derivative: FloatArray, y: FloatArray) -> FloatArray:
        """A derivative by the trial's density, as one by the state."""
        by_density = derivative[:, : y.size].reshape(-1, *y.shape) / self.units(y)
        if self.production is not None:
            by_density[..., 0] -= np.vecdot(by_density, y / y[:, :1])
        return np.hstack([by_density.reshape(-1, y.size), derivative[:, y.size :]])

    def units(self, y: FloatArray) -> FloatArray:
        """What `y` is divided by to give a density. A smooth production takes the rate out of it."""
        return self.binning.uniform_shares[:, None] if self.production is None else y[:, :1]

    def _with_shape(self, x: FloatArray, raw: Map, production: Production) -> Map:
        """The shape's map is one Newton step towards terms whose expectations are the measured means."""
        size = len(x) - production.size
        expected, covariance = production.moments(x[size:])

        def rows(values: FloatArray) -> FloatArray:
            events = values[: size : self.space.size].sum(axis=0)
            excess = values[size:] - np.multiply.outer(expected, events)
            return np.concatenate([values[:size], np.linalg.solve(covariance, excess)])

        # The shape's own share of the step cancels the expectation's change, so the derivative needs no more.
        value = rows(raw.value) + np.concatenate([np.zeros(size), x[size:]])
        derivative = None if raw.derivative is None else rows(raw.derivative)
        spread = None if raw.spread is None else rows(rows(raw.spread).T)
        return Map(value, derivative, spread, {name: rows(shift) for name, shift in raw.shifts.items()})
