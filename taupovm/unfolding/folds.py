"""What the engine knows of an event: its folds."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray, last_axis


class Status(NamedTuple):
    """One outcome of solving an event. The cut flow counts each by its name."""

    name: str
    """As the cut flow prints it."""
    used: bool = True
    """Whether such an event has folds."""
    exact: bool = True
    """Whether perfect events end so. Too many of the others are a sign of an uncorrected detector."""


@dataclass(frozen=True)
class Folds:
    """The solutions for the kinematics of some events. Arrays have the folds first and the events last.

    An event that is not used, and a fold that only pads, hold any finite numbers.
    """

    coordinates: FloatArray
    """(folds, coordinates, events): those of the binning's axes, then any that smooth functions need."""
    analysers: FloatArray
    """(folds, 2, functions, events): `h_A` of the positive and of the negative particle, without the leading 1.

    For spin 1/2 these are vectors in (n, r, k), of any length. For spin 1 see `QUTRITS.analyse`.
    """
    prior: FloatArray | None
    """(folds, events), or None where all are equal: the Jacobian times the spin-averaged decay rates (Eq. 7).

    Only the ratios within an event count. Zero marks a fold that pads.
    """
    status: IntArray
    """Of each event, as an index into the process's `statuses`."""

    def take(self, events: slice | IntArray) -> Self:
        """Some of the `events`."""
        return replace(self, **{name: last_axis(array, events) for name, array in self._arrays()})

    def _arrays(self) -> Iterator[tuple[str, Any]]:
        return ((f.name, array) for f in fields(self) if (array := getattr(self, f.name)) is not None)

    @property
    def probabilities(self) -> FloatArray:
        """The priors, summing to 1 in each event that has any."""
        shape = self.coordinates[:, 0].shape
        return np.full(shape, 1 / shape[0]) if self.prior is None else normalised(self.prior)

    @property
    def has_prior(self) -> BoolArray:
        """For each event, whether a fold of it has a prior that is not zero."""
        return np.ones(len(self.status), bool) if self.prior is None else np.asarray(self.prior.any(axis=0))


def normalised(weights: FloatArray) -> FloatArray:
    """Weights (folds, events) as probabilities. Where all are zero they stay so."""
    total = weights.sum(axis=0)
    return np.asarray(weights / np.where(total > 0, total, 1))
