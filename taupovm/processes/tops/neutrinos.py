"""The two neutrinos of each event, in compiled double precision.

Given a lepton and its jet, the masses of the W and of the top leave the neutrino on a circle. Seen along the
beam that is an ellipse. The two neutrinos must sum to the missing momentum, so two ellipses must cross, which
they do in up to four points. Betchart, Demina and Harel describe this geometry (arXiv:1305.1878).

Four-vectors are tuples (px, py, pz, E). Leptons count as massless.
"""

import math
from typing import NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, inlined, kernel

MOST_FOLDS = 8

Four = tuple[float, float, float, float]
Two = tuple[float, float]

_MET_RESOLUTION = 25.0  # In GeV. It only ranks the two nearest solutions of an event.
_DIRECTIONS = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(16) * math.pi / 8])
_BISECTIONS = 22


class Solutions(NamedTuple):
    tops: FloatArray
    """(events, folds, 2, 4): the top and the antitop."""
    weight: FloatArray
    """(events, folds): the Jacobian times the spin-averaged decay rates. Zero pads."""
    swapped: BoolArray
    """(events, folds): whether the second jet goes with the positive lepton."""
    exact: BoolArray
    """(events,). The folds of any other event are the nearest points of its ellipses."""


class _Circle(NamedTuple):
    """The neutrino is `centre + first cos(phi) + second sin(phi)`."""

    centre: Four
    first: Four
    second: Four
    visible: Four
    rate: float
    """Of the decay for each unit of `phi`; zero if these masses allow no neutrino."""


def solve_neutrinos(
    leptons: FloatArray, jets: FloatArray, met: FloatArray, top_mass: float, w_mass: float
) -> Solutions:
    """From `leptons` and `jets` (events, 2, 4), the positive lepton first, and `met` (events, 2)."""
    shape = len(met), MOST_FOLDS
    found = Solutions(
        np.zeros((*shape, 2, 4)), np.zeros(shape), np.zeros(shape, bool), np.zeros(len(met), bool)
    )
    _solve(leptons, jets, met, float(top_mass), float(w_mass), *found)
    return found


@inlined
def _circle(lepton: FloatArray, jet: FloatArray, top_mass: float, w_mass: float) -> _Circle:
    lx, ly, lz, le = lepton[0], lepton[1], lepton[2], lepton[3]
    bx, by, bz, be = jet[0], jet[1], jet[2], jet[3]
    jet_mass2, l_b = be * be - bx * bx - by * by - bz * bz, le * be - lx * bx - ly * by - lz * bz
    l_nu, b_nu = w_mass**2 / 2, (top_mass**2 - w_mass**2 - jet_mass2) / 2 - l_b
    # The centre is a sum of the lepton and the jet, and the circle's plane is orthogonal to both.
    of_b = l_nu / l_b
    of_l = (b_nu - of_b * jet_mass2) / l_b
    radius2 = 2 * of_l * l_nu + of_b * of_b * jet_mass2
    nx, ny, nz = ly * bz - lz * by, lz * bx - lx * bz, lx * by - ly * bx
    if nx == 0 and ny == 0 and nz == 0:
        nx, ny, nz = ly - lz, lz - lx, lx - ly
    scale = math.sqrt(max(radius2, 0.0) / (nx * nx + ny * ny + nz * nz))
    nx, ny, nz = nx * scale, ny * scale, nz * scale
    wx, wy, wz = (ny * lz - nz * ly) / le, (nz * lx - nx * lz) / le, (nx * ly - ny * lx) / le
    along = (bx * wx + by * wy + bz * wz) / l_b
    return _Circle(
        (of_l * lx + of_b * bx, of_l * ly + of_b * by, of_l * lz + of_b * bz, of_l * le + of_b * be),
        (nx, ny, nz, 0.0),
        (wx + along * lx, wy + along * ly, wz + along * lz, along * le),
        (lx + bx, ly + by, lz + bz, le + be),
        (l_b + l_nu) * b_nu / l_b if radius2 > 0 and l_b > 0 else 0.0,
    )


@inlined
def _area(circle: _Circle) -> float:
    """Of its ellipse, with a sign, over pi."""
    return circle.first[0] * circle.second[1] - circle.first[1] * circle.second[0]


@inlined
def _offset(circle: _Circle, x: float, y: float) -> Two:
    """From the ellipse's centre to its point at (cos(phi), sin(phi)) = (x, y)."""
    return circle.first[0] * x + circle.second[0] * y, circle.first[1] * x + circle.second[1] * y


@inlined
def _inverse(circle: _Circle, px: float, py: float) -> Two:
    """Of `_offset`."""
    first, second, area = circle.first, circle.second, _area(circle)
    return (second[1] * px - second[0] * py) / area, (first[0] * py - first[1] * px) / area


@inlined
def _largest_cubic_root(a: float, b: float, c: float) -> float:
    """Of `x^3 + a x^2 + b x + c`."""
    q, r = (a * a - 3 * b) / 9, (2 * a**3 - 9 * a * b + 27 * c) / 54
    if r * r < q**3:
        root = 2 * math.sqrt(q) * math.cos(math.acos(min(max(-r / math.sqrt(q**3), -1.0), 1.0)) / 3) - a / 3
    else:
        part = -math.copysign((abs(r) + math.sqrt(max(r * r - q**3, 0.0))) ** (1 / 3), r)
        root = part + (q / part if part else 0.0) - a / 3
    slope = (3 * root + 2 * a) * root + b
    return root - (((root + a) * root + b) * root + c) / slope if slope > 1e-12 else root


@kernel
def _quartic_roots(a: float, b: float, c: float, d: float, roots: FloatArray) -> int:
    """The real ones of `x^4 + a x^3 + b x^2 + c x + d`, by Ferrari's method. Returns their number."""
    p, q = b - 3 * a * a / 8, c - a * b / 2 + a**3 / 8
    r = d - a * c / 4 + a * a * b / 16 - 3 * a**4 / 256
    m = max(_largest_cubic_root(p, p * p / 4 - r, -q * q / 8), 0.0)
    slope, count = math.sqrt(2 * m), 0
    shift = q / (2 * slope) if m > 1e-9 else math.copysign(math.sqrt(max((m + p / 2) ** 2 - r, 0.0)), q)
    for sign in (1.0, -1.0):
        discriminant = -(m + p) / 2 - sign * shift
        if discriminant >= 0:
            for side in (1.0, -1.0):
                roots[count] = sign * slope / 2 + side * math.sqrt(discriminant) - a / 4
                count += 1
    return count


@kernel
def _crossings(small: _Circle, large: _Circle, gap: Two, points: FloatArray, roots: FloatArray) -> int:
    """Fill `points` with (cos, sin) on both circles where their offsets sum to `gap`. Returns their number."""
    # Where the large ellipse is the unit circle, the small one is `o - u cos(phi) - v sin(phi)`.
    ox, oy = _inverse(large, gap[0], gap[1])
    ux, uy = _inverse(large, small.first[0], small.first[1])
    vx, vy = _inverse(large, small.second[0], small.second[1])
    # The quartic is in tan(phi / 2). Turning `phi` so that infinity is far from every root keeps it well scaled.
    lead, cos, sin = 0.0, 1.0, 0.0
    for x, y in _DIRECTIONS[::2]:
        value = (ox + ux * x + vx * y) ** 2 + (oy + uy * x + vy * y) ** 2 - 1
        if abs(value) > abs(lead):
            lead, cos, sin = value, x, y
    ux, uy, vx, vy = ux * cos + vx * sin, uy * cos + vy * sin, vx * cos - ux * sin, vy * cos - uy * sin
    ax, ay, cx, cy = ox + ux, oy + uy, ox - ux, oy - uy
    count = _quartic_roots(
        -4 * (ax * vx + ay * vy) / lead,
        (2 * (ax * cx + ay * cy) + 4 * (vx * vx + vy * vy) - 2) / lead,
        -4 * (cx * vx + cy * vy) / lead,
        (cx * cx + cy * cy - 1) / lead,
        roots,
    )
    for index in range(count):
        t = roots[index]
        x, y = (1 - t * t) / (1 + t * t), 2 * t / (1 + t * t)
        points[index, 0], points[index, 1] = x * cos - y * sin, x * sin + y * cos
        points[index, 2], points[index, 3] = ox - ux * x - vx * y, oy - uy * x - vy * y
    return count


@inlined
def _farthest(circle: _Circle, nx: float, ny: float) -> Two:
    """(cos, sin) of the ellipse's point that lies farthest along a direction."""
    x, y = circle.first[0] * nx + circle.first[1] * ny, circle.second[0] * nx + circle.second[1] * ny
    scale = 1 / math.sqrt(x * x + y * y + 1e-300)
    return x * scale, y * scale


@inlined
def _residual(small: _Circle, large: _Circle, gap: Two, sign: float, nx: float, ny: float) -> Two:
    own, other = _farthest(small, sign * nx, sign * ny), _farthest(large, nx, ny)
    first, second = _offset(small, own[0], own[1]), _offset(large, other[0], other[1])
    return gap[0] - first[0] - second[0], gap[1] - first[1] - second[1]


@kernel
def _nearest(small: _Circle, large: _Circle, gap: Two, points: FloatArray) -> float:
    """The same for the one nearest approach of ellipses that do not cross. Returns the squared distance.

    There both have the same normal, along which the residual is largest. So only that direction is sought.
    """
    x, y = _inverse(large, gap[0] - small.first[0], gap[1] - small.first[1])
    sign = -1.0 if x * x + y * y < 1 else 1.0  # The small one may lie inside the large one.
    best, most = 0, -np.inf
    for index, (nx, ny) in enumerate(_DIRECTIONS):
        rx, ry = _residual(small, large, gap, sign, nx, ny)
        if rx * nx + ry * ny > most:
            best, most = index, rx * nx + ry * ny
    (low_x, low_y), (high_x, high_y) = _DIRECTIONS[best - 1], _DIRECTIONS[(best + 1) % len(_DIRECTIONS)]
    for _ in range(_BISECTIONS):
        nx, ny = (low_x + high_x) / 2, (low_y + high_y) / 2
        rx, ry = _residual(small, large, gap, sign, nx, ny)
        if nx * ry > ny * rx:
            low_x, low_y = nx, ny
        else:
            high_x, high_y = nx, ny
    points[0, 0], points[0, 1] = _farthest(small, sign * nx, sign * ny)
    points[0, 2], points[0, 3] = _farthest(large, nx, ny)
    return rx * rx + ry * ry


@inlined
def _jacobian(small: _Circle, large: _Circle, point: FloatArray) -> float:
    """One over the cross product of the two tangents."""
    first, second = _offset(small, -point[1], point[0]), _offset(large, -point[3], point[2])
    return 1 / max(abs(first[0] * second[1] - first[1] * second[0]), 1e-9)


@inlined
def _store(circle: _Circle, x: float, y: float, top: FloatArray) -> None:
    for axis in range(4):
        top[axis] = (
            circle.visible[axis] + circle.centre[axis] + circle.first[axis] * x + circle.second[axis] * y
        )


@kernel
def _solve(
    leptons: FloatArray,
    jets: FloatArray,
    met: FloatArray,
    top_mass: float,
    w_mass: float,
    tops: FloatArray,
    weight: FloatArray,
    swapped: BoolArray,
    exact: BoolArray,
) -> None:
    points, roots = np.empty((4, 4)), np.empty(4)
    for event in range(len(met)):
        folds = 0
        # Both assignments of the jets are tried for crossings, and only then for their nearest points.
        for attempt in range(4):
            if attempt == 2 and folds:
                exact[event] = True
                break
            swap = attempt % 2
            plus = _circle(leptons[event, 0], jets[event, swap], top_mass, w_mass)
            minus = _circle(leptons[event, 1], jets[event, 1 - swap], top_mass, w_mass)
            if not (plus.rate > 0 and minus.rate > 0):
                continue
            gap = (
                met[event, 0] - plus.centre[0] - minus.centre[0],
                met[event, 1] - plus.centre[1] - minus.centre[1],
            )
            side = int(abs(_area(plus)) > abs(_area(minus)))
            small, large = (minus, plus) if side else (plus, minus)
            count = _crossings(small, large, gap, points, roots) if attempt < 2 else 1
            for point in points[:count]:
                if attempt < 2:
                    density = _jacobian(small, large, point)
                else:
                    distance2 = _nearest(small, large, gap, points)
                    density = math.exp(-min(distance2 / (2 * _MET_RESOLUTION**2), 500.0))
                _store(small, point[0], point[1], tops[event, folds, side])
                _store(large, point[2], point[3], tops[event, folds, 1 - side])
                weight[event, folds], swapped[event, folds] = plus.rate * minus.rate * density, swap == 1
                folds += 1
