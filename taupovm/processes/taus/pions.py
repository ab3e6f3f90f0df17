"""A shortcut for the commonest events: a single pion on each side, whose cones cross.

It gives what `cones.py` gives, with under half of the square roots and divisions. Each step is a short loop without
branches over a block of events, which the compiler vectorises and the CPU overlaps.
"""

import math

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, inlined, kernel
from taupovm.processes.cones import Rows, Triple

_BLOCK = 256
# Pions that are nearer to collinear, and taus that are faster, lose digits here. They are left to the general solver.
_SMALLEST_SQUARED_SINE, _LARGEST_BOOST = 1e-8, 150.0


@kernel
def crossing_folds(
    plus: Rows, minus: Rows, pion_mass: float, sqrt_s: FloatArray, tau_mass: float
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Directions (2, 3, events) and analysers (2, 2, 3, events), and the events for which they are defined."""
    events = len(sqrt_s)
    directions, analysers = np.empty((2, 3, events)), np.empty((2, 2, 3, events))
    defined = np.empty(events, np.bool_)
    # Flat arrays with rows at fixed offsets let the compiler see that the rows do not overlap.
    inverse, p, q, taus = np.empty(_BLOCK), np.empty(5 * _BLOCK), np.empty(5 * _BLOCK), np.empty(9 * _BLOCK)
    per_momentum = 2 * tau_mass / (tau_mass**2 - pion_mass**2)  # Of a pion in its tau's rest frame.
    for start in range(0, events, _BLOCK):
        size = min(_BLOCK, events - start)
        for j in range(size):
            inverse[j] = 1 / math.sqrt(sqrt_s[np.uint64(start + j)] ** 2 / 4 - tau_mass**2)
        _project(plus, start, size, sqrt_s, inverse, pion_mass, tau_mass, p)
        _project(minus, start, size, sqrt_s, inverse, pion_mass, tau_mass, q)
        _intersect(p, q, size, taus)
        for j in range(size):
            defined[np.uint64(start + j)] = (taus[8 * _BLOCK + j] > 0) & (
                inverse[j] * tau_mass > 1 / _LARGEST_BOOST
            )
        for fold in range(2):
            tau, out = taus[3 * fold * _BLOCK :], analysers[fold]
            for c in range(3):
                _copy(tau[c * _BLOCK :], 1.0, size, directions[fold, c, start:])
            _copy(p[4 * _BLOCK :], per_momentum, size, out[0, 2, start:])
            _copy(q[4 * _BLOCK :], per_momentum, size, out[1, 2, start:])
            _across(
                p,
                q,
                tau,
                size,
                per_momentum,
                out[0, 0, start:],
                out[0, 1, start:],
                out[1, 0, start:],
                out[1, 1, start:],
            )
    return directions, analysers, defined


@kernel
def _project(
    pion: Rows,
    start: int,
    size: int,
    sqrt_s: FloatArray,
    inverse: FloatArray,
    pion_mass: float,
    tau_mass: float,
    out: FloatArray,
) -> None:
    """Rows of the pion's momentum, its part along its tau, and minus that part in the tau's rest frame.

    A massless neutrino fixes both parts from the pion's energy alone. `inverse` is one over the tau's momentum.
    """
    product = (tau_mass**2 + pion_mass**2) / 2  # Of the two four-momenta.
    x, y, z = pion
    for j in range(size):
        i = np.uint64(start + j)
        momentum = np.float64(x[i]), np.float64(y[i]), np.float64(z[i])
        tau_energy, energy = sqrt_s[i] / 2, math.sqrt(_dot(momentum, momentum) + pion_mass**2)
        _put(out, 0, j, momentum)
        out[3 * _BLOCK + j] = (tau_energy * energy - product) * inverse[j]
        out[4 * _BLOCK + j] = (tau_energy * product / tau_mass - tau_mass * energy) * inverse[j]


@kernel
def _intersect(plus: FloatArray, minus: FloatArray, size: int, out: FloatArray) -> None:
    """Rows of both directions of the tau+; the ninth row is positive where they exist.

    The pions' parts along the taus leave a line, normal to both pions, which meets the unit sphere twice.
    """
    for j in range(size):
        p, q = _get(plus, 0, j), _get(minus, 0, j)
        normal, turned = _cross(p, q), _mixed(plus[3 * _BLOCK + j], q, minus[3 * _BLOCK + j], p)
        area_squared = _dot(normal, normal)
        height_squared = area_squared - _dot(turned, turned)
        margin = area_squared - _SMALLEST_SQUARED_SINE * _dot(p, p) * _dot(q, q)
        _put(out, 0, j, _cross(turned, normal))
        _put(out, 3, j, normal)
        _put(out, 6, j, (area_squared, height_squared, height_squared if margin > 0 else 0.0))
    for j in range(size):
        middle, normal, scale = _get(out, 0, j), _get(out, 3, j), 1 / out[6 * _BLOCK + j]
        offset = math.copysign(math.sqrt(out[7 * _BLOCK + j]), normal[2]) * scale
        _put(out, 0, j, _mixed(scale, middle, -offset, normal))
        _put(out, 3, j, _mixed(scale, middle, offset, normal))


@kernel
def _across(
    plus: FloatArray,
    minus: FloatArray,
    taus: FloatArray,
    size: int,
    per_momentum: float,
    plus_n: FloatArray,
    plus_r: FloatArray,
    minus_n: FloatArray,
    minus_r: FloatArray,
) -> None:
    """The analysers' n and r components, which the boost leaves alone."""
    for j in range(size):
        (x, y, z), p, q = _get(taus, 0, j), _get(plus, 0, j), _get(minus, 0, j)
        x += 1e-150  # Along the beam any azimuth serves; the offset picks zero.
        squared_sine = x * x + y * y
        scale = per_momentum / math.sqrt(squared_sine)
        plus_n[j] = scale * (p[0] * y - p[1] * x)
        plus_r[j] = scale * ((p[0] * x + p[1] * y) * z - p[2] * squared_sine)
        minus_n[j] = scale * (q[1] * x - q[0] * y)
        minus_r[j] = scale * (q[2] * squared_sine - (q[0] * x + q[1] * y) * z)


@kernel
def _copy(source: FloatArray, factor: float, size: int, target: FloatArray) -> None:
    """numba's own assignment to a slice is not vectorised."""
    for j in range(size):
        target[j] = factor * source[j]


@inlined
def _get(rows: FloatArray, row: int, j: int) -> Triple:
    return rows[row * _BLOCK + j], rows[(row + 1) * _BLOCK + j], rows[(row + 2) * _BLOCK + j]


@inlined
def _put(rows: FloatArray, row: int, j: int, values: Triple) -> None:
    rows[row * _BLOCK + j], rows[(row + 1) * _BLOCK + j], rows[(row + 2) * _BLOCK + j] = values


@inlined
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _mixed(first: float, a: Triple, second: float, b: Triple) -> Triple:
    return first * a[0] + second * b[0], first * a[1] + second * b[1], first * a[2] + second * b[2]
