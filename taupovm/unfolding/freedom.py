"""The free numbers by which a simulation is reweighted, and their prior."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.unfolding.algebra import without_spin
from taupovm.unfolding.significance import at_true_length

# Every coefficient lies within about +-1. A Gaussian prior of this width about zero keeps the directions that
# the detector misses finite, and moves a coefficient with error s by at most s / 4 of that error.
_PRIOR_WIDTH = 2.0
# No state is that far from zero, so the errors allow for the prior's pull on coefficients of this size.
_ALLOWED_FOR = 1.0


class Freedom(NamedTuple):
    """They are (places, components), where a place is a bin or a smooth function."""

    own: FloatArray
    """The change that would double the simulation."""
    width: FloatArray
    """(places, places): a root of the prior's covariance, the same for each component."""
    rate: FloatArray
    """(places,): by how much the first component of each raises the total rate."""

    @property
    def unpolarising(self) -> FloatArray:
        """The change that takes the simulation's spin away, on which the prior is centred."""
        return np.asarray(without_spin(self.own) - self.own)

    def steady(self, change: FloatArray, covariance: FloatArray, duals: FloatArray) -> FloatArray:
        """A fitted `change` that spreads the weights as the true one would, and not also by its noise."""
        whitening, scale = np.linalg.inv(self.width), np.sqrt(duals)
        blocks = np.einsum("acbc->cab", covariance.reshape(*change.shape, *change.shape))
        variances = np.vecdot(whitening @ blocks, whitening).T / duals
        rows = whitening @ change / scale
        # The rates set the size of the weights, which the spreads must keep.
        rows[:, 1:] = at_true_length(rows[:, 1:], variances[:, 1:])
        return np.asarray(self.width @ rows * scale)

    def allowance(self, missed: FloatArray, change: FloatArray) -> FloatArray:
        """A root of the covariance that allows for the prior's pull on the result.

        `missed` is what the result lacks of a true change by each column of the prior's root. One more column is
        the pull on this `change` itself, which adds up over the bins.
        """
        sizes = np.linalg.solve(self.width, change - self.unpolarising).ravel()
        return np.column_stack([missed * (_ALLOWED_FOR / _PRIOR_WIDTH), missed @ sizes])


def binned_freedom(first: Mapping[str, FloatArray]) -> Freedom:
    """From the `first` pass over the simulation."""
    own = first["own"] / first["own"][:, 0].sum()
    return Freedom(own, np.diag(_PRIOR_WIDTH * own[:, 0].clip(min=1e-3 / len(own))), np.ones(len(own)))


def smooth_freedom(first: Mapping[str, FloatArray]) -> Freedom:
    """The prior lets each coefficient's rms over the events be what it lets that of a bin be."""
    total, places = first["own"][:, 0].sum(), len(first["own_on_functions"])
    values, vectors = np.linalg.eigh(first["overlaps"].reshape(places, places) / total)
    root = vectors / np.sqrt(values.clip(min=1e-9 * values[-1]))
    means = first["own_on_functions"] / total
    return Freedom(root @ root.T @ means, _PRIOR_WIDTH * root / np.sqrt(places), means[:, 0])
