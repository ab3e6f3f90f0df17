"""The likelihood score as observables.

The score of an event is `sum of prior h / g`, which is `sum of w h / f`. Here the `f` below the line comes
from a fixed pilot state that is mixed with a little unpolarised density, so that it stays away from zero.
The expectation is then `F y` for any pilot, with `F` an integral over the two analysers alone.
"""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.physics.states import PAULI_PRODUCTS, density_matrix

_UNPOLARISED = 0.05
_POOLED_EVENTS = 30_000
# Gauss nodes in the polar cosine: with the mixture above, `F` is exact to a few parts in 1e6.
_NODES = 20


def pilot_state(y: FloatArray, events: float) -> FloatArray:
    """A physical state near `y`, of unit trace in each bin.

    An event that raises the pilot where it lies lowers its own weight, which is a bias. So a bin with few
    events takes its pilot from its neighbours, at a cost in precision only.
    """
    reach = _POOLED_EVENTS * len(y) / events / 2
    if reach > 0.25 and len(y) >= 8:
        distance = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
        y = ((distance > 0) & (distance <= np.clip(reach, 1, len(y) / 8))) @ y
    values, vectors = np.linalg.eigh(density_matrix(y))
    positive = (vectors * values.clip(min=0)[:, None]) @ vectors.conj().mT
    pilot = np.einsum("bij,cji->bc", positive, PAULI_PRODUCTS).real
    pilot *= (1 - _UNPOLARISED) / pilot[:, :1]
    pilot[:, 0] = 1
    return np.asarray(pilot)


def expectation(pilot: FloatArray) -> FloatArray:
    """`F`, the mean of `h h / (h . pilot)` over isotropic analysers: (bins, 16, 16)."""
    cosine, weight = np.polynomial.legendre.leggauss(_NODES)
    azimuth = np.pi * np.arange(2 * _NODES)[:, None] / _NODES
    sine = np.sqrt(1 - cosine**2)
    parts = np.broadcast_arrays(1.0, sine * np.cos(azimuth), sine * np.sin(azimuth), cosine)
    analyser = np.reshape(parts, (4, -1))
    products = (analyser[:, None] * analyser).reshape(16, -1) * np.tile(weight, 2 * _NODES) / (4 * _NODES)
    blocks = [products @ (1 / (analyser.T @ state.reshape(4, 4) @ analyser)) @ products.T for state in pilot]
    return np.reshape(blocks, (-1, 4, 4, 4, 4)).transpose(0, 1, 3, 2, 4).reshape(-1, 16, 16)
