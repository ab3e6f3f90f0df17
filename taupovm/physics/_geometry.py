"""The compiled geometry of a tau pair: two cones, the helicity basis and the boost to a tau at rest."""

import math

import numpy as np

from taupovm._arrays import FloatArray, IntArray, inlined, kernel

EXACT, TOUCHING, NEAR_MISS, CONES_APART, OUT_OF_RANGE, COLLINEAR, BELOW_THRESHOLD = range(7)

# Where the cones do not meet, the nearest direction leaves each neutrino a squared mass. In units of the
# tau's: rounding or a slightly different tau mass stays under the first limit, a detector mostly under
# the second.
TOUCHING_LIMIT = 1e-3
NEAR_MISS_LIMIT = 1e-2

_SMALLEST_SINE = 1e-9
_TINY = 1e-100

Triple = tuple[float, float, float]


@kernel
def on_shell(momentum: FloatArray, mass: float) -> FloatArray:
    """Float64 four-momenta (4, events) of three-momenta."""
    four = np.empty((4, momentum.shape[1]))
    for i in range(momentum.shape[1]):
        x, y, z = np.float64(momentum[0, i]), np.float64(momentum[1, i]), np.float64(momentum[2, i])
        four[0, i], four[1, i], four[2, i] = x, y, z
        four[3, i] = math.sqrt(x * x + y * y + z * z + mass * mass)
    return four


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
def _cone(
    visible: FloatArray, i: int, energy: float, momentum: float, tau_mass: float
) -> tuple[Triple, float, float]:
    """The axis and opening cosine of the cone on which a massless neutrino puts the tau, and |visible|."""
    vector = (visible[0, i], visible[1, i], visible[2, i])
    squared = _dot(vector, vector)
    length = math.sqrt(squared + _TINY)
    mass_squared = visible[3, i] ** 2 - squared
    inverse = 1 / (length * momentum)
    cosine = (energy * visible[3, i] - 0.5 * (mass_squared + tau_mass**2)) * inverse
    return _scaled(vector, inverse * momentum), cosine, length


@inlined
def _wrapped(angle: float) -> float:
    return (angle + math.pi) % (2 * math.pi) - math.pi


@kernel
def _nearest_angle(between: float, cosines: tuple[float, float], lengths: tuple[float, float]) -> float:
    """The direction in the plane of two cones that miss, from the first axis, that shares the miss evenly."""
    first = math.acos(min(max(cosines[0], -1.0), 1.0))
    second = math.acos(min(max(cosines[1], -1.0), 1.0))
    start, gap = 0.0, 2 * math.pi
    for on_first in (first, -first):
        for on_second in (between + second, between - second):
            if abs(_wrapped(on_second - on_first)) < abs(gap):
                start, gap = on_first, _wrapped(on_second - on_first)
    first_stiffness = lengths[0] * (math.sin(first) + abs(gap) / 2) + _TINY
    second_stiffness = lengths[1] * (math.sin(second) + abs(gap) / 2) + _TINY
    return start + gap * second_stiffness / (first_stiffness + second_stiffness)


@kernel
def intersect_cones(
    plus: FloatArray, minus: FloatArray, sqrt_s: FloatArray, tau_mass: float
) -> tuple[FloatArray, IntArray]:
    """Both tau+ directions (2, 3, events) and a status, from the visible four-momentum of each tau.

    The first lies on the side of `plus x minus`. An event with no solution gets finite placeholders.
    """
    events = plus.shape[1]
    directions = np.empty((2, 3, events))
    status = np.zeros(events, np.uint8)
    for i in range(events):
        energy = sqrt_s[i] / 2
        momentum = math.sqrt(max(energy**2 - tau_mass**2, _TINY))
        axis, cos_plus, length_plus = _cone(plus, i, energy, momentum, tau_mass)
        other, cos_minus, length_minus = _cone(minus, i, energy, momentum, tau_mass)
        # An orthonormal frame, in place of the paper's u and v, stays exact for nearly collinear hadrons.
        normal = _cross(axis, other)
        sine, cosine = math.sqrt(_dot(normal, normal)), -_dot(axis, other)
        if sine < _SMALLEST_SINE or energy <= tau_mass:
            status[i] = COLLINEAR if energy > tau_mass else BELOW_THRESHOLD
            directions[:, :2, i], directions[:, 2, i] = 0.0, 1.0
            continue
        inverse_sine = 1 / sine
        normal = _scaled(normal, inverse_sine)
        sideways = _cross(axis, normal)
        along, across = cos_plus, (cos_minus - cosine * cos_plus) * inverse_sine
        height_squared = 1 - along**2 - across**2
        if height_squared < 0:
            between = math.atan2(sine, cosine)
            angle = _nearest_angle(between, (cos_plus, cos_minus), (length_plus, length_minus))
            along, across, height_squared = math.cos(angle), math.sin(angle), 0.0
            miss = (2 * momentum / tau_mass**2) * max(
                length_plus * abs(along - cos_plus), length_minus * abs(math.cos(angle - between) - cos_minus)
            )
            if miss <= NEAR_MISS_LIMIT:
                status[i] = TOUCHING if miss <= TOUCHING_LIMIT else NEAR_MISS
            else:
                status[i] = OUT_OF_RANGE if max(abs(cos_plus), abs(cos_minus)) > 1 else CONES_APART
        height = math.sqrt(height_squared)
        for c in range(3):
            in_plane = along * axis[c] + across * sideways[c]
            directions[0, c, i] = in_plane + height * normal[c]
            directions[1, c, i] = in_plane - height * normal[c]
    return directions, status


@kernel
def helicity_frame(direction: FloatArray) -> FloatArray:
    """The sine of a tau direction's polar angle, and the cosine and sine of its azimuth: (3, events)."""
    frame = np.empty((3, direction.shape[1]))
    for i in range(direction.shape[1]):
        # Along the beam any azimuth serves; the offset picks zero.
        x, y = direction[0, i] + 1e-150, direction[1, i]
        squared = x * x + y * y
        inverse = 1 / math.sqrt(squared)
        frame[0, i], frame[1, i], frame[2, i] = squared * inverse, x * inverse, y * inverse
    return frame


@kernel
def to_rest_frame(
    four: FloatArray, direction: FloatArray, frame: FloatArray, gamma: FloatArray, beta_gamma: FloatArray
) -> FloatArray:
    """Four-momenta as (n, r, k, E) in the frame that moves along `direction`, or against it if beta < 0."""
    rest = np.empty((4, four.shape[1]))
    for i in range(four.shape[1]):
        cosine, sine = direction[2, i], frame[0, i]
        outwards = four[0, i] * frame[1, i] + four[1, i] * frame[2, i]
        along = outwards * sine + four[2, i] * cosine
        rest[0, i] = four[1, i] * frame[1, i] - four[0, i] * frame[2, i]
        rest[1, i] = four[2, i] * sine - outwards * cosine
        rest[2, i] = gamma[i] * along - beta_gamma[i] * four[3, i]
        rest[3, i] = gamma[i] * four[3, i] - beta_gamma[i] * along
    return rest
