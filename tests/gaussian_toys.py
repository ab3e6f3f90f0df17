"""Gaussian estimates around known states, with about the covariance of a real unfolding."""

from dataclasses import replace

import numpy as np

from taupovm.spin.binning import uniform_edges
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate, State

NULL = np.eye(16)[QUBITS.components.index("C_nr")] - np.eye(16)[QUBITS.components.index("C_rn")]
ONLY_THROUGH_NULL = [[0, 0.8, 0], [-0.8, 0, 0], [0, 0, -0.8]]


def uniform(bins, **coefficients):
    return State.from_coefficients(uniform_edges(bins), **coefficients)


def werner(bins, p):
    return uniform(bins, C=-p * np.eye(3))


def random_coefficients(rng, count, rank):
    """Of random density matrices of the given rank."""
    root = rng.normal(size=(count, 4, rank)) + 1j * rng.normal(size=(count, 4, rank))
    coefficients = np.einsum("aij,nji->na", QUBITS.products, root @ root.conj().mT).real
    return coefficients / coefficients[:, :1]


class Toys:
    """`exact` has no fluctuation, and its null at zero. `weak` is an added error on C_nr in each bin."""

    def __init__(self, truth, events, null=True, weak=0.0, seed=0):
        self.rng = np.random.default_rng(seed)
        bins, share = truth.bins, truth.y[:, 0]
        inflation = np.random.default_rng(1).uniform(1.3, 2.0, 16)
        errors = np.sqrt(np.outer(share, QUBITS.duals) / events) * inflation
        root = np.diag(errors.ravel())
        root = np.hstack([root, np.kron(np.diag(weak * share), NULL[:, None])])
        root -= np.outer(truth.y.ravel(), root[::16].sum(axis=0))
        y = truth.y.ravel()
        direction = np.outer(truth.measured, NULL)
        if null:
            unit = direction.ravel() / np.linalg.norm(direction)
            root, y = root - np.outer(unit, unit @ root), y - unit * (unit @ y)
        self._root = root
        nulls = direction[None] if null else np.zeros((0, bins, 16))
        self.exact = Estimate(truth.edges, y.reshape(bins, 16), root @ root.T, nulls)

    def draw(self):
        noise = self._root @ self.rng.normal(size=self._root.shape[1])
        return replace(self.exact, y=self.exact.y + noise.reshape(-1, 16))
