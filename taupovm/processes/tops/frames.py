"""From the tops and leptons in the lab to the pair's coordinates and the two analysers.

Momenta are boosted to the pair's rest frame, and each lepton from there to its top's.
"""

import math

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, inlined, kernel

Four = tuple[float, float, float, float]
Three = tuple[float, float, float]


def in_pair_frame(tops: FloatArray, leptons: FloatArray, live: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The coordinates (mass, cos(theta), size of the rapidity) and the analysers, in the shapes of `Folds`.

    tops: (events, folds, 2, 4).
    leptons: (events, 2, 4).
    live: (events, folds). The other folds hold zeros.
    """
    coordinates, analysers = np.zeros((*live.shape, 3)), np.zeros((*live.shape, 2, 3))
    _fill(tops, leptons, live, coordinates, analysers)
    return coordinates.transpose(1, 2, 0), analysers.transpose(1, 2, 3, 0)


@inlined
def _four(p: FloatArray) -> Four:
    return p[0], p[1], p[2], p[3]


@inlined
def _mass(p: Four) -> float:
    return math.sqrt(max(p[3] * p[3] - p[0] * p[0] - p[1] * p[1] - p[2] * p[2], 1e-6))


@inlined
def _at_rest(p: Four, frame: Four) -> Four:
    mass = _mass(frame)
    energy = (p[3] * frame[3] - p[0] * frame[0] - p[1] * frame[1] - p[2] * frame[2]) / mass
    shift = (p[3] + energy) / (frame[3] + mass)
    return p[0] - shift * frame[0], p[1] - shift * frame[1], p[2] - shift * frame[2], energy


@inlined
def _direction(p: Four) -> Three:
    size = math.sqrt(p[0] * p[0] + p[1] * p[1] + p[2] * p[2])
    return (p[0] / size, p[1] / size, p[2] / size) if size > 0 else (0.0, 0.0, 1.0)


@inlined
def _project(a: Three, k: Three, sign: float, analyser: FloatArray) -> None:
    """`sign * a` along (n, r, k), for the beam direction `p` that makes `p . k` positive."""
    beam, sine = math.copysign(1.0, k[2]), math.sqrt(k[0] * k[0] + k[1] * k[1])
    x, y = (k[0] / sine, k[1] / sine) if sine > 0 else (1.0, 0.0)
    analyser[0] = sign * beam * (x * a[1] - y * a[0])
    analyser[1] = sign * beam * (sine * a[2] - k[2] * (x * a[0] + y * a[1]))
    analyser[2] = sign * (k[0] * a[0] + k[1] * a[1] + k[2] * a[2])


@kernel
def _fill(
    tops: FloatArray, leptons: FloatArray, live: BoolArray, coordinates: FloatArray, analysers: FloatArray
) -> None:
    for event, fold in np.ndindex(live.shape):
        if not live[event, fold]:
            continue
        t, tbar = tops[event, fold, 0], tops[event, fold, 1]
        pair = t[0] + tbar[0], t[1] + tbar[1], t[2] + tbar[2], t[3] + tbar[3]
        k = _direction(_at_rest(_four(t), pair))
        coordinates[event, fold, 0], coordinates[event, fold, 1] = _mass(pair), abs(k[2])
        coordinates[event, fold, 2] = math.atanh(min(abs(pair[2] / pair[3]), 1 - 1e-15))
        for side in range(2):
            top = _at_rest(_four(tops[event, fold, side]), pair)
            lepton = _at_rest(_at_rest(_four(leptons[event, side]), pair), top)
            _project(_direction(lepton), k, 1.0 - 2 * side, analysers[event, fold, side])
