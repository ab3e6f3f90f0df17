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

    The patterns are waves over bins of this `shape`, times the bins' `shares`.
    """
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    patterns = np.linalg.qr(_waves(shape) * (shares / errors)[..., None]).Q
    sizes = np.einsum("cbp,cb->cp", patterns, y.T / errors)
    weighted = patterns / errors[..., None]
    variances = np.sum(weighted * (covariances @ weighted), axis=1)
    noise = _SIGNIFICANT**2 * variances / np.square(sizes).clip(min=1e-100)
    kept = sizes * (1 - noise.clip(max=1) ** 2)
    return np.asarray(np.einsum("cbp,cp->bc", patterns, kept) * errors.T)


def _waves(shape: tuple[int, ...]) -> FloatArray:
    """The cosine transform's basis, (bins, patterns), with the slowest first."""
    along = (np.cos(np.pi * np.outer(np.arange(bins) + 0.5, np.arange(bins)) / bins) for bins in shape)
    order = np.argsort(np.indices(shape).sum(axis=0).ravel(), kind="stable")
    return np.asarray(reduce(np.kron, along)[:, order])
