"""The decay of a tau to a lepton and two neutrinos, with the Standard Model's Michel parameters.

With the lepton's energy `E` and momentum `l` in the tau's rest frame, its mass `mu` and the tau's `m`:

    W = 3 E (m^2 + mu^2) - 4 m E^2 - 2 m mu^2        q = l (m^2 + 3 mu^2 - 4 m E) / W

`W` is the spin-averaged matrix element. `q` stands in for a pion's direction, and is shorter than 1.
"""

import functools

import numpy as np

from taupovm._arrays import FloatArray, kernel

_SPECTRUM_CELLS = 4096


@kernel
def lepton_polarimeter(
    lepton: FloatArray, charge: float, mass: float, tau_mass: float
) -> tuple[FloatArray, FloatArray]:
    """The analyser (3, events) and `W`. A lepton beyond the end of the spectrum counts as at its end."""
    analyser, matrix_element = np.empty((3, lepton.shape[1])), np.empty(lepton.shape[1])
    m, mu = tau_mass, mass
    for i in range(lepton.shape[1]):
        length = np.sqrt(lepton[0, i] ** 2 + lepton[1, i] ** 2 + lepton[2, i] ** 2 + 1e-100)
        momentum = min(length, (m * m - mu * mu) / (2 * m))
        energy = np.sqrt(momentum * momentum + mu * mu)
        w = matrix_element[i] = 3 * energy * (m * m + mu * mu) - 4 * m * energy * energy - 2 * m * mu * mu
        scale = -charge * momentum * (m * m + 3 * mu * mu - 4 * m * energy) / (w * length)
        for axis in range(3):
            analyser[axis, i] = scale * lepton[axis, i]
    return analyser, matrix_element


def analysing_power(momentum: FloatArray, mass: float, tau_mass: float) -> tuple[FloatArray, FloatArray]:
    """`q` along the lepton, and `W`, for these sizes of its momentum."""
    along_x = np.vstack([momentum, np.zeros((3, len(momentum)))])
    analyser, matrix_element = lepton_polarimeter(along_x, -1.0, mass, tau_mass)
    return analyser[0], matrix_element


@functools.lru_cache(maxsize=8)
def spectrum(mass: float, tau_mass: float) -> tuple[FloatArray, FloatArray]:
    """The edges of narrow cells of the lepton's momentum, and the share of the decays in each."""
    edges = np.linspace(0, (tau_mass**2 - mass**2) / (2 * tau_mass), _SPECTRUM_CELLS + 1)
    momentum = (edges[1:] + edges[:-1]) / 2
    rate = momentum**2 / np.hypot(momentum, mass) * analysing_power(momentum, mass, tau_mass)[1]
    return edges, rate / rate.sum()


@functools.lru_cache(maxsize=8)
def lepton_dual(mass: float, tau_mass: float) -> float:
    """`3 / <q^2>`, where an analyser of unit length has 3."""
    edges, shares = spectrum(mass, tau_mass)
    return float(3 / (shares @ analysing_power((edges[1:] + edges[:-1]) / 2, mass, tau_mass)[0] ** 2))
