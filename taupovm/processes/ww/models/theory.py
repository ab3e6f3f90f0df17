"""The amplitudes of e+e- -> W+W- at tree level, and the models that are made of them.

The axes x, y, z are (n, r, k), so the W+ flies along +z and the electron along (0, sin, cos). Four-vectors are
(x, y, z, E). The vertex and its couplings are those of Hagiwara, Peccei, Zeppenfeld and Hikasa, Nucl. Phys. B282
(1987) 253.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from taupovm._arrays import ComplexArray, FloatArray
from taupovm.errors import InputError
from taupovm.processes.bosons import W_MASS, Z_MASS
from taupovm.processes.ww.constants import MODEL_NAMES, SIN2_THETA_W
from taupovm.processes.ww.kinematics import w_energies

_LARGEST_COUPLING = 10.0


class Model(Protocol):
    def amplitudes(self, pair_mass: FloatArray, w_masses: FloatArray, cos_theta: FloatArray) -> ComplexArray:
        """Pure states that add incoherently, (states, 3, 3, events), in linear polarisations of the W+ and W-.

        Their squared lengths sum to the squared matrix element, up to a constant.
        """


@dataclass(frozen=True)
class TreeLevel:
    """Neutrino exchange, a photon and a Z. The anomalous couplings are the same for the photon and the Z."""

    kappa: float = 1.0
    lambda_: float = 0.0

    def amplitudes(self, pair_mass: FloatArray, w_masses: FloatArray, cos_theta: FloatArray) -> ComplexArray:
        """For a left-handed and a right-handed electron."""
        s, sin_theta, zero = pair_mass**2, np.sqrt(1 - cos_theta**2), 0 * cos_theta
        energies = w_energies(pair_mass, w_masses)
        momentum = np.sqrt((energies[0] ** 2 - w_masses[0] ** 2).clip(min=0))
        plus = _polarisations(momentum, energies[0], w_masses[0])[:, :, None]
        minus = _polarisations(-momentum, energies[1], w_masses[1])[:, None]
        # The electrons' current is n -+ i times this vector, and so only their two real parts are needed.
        currents = np.array([[zero + 1, zero, zero, zero], [zero, cos_theta, -sin_theta, zero]])
        beam = pair_mass / 2
        neutrino = np.array([zero, beam * sin_theta, beam * cos_theta + momentum, beam - energies[1]])

        along_n, across = (self._vertex(own, plus, minus, pair_mass, momentum) for own in currents)
        photon, z = 1 / s, 1 / (s - Z_MASS**2)
        left = (along_n - 1j * across) * (photon - z * (1 - 0.5 / SIN2_THETA_W))
        left += _exchange(currents[0] - 1j * currents[1], plus, neutrino, minus) / (2 * SIN2_THETA_W)
        return np.asarray(pair_mass * np.array([left, (along_n + 1j * across) * (photon - z)]))

    def _vertex(
        self,
        current: FloatArray,
        plus: FloatArray,
        minus: FloatArray,
        pair_mass: FloatArray,
        momentum: FloatArray,
    ) -> FloatArray:
        total_plus, total_minus = pair_mass * plus[3], pair_mass * minus[3]
        quadrupole = self.lambda_ / W_MASS**2
        scalar = (1 + quadrupole * pair_mass**2 / 2) * _dot(
            plus, minus
        ) - quadrupole * total_plus * total_minus
        magnetic = total_minus * _dot(current, plus) - total_plus * _dot(current, minus)
        return np.asarray(2 * momentum * current[2] * scalar + (1 + self.kappa + self.lambda_) * magnetic)


@dataclass(frozen=True)
class Separable:
    """The Standard Model's rate, with an even mixture of |nr>, |rn> and |kk>. Its fidelity is just 1/3."""

    def amplitudes(self, pair_mass: FloatArray, w_masses: FloatArray, cos_theta: FloatArray) -> ComplexArray:
        states = np.zeros((3, 3, 3, 1), complex)
        states[[0, 1, 2], [0, 1, 2], [1, 0, 2]] = 1
        rate = squared_length(TreeLevel().amplitudes(pair_mass, w_masses, cos_theta))
        return np.asarray(states * np.sqrt(rate / 3))


def parse_model(text: str) -> Model:
    name, colon, number = text.strip().lower().partition(":")
    if not colon and name in ("sm", "separable"):
        return TreeLevel() if name == "sm" else Separable()
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    if name not in ("kappa", "lambda") or not abs(value) <= _LARGEST_COUPLING:
        raise InputError(
            f"unknown model {text!r} for W pairs. Give {MODEL_NAMES}; a value lies within +-{_LARGEST_COUPLING:g}."
        )
    return TreeLevel(kappa=value) if name == "kappa" else TreeLevel(lambda_=value)


def squared_length(amplitudes: ComplexArray) -> FloatArray:
    """Summed over all axes but the events'."""
    return np.asarray((amplitudes.real**2 + amplitudes.imag**2).reshape(-1, amplitudes.shape[-1]).sum(axis=0))


def _polarisations(momentum: FloatArray, energy: FloatArray, mass: FloatArray) -> FloatArray:
    """The axes of the rest frame of a W that has this momentum along k, (4, 3, events)."""
    vectors = np.zeros((4, 3, len(momentum)))
    vectors[0, 0] = vectors[1, 1] = 1
    vectors[2, 2], vectors[3, 2] = energy / mass, momentum / mass
    return vectors


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.asarray(a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2])


def _volume(a: FloatArray, b: FloatArray, c: FloatArray) -> FloatArray:
    return np.asarray(sum((a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]) * c[i] for i in range(3)))


def _exchange(current: FloatArray, plus: FloatArray, neutrino: FloatArray, minus: FloatArray) -> FloatArray:
    """Three Dirac matrices between left-handed spinors, reduced to their current, over the neutrino's mass^2."""
    j, a, q, b = current[:3], plus[:3], neutrino[:3], minus[:3]
    even = (
        _dot(current, plus) * _dot(neutrino, minus)
        - _dot(current, neutrino) * _dot(plus, minus)
        + _dot(current, minus) * _dot(plus, neutrino)
    )
    odd = plus[3] * _volume(j, q, b) - neutrino[3] * _volume(j, a, b) + minus[3] * _volume(j, a, q)
    return np.asarray((even + 1j * odd) / _dot(neutrino, neutrino))
