"""The smooth functions of (mass, cos(theta), rapidity): those of the production rate, and those of the correction."""

import functools
from collections.abc import Callable

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.processes.quadrature import gauss_points

_RAPIDITY_SPREAD = 0.25  # In units of the largest rapidity that a pair of that mass can have.


class Smooth:
    """A `Production` for tops of one mass at one collision energy, and the functions of the correction.

    Both sets are made orthonormal over a typical production, as sums over them run in single precision.
    Their values have the precision of the coordinates.
    """

    def __init__(self, top_mass: float, sqrt_s: float) -> None:
        self._threshold, self._sqrt_s = 2 * float(top_mass), float(sqrt_s)
        points, self._measure = self._quadrature()
        self._to_terms = self._orthonormalising(self._raw_terms, points)[1:]
        self._to_functions = self._orthonormalising(self._raw_functions, points)
        self._terms = self.terms(points)

    @property
    def size(self) -> int:
        return len(self._to_terms)

    def terms(self, coordinates: FloatArray) -> FloatArray:
        return _combined(self._to_terms, self._raw_terms(coordinates))

    def functions(self, coordinates: FloatArray) -> FloatArray:
        return _combined(self._to_functions, self._raw_functions(coordinates))

    def moments(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        exponent = shape @ self._terms
        weight = self._measure * np.exp(exponent - exponent.max())
        weight /= weight.sum()
        mean = self._terms @ weight
        centred = self._terms - mean[:, None]
        return mean, (centred * weight) @ centred.T

    def typical_rate(self, mass: FloatArray, rapidity: FloatArray) -> FloatArray:
        """Roughly the LHC's `dN / dM dcos(theta) dY`, over the phase space `M beta`.

        It is zero for a pair that the protons lack the energy for.
        """
        reach = self._reach(mass)
        rate = (
            (self._threshold / mass) ** 7 * np.exp(-0.5 * (rapidity / reach / _RAPIDITY_SPREAD) ** 2) / reach
        )
        return np.where((rapidity < reach) & (mass < self._sqrt_s), rate, 0)

    def _reach(self, mass: FloatArray) -> FloatArray:
        return np.asarray(np.log(self._sqrt_s / mass).clip(min=1e-6))

    def _quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Points (3, points) over all pairs, and the typical production's share at each."""
        # Nodes in the root of the logarithm follow both the steep threshold and the long tail.
        rules = (
            gauss_points(0, np.log(self._sqrt_s / self._threshold) ** 0.5, 48),
            *[gauss_points(0, 1, 16)] * 2,
        )
        root, cosine, z = (grid.ravel() for grid in np.meshgrid(*(rule[0] for rule in rules), indexing="ij"))
        mass = self._threshold * np.exp(root**2)
        rapidity, beta = z * self._reach(mass), np.sqrt(1 - (self._threshold / mass) ** 2)
        volume = functools.reduce(np.kron, (rule[1] for rule in rules)) * root * mass * self._reach(mass)
        measure = volume * mass * beta * self.typical_rate(mass, rapidity)
        return np.array([mass, cosine, rapidity]), measure / measure.sum()

    def _orthonormalising(self, raw: Callable[[FloatArray], FloatArray], points: FloatArray) -> FloatArray:
        values = raw(points)
        return np.linalg.inv(np.linalg.cholesky((values * self._measure) @ values.T))

    def _raw_terms(self, coordinates: FloatArray) -> FloatArray:
        mass, cosine, rapidity = coordinates
        mass = mass.clip(min=self._threshold)
        v, c2, z2 = 1 - self._threshold / mass, cosine**2, (rapidity / self._reach(mass)).clip(max=1) ** 2
        powers = np.array([np.ones_like(v), v, v * v, v * v * v])
        in_rapidity = z2 * powers[:2], z2 * z2 * powers[:2], [z2 * z2 * z2]
        logarithm = np.log(mass / self._threshold)
        return np.concatenate([powers, [logarithm], c2 * powers, c2 * c2 * powers[1:], *in_rapidity])

    def _raw_functions(self, coordinates: FloatArray) -> FloatArray:
        mass, cosine, rapidity = coordinates
        # Tops that are off their mass shell can make a pair below the threshold.
        u, c2 = 1 - (self._threshold / mass.clip(min=self._threshold)) ** 2, cosine**2
        powers, sine_cosine = np.array([np.ones_like(u), u, u * u]), cosine * np.sqrt((1 - c2).clip(min=0))
        return np.concatenate(
            [powers, c2 * powers, sine_cosine * powers, [u * u * u], rapidity**2 * powers[:2]]
        )


def _combined(matrix: FloatArray, raw: FloatArray) -> FloatArray:
    return (matrix.astype(raw.dtype) @ raw.reshape(len(raw), -1)).reshape(len(matrix), *raw.shape[1:])


@functools.lru_cache(maxsize=8)
def smooth_for(top_mass: float, sqrt_s: float) -> Smooth:
    return Smooth(top_mass, sqrt_s)
