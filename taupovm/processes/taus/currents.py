"""Hadronic currents of the tau's decays to two and three pions.

Each maps four-momenta (4, events), as (px, py, pz, E) and in the order of `Side.products`, to a complex
(4, events) in the same frame. Each includes its line shape, which cancels in an unfolding but gives the
generator its mass spectrum. One function serves both charges.
"""

import numpy as np

from taupovm._arrays import ComplexArray, FloatArray, inlined, kernel
from taupovm.processes.taus.constants import CHARGED_PION_MASS

_PION_SQUARED = CHARGED_PION_MASS**2

# CLEO's fit, Phys. Rev. D 61 (2000) 012002, with the values that Pythia 8 uses: (mass, width) in GeV, and
# couplings as modulus and phase over pi.
_RHO, _RHO_PRIME, _F2, _SIGMA, _F0 = (
    (0.7743, 0.1491),
    (1.37, 0.386),
    (1.275, 0.185),
    (0.86, 0.88),
    (1.186, 0.35),
)
_RHO_PRIME_S, _RHO_D, _RHO_PRIME_D, _F2_P, _SIGMA_P, _F0_P = (
    complex(modulus * np.exp(1j * np.pi * phase))
    for modulus, phase in [
        (0.12, 0.99),
        (0.37, -0.15),
        (0.87, 0.53),
        (0.71, 0.56),
        (2.1, 0.23),
        (0.77, -0.54),
    ]
)

_Vector = tuple[float, float, float, float]


@inlined
def _dot(p: _Vector, q: _Vector) -> float:
    return p[3] * q[3] - p[0] * q[0] - p[1] * q[1] - p[2] * q[2]


@inlined
def _add(p: _Vector, q: _Vector) -> _Vector:
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]


@inlined
def _event(column: FloatArray, i: int) -> _Vector:
    return column[0, i], column[1, i], column[2, i], column[3, i]


@inlined
def _pole(s: float, mass: float, mass_times_width: float) -> complex:
    scale = mass * mass / ((mass * mass - s) ** 2 + mass_times_width**2)
    return complex(scale * (mass * mass - s), scale * mass_times_width)


@inlined
def _breit_wigner(s: float, resonance: tuple[float, float], spin: int) -> complex:
    """Of a resonance in two pions, with a running width."""
    mass, width = resonance
    phase_space = max(s - 4 * _PION_SQUARED, 0.0)
    ratio = phase_space / (mass * mass - 4 * _PION_SQUARED)
    barrier = 1.0 if spin == 0 else ratio if spin == 1 else ratio * ratio
    scale = width * mass * mass / np.sqrt(mass * mass - 4 * _PION_SQUARED)
    return _pole(s, mass, scale * barrier * np.sqrt(phase_space / s))


@inlined
def _a1_line_shape(s: float) -> complex:
    """CLEO's, whose running width sums three charged pions, one charged pion, and K K*."""
    if s < 0.823:
        x, y = max(s - 0.1753, 0.0), max(s - 0.1676, 0.0)
        width = 5.809 * x**3 * (1 - 3.0098 * x + 4.5792 * x * x)
        width += 6.2845 * y**3 * (1 - 2.9595 * y + 4.3355 * y * y)
    else:
        width = -29.325 + s * (59.767 + s * (-31.059 + s * (8.1279 - 0.47985 * s)))
        width += 11.339 * np.sqrt(max(s - 1.9321, 0.0) * (s - 0.1584)) / s
    return _pole(s, 1.331, 0.055437 * width)


@kernel
def two_pions(charged: FloatArray, neutral: FloatArray) -> ComplexArray:
    """The pions' difference, transverse to their sum, times a form factor of three rho resonances."""
    current = np.empty(charged.shape, np.complex128)
    for i in range(charged.shape[1]):
        p, q = _event(charged, i), _event(neutral, i)
        s = _dot(_add(p, q), _add(p, q))
        form_factor = (
            _breit_wigner(s, (0.7746, 0.149), 1)
            - 0.167 * _breit_wigner(s, (1.408, 0.502), 1)
            + 0.05 * _breit_wigner(s, (1.7, 0.235), 1)
        )
        along = (_dot(p, p) - _dot(q, q)) / s
        for mu in range(4):
            current[mu, i] = form_factor * ((1 - along) * charged[mu, i] - (1 + along) * neutral[mu, i])
    return current


@inlined
def _cleo_isobar(s: float, s_pair: float, s_other: float, s_like: float) -> tuple[complex, complex]:
    """The factors of (paired - odd pion) and of the bachelor pion, for resonances in one neutral pair."""
    rho, rho_prime = _breit_wigner(s_pair, _RHO, 1), _breit_wigner(s_pair, _RHO_PRIME, 1)
    scalars = _SIGMA_P * _breit_wigner(s_pair, _SIGMA, 0) + _F0_P * _breit_wigner(s_pair, _F0, 0)
    tensor = _F2_P * _breit_wigner(s_pair, _F2, 2)
    asymmetry = s_other - s_like
    trace = (4 * _PION_SQUARED - s_pair) * (s + s_pair - _PION_SQUARED) / (6 * s_pair)
    difference = rho + _RHO_PRIME_S * rho_prime + tensor * (0.5 * asymmetry)
    bachelor = (_RHO_D * rho + _RHO_PRIME_D * rho_prime) * asymmetry + 2 * scalars + tensor * trace
    return difference, bachelor


@kernel
def _three_pions(first: FloatArray, second: FloatArray, odd: FloatArray, rho_only: bool) -> ComplexArray:
    current = np.empty(first.shape, np.complex128)
    for i in range(first.shape[1]):
        p1, p2, p3 = _event(first, i), _event(second, i), _event(odd, i)
        p13, p23, p12 = _add(p1, p3), _add(p2, p3), _add(p1, p2)
        total = _add(p12, p3)
        s, s13, s23, s12 = _dot(total, total), _dot(p13, p13), _dot(p23, p23), _dot(p12, p12)
        if rho_only:
            pair1 = _breit_wigner(s13, (0.773, 0.145), 1) - 0.145 * _breit_wigner(s13, (1.37, 0.51), 1)
            pair2 = _breit_wigner(s23, (0.773, 0.145), 1) - 0.145 * _breit_wigner(s23, (1.37, 0.51), 1)
            bachelor1 = bachelor2 = 0j
        else:
            pair1, bachelor2 = _cleo_isobar(s, s13, s23, s12)
            pair2, bachelor1 = _cleo_isobar(s, s23, s13, s12)
        c1, c2, c3 = pair1 + bachelor1, pair2 + bachelor2, -pair1 - pair2
        along = c1 * (_dot(p1, total) / s) + c2 * (_dot(p2, total) / s) + c3 * (_dot(p3, total) / s)
        shape = _a1_line_shape(s)
        c1, c2, c3 = (c1 - along) * shape, (c2 - along) * shape, (c3 - along) * shape
        for mu in range(4):
            current[mu, i] = c1 * first[mu, i] + c2 * second[mu, i] + c3 * odd[mu, i]
    return current


def cleo(first: FloatArray, second: FloatArray, odd: FloatArray) -> ComplexArray:
    """CLEO's model of three charged pions, the default: rho, rho', f2, sigma and f0 in each neutral pair.

    first, second: the four-momenta of the two pions of like charge.
    odd: that of the third pion.
    """
    return _three_pions(first, second, odd, False)


def kuhn_santamaria(first: FloatArray, second: FloatArray, odd: FloatArray) -> ComplexArray:
    """Kuhn and Santamaria's model, Z. Phys. C 48 (1990) 445: rho and rho' in an S wave alone.

    It keeps the a1 line shape of `cleo`, so that the two differ only in what an unfolding depends on.

    first, second: the four-momenta of the two pions of like charge.
    odd: that of the third pion.
    """
    return _three_pions(first, second, odd, True)
