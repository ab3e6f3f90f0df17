"""The leading eigenvalues of a map's derivative from products with vectors alone, as the paper finds them."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from taupovm._arrays import FloatArray

Product = Callable[[FloatArray], FloatArray]


def central_difference(function: Product, point: FloatArray, step: float = 1e-3) -> Product:
    """The product of a function's derivative at `point` with a vector of about unit length."""

    def product(vector: FloatArray) -> FloatArray:
        change = step * vector.reshape(point.shape)
        return ((function(point + change) - function(point - change)) / (2 * step)).ravel()

    return product


def power_iteration(
    product: Product, start: FloatArray, steps: int, deflate: FloatArray | None = None
) -> tuple[float, FloatArray]:
    """The dominant eigenvalue and its unit vector; the next ones if `deflate` is the dominant vector."""
    vector, value = start / np.linalg.norm(start), 0.0
    for _ in range(steps):
        image = product(vector)
        if deflate is not None:
            image = image - deflate * (deflate @ image)
        value, vector = float(vector @ image), image / np.linalg.norm(image)
    return value, vector


def arnoldi(product: Product, start: FloatArray, count: int = 10) -> FloatArray:
    """The largest moduli of the Ritz values, descending."""
    operator = LinearOperator((start.size, start.size), matvec=product, dtype=float)
    # Float32 passes give each product to about 1e-3, so a tighter tolerance would chase noise.
    values = eigs(operator, count, v0=start, ncv=min(40, start.size), tol=5e-3, return_eigenvectors=False)
    return np.sort(np.abs(values))[::-1]
