"""The tau directions of a pair with one leptonic decay: an arc of the hadronic tau's cone.

The arc is where the leptonic tau's two neutrinos have a positive squared mass. It is symmetric about the plane of
the hadrons and the lepton, and the measure is flat in the azimuth along it.
"""

from typing import NamedTuple

import numpy as np

from taupovm._arrays import FloatArray, IntArray
from taupovm.inputs.frames import mass_squared
from taupovm.processes import cones

# Eight nodes leave no bias, and more resolve the bins better. Equal steps would converge slowly, since the
# matrix element does not vanish at the arc's ends.
NODES = 16
_POSITIONS, WEIGHTS = np.polynomial.legendre.leggauss(NODES)
_TINY = 1e-100


class Arcs(NamedTuple):
    """Of the hadronic tau's direction. An event without a solution holds finite placeholders."""

    axis: FloatArray
    """The hadrons' direction, (3, events)."""
    towards: FloatArray
    """The unit vector across it that points to the arc's middle."""
    cos_opening: FloatArray
    """Of the cone."""
    half_width: FloatArray
    """In azimuth; pi for the whole circle."""
    status: IntArray
    """As for two cones."""

    @classmethod
    def of(cls, hadrons: FloatArray, lepton: FloatArray, sqrt_s: FloatArray, tau_mass: float) -> "Arcs":
        """From the visible four-momenta in the pair's rest frame."""
        momentum = np.sqrt((sqrt_s**2 / 4 - tau_mass**2).clip(min=_TINY))
        axis, cos_cone, of_hadrons = _cone(hadrons, sqrt_s / 2, momentum, tau_mass)
        opposite, least_cos, of_lepton = _cone(lepton, sqrt_s / 2, momentum, tau_mass)
        towards, sin_between, cos_between = _across(axis, -opposite)
        cos_opening = cos_cone.clip(-1, 1)
        middle, reach = cos_opening * cos_between, np.sqrt(1 - cos_opening**2) * sin_between
        half_width = np.arccos(((least_cos - middle) / (reach + _TINY)).clip(-1, 1))
        # The squared mass, in units of the tau's, that the nearest direction gives a neutrino or takes from a pair.
        miss = np.maximum(of_hadrons * (abs(cos_cone) - 1), of_lepton * (least_cos - middle - reach))
        outcomes = {
            cones.BELOW_THRESHOLD: sqrt_s <= 2 * tau_mass,
            cones.EXACT: miss < 0,
            cones.TOUCHING: miss <= cones.TOUCHING_LIMIT,
            cones.NEAR_MISS: miss <= cones.NEAR_MISS_LIMIT,
            cones.OUT_OF_RANGE: np.maximum(abs(cos_cone), least_cos) > 1,
        }
        status = np.select(list(outcomes.values()), list(outcomes), cones.CONES_APART).astype(np.uint8)
        return cls(axis, towards, cos_opening, half_width, status)

    def nodes(self) -> FloatArray:
        """The directions that go with the `WEIGHTS`, (nodes, 3, events)."""
        sine, centre = np.sqrt(1 - self.cos_opening**2), self.cos_opening * self.axis
        inwards, sideways = sine * self.towards, sine * np.cross(self.axis, self.towards, axis=0)
        directions = np.empty((NODES, *centre.shape))
        # Mirror images share their sines, which also keeps the pions' null exact.
        for node, position in enumerate(_POSITIONS[: NODES // 2]):
            azimuth = position * self.half_width
            middle, offset = centre + np.cos(azimuth) * inwards, np.sin(azimuth) * sideways
            directions[node], directions[-1 - node] = middle + offset, middle - offset
        return directions


def _cone(
    four: FloatArray, energy: FloatArray, momentum: FloatArray, tau_mass: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The axis and opening cosine for a missing mass of zero, and the slope of its square by that cosine."""
    length = np.sqrt(np.einsum("in,in->n", four[:3], four[:3]) + _TINY)
    cosine = (energy * four[3] - (mass_squared(four) + tau_mass**2) / 2) / (momentum * length)
    return four[:3] / length, cosine, 2 * momentum * length / tau_mass**2


def _across(axis: FloatArray, other: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The unit vector across `axis` towards `other`, and the sine and cosine of the angle between those."""
    cosine = np.einsum("in,in->n", axis, other)
    across = other - cosine * axis
    sine = np.linalg.norm(across, axis=0)
    if (parallel := sine < 1e-9).any():  # Then any direction serves.
        across[:, parallel] = np.cross(
            axis[:, parallel], np.eye(3)[:, abs(axis[:, parallel]).argmin(axis=0)], axis=0
        )
    return across / np.linalg.norm(across, axis=0).clip(min=_TINY), sine, cosine
