"""Linear functions `w . x` of the 16 coefficients that bound concurrence or CHSH, for every physical `x`.

A mean of witnesses is a witness. How well one is chosen decides how tight its bound is, never if it holds.
"""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.spin.positivity import without_negative_part

_METRIC = np.diag([1.0, -1, -1, -1])


def _square(coefficients: FloatArray) -> FloatArray:
    return coefficients.reshape(*coefficients.shape[:-1], 4, 4)


def _witness(constant: float, correlation: FloatArray) -> FloatArray:
    square = np.zeros((*correlation.shape[:-2], 4, 4))
    square[..., 0, 0], square[..., 1:, 1:] = constant, correlation
    return square.reshape(*square.shape[:-2], 16)


def bell_witness(coefficients: FloatArray) -> FloatArray:
    """`2 F - 1 <= concurrence`, with `F` the fidelity to the nearest maximally entangled state."""
    left, _, right = np.linalg.svd(_square(coefficients)[..., 1:, 1:])
    left[..., 2] *= -np.sign(np.linalg.det(left @ right))[..., None]
    return _witness(-0.5, left @ right / 2)


AXIS_BELL_WITNESSES = _witness(-0.5, np.eye(3) * np.vstack([1 - 2 * np.eye(3), -np.ones(3)])[:, None] / 2)
"""Those of the four Bell states of the axes (n, r, k)."""


def chsh_witness(coefficients: FloatArray) -> FloatArray:
    """The CHSH operator at the axes that are best for this state."""
    left, singular, right = np.linalg.svd(_square(coefficients)[..., 1:, 1:])
    angle = np.arctan2(singular[..., 1], singular[..., 0])
    weights = 2 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    return _witness(0.0, (left[..., :2] * weights[..., None, :]) @ right[..., :2, :])


def axis_chsh_witnesses(coefficients: FloatArray) -> FloatArray:
    """The best CHSH operators made of two diagonal elements of C, for (n, 16) states; shape (3, n, 16)."""
    masks = _witness(0.0, np.eye(3) * (1 - np.eye(3))[:, None])
    pairs = masks[:, None] * coefficients
    return np.asarray(2 * pairs / np.linalg.norm(pairs, axis=-1, keepdims=True).clip(min=1e-100))


def depolarising_filter(coefficients: FloatArray, noise: FloatArray) -> FloatArray:
    """A symmetric (..., 16, 16) map that keeps concurrence and takes both polarisations of the state to zero.

    A local filter of determinant 1 acts on the 4 x 4 coefficients as a Lorentz boost on each side
    (Verstraete, Dehaene and De Moor, 2001). Mixing in `noise` of the identity keeps the boosts finite, and
    keeps them from following fluctuations.
    """
    square = _square(without_negative_part(coefficients))
    square[..., 0, 0] *= 1 + np.maximum(noise, 1e-8)
    # The first boost is along the leading eigenvector of this matrix. Squaring is power iteration.
    power = _METRIC @ square @ _METRIC @ square.mT
    for _ in range(16):
        power = power @ power
        power /= np.abs(power).max(axis=(-2, -1), keepdims=True).clip(min=1e-300)
    first = power[..., :1]
    left, right = _boost(first[..., 0]), _boost((_METRIC @ square.mT @ first)[..., 0])
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    return product.reshape(*coefficients.shape, 16)


def _boost(vector: FloatArray) -> FloatArray:
    """The boost whose first row is along `vector`, or the identity if that is not safely timelike."""
    time, space = vector[..., :1], vector[..., 1:]
    timelike = np.linalg.norm(space, axis=-1, keepdims=True) < (1 - 1e-6) * time
    velocity = np.divide(space, time, out=np.zeros_like(space), where=timelike)
    gamma = 1 / np.sqrt(1 - np.vecdot(velocity, velocity))[..., None]
    shifted = np.concatenate([1 + gamma, gamma * velocity], axis=-1)
    return np.asarray(shifted[..., :, None] * shifted[..., None, :] / (1 + gamma[..., None]) - _METRIC)


def concurrence_witness(coefficients: FloatArray, noise: FloatArray) -> FloatArray:
    """The Bell witness of the filtered state. Without noise it attains the concurrence."""
    mapping = depolarising_filter(coefficients, noise)
    return np.asarray(
        np.vecdot(mapping, bell_witness(np.vecdot(mapping, coefficients[..., None, :]))[..., None, :])
    )


def concurrence_ceiling(coefficients: FloatArray) -> FloatArray:
    """`2 F - 1 + max(|B+|, |B-|)`: a convex function whose positive part is at least the concurrence.

    Concurrence is `2 l1 - sum(l)`. The largest `l` is at most `F` (Bhatia and Kittaneh), and the sum is the
    fidelity of the state to its spin flip, at least 1 minus their trace distance (Fuchs and van de Graaf).
    """
    square = _square(coefficients)
    polarisation = np.linalg.norm([square[..., 1:, 0], square[..., 0, 1:]], axis=-1).max(axis=0)
    return np.asarray(np.vecdot(bell_witness(coefficients), coefficients) + polarisation)
