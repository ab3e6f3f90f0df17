"""What it implies that a density matrix has no negative eigenvalue."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import ComplexArray, FloatArray
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import density_matrix, expectations, space_of
from taupovm.spin.states import Estimate, State

_MAX_STEPS = 100
# In units of the coefficients: wide enough to decide only among values of the null that fit equally well.
_NULL_PRIOR_WIDTH = 10.0
# The paper's tolerance. It keeps the small bias of finite bins from failing the test on a huge sample.
_TOLERATED_EIGENVALUE = 1e-3
_TESTED_BINS = (1, 4, 10, 20)


def without_negative_part(coefficients: FloatArray) -> FloatArray:
    """Negative eigenvalues set to zero; the trace grows by as much."""
    values, vectors = np.linalg.eigh(density_matrix(coefficients))
    return expectations((vectors * values.clip(min=0)[..., None, :]) @ vectors.conj().mT)


def least_population(coefficients: FloatArray) -> FloatArray:
    """The witness `w` of the lowest eigenvector: `w . x` is its population in any state `x`."""
    vector = np.linalg.eigh(density_matrix(coefficients))[1][..., :1]
    return expectations(vector @ vector.conj().mT / vector.shape[-2])


def approach_boundary(
    coefficients: FloatArray,
    direction: FloatArray,
    slack: Callable[[FloatArray], FloatArray | float],
    steps: int,
) -> tuple[FloatArray, FloatArray]:
    """Bound the `t` for which each population of `coefficients + t direction` is at least `-slack(witness)`.

    Returns the lower and upper limit, shape (2, ...), and the witnesses tried, shape (2 steps, ..., 16).
    This is Newton's method from outside on the lowest eigenvalue, which is concave in `t`, so the limits
    hold after any number of steps. They are infinite if `direction` is zero.
    """
    outward = np.stack([-direction, direction])
    reach = np.full(outward.shape[:-1], np.inf)
    trial = outward
    witnesses = []
    for _ in range(steps):
        witness = least_population(trial)
        witnesses.append(witness)
        room, descent = np.vecdot(witness, coefficients) + slack(witness), -np.vecdot(witness, outward)
        reach = np.minimum(reach, np.divide(room, descent, out=reach.copy(), where=descent > 0))
        trial = coefficients + np.where(np.isfinite(reach), reach, 0)[..., None] * outward
    return np.stack([-reach[0], reach[1]]), np.concatenate(witnesses)


def nearest_physical(estimate: Estimate) -> State:
    """The state of least chi-squared to the estimate that is positive in every measured bin.

    The chi-squared uses the full covariance. The null is free, as one number for all bins, and stays as near
    to zero as positivity allows. The result lies on the boundary more often than the truth does: it serves
    where a density matrix is needed, and is no estimate of entanglement.
    """
    return _nearest(estimate)[0]


def physical_p_value(estimate: Estimate) -> float:
    """How well the estimate agrees with the physical states, in a few binnings from coarse to fine.

    The distance is largest for a pure state, where nine directions in each bin are forbidden, or 64 for spin 1.
    Taking it as a chi-squared of that many degrees of freedom therefore errs on the side of agreement.
    """
    p_values = []
    for groups in sorted({min(groups, int(estimate.measured.sum())) for groups in _TESTED_BINS}):
        merged = _grouped(estimate, groups)
        p_values.append(float(chdtrc((estimate.space.dimension**2 - 1) ** 2 * groups, _nearest(merged)[1])))
    return min(1.0, len(p_values) * min(p_values))


def _grouped(estimate: Estimate, groups: int) -> Estimate:
    """The measured bins in runs of about equal length, each with a little white noise added."""
    membership = np.zeros((groups, estimate.bins))
    for row, bins in zip(membership, np.array_split(np.flatnonzero(estimate.measured), groups), strict=True):
        row[bins] = 1
    grouped = estimate.grouped(Binning(Axis("group", np.arange(groups + 1.0))), membership)
    grouped.y[:, 0] += estimate.space.dimension**2 * _TOLERATED_EIGENVALUE * np.abs(grouped.y[:, 0])
    return grouped


def _nearest(estimate: Estimate) -> tuple[State, float]:
    """The nearest physical state, and the chi-squared of the estimate against it."""
    measured = estimate.measured
    target = estimate.y[measured]
    if np.linalg.eigvalsh(density_matrix(target)).min(initial=0) >= 0:
        return State.on(estimate.binning, estimate.y.copy()), 0.0
    kept = np.repeat(measured, estimate.y.shape[1])
    covariance = estimate.covariance[np.ix_(kept, kept)]
    share = np.abs(target[:, 0]).mean()
    variance = max(np.median(np.diag(covariance)), (1e-6 * share) ** 2)
    # The ridge keeps a solution in reach where the covariance is singular.
    covariance = covariance + 1e-6 * variance * np.eye(target.size)
    width = min(_NULL_PRIOR_WIDTH * share, 1e4 * np.sqrt(variance))
    for direction in estimate.null[:, measured].reshape(-1, target.size):
        if direction.any():
            covariance += np.outer(direction, direction) * (width / np.abs(direction).max()) ** 2
    y = np.zeros_like(estimate.y)
    nearest, multipliers = _project(target / share, covariance / variance, 1e-6 * variance / share**2)
    y[measured] = share * nearest
    chi2 = float(multipliers.ravel() @ covariance @ multipliers.ravel()) * (share / variance) ** 2
    total = target[:, 0].sum()
    return State.on(estimate.binning, y * (total / y[:, 0].sum()) if total > 0 else y), chi2


def _project(target: FloatArray, covariance: FloatArray, tolerance: float) -> tuple[FloatArray, FloatArray]:
    """Solve `y = target + covariance z` for positive `y` and `z` with `y . z` under `tolerance` in a bin.

    These are the conditions for the least chi-squared, with `z` the multipliers. The primal-dual
    interior-point method (Helmberg-Kojima-Monteiro direction) keeps every iterate positive.
    """
    from scipy.linalg import cho_factor, cho_solve

    bins, size = target.shape
    y = np.tile(np.eye(size)[0], (bins, 1)) * 4 * np.abs(target).max()
    z = y.copy()
    diagonal, products = np.arange(bins), space_of(size).products
    step, infeasibility = 0.0, 1.0
    for _ in range(_MAX_STEPS):
        gap = np.vdot(y, z) / bins
        if gap < max(tolerance, 1e-14 * np.abs(z).max(initial=0.1)) and infeasibility < 1e-10:
            break
        # Unlike a plain inverse this one is Hermitian however ill-conditioned, so `system` stays positive.
        root = _inverse_root(z)
        inverse = root @ root.conj().mT
        blocks = expectations(density_matrix(y)[:, None] @ products @ inverse[:, None]) / len(products[0])
        system = covariance.copy()
        system.reshape(bins, size, bins, size)[diagonal, :, diagonal] += blocks
        try:
            # The transpose is in the order that LAPACK works in, which saves a copy.
            factor = cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            break  # The iterate is as near to the boundary as rounding allows.
        centre = max(0.05, (1 - step) / 2) * gap / size * expectations(inverse)
        residual = (centre - target).ravel() - covariance @ z.ravel()
        dz = cho_solve(factor, residual, check_finite=False).reshape(bins, size)
        dy = centre - y - (blocks @ dz[..., None])[..., 0]
        step = min(_safe_step(y, dy), _safe_step(z, dz))
        y, z, infeasibility = y + step * dy, z + step * dz, infeasibility * (1 - step)
    return y, z


def _inverse_root(point: FloatArray) -> ComplexArray:
    values, vectors = np.linalg.eigh(density_matrix(point))
    return np.asarray(vectors / np.sqrt(np.maximum(values, 1e-16 * values[:, -1:]))[:, None, :])


def _safe_step(point: FloatArray, change: FloatArray) -> float:
    """At most 1, and at most nine tenths of the way to the boundary."""
    root = _inverse_root(point)
    shrinkage = -np.linalg.eigvalsh(root.conj().mT @ density_matrix(change) @ root).min()
    return float(0.9 / max(shrinkage, 0.9))
