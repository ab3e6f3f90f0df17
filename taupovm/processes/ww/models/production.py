"""The masses, angles and decay directions of a model's W pairs: drawn at random, or averaged into a state."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taupovm._arrays import ComplexArray, FloatArray
from taupovm.processes.bosons import W_MASS, W_WIDTH
from taupovm.processes.quadrature import gauss_points
from taupovm.processes.radiation import photon_spectrum
from taupovm.processes.ww.kinematics import Pairs, w_energies
from taupovm.processes.ww.metadata import WMetadata
from taupovm.processes.ww.models.theory import Model, squared_length
from taupovm.spin.spaces import expectations
from taupovm.spin.states import State

# In widths. It keeps every pair above the Z's pole, which the amplitudes give no width.
_LINE_REACH = 10.0
_MASS_POINTS, _ANGLE_NODES, _PILOT_POINTS = 2**11, 8, 2**14
_HEADROOM = 1.2
_BLOCK = 2**12


@dataclass(frozen=True)
class Production:
    model: Model
    sqrt_s: float = 240.0
    w_mass: float = W_MASS
    width: bool = False
    radiation: bool = False

    def __post_init__(self) -> None:
        WMetadata.parse(self.metadata)

    @property
    def metadata(self) -> dict[str, object]:
        return {"process": "ww", "sqrt_s": self.sqrt_s, "w_mass": self.w_mass}

    def state(self, edges: FloatArray) -> State:
        """In the pairs' own rest frame, averaged over the masses, and normalised within the `edges`."""
        # In theta the rate is smooth at both poles.
        angles, nodes, matrices = np.arccos(edges), _ANGLE_NODES * (1 if len(edges) > 8 else 3), []
        masses = self._masses(_even_points(_MASS_POINTS if self.width or self.radiation else 1))
        pair_mass, w_masses, weight = (np.repeat(values, nodes, axis=-1) for values in masses)
        for rule in zip(*gauss_points(angles[1:], angles[:-1], nodes), strict=True):
            theta, weights = np.tile(rule, len(masses[0]))
            states = self.model.amplitudes(pair_mass, w_masses, np.cos(theta))
            states = (states * np.sqrt(weight * weights * np.sin(theta))).reshape(-1, 9, len(theta))
            matrices.append((states @ states.conj().mT).sum(axis=0))
        y = expectations(np.array(matrices))
        return State(np.asarray(edges, float), y / y[:, 0].sum())

    def draw(self, rng: np.random.Generator, events: int) -> Pairs:
        parts, count = [], 0
        while count < events:
            *drawn, rate = self._propose(rng.random((4, _BLOCK)))
            kept = np.flatnonzero(rate > self._ceiling * rng.random(_BLOCK))
            parts.append([values[..., kept] for values in drawn])
            count += len(kept)
        cos_theta, pair_mass, w_masses, states = (
            np.concatenate(values, axis=-1)[..., :events] for values in zip(*parts, strict=True)
        )
        azimuth = rng.uniform(0, 2 * np.pi, events)
        return Pairs(cos_theta, azimuth, _decay(states, rng), pair_mass, w_masses)

    @cached_property
    def _ceiling(self) -> float:
        return _HEADROOM * float(self._propose(np.random.default_rng(0).random((4, _PILOT_POINTS)))[-1].max())

    def _propose(
        self, uniform: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, ComplexArray, FloatArray]:
        """cos(theta), the masses, the amplitudes and the weight of points (4, events) in the unit cube."""
        pair_mass, w_masses, weight = self._masses(uniform[:3])
        # The peak follows the neutrino's propagator, whose pole lies this far beyond cos(theta) = -1.
        beta = math.sqrt(1 - (2 * self.w_mass / self.sqrt_s) ** 2)
        gap = 2 * min((1 - beta) ** 2 / (2 * beta), 1.0)
        distance = gap * (1 + 2 / gap) ** uniform[3]
        cos_theta = (distance - gap - 1).clip(-1, 1)
        states = self.model.amplitudes(pair_mass, w_masses, cos_theta)
        return cos_theta, pair_mass, w_masses, states, weight * distance * squared_length(states)

    def _masses(self, uniform: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Of the pair and of both bosons at points (3, events) in the unit cube, with flux and phase space."""
        share, weight = photon_spectrum(uniform[0] * self.radiation, self.sqrt_s)
        pair_mass = self.sqrt_s * np.sqrt(1 - share)
        angle = (2 * uniform[1:] - 1) * np.arctan(2 * _LINE_REACH) * self.width
        w_masses = np.sqrt(self.w_mass**2 + self.w_mass * W_WIDTH * np.tan(angle))
        is_open = pair_mass > w_masses.sum(axis=0)
        pair_mass = np.where(is_open, pair_mass, 2 * w_masses.sum(axis=0))
        momentum = np.sqrt((w_energies(pair_mass, w_masses)[0] ** 2 - w_masses[0] ** 2).clip(min=0))
        return pair_mass, w_masses, is_open * weight * momentum / pair_mass**3


def _even_points(count: int) -> FloatArray:
    """A lattice in the unit cube, (3, count), whose steps are powers of the plastic number."""
    index = np.arange(count) + 0.5
    return np.vstack([index / count, np.outer([0.7548776662466927, 0.5698402909980532], index) % 1])


def _decay(states: ComplexArray, rng: np.random.Generator) -> FloatArray:
    """`a` and then `b`, each the direction along which its W turns out to have the spin +1."""
    a, left = _project(states.swapaxes(0, 1), rng)
    b, _ = _project(left.swapaxes(0, 1), rng)
    return np.array([a, b])


def _project(states: ComplexArray, rng: np.random.Generator) -> tuple[FloatArray, ComplexArray]:
    """A random direction for the W of the first axis, and what it leaves of the states."""
    directions, left = np.empty((3, states.shape[-1])), np.empty(states.shape[1:], complex)
    waiting, ceiling = np.arange(states.shape[-1]), squared_length(states)
    while len(waiting):
        k, azimuth = rng.uniform(-1, 1, len(waiting)), rng.uniform(0, 2 * np.pi, len(waiting))
        across, x, y = np.sqrt(1 - k**2), np.cos(azimuth), np.sin(azimuth)
        helicity = np.array([k * x + 1j * y, k * y - 1j * x, -across]) / np.sqrt(2)
        projected = np.einsum("in,i...n->...n", helicity, states[..., waiting])
        kept = squared_length(projected) >= ceiling[waiting] * rng.random(len(waiting))
        directions[:, waiting[kept]] = np.array([across * x, across * y, k])[:, kept]
        left[..., waiting[kept]] = projected[..., kept]
        waiting = waiting[~kept]
    return directions, left
