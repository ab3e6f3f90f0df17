"""The part of a binned state that stands out from its noise.

Whatever a fit takes from its own events and then treats as given feeds their noise back into it. Keeping only the
clear, slowly varying patterns leaves a few precise numbers to do that, in place of hundreds of noisy ones.
"""

from functools import reduce

import numpy as np

from taupovm._arrays import FloatArray

_SIGNIFICANT = 3.0  # In errors. A pattern fades in from here, so that the result is continuous.


def significant_part(
    y: FloatArray, covariances: FloatArray, shares: FloatArray, shape: tuple[int, ...]
) -> FloatArray:
    """Of `y` (bins, components), given each component's `covariances` (components, bins, bins).

    The patterns are polynomials over bins of this `shape`, times the bins' `shares`.
    """
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    patterns = np.linalg.qr(_patterns(shape) * (shares / errors)[..., None]).Q
    sizes = np.einsum("cbp,cb->cp", patterns, y.T / errors)
    weighted = patterns / errors[..., None]
    variances = np.sum(weighted * (covariances @ weighted), axis=1)
    return np.asarray(np.einsum("cbp,cp->bc", patterns, _clear(sizes, variances)) * errors.T)


def at_true_length(rows: FloatArray, variances: FloatArray) -> FloatArray:
    """Noise adds its `variances` to the squared length of each row, and this takes them off again.

    Clear entries stay as they are. The others shrink alike, so that many small true ones still count together.
    """
    clear = np.square(_clear(rows, variances))
    rest = np.square(rows) - clear
    kept = 1 - variances.sum(axis=1) / rest.sum(axis=1).clip(min=1e-100)
    return np.asarray(np.sign(rows) * np.sqrt(clear + kept.clip(min=0)[:, None] * rest))


def _clear(sizes: FloatArray, variances: FloatArray) -> FloatArray:
    noise = _SIGNIFICANT**2 * variances / np.square(sizes).clip(min=1e-100)
    return np.asarray(sizes * (1 - noise.clip(max=1) ** 2))


def _patterns(shape: tuple[int, ...]) -> FloatArray:
    """(bins, patterns), with the slowest first. A few cosines would lose the slope in the outermost bins."""
    order = np.argsort(np.indices(shape).sum(axis=0).ravel(), kind="stable")
    return np.asarray(reduce(np.kron, map(_polynomials, shape))[:, order])


def _polynomials(bins: int) -> FloatArray:
    """Orthonormal ones, by rising degree. They solve Legendre's equation on a grid, which is stable at any degree."""
    steps, inner = np.diff(np.eye(bins)), np.arange(1, bins)
    return np.asarray(np.linalg.eigh(steps * (inner * (bins - inner)) @ steps.T).eigenvectors)
