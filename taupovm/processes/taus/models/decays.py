"""Drawing tau decays whose analyser points in a given direction.

An unpolarised decay, turned so that its analyser lies along one drawn from the state and spun about it at
random, has the density `matrix element * (1 + analyser . s)`. So the decay needs no knowledge of the state.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from taupovm._arrays import FloatArray, inlined, kernel
from taupovm.errors import InputError
from taupovm.processes.taus.channels import Side
from taupovm.processes.taus.currents import cleo, two_pions
from taupovm.processes.taus.leptons import analysing_power, spectrum
from taupovm.processes.taus.models.production import random_circles, random_directions
from taupovm.processes.taus.polarimeters import Current, polarimeter

_DEFAULT_CURRENTS: dict[str, Current] = {"rho": two_pions, "a1": cleo}
_CANDIDATES = 1 << 13
_MASS_CELLS = 64


def split(
    parent: FloatArray, first_mass: FloatArray | float, second_mass: float, direction: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A two-body decay along `direction` in the parent's rest frame: the four-momenta, and |p| there."""
    return _split(parent, np.broadcast_to(first_mass, parent.shape[1]).copy(), second_mass, direction)


@kernel
def _split(
    parent: FloatArray, first_mass: FloatArray, second_mass: float, direction: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    first, momentum = np.empty(parent.shape), np.empty(parent.shape[1])
    for i in range(parent.shape[1]):
        x, y, z, t = parent[0, i], parent[1, i], parent[2, i], parent[3, i]
        mass = np.sqrt(t * t - x * x - y * y - z * z)
        energy = (mass * mass + first_mass[i] ** 2 - second_mass**2) / (2 * mass)
        p = momentum[i] = np.sqrt(max(energy * energy - first_mass[i] ** 2, 0.0))
        along = p * (x * direction[0, i] + y * direction[1, i] + z * direction[2, i])
        boost = (along / (t + mass) + energy) / mass
        first[0, i] = p * direction[0, i] + boost * x
        first[1, i] = p * direction[1, i] + boost * y
        first[2, i] = p * direction[2, i] + boost * z
        first[3, i] = (t * energy + along) / mass
    return first, parent - first, momentum


@dataclass(frozen=True)
class _Sampler:
    """Accepts or rejects candidates from phase space."""

    side: Side
    tau_mass: float
    current: Current
    mass_edges: FloatArray
    """Candidates are equally likely in each of these cells of the hadrons' mass."""
    ceiling: float = np.inf

    def candidates(
        self, rng: np.random.Generator
    ) -> tuple[list[FloatArray], FloatArray, FloatArray, FloatArray]:
        """The hadrons' four-momenta, the analyser, the hadrons' mass and the weight."""
        masses = [hadron.mass for hadron in self.side.products]
        cell = rng.integers(_MASS_CELLS, size=_CANDIDATES)
        width = np.diff(self.mass_edges)[cell]
        mass = self.mass_edges[cell] + width * rng.random(_CANDIDATES)
        system: FloatArray = np.zeros((4, _CANDIDATES))
        system[2] = (self.tau_mass**2 - mass**2) / (2 * self.tau_mass)
        system[3] = self.tau_mass - system[2]
        weight, bachelor = width * system[2], []
        # The first split needs no azimuth, as the whole decay is turned later.
        direction: FloatArray = np.zeros((3, _CANDIDATES))
        direction[2] = rng.uniform(-1, 1, _CANDIDATES)
        direction[0] = np.sqrt(1 - direction[2] ** 2)
        if len(masses) == 3:
            span = mass - sum(masses)
            pair_mass = masses[0] + masses[1] + span * rng.random(_CANDIDATES)
            system, third, momentum = split(system, pair_mass, masses[2], direction)
            weight, bachelor = weight * span * momentum, [third]
            direction = random_directions(rng, _CANDIDATES)
        first, second, momentum = split(system, masses[0], masses[1], direction)
        hadrons = [first, second, *bachelor]
        analyser, matrix_element = polarimeter(self.side, hadrons, self.tau_mass, self.current)
        assert matrix_element is not None
        return hadrons, analyser, mass, weight * momentum * matrix_element

    def draw(self, rng: np.random.Generator, events: int) -> FloatArray:
        """The analyser and then each hadron's three-momentum: (1 + hadrons, 3, events)."""
        drawn, filled = np.empty((1 + len(self.side.products), 3, events)), 0
        while filled < events:
            hadrons, analyser, _, weight = self.candidates(rng)
            # The rare candidate above the ceiling is taken more than once, which keeps the density exact.
            copies = (weight / self.ceiling + rng.random(_CANDIDATES)).astype(np.intp)
            chosen = np.repeat(np.arange(_CANDIDATES), copies)[: events - filled]
            for row, vectors in zip(drawn, [analyser, *hadrons], strict=True):
                row[:, filled : filled + len(chosen)] = vectors[:3].take(chosen, axis=1)
            filled += len(chosen)
        return drawn


@lru_cache(maxsize=8)
def _tuned_sampler(side: Side, tau_mass: float, current: Current) -> _Sampler:
    """Fit the mass cells to the spectrum, and find the ceiling. Both affect the speed alone."""
    rng = np.random.default_rng(0)
    edges = np.linspace(sum(hadron.mass for hadron in side.products), tau_mass, _MASS_CELLS + 1)
    sampler = _Sampler(side, tau_mass, current, edges)
    mass, weight = np.hstack([sampler.candidates(rng)[2:] for _ in range(8)])
    if not weight.sum() > 1e-20:
        raise InputError(f"the {side.decay} current vanishes, so there is no decay to generate.")
    found = np.histogram(mass, edges, weights=weight)[0]
    cumulative = np.r_[0, np.cumsum(found / found.sum() + 0.02 / _MASS_CELLS)]
    quantiles = np.linspace(0, cumulative[-1], _MASS_CELLS + 1)
    sampler = replace(sampler, mass_edges=np.interp(quantiles, cumulative, edges))
    weight = np.sort(np.hstack([sampler.candidates(rng)[3] for _ in range(8)]))
    return replace(sampler, ceiling=weight[np.searchsorted(np.cumsum(weight), 0.98 * weight.sum())])


def decay(
    side: Side, analyser: FloatArray, tau_mass: float, current: Current | None, rng: np.random.Generator
) -> FloatArray:
    """The products' three-momenta in the tau's rest frame, (products, 3, events)."""
    if sum(hadron.mass for hadron in side.products) >= tau_mass:
        raise InputError(f"a tau of {tau_mass} GeV is too light for the decay to {side.decay}.")
    if side.is_leptonic:
        return -side.charge * _lepton(analyser, side.products[0].mass, tau_mass, rng)[None]
    if side.decay == "pi":
        momentum = (tau_mass**2 - side.products[0].mass ** 2) / (2 * tau_mass)
        return analyser[None] * (-side.charge * momentum)
    events = analyser.shape[1]
    drawn = _tuned_sampler(side, tau_mass, current or _DEFAULT_CURRENTS[side.decay]).draw(rng, events)
    spin = random_circles(rng, (events,))
    return np.stack([_turn(hadron, drawn[0], analyser, spin) for hadron in drawn[1:]])


def _lepton(analyser: FloatArray, mass: float, tau_mass: float, rng: np.random.Generator) -> FloatArray:
    """Along the unit `analyser` or against it, with the odds that leave the analysing power of its energy."""
    edges, shares = spectrum(mass, tau_mass)
    quantile, flip = rng.random((2, analyser.shape[1]))
    momentum = np.interp(quantile, np.r_[0, np.cumsum(shares)], edges)
    power = analysing_power(momentum, mass, tau_mass)[0]
    return np.asarray(analyser * np.where(2 * flip < 1 + power, momentum, -momentum))


@inlined
def _across(x: float, y: float, z: float) -> tuple[float, float, float, float, float, float]:
    """Two unit vectors that complete a right-handed basis with this one."""
    sign = np.copysign(1.0, z)
    scale = -1 / (sign + z)
    return 1 + sign * x * x * scale, sign * x * y * scale, -sign * x, x * y * scale, sign + y * y * scale, -y


@kernel
def _turn(vectors: FloatArray, start: FloatArray, end: FloatArray, spin: FloatArray) -> FloatArray:
    """Apply the rotation that takes `start` to `end`, and then turns about `end` by the angle of `spin`."""
    turned = np.empty(vectors.shape)
    for i in range(vectors.shape[1]):
        x, y, z = vectors[0, i], vectors[1, i], vectors[2, i]
        ux, uy, uz, vx, vy, vz = _across(start[0, i], start[1, i], start[2, i])
        u, v = x * ux + y * uy + z * uz, x * vx + y * vy + z * vz
        w = x * start[0, i] + y * start[1, i] + z * start[2, i]
        u, v = u * spin[0, i] - v * spin[1, i], u * spin[1, i] + v * spin[0, i]
        ux, uy, uz, vx, vy, vz = _across(end[0, i], end[1, i], end[2, i])
        turned[0, i] = u * ux + v * vx + w * end[0, i]
        turned[1, i] = u * uy + v * vy + w * end[1, i]
        turned[2, i] = u * uz + v * vz + w * end[2, i]
    return turned
