"""The tree-level amplitudes of e+e- -> tau+tau-, from explicit spinors.

The axes x, y, z are (n, r, k), so the tau+ flies along +z and the electron along (0, sin, cos).
"""

import numpy as np

from taupovm._arrays import ComplexArray, FloatArray
from taupovm.processes.bosons import Z_MASS
from taupovm.spin.spaces import QUBITS

Z_WIDTH = 2.4952

# Dirac matrices in the chiral basis, in which the upper half of a spinor is left-handed.
_SIGMA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_GAMMA_0 = np.kron(_SIGMA[0], np.eye(2))
_GAMMA = np.array([np.kron(1j * _SIGMA[1], sigma) for sigma in _SIGMA])
_GAMMA_5 = np.kron(-_SIGMA[2], np.eye(2))
_SIGMA_I0 = 1j * _GAMMA @ _GAMMA_0


def _spinors(rapidity: FloatArray) -> tuple[ComplexArray, ComplexArray]:
    """The tau-'s u-bar and the tau+'s v over sqrt(m), each (masses, spin along z at rest, Dirac index)."""
    boost = np.exp(rapidity[:, None, None] / 2 * np.array([-1, 1, 1, -1]))
    u = np.array([[1, 0, 1, 0], [0, 1, 0, 1]], dtype=complex) / boost
    v = np.array([[0, 1, 0, -1], [-1, 0, 1, 0]], dtype=complex) * boost
    return u.conj() @ _GAMMA_0, v


def electroweak_density(
    cos_theta: FloatArray,
    pair_mass: FloatArray,
    tau_mass: float,
    a: complex,
    d: complex,
    sin2_theta_w: float | None,
) -> FloatArray:
    """`y` per unit cos(theta), shape (masses, angles, 16). Without a mixing angle there is no Z."""
    gamma, s = pair_mass / (2 * tau_mass), pair_mass**2
    u_bar, v = _spinors(np.arccosh(gamma))

    def current(vertex: ComplexArray) -> ComplexArray:
        """Shape (masses, space index, the pair's four spin states)."""
        amplitudes = np.einsum("mbx,ixy,may->miab", u_bar, vertex, v)
        return np.asarray(amplitudes.reshape(-1, 3, 4) / (2 * gamma[:, None, None]))

    dipole = current((1j * a * np.eye(4) + d * _GAMMA_5) @ _SIGMA_I0)
    photon = current(_GAMMA) + gamma[:, None, None] * dipole
    sin_theta = np.sqrt(1 - cos_theta**2)
    density = np.zeros((len(pair_mass), len(cos_theta), 16))
    for helicity in (-1, +1):
        total = photon
        if sin2_theta_w is not None:
            left, right = sin2_theta_w - 0.5, sin2_theta_w
            tau = current(_GAMMA @ np.diag([left, left, right, right]))
            propagator = s / (s - Z_MASS**2 + 1j * Z_MASS * Z_WIDTH) / (sin2_theta_w * (1 - sin2_theta_w))
            total = photon + (right if helicity > 0 else left) * propagator[:, None, None] * tau
        beam = np.stack([np.ones_like(cos_theta), 1j * helicity * cos_theta, -1j * helicity * sin_theta], 1)
        tensor = np.einsum("mjs,cst,mit->mijc", total.conj(), QUBITS.products, total, optimize=True)
        density += ((beam[:, :, None] * beam[:, None].conj()).reshape(-1, 9) @ tensor.reshape(-1, 9, 16)).real
    return np.asarray(density * (np.sqrt(1 - gamma**-2) / (4 * s))[:, None, None])
