"""Linear algebra on states (bins, components) and their square covariances."""

import numpy as np
from scipy.sparse.linalg import ArpackError, eigs

from taupovm._arrays import BoolArray, FloatArray


def orthonormal(directions: FloatArray) -> FloatArray:
    """A basis of the same span, (rank, bins, components); a lone direction keeps its sign."""
    if not len(directions):
        return directions
    left, sizes, basis = np.linalg.svd(directions.reshape(len(directions), -1), full_matrices=False)
    basis = (basis * np.where(left[0] < 0, -1, 1)[:, None])[sizes > 1e-3 * sizes[0]]
    # Rounding must not put anything into the components that every direction leaves alone.
    return np.asarray(basis.reshape(-1, *directions.shape[1:]) * directions.any(axis=0))


def without(basis: FloatArray, y: FloatArray) -> FloatArray:
    """`y` with no part along an orthonormal basis."""
    return np.asarray(y - np.tensordot(np.tensordot(basis, y, axes=y.ndim), basis, axes=1))


def without_spin(y: FloatArray) -> FloatArray:
    """`y` with its rates alone."""
    return np.asarray(y * np.eye(y.shape[1])[0])


def projected(basis: FloatArray, matrix: FloatArray) -> FloatArray:
    """A square matrix with no part along an orthonormal basis, on either side."""
    rows = basis.reshape(len(basis), len(matrix))
    matrix = matrix - rows.T @ (rows @ matrix)
    return np.asarray(matrix - (matrix @ rows.T) @ rows)


def constrained_inverse(matrix: FloatArray, basis: FloatArray, bins: BoolArray | None = None) -> FloatArray:
    """The inverse of a square matrix off an orthonormal basis and within some bins; zero elsewhere."""
    used = np.ones(len(matrix), bool) if bins is None else np.repeat(bins, len(matrix) // len(bins))
    rows, block = basis.reshape(len(basis), len(matrix))[:, used], np.ix_(used, used)
    part = projected(rows, matrix[block])
    inverse = np.zeros_like(matrix)
    inverse[block] = projected(rows, np.linalg.inv(part + np.abs(np.diag(part)).mean() * rows.T @ rows))
    return inverse


def total_share(measured: BoolArray, components: int) -> FloatArray:
    """The unit direction along which the shares of these bins all grow, (1, bins, components)."""
    direction = np.zeros((1, len(measured), components))
    direction[0, measured, 0] = 1 / np.sqrt(measured.sum())
    return direction


def normalised_change(y: FloatArray, change: FloatArray) -> FloatArray:
    """What remains of a small change of a normalised `y` once the shares sum to one again."""
    change = change.reshape(y.shape)
    return np.asarray(change - y * change[:, 0].sum())


def normalised_covariance(y: FloatArray, covariance: FloatArray) -> FloatArray:
    for _ in range(2):
        covariance = (covariance - np.outer(y, covariance[:: y.shape[1]].sum(axis=0))).T
    return (covariance + covariance.T) / 2


def outer_sum(vectors: list[FloatArray], size: int) -> FloatArray:
    """The covariance of independent shifts."""
    rows = np.array(vectors).reshape(len(vectors), size)
    return np.asarray(rows.T @ rows)


def leading_moduli(matrix: FloatArray, count: int = 6) -> FloatArray:
    """The largest moduli of a matrix's eigenvalues, descending."""
    try:
        start = np.random.default_rng(0).normal(size=len(matrix))
        values = eigs(
            matrix, k=count, v0=start, ncv=min(40, len(matrix)), tol=1e-9, return_eigenvectors=False
        )
    except ArpackError:
        values = np.linalg.eigvals(matrix)
    return np.sort(np.abs(values))[::-1][:count]
