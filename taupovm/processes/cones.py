"""The compiled geometry of a pair whose two parents each lose one neutrino, as taus and W bosons do.

It is two cones, the helicity basis, and the boost to a parent at rest.
"""

import math

import numpy as np

from taupovm._arrays import FloatArray, IntArray, inlined, kernel

EXACT, TOUCHING, NEAR_MISS, CONES_APART, OUT_OF_RANGE, COLLINEAR, BELOW_THRESHOLD = range(7)

# Where the cones do not meet, the nearest direction leaves each neutrino a squared mass. In units of the
# parent's: rounding or a slightly different mass stays under the first limit, and for taus a detector
# mostly under the second.
TOUCHING_LIMIT = 1e-3
NEAR_MISS_LIMIT = 1e-2

_SMALLEST_SINE = 1e-9
_TINY = 1e-100
_BLOCK = 256

Pair = tuple[float, float]
Triple = tuple[float, float, float]
Rows = tuple[FloatArray, ...]
"""The components of three-momenta. One by one they are contiguous, even for a part of a chunk."""


@inlined
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _scaled(a: Triple, factor: float) -> Triple:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def _mixed(first: float, a: Triple, second: float, b: Triple) -> Triple:
    return first * a[0] + second * b[0], first * a[1] + second * b[1], first * a[2] + second * b[2]


@inlined
def _cone(
    vector: Triple, visible_energy: float, energy: float, momentum: float, mass: float
) -> tuple[Triple, float, float]:
    """The axis and opening cosine of the cone on which a massless neutrino puts the parent, and |visible|."""
    squared = _dot(vector, vector)
    length = math.sqrt(squared + _TINY)
    mass_squared = visible_energy**2 - squared
    inverse = 1 / (length * momentum)
    cosine = (energy * visible_energy - 0.5 * (mass_squared + mass**2)) * inverse
    return _scaled(vector, inverse * momentum), cosine, length


@inlined
def _turned(point: Pair, cosine: float, sine: float) -> Pair:
    return point[0] * cosine - point[1] * sine, point[1] * cosine + point[0] * sine


@kernel
def _nearest_in_plane(between: Pair, cosines: Pair, lengths: Pair) -> Pair:
    """The direction in the plane of two cones that miss that shares the miss evenly.

    It is the cosine and sine of its angle from the first axis, as `between` is for the second axis.
    """
    first, second = min(max(cosines[0], -1.0), 1.0), min(max(cosines[1], -1.0), 1.0)
    first_sine, second_sine = math.sqrt((1 - first) * (1 + first)), math.sqrt((1 - second) * (1 + second))
    start, end, least = between, between, math.inf
    for on_first in ((first, first_sine), (first, -first_sine)):
        for on_second in (_turned(between, second, second_sine), _turned(between, second, -second_sine)):
            chord = (on_second[0] - on_first[0]) ** 2 + (on_second[1] - on_first[1]) ** 2
            if chord < least:
                start, end, least = on_first, on_second, chord
    cosine, sine = _turned(end, start[0], -start[1])
    gap = math.atan2(sine, cosine)
    first_stiffness = lengths[0] * (first_sine + abs(gap) / 2) + _TINY
    second_stiffness = lengths[1] * (second_sine + abs(gap) / 2) + _TINY
    step = gap * second_stiffness / (first_stiffness + second_stiffness)
    return _turned(start, math.cos(step), math.sin(step))


@inlined
def _plane(axis: Triple, other: Triple) -> tuple[Triple, Triple, float, float]:
    """With `axis`, an orthonormal frame; and the sine and cosine of the angle from `axis` to minus `other`.

    Unlike the paper's u and v, it stays exact for nearly collinear momenta.
    """
    normal = _cross(axis, other)
    sine = math.sqrt(_dot(normal, normal) + _TINY)
    normal = _scaled(normal, 1 / sine)
    return _cross(axis, normal), normal, sine, -_dot(axis, other)


@kernel
def _nearest_direction(
    plus: FloatArray, minus: FloatArray, i: int, energy: float, mass: float
) -> tuple[Triple, int]:
    """The direction and status of an event whose cones do not cross."""
    if energy <= mass:
        return (0.0, 0.0, 1.0), BELOW_THRESHOLD
    momentum = math.sqrt(energy**2 - mass**2)
    axis, cos_plus, length_plus = _cone(
        (plus[0, i], plus[1, i], plus[2, i]), plus[3, i], energy, momentum, mass
    )
    other, cos_minus, length_minus = _cone(
        (minus[0, i], minus[1, i], minus[2, i]), minus[3, i], energy, momentum, mass
    )
    sideways, _, sine, cosine = _plane(axis, other)
    if sine < _SMALLEST_SINE:
        return (0.0, 0.0, 1.0), COLLINEAR
    along, across = _nearest_in_plane((cosine, sine), (cos_plus, cos_minus), (length_plus, length_minus))
    miss = (2 * momentum / mass**2) * max(
        length_plus * abs(along - cos_plus), length_minus * abs(along * cosine + across * sine - cos_minus)
    )
    if miss <= NEAR_MISS_LIMIT:
        status = TOUCHING if miss <= TOUCHING_LIMIT else NEAR_MISS
    else:
        status = OUT_OF_RANGE if max(abs(cos_plus), abs(cos_minus)) > 1 else CONES_APART
    return _mixed(along, axis, across, sideways), status


@kernel
def intersect_cones(
    plus: FloatArray, minus: FloatArray, sqrt_s: FloatArray, mass: float
) -> tuple[FloatArray, IntArray]:
    """Both directions of the positive parent (2, 3, events) and a status, from each visible four-momentum.

    The first has the smaller cos(theta). An event with no solution gets finite placeholders.
    """
    events = plus.shape[1]
    directions, status = np.empty((2, 3, events)), np.zeros(events, np.uint8)
    # The first loop has no branches and writes to one flat array at fixed offsets, so that it vectorises.
    block = np.empty(7 * _BLOCK)
    for start in range(0, events, _BLOCK):
        size = min(_BLOCK, events - start)
        for j in range(size):
            i = np.uint64(start + j)
            energy = sqrt_s[i] / 2
            momentum = math.sqrt(max(energy**2 - mass**2, _TINY))
            axis, along, _ = _cone((plus[0, i], plus[1, i], plus[2, i]), plus[3, i], energy, momentum, mass)
            other, cos_minus, _ = _cone(
                (minus[0, i], minus[1, i], minus[2, i]), minus[3, i], energy, momentum, mass
            )
            sideways, normal, sine, cosine = _plane(axis, other)
            across = (cos_minus - cosine * along) / sine
            height_squared = 1 - along**2 - across**2
            middle = _mixed(along, axis, across, sideways)
            offset = _scaled(normal, math.copysign(math.sqrt(max(height_squared, 0.0)), normal[2]))
            block[j], block[j + _BLOCK], block[j + 2 * _BLOCK] = middle
            block[j + 3 * _BLOCK], block[j + 4 * _BLOCK], block[j + 5 * _BLOCK] = offset
            block[j + 6 * _BLOCK] = min(height_squared, sine - _SMALLEST_SINE, energy - mass)
        middles, offsets = block[: 3 * _BLOCK].reshape(3, _BLOCK), block[3 * _BLOCK :].reshape(4, _BLOCK)
        for j in range(size):
            if offsets[3, j] <= 0:
                nearest, status[start + j] = _nearest_direction(
                    plus, minus, start + j, sqrt_s[start + j] / 2, mass
                )
                for c in range(3):
                    middles[c, j], offsets[c, j] = nearest[c], 0.0
        for c in range(3):
            first, second = directions[0, c, start : start + size], directions[1, c, start : start + size]
            for j in range(size):
                first[j], second[j] = middles[c, j] - offsets[c, j], middles[c, j] + offsets[c, j]
    return directions, status


@inlined
def _frame(x: float, y: float) -> Triple:
    x = x + 1e-150  # Along the beam any azimuth serves; the offset picks zero.
    squared = x * x + y * y
    inverse = 1 / math.sqrt(squared)
    return squared * inverse, x * inverse, y * inverse


@kernel
def helicity_frame(direction: FloatArray) -> FloatArray:
    """The sine of a direction's polar angle, and the cosine and sine of its azimuth: (3, events)."""
    frame = np.empty((3, direction.shape[1]))
    for i in range(direction.shape[1]):
        frame[0, i], frame[1, i], frame[2, i] = _frame(direction[0, i], direction[1, i])
    return frame


@kernel
def tau_boost(sqrt_s: FloatArray, mass: float) -> FloatArray:
    """Gamma and beta gamma, (2, events)."""
    boost = np.empty((2, len(sqrt_s)))
    for i in range(len(sqrt_s)):
        gamma = max(sqrt_s[i] / (2 * mass), 1.0)
        boost[0, i], boost[1, i] = gamma, math.sqrt(gamma * gamma - 1)
    return boost


@inlined
def _at_rest(
    four: FloatArray, i: int, cosine: float, frame: Triple, gamma: float, beta_gamma: float
) -> tuple[Triple, float]:
    outwards = four[0, i] * frame[1] + four[1, i] * frame[2]
    along = outwards * frame[0] + four[2, i] * cosine
    n, r = four[1, i] * frame[1] - four[0, i] * frame[2], four[2, i] * frame[0] - outwards * cosine
    return (n, r, gamma * along - beta_gamma * four[3, i]), gamma * four[3, i] - beta_gamma * along


@kernel
def to_rest_frame(
    four: FloatArray, direction: FloatArray, frame: FloatArray, boost: FloatArray, sign: float
) -> FloatArray:
    """Four-momenta as (n, r, k, E) in the frame that moves along `direction`, or against it for sign -1."""
    rest = np.empty((4, four.shape[1]))
    for i in range(four.shape[1]):
        own = frame[0, i], frame[1, i], frame[2, i]
        momentum, rest[3, i] = _at_rest(four, i, direction[2, i], own, boost[0, i], sign * boost[1, i])
        rest[0, i], rest[1, i], rest[2, i] = momentum
    return rest


@kernel
def complete_two_body_folds(
    plus: Rows,
    minus: Rows,
    visible_mass: float,
    sqrt_s: FloatArray,
    mass: float,
    rest: IntArray,
    directions: FloatArray,
    analysers: FloatArray,
) -> IntArray:
    """`intersect_cones` for the `rest` of the events, from the three-momenta of one particle a side.

    It fills in their directions and their analysers (2, 2, 3, events), and returns every event's status. An
    analyser is the particle's direction in its parent's rest frame, reversed on the positive side.
    """
    status = np.zeros(len(sqrt_s), np.uint8)
    fours = _on_shell(plus, rest, visible_mass), _on_shell(minus, rest, visible_mass)
    found, own = intersect_cones(fours[0], fours[1], sqrt_s[rest], mass)
    boost = tau_boost(sqrt_s[rest], mass)
    for j, i in enumerate(rest):
        status[i] = own[j]
        for fold in range(2):
            x, y, z = found[fold, 0, j], found[fold, 1, j], found[fold, 2, j]
            directions[fold, 0, i], directions[fold, 1, i], directions[fold, 2, i] = x, y, z
            frame = _frame(x, y)
            for side in range(2):
                sign = 1.0 - 2 * side
                (n, r, k), _ = _at_rest(fours[side], j, z, frame, boost[0, j], sign * boost[1, j])
                momentum = n, r, k + _TINY  # A particle at rest gets a direction too.
                for c, value in enumerate(_scaled(momentum, -sign / math.sqrt(_dot(momentum, momentum)))):
                    analysers[fold, side, c, i] = value
    return status


@kernel
def _on_shell(momentum: Rows, events: IntArray, mass: float) -> FloatArray:
    four, (x, y, z) = np.empty((4, len(events))), momentum
    for j, i in enumerate(events):
        vector = np.float64(x[i]), np.float64(y[i]), np.float64(z[i])
        four[0, j], four[1, j], four[2, j] = vector
        four[3, j] = math.sqrt(_dot(vector, vector) + mass * mass)
    return four
