"""From the angles and masses of W pairs to their momenta: the way back from the folds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from taupovm._arrays import FloatArray


class Pairs(NamedTuple):
    """W pairs, each in its own rest frame."""

    cos_theta: FloatArray
    azimuth: FloatArray
    decay_directions: FloatArray
    """`a` and `b` in (n, r, k), (2, 3, events)."""
    mass: FloatArray | float
    w_masses: FloatArray
    """Of the W+ and the W-, (2, events) or (2, 1)."""

    def momenta(self) -> dict[str, FloatArray]:
        """The four-momenta `lp`, `lm`, `wp` and `wm`."""
        energies = w_energies(self.mass, self.w_masses)
        momentum = np.sqrt((energies[0] ** 2 - self.w_masses[0] ** 2).clip(min=0))
        n, r, k = self._axes()
        particles = {}
        for side, (suffix, sign) in enumerate((("p", 1.0), ("m", -1.0))):
            mass, energy, a = self.w_masses[side], energies[side], self.decay_directions[side]
            lepton = mass * (a[0] * n + a[1] * r) + (energy * a[2] + momentum) * k
            particles[f"l{suffix}"] = np.vstack([sign * lepton, energy + momentum * a[2]]) / 2
            particles[f"w{suffix}"] = np.vstack([sign * momentum * k, np.broadcast_to(energy, k[0].shape)])
        return particles

    def _axes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        cos, sin = self.cos_theta, np.sqrt(1 - self.cos_theta**2)
        x, y = np.cos(self.azimuth), np.sin(self.azimuth)
        return (
            np.array([-y, x, 0 * x]),
            np.array([-cos * x, -cos * y, sin]),
            np.array([sin * x, sin * y, cos]),
        )


def w_energies(pair_mass: FloatArray | float, w_masses: FloatArray) -> FloatArray:
    return np.asarray((pair_mass**2 + w_masses**2 - w_masses[::-1] ** 2) / (2 * pair_mass))


def isotropic_decays(rng: np.random.Generator, events: int) -> FloatArray:
    """Directions `a` and `b` of unpolarised pairs, (2, 3, events)."""
    k, azimuth = rng.uniform(-1, 1, (2, events)), rng.uniform(0, 2 * np.pi, (2, events))
    across = np.sqrt(1 - k**2)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), k], axis=1)


def as_columns(particles: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
    """The branches of an ntuple. Only a W needs its energy."""
    return {
        f"{name}_{part}": values.astype(np.float32)
        for name, four in particles.items()
        for part, values in zip(("px", "py", "pz", "E")[: 4 if name[0] == "w" else 3], four, strict=False)
    }


def unpolarised_events(
    edges: FloatArray, shares: FloatArray, sqrt_s: float, w_mass: float, events: int, seed: int
) -> dict[str, FloatArray]:
    """Columns of pairs without width, spread evenly within bins of cos(theta) that have these `shares`."""
    # The second number keeps them independent of the generator's events of any seed.
    rng = np.random.default_rng([seed, 24])
    cos_theta = np.interp(rng.uniform(0, shares.sum(), events), np.r_[0, np.cumsum(shares)], edges)
    azimuth, masses = rng.uniform(0, 2 * np.pi, events), np.full((2, 1), w_mass)
    return as_columns(Pairs(cos_theta, azimuth, isotropic_decays(rng, events), sqrt_s, masses).momenta())
