"""A parametrised detector, and what else stands between true and reconstructed particles."""

from dataclasses import dataclass

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, kernel
from taupovm.inputs.frames import on_shell
from taupovm.processes.taus.channels import Product
from taupovm.processes.taus.constants import NEUTRAL_PION_MASS, TAU_DECAY_LENGTH
from taupovm.processes.taus.models.decays import split
from taupovm.processes.taus.models.production import random_directions


@dataclass(frozen=True)
class Detector:
    """Gaussian resolutions and a sharp acceptance, in GeV and radians.

    The defaults are the Belle II-like detector of Ehataht et al., arXiv:2311.17555. Terms add in quadrature.

    beam_energy_ratio: the electron's energy over the positron's.
    crossing_angle: by which the beams miss being head-on.
    polar_range: the angles to the z axis in which particles are seen.
    min_track_pt, min_photon_energy: below which a track or a photon is lost.
    track_angle: the resolution of a track's direction.
    """

    beam_energy_ratio: float = 7 / 4
    crossing_angle: float = 0.083
    polar_range: tuple[float, float] = (np.radians(17), np.radians(150))
    min_track_pt: float = 0.1
    min_photon_energy: float = 0.1
    track_pt: tuple[float, float] = (0.001, 0.003)
    """The relative resolution's factors of `pT` and `1 / beta`."""
    track_angle: float = 0.001
    photon_energy: tuple[float, float, float] = (0.002, 0.016, 0.012)
    """The relative resolution's factors of `1 / E`, `E^(-1/4)` and 1."""
    photon_angle: float = 0.004
    """The factor of `E^(-1/2)`."""

    def beams(self, sqrt_s: float) -> dict[str, list[float]]:
        """The beams in the lab, scaled to this energy. The electron runs along +z.

        sqrt_s: the collision energy in GeV.
        """
        cos, sin = float(np.cos(self.crossing_angle)), float(np.sin(self.crossing_angle))
        positron = sqrt_s / (2 * self.beam_energy_ratio * (1 + cos)) ** 0.5
        electron = self.beam_energy_ratio * positron
        return {
            "electron": [0.0, 0.0, electron, electron],
            "positron": [positron * sin, 0.0, -positron * cos, positron],
        }

    def measure(
        self, hadron: Product, true: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, BoolArray]:
        """The reconstructed three-momentum of a true one in the lab, and whether it was seen.

        hadron: its kind, with its charge and mass.
        true: momenta (3, events).
        rng: draws the errors.
        """
        if hadron.charge:
            return self._track(true, hadron.mass, rng)
        photons = split(on_shell(true, hadron.mass), 0.0, 0.0, random_directions(rng, true.shape[1]))[:2]
        (first, first_seen), (second, second_seen) = (self._photon(photon, rng) for photon in photons)
        return first + second, first_seen & second_seen

    def _track(self, true: FloatArray, mass: float, rng: np.random.Generator) -> tuple[FloatArray, BoolArray]:
        noise = rng.standard_normal(true.shape)
        pt_squared = true[0] ** 2 + true[1] ** 2
        inverse_beta_squared = 1 + mass**2 / (pt_squared + true[2] ** 2)
        spread = np.sqrt(self.track_pt[0] ** 2 * pt_squared + self.track_pt[1] ** 2 * inverse_beta_squared)
        pt = np.sqrt(pt_squared) * (1 + spread * noise[0])
        direction = _deflect(true, self.track_angle * noise[1:])
        momentum = direction * (pt / np.sqrt(direction[0] ** 2 + direction[1] ** 2))
        return momentum, self._inside(direction) & (pt > self.min_track_pt)

    def _photon(self, true: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, BoolArray]:
        noise, root = rng.standard_normal(true[:3].shape), np.sqrt(true[3])
        electronic, stochastic, constant = self.photon_energy
        spread = np.sqrt((electronic / true[3]) ** 2 + stochastic**2 / root + constant**2)
        energy = true[3] * (1 + spread * noise[0])
        direction = _deflect(true[:3], self.photon_angle / root * noise[1:])
        return direction * energy, self._inside(direction) & (energy > self.min_photon_energy)

    def _inside(self, direction: FloatArray) -> BoolArray:
        forward, backward = np.cos(self.polar_range)
        return np.asarray((backward < direction[2]) & (direction[2] < forward))


DETECTORS = {"belle2": Detector()}


@kernel
def _deflect(vectors: FloatArray, angles: FloatArray) -> FloatArray:
    """The unit vectors whose polar angle and azimuth differ by the arc tangents of these small numbers."""
    deflected = np.empty(vectors.shape)
    for i in range(vectors.shape[1]):
        x, y, z = vectors[0, i], vectors[1, i], vectors[2, i]
        transverse = np.sqrt(x * x + y * y)
        sin, cos = transverse + angles[0, i] * z, z - angles[0, i] * transverse
        scale = 1 / np.sqrt(sin * sin + cos * cos)
        across = sin * scale / (transverse * np.sqrt(1 + angles[1, i] ** 2))
        deflected[0, i], deflected[1, i] = across * (x - angles[1, i] * y), across * (y + angles[1, i] * x)
        deflected[2, i] = cos * scale
    return deflected


def fake_neutral_pions(rng: np.random.Generator, events: int) -> FloatArray:
    """Soft and isotropic, as from beam background: the kinetic energy is exponential with mean 0.3 GeV."""
    kinetic = rng.exponential(0.3, events)
    return random_directions(rng, events) * np.sqrt(kinetic * (kinetic + 2 * NEUTRAL_PION_MASS))


def decay_vertices(tau: FloatArray, tau_mass: float, rng: np.random.Generator) -> FloatArray:
    """Where taus of these three-momenta decay, in mm from the interaction point."""
    return tau * rng.exponential(TAU_DECAY_LENGTH / tau_mass, tau.shape[1])
