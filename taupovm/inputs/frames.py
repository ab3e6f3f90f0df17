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
    boost = to_rest_frame((first + second).T)
    direction = transform(boost, first.T)[:3]
    x, y, z = direction / np.linalg.norm(direction, axis=0)
    turn = np.where(z < 0, -1.0, 1.0)
    x, z = turn * x, turn * z
    zero, shrink = np.zeros_like(x), 1 / (1 + z)
    rotation = np.array(
        [
            [turn * (1 - x * x * shrink), -x * y * shrink, -turn * x, zero],
            [-turn * x * y * shrink, 1 - y * y * shrink, -turn * y, zero],
            [turn * x, y, turn * z, zero],
            [zero, zero, zero, zero + 1],
        ]
    )
    return np.asarray(np.einsum("ij...,jk...->ik...", rotation, boost))
