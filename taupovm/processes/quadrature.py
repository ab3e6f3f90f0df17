"""Points and weights for the integrals of the processes' models."""

import numpy as np

from taupovm._arrays import FloatArray


def gauss_points(
    low: FloatArray | float, high: FloatArray | float, points: int
) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre nodes and weights, (..., points) for ends of any shape."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    start, half = np.expand_dims(low, -1), np.expand_dims(np.subtract(high, low) / 2, -1)
    return start + half * (nodes + 1), half * weights
