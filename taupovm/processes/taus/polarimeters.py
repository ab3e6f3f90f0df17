"""What a decay says of its tau's spin."""

from collections.abc import Callable, Sequence

import numpy as np

from taupovm._arrays import ComplexArray, FloatArray, inlined, kernel
from taupovm.errors import InputError
from taupovm.processes.taus.channels import Side
from taupovm.processes.taus.currents import cleo
from taupovm.processes.taus.leptons import lepton_polarimeter

Current = Callable[..., ComplexArray]
"""A hadronic current: the four-momenta of the hadrons, each (4, events), to a complex (4, events)."""

# Keeps the ratio of two folds' matrix elements defined where both vanish, in single precision too.
_SMALLEST_MATRIX_ELEMENT = 1e-30

_Vector = tuple[float, float, float]


def polarimeter(
    side: Side,
    products: Sequence[FloatArray],
    tau_mass: float,
    current: Current | None = None,
    out: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray | None]:
    """The analyser (3, events), of unit length for hadrons, and the spin-averaged matrix element of a decay at rest.

    A tau of polarisation `s` decays with density `matrix element * (1 + analyser . s)`. `products` holds the
    four-momenta of `side.products` in the tau's rest frame. The matrix element is None where it is constant,
    and may lack any factor that depends on the hadrons' invariant masses alone.

    A hadronic decay's neutrino is massless and balances the hadrons' three-momentum, even where their
    energy does not quite fit `tau_mass`. That keeps the matrix element positive.

    The analyser is written to `out` if that is given.
    """
    analyser, charge = np.empty((3, products[0].shape[1])) if out is None else out, float(side.charge)
    if side.is_leptonic:
        analyser[:], element = lepton_polarimeter(products[0], charge, side.products[0].mass, tau_mass)
        return analyser, element
    if side.decay == "pi" and current is None:
        _pion(products[0], charge, analyser)
        return analyser, None
    if side.decay == "rho" and current is None:
        return analyser, _rho(products[0], products[1], charge, analyser)
    values = cleo(*products) if current is None else _checked(current(*products), products[0].shape, side)
    return analyser, _any_current(values, sum(products[1:], start=products[0]), charge, analyser)


def _checked(values: ComplexArray, shape: tuple[int, ...], side: Side) -> ComplexArray:
    if np.shape(values) != shape:
        raise InputError(
            f"the {side.decay} current returned the shape {np.shape(values)}, not {shape}: "
            "it must give (x, y, z, t) for every event."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"the {side.decay} current returned NaN or infinity. Make it finite for all momenta."
        )
    return np.ascontiguousarray(values, dtype=complex)


@inlined
def _dot(p: _Vector, q: _Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@inlined
def _cross(p: _Vector, q: _Vector) -> _Vector:
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]


@inlined
def _mix(a: float, p: _Vector, b: float, q: _Vector) -> _Vector:
    return a * p[0] + b * q[0], a * p[1] + b * q[1], a * p[2] + b * q[2]


@inlined
def _store(analyser: FloatArray, i: int, vector: _Vector, charge: float) -> float:
    """Store the direction of `-charge * vector`, and return its length."""
    length = np.sqrt(_dot(vector, vector))
    defined = length > _SMALLEST_MATRIX_ELEMENT
    scale = -charge / length if defined else 0.0
    analyser[0, i], analyser[1, i] = scale * vector[0], scale * vector[1]
    analyser[2, i] = scale * vector[2] if defined else 1.0
    return float(length) if defined else _SMALLEST_MATRIX_ELEMENT


@inlined
def _pi_vector(space: _Vector, time: float, neutrino: _Vector, energy: float) -> _Vector:
    """The space part of `Pi / 2 = 2 (J.N) J - (J.J) N`, for a real current."""
    along_current = 2 * (time * energy - _dot(space, neutrino))
    return _mix(along_current, space, _dot(space, space) - time * time, neutrino)


@kernel
def _pion(pion: FloatArray, charge: float, analyser: FloatArray) -> None:
    for i in range(pion.shape[1]):
        _store(analyser, i, (pion[0, i], pion[1, i], pion[2, i]), charge)


@kernel
def _rho(charged: FloatArray, neutral: FloatArray, charge: float, analyser: FloatArray) -> FloatArray:
    """Without its form factor the current is real, which makes this several times faster."""
    matrix_element = np.empty(charged.shape[1])
    for i in range(charged.shape[1]):
        p, q = (charged[0, i], charged[1, i], charged[2, i]), (neutral[0, i], neutral[1, i], neutral[2, i])
        neutrino, total = _mix(-1.0, p, -1.0, q), charged[3, i] + neutral[3, i]
        space, time = _mix(1.0, p, -1.0, q), charged[3, i] - neutral[3, i]
        squared = _dot(neutrino, neutrino)
        along = (time * total + _dot(space, neutrino)) / (total * total - squared)
        vector = _pi_vector(
            _mix(1.0, space, along, neutrino), time - along * total, neutrino, np.sqrt(squared)
        )
        matrix_element[i] = _store(analyser, i, vector, charge)
    return matrix_element


@kernel
def _any_current(
    current: ComplexArray, hadrons: FloatArray, charge: float, analyser: FloatArray
) -> FloatArray:
    """`Pi - Pi5` is light-like, so the length of its space part is the matrix element."""
    matrix_element = np.empty(current.shape[1])
    for i in range(current.shape[1]):
        x, y, z, t = current[0, i], current[1, i], current[2, i], current[3, i]
        real, imaginary = (x.real, y.real, z.real), (x.imag, y.imag, z.imag)
        neutrino = (-hadrons[0, i], -hadrons[1, i], -hadrons[2, i])
        energy = np.sqrt(_dot(neutrino, neutrino))
        of_real = _pi_vector(real, t.real, neutrino, energy)
        pi = _mix(1.0, of_real, 1.0, _pi_vector(imaginary, t.imag, neutrino, energy))
        mixed = _mix(t.real, imaginary, -t.imag, real)
        pi5 = _mix(2.0, _cross(neutrino, mixed), -2 * energy, _cross(real, imaginary))
        matrix_element[i] = _store(analyser, i, _mix(1.0, pi, -charge, pi5), charge)
    return matrix_element
