"""The free numbers by which a simulation is reweighted, and their prior."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.unfolding.algebra import without_spin

# Every coefficient lies within about +-1. A Gaussian prior of this width about zero keeps the directions that
# the detector misses finite, and moves a coefficient with error s by at most s / 4 of that error.
_PRIOR_WIDTH = 2.0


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
