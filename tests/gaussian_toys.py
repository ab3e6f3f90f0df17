"""Gaussian estimates around known states, with about the covariance of a real unfolding."""

from dataclasses import replace

import numpy as np

from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.result import Result
from taupovm.spin.binning import Axis, Binning, uniform_edges
from taupovm.spin.spaces import QUBITS, expectations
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


MASS_AND_ANGLE = Binning(
    Axis("mass", [340, 380, 400, 500, 1000], "mass [GeV]", per_unit=False),
    Axis("cos_theta", [0, 0.4, 0.7, 1], "|cos(theta)|"),
)
UNEQUAL = Binning.in_angle([-1, -0.9, -0.4, 0, 0.4, 1])


def mixed_with_noise(binning, vector, purity):
    """In each bin the pure state `vector` with the weight `purity`, and else white noise."""
    pure = expectations(np.outer(vector, np.conj(vector)) / np.vdot(vector, vector))
    purity = np.broadcast_to(purity, binning.bins)[:, None]
    return State.on(binning, (purity * pure + (1 - purity) * np.eye(len(pure))[0]) / binning.bins)


def singlets(binning, purity):
    return mixed_with_noise(binning, [0, 1, -1, 0], purity)


def spin_one_pairs(binning, purity):
    return mixed_with_noise(binning, [0, 1, 0, 1, 0, 0, 0, 0, 1j], purity)


def along(state, name, profile=1.0):
    """A direction of `y`: one component, with a `profile` over the bins."""
    return np.outer(np.broadcast_to(profile, state.bins), np.array(state.space.components) == name)


def measured(truth, events, null=(), seed=None):
    """An estimate in any bins and space, with its null at zero. It fluctuates if it has a `seed`."""
    root = np.diag(np.sqrt(np.outer(truth.y[:, 0], truth.space.duals) / events).ravel())
    root -= np.outer(truth.y.ravel(), root[:: truth.space.size].sum(axis=0))
    null = np.reshape(null, (-1, *truth.y.shape))
    unit = np.linalg.qr(null.reshape(-1, truth.y.size).T)[0]
    root, y = (array - unit @ (unit.T @ array) for array in (root, truth.y.ravel()))
    if seed is not None:
        y = y + root @ np.random.default_rng(seed).normal(size=len(y))
    return Estimate.on(truth.binning, y.reshape(truth.y.shape), root @ root.T, null)


def as_result(estimate, regions=(), **fields):
    """The result of a process that the package does not know."""
    return Result.on(
        estimate.binning,
        estimate.y,
        estimate.covariance,
        estimate.null,
        **{"process": "toy", "channel": "", "sqrt_s": 0.0, "method": "moments", "converged": True} | fields,
        history=(),
        flat=estimate,
        systematics={},
        eigenvalues=np.zeros(1),
        bounds=(),
        regions=tuple(entanglement_bounds(estimate, regions)),
        events={"read": 1000, "used": 1000},
        cutflow={},
        controls=(),
        warnings=(),
    ).with_bounds()
