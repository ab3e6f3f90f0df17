"""Lorentz transformations. Four-vectors have the shape (4,) or (4, events), as (px, py, pz, E)."""

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import FloatArray, kernel

_METRIC = np.array([-1.0, -1.0, -1.0, 1.0])


def on_shell(momentum: FloatArray, mass: float) -> FloatArray:
    """The float64 four-vectors of particles with these three-momenta."""
    four = np.empty((4, *momentum.shape[1:]))
    four[:3] = momentum
    _fill_energy(four.reshape(4, -1), float(mass))
    return four


@kernel
def _fill_energy(four: FloatArray, mass: float) -> None:
    x, y, z, energy = four[0], four[1], four[2], four[3]
    for i in range(len(energy)):
        energy[i] = np.sqrt(x[i] * x[i] + y[i] * y[i] + z[i] * z[i] + mass * mass)


def mass_squared(four_vectors: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("i,i...,i...->...", _METRIC, four_vectors, four_vectors))


def transform(matrix: FloatArray, four_vectors: ArrayLike) -> FloatArray:
    """Apply one matrix (4, 4), or one for each event (4, 4, events)."""
    if matrix.ndim == 2:
        return np.tensordot(matrix, np.asarray(four_vectors), axes=1)
    return np.asarray(np.einsum("ij...,j...->i...", matrix, np.asarray(four_vectors)))


def transformed_momentum(matrix: FloatArray, momentum: FloatArray, mass: float) -> FloatArray:
    """`transform` for the three-momenta (3, events) of particles of this mass. They keep their precision."""
    if matrix.ndim > 2:
        return transform(matrix, on_shell(momentum, mass))[:3].astype(momentum.dtype, copy=False)
    return _transformed_momentum(np.ascontiguousarray(matrix), np.ascontiguousarray(momentum), float(mass))


@kernel
def _transformed_momentum(matrix: FloatArray, momentum: FloatArray, mass: float) -> FloatArray:
    moved = np.empty_like(momentum)
    for i in range(momentum.shape[1]):
        x, y, z = np.float64(momentum[0, i]), np.float64(momentum[1, i]), np.float64(momentum[2, i])
        energy = np.sqrt(x * x + y * y + z * z + mass * mass)
        for c in range(3):
            moved[c, i] = matrix[c, 0] * x + matrix[c, 1] * y + matrix[c, 2] * z + matrix[c, 3] * energy
    return moved


def inverse(matrix: FloatArray) -> FloatArray:
    """The opposite Lorentz transformation, in the same shape."""
    return np.asarray(np.einsum("i,ji...,j->ij...", _METRIC, matrix, _METRIC))


def to_rest_frame(four_vectors: ArrayLike) -> FloatArray:
    """The pure boost that brings these time-like four-vectors to rest."""
    total = np.asarray(four_vectors, dtype=np.float64)
    velocity = total / np.sqrt(mass_squared(total))
    space, gamma = velocity[:3], velocity[3]
    boost = np.empty((4, *total.shape))
    boost[:3, :3] = space[:, None] * space[None] / (1 + gamma)
    boost[range(3), range(3)] += 1
    boost[:3, 3] = boost[3, :3] = -space
    boost[3, 3] = gamma
    return boost


def to_centre_of_mass(electron: ArrayLike, positron: ArrayLike) -> FloatArray:
    """The matrix (4, 4) or (4, 4, events) from the lab to the beams' rest frame with the electron along +z.

    It is a pure boost and then the smallest rotation. An electron that runs towards -z is first turned by
    half a turn about y, since the smallest rotation is ill defined there.
    """
    first, second = np.broadcast_arrays(np.asarray(electron, float).T, np.asarray(positron, float).T)
    matrix = to_rest_frame((first + second).T)
    direction = transform(matrix, first.T)[:3]
    _rotate_to_z(np.ascontiguousarray(direction).reshape(3, -1), matrix.reshape(4, 4, -1))
    return matrix


@kernel
def _rotate_to_z(direction: FloatArray, matrix: FloatArray) -> None:
    """Follow each `matrix`, in place, by the rotation that turns its `direction` to +z."""
    for i in range(direction.shape[1]):
        x, y, z = direction[0, i], direction[1, i], direction[2, i]
        turn, scale = -1.0 if z < 0 else 1.0, 1 / np.sqrt(x * x + y * y + z * z)
        x, y, z = turn * x * scale, y * scale, turn * z * scale
        for column in range(4):
            a, b, c = turn * matrix[0, column, i], matrix[1, column, i], turn * matrix[2, column, i]
            across = x * a + y * b
            shift = across / (1 + z) + c
            matrix[0, column, i], matrix[1, column, i] = a - x * shift, b - y * shift
            matrix[2, column, i] = across + z * c
