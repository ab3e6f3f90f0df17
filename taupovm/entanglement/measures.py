"""Concurrence and CHSH of a known state, and their ranges along a direction that is not measured."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.spin.positivity import approach_boundary, nearest_physical
from taupovm.spin.spaces import QUBITS, density_matrix
from taupovm.spin.states import State

__all__ = ["MAX_CHSH", "chsh", "concurrence", "nearest_physical", "tolerance_intervals"]

MAX_CHSH = float(np.sqrt(8))
_SPIN_FLIP = QUBITS.products[QUBITS.components.index("C_rr")]


def concurrence(coefficients: ArrayLike) -> FloatArray:
    """Wootters' concurrence of (..., 16) coefficients `y / y[..., :1]`; NaN where they are not finite.

    A matrix that is not positive first has its negative eigenvalues set to zero and its trace restored.
    """
    finite, known = _finite(coefficients)
    values, vectors = np.linalg.eigh(density_matrix(known))
    values = values.clip(min=0)
    values /= np.maximum(values.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    root = vectors * np.sqrt(values)[..., None, :]
    singular = np.linalg.svdvals(root.mT @ _SPIN_FLIP @ root)
    return np.asarray(finite * np.clip(2 * singular[..., 0] - singular.sum(axis=-1), 0, 1))


def chsh(coefficients: ArrayLike) -> FloatArray:
    """The CHSH value at the best axes (Horodecki), at most 2 sqrt(2); NaN where the input is not finite."""
    finite, known = _finite(coefficients)
    singular = np.linalg.svdvals(known.reshape(*known.shape[:-1], 4, 4)[..., 1:, 1:])
    return np.asarray(finite * np.minimum(2 * np.hypot(singular[..., 0], singular[..., 1]), MAX_CHSH))


def _finite(coefficients: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """A factor of 1 or NaN for each state, and the coefficients with zeros where the factor is NaN."""
    array = np.asarray(coefficients, dtype=float)
    finite = np.isfinite(array).all(axis=-1, keepdims=True)
    return np.where(finite[..., 0], 1.0, np.nan), np.where(finite, array, 0.0)


def tolerance_intervals(
    state: State, direction: ArrayLike, tolerance: float = 1e-3
) -> tuple[FloatArray, FloatArray]:
    """The paper's ranges of concurrence and of CHSH, each of shape (bins, 2); NaN where there is none.

    Each bin moves on its own along `direction`, of shape (16,) or (bins, 16), as far as no eigenvalue falls
    under `-tolerance`. Statistical errors play no part, so these are no confidence intervals.
    """
    if not 0 <= tolerance < np.inf:
        raise InputError(
            f"the tolerance on eigenvalues is {tolerance}: give zero or a small positive number."
        )
    bins = np.flatnonzero(state.y[:, 0] > 0)
    start = state.y[bins] / state.y[bins, :1]
    along = np.broadcast_to(np.asarray(direction, dtype=float), state.y.shape)[bins]
    along = along - along[:, :1] * start
    # Where the interval is one point, each step only halves the distance to it.
    limits, _ = approach_boundary(start, along, lambda _: tolerance, steps=40)
    ends = start + np.where(np.isfinite(limits), limits, 0)[..., None] * along
    allowed = np.linalg.eigvalsh(density_matrix(ends)).min(axis=(0, 2)) >= -tolerance - 1e-9
    ranges = np.full((2, state.bins, 2), np.nan)
    for row, measure in zip(ranges, (concurrence, chsh), strict=True):
        row[bins[allowed]] = _scan(measure, ends[0, allowed], ends[1, allowed])
    return ranges[0], ranges[1]


def _scan(measure: Callable[[FloatArray], FloatArray], first: FloatArray, last: FloatArray) -> FloatArray:
    """The least and greatest value between two states, each from a grid that zooms in on it."""
    points, rows = 21, np.arange(len(first))
    extremes = []
    for sign in (1, -1):
        low, high = first, last
        for _ in range(4):
            states = np.linspace(low, high, points)
            values = measure(states)
            best = (sign * values).argmin(axis=0)
            low, high = states[(best - 1).clip(min=0), rows], states[(best + 1).clip(max=points - 1), rows]
        extremes.append(values[best, rows])
    return np.stack(extremes, axis=-1)
