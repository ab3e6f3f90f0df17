"""The eleven directions of a W pair's state that the two leptons cannot see.

`w = a_n b_r - a_r b_n` changes sign between the folds. So `w` times any quantity that the folds share drops out
of every event's rate. Eleven such products are of second degree in `a` and in `b`, and so are changes of a state.
"""

from functools import cache

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.processes.quadrature import gauss_points
from taupovm.spin.spaces import QUTRITS

_LEGEND = (
    "Each is a term in the rate. a is the direction of the l+ and b minus that of the l-, each in its W's rest "
    "frame, and w = a_n b_r - a_r b_n changes sign between the two folds. What multiplies w is the same in both. "
    "A = (a_n, a_r, gamma (a_k + beta)) lies along the l+ in the pair's frame, B likewise against the l-, and p "
    "along the electron."
)
_FACTORS = {
    "the same at all angles, zero at tree level": ("", "a_k", "b_k", "a_k b_k", "(a_n b_n + a_r b_r)"),
    "varies with the angle, zero at tree level": ("A.p", "B.p", "(A.p) b_k", "(B.p) a_k", "(A.p)(B.p)"),
    "varies with the angle, is NOT zero at tree level, and adds to R a term in cos(theta)": ("(A x B).p",),
}
NULL_IN_WORDS = "\n".join(
    [_LEGEND, *(f"{f'w {factor}'.strip()}: {nature}" for nature, own in _FACTORS.items() for factor in own)]
)
"""A legend, and then a line for each direction."""

# In theta the integrands are short Fourier series, for which these nodes are exact to rounding in any bin.
_ANGLE_NODES = 12


def invisible_rates(a: FloatArray, b: FloatArray, cos_theta: FloatArray | float, gamma: float) -> FloatArray:
    """The terms of `NULL_IN_WORDS`, (11, ...), for unit vectors `a` and `b` of shape (3, ...)."""
    sin_theta, beta_gamma = np.sqrt(1 - np.square(cos_theta)), np.sqrt(gamma**2 - 1)
    a_along, b_along = gamma * a[2] + beta_gamma, gamma * b[2] + beta_gamma
    a_p, b_p = a[1] * sin_theta + a_along * cos_theta, b[1] * sin_theta + b_along * cos_theta
    w = a[0] * b[1] - a[1] * b[0]
    constant = 1.0, a[2], b[2], a[2] * b[2], a[0] * b[0] + a[1] * b[1]
    triple = (a_along * b[0] - a[0] * b_along) * sin_theta + w * cos_theta
    return np.asarray(
        w * np.array(np.broadcast_arrays(*constant, a_p, b_p, a_p * b[2], b_p * a[2], a_p * b_p, triple))
    )


def null_directions(edges: FloatArray, gamma: float) -> FloatArray:
    """As changes of `y` in bins between these `edges`, (11, bins, 81), for W bosons of this Lorentz factor."""
    (a, b), to_state = _decay_grid()
    angles = np.arccos(edges)
    theta, weights = gauss_points(angles[1:], angles[:-1], _ANGLE_NODES)
    rates = invisible_rates(a, b, np.cos(theta)[..., None], gamma)
    directions = np.einsum("dbtg,bt->dbg", rates, weights * np.sin(theta)) @ to_state
    # What is zero by symmetry must be exactly so, or it would count as moved by the null.
    return np.asarray(directions * (np.abs(directions) > 1e-12 * np.abs(directions).max()))


@cache
def _decay_grid() -> tuple[FloatArray, FloatArray]:
    """Pairs of directions (2, 3, points) that average the fourth degree exactly, and the map from a rate to `y`."""
    cosines, weights = gauss_points(-1, 1, 3)
    k, azimuth = np.repeat(cosines, 5), np.tile(np.arange(5) * 2 * np.pi / 5, 3)
    points = np.array([np.sqrt(1 - k**2) * np.cos(azimuth), np.sqrt(1 - k**2) * np.sin(azimuth), k])
    side = np.vstack([np.ones(len(k)), QUTRITS.analyse(points)]).T * QUTRITS.side_duals
    side *= np.repeat(weights, 5)[:, None] / 10
    return np.array([np.repeat(points, len(k), axis=1), np.tile(points, len(k))]), np.kron(side, side)
