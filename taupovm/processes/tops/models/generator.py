"""Events of top pairs that decay to leptons. Momenta are (px, py, pz, E), with the events last."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.processes.bosons import W_MASS, W_WIDTH
from taupovm.processes.tops.constants import B_MASS, TOP_WIDTH
from taupovm.processes.tops.metadata import JETS, LEPTONS, TOPS, TRUE_LEPTONS
from taupovm.processes.tops.models.detector import detected
from taupovm.processes.tops.models.theory import Collisions

Random = np.random.Generator

_CHUNK = 50_000
_CELLS = np.array([64, 16, 24])
_MOST_WIDTHS = 15  # The Breit-Wigner shapes end this far from their poles.


@dataclass(frozen=True)
class Generator:
    """Pairs without transverse momentum. Their mass, angle and spin state do not depend on the `widths`."""

    collisions: Collisions
    widths: bool = False
    detector: bool = False
    truth: bool = True

    @property
    def metadata(self) -> dict[str, Any]:
        own = self.collisions
        return {"process": "tops", "sqrt_s": own.sqrt_s, "top_mass": own.top_mass, "w_mass": W_MASS}

    def chunks(self, events: int, seed: int) -> Iterator[dict[str, FloatArray]]:
        """Columns in single precision. The measured ones are NaN for an event that the detector loses."""
        if seed < 0:
            raise InputError(f"the seed must not be negative, and it is {seed}.")
        for start in range(0, events, _CHUNK):
            yield self._chunk(min(_CHUNK, events - start), np.random.default_rng([seed, start]))

    def columns(self, events: int, seed: int) -> dict[str, FloatArray]:
        """All chunks in one."""
        chunks = list(self.chunks(events, seed))
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def _chunk(self, events: int, rng: Random) -> dict[str, FloatArray]:
        tops, leptons, quarks, neutrinos = self._particles(events, rng)
        seen, jets, met = (
            leptons,
            np.where(rng.random(events) < 0.5, quarks, quarks[::-1]),
            neutrinos.sum(0)[:2],
        )
        if self.detector:
            seen, jets, met = detected(seen, jets, met, rng)
        groups = [(LEPTONS, seen[:, :3]), (JETS, jets), (("met",), met[None])]
        if self.truth:
            groups += [(TOPS, tops), (TRUE_LEPTONS, leptons[:, :3]), (("nu", "nubar"), neutrinos[:, :3])]
        return {
            f"{name}_{part}": values.astype(np.float32)
            for names, momenta in groups
            for name, momentum in zip(names, momenta, strict=True)
            for part, values in zip(("px", "py", "pz", "E"), momentum, strict=False)
        }

    def _particles(self, events: int, rng: Random) -> FloatArray:
        """The tops, leptons, b quarks and neutrinos in the lab: (4, 2 sides, 4, events)."""
        (mass, cosine, rapidity), correlation = _produced(self.collisions, events, rng)
        axes = _axes(cosine, rng)
        masses, w_masses = self._masses(mass, rng)
        energies = (mass**2 + masses**2 - masses[::-1] ** 2) / (2 * mass)
        momentum = np.sqrt((energies[0] ** 2 - masses[0] ** 2).clip(min=0)) * axes[2]
        rapidity = rapidity * rng.choice([-1, 1], events)
        pair = np.array([0 * mass, 0 * mass, mass * np.sinh(rapidity), mass * np.cosh(rapidity)])
        sides = []
        for side, (sign, analyser) in enumerate(zip((1, -1), _analysers(correlation, rng), strict=True)):
            top, direction = (
                np.vstack([sign * momentum, energies[side]]),
                np.einsum("an,axn->xn", analyser, axes),
            )
            products = _decayed(masses[side], w_masses[side], sign * direction, rng)
            moving = [top, *(_boosted(p, top, masses[side]) for p in products)]
            sides.append([_boosted(p, pair, mass) for p in moving])
        return np.array(sides).swapaxes(0, 1)

    def _masses(self, pair_mass: FloatArray, rng: Random) -> tuple[FloatArray, FloatArray]:
        """Of both tops, which must fit into the pair, and of both W."""
        pole, shape = self.collisions.top_mass, (2, len(pair_mass))
        if not self.widths:
            return np.full(shape, pole), np.full(shape, W_MASS)
        tops, left = np.empty(shape), np.arange(len(pair_mass))
        while len(left):
            tops[:, left] = _breit_wigner(pole, TOP_WIDTH, (2, len(left)), rng)
            left = left[tops[:, left].sum(axis=0) >= pair_mass[left]]
        return tops, _breit_wigner(W_MASS, W_WIDTH, shape, rng)


@functools.lru_cache(maxsize=4)
def _ceilings(collisions: Collisions) -> FloatArray:
    """Above the density in each cell of the cube."""
    corners = np.array(np.meshgrid(*(np.linspace(0, 1, cells + 1) for cells in _CELLS), indexing="ij"))
    windows = sliding_window_view(collisions.density(corners)[0], (2, 2, 2))
    return np.asarray(1.02 * windows.max(axis=(3, 4, 5)).ravel())


def _produced(collisions: Collisions, events: int, rng: Random) -> tuple[FloatArray, FloatArray]:
    """The pairs' coordinates, and their (C_nn, C_rr, C_kk, C_rk)."""
    ceilings, kept = _ceilings(collisions), np.empty((7, 0))
    while (lacking := events - kept.shape[1]) > 0:
        cells = rng.permutation(
            np.repeat(
                np.arange(len(ceilings)), rng.multinomial(lacking * 4 // 3 + 8, ceilings / ceilings.sum())
            )
        )
        cube = (np.unravel_index(cells, tuple(_CELLS)) + rng.random((3, len(cells)))) / _CELLS[:, None]
        density = collisions.density(cube)
        passed = density[0] > ceilings[cells] * rng.random(len(cells))
        drawn = np.vstack([collisions.coordinates(cube[:, passed]), density[1:, passed] / density[0, passed]])
        kept = np.hstack([kept, drawn[:, :lacking]])
    return kept[:3], kept[3:]


def _axes(cosine: FloatArray, rng: Random) -> FloatArray:
    """(n, r, k) in the pair's frame, for either beam as `p`."""
    beam, azimuth = rng.choice([-1, 1], len(cosine)), rng.uniform(0, 2 * np.pi, len(cosine))
    sine, x, y = np.sqrt(1 - cosine**2), np.cos(azimuth), np.sin(azimuth)
    return np.array(
        [
            [-beam * y, beam * x, 0 * x],
            [-cosine * x, -cosine * y, beam * sine],
            [sine * x, sine * y, beam * cosine],
        ]
    )


def _analysers(correlation: FloatArray, rng: Random) -> tuple[FloatArray, FloatArray]:
    """Unit vectors with the density `1 + a . C b`. Turning `b` round with the right chance gives just that."""
    nn, rr, kk, rk = correlation
    a, b = (v / np.linalg.norm(v, axis=0) for v in rng.normal(size=(2, 3, len(nn))))
    product = nn * a[0] * b[0] + rr * a[1] * b[1] + kk * a[2] * b[2] + rk * (a[1] * b[2] + a[2] * b[1])
    return a, np.where(rng.uniform(-1, 1, len(nn)) < product, b, -b)


def _breit_wigner(pole: float, width: float, shape: tuple[int, int], rng: Random) -> FloatArray:
    reach = np.arctan(2 * _MOST_WIDTHS)
    return np.asarray(np.sqrt(pole**2 + pole * width * np.tan(rng.uniform(-reach, reach, shape))))


def _decayed(mass: FloatArray, w_mass: FloatArray, direction: FloatArray, rng: Random) -> list[FloatArray]:
    """The lepton, b quark and neutrino of a top at rest. Its spin shows in the lepton's `direction` alone."""
    w_energy = (mass**2 + w_mass**2 - B_MASS**2) / (2 * mass)
    w_momentum, end = np.sqrt(w_energy**2 - w_mass**2), (mass**2 - B_MASS**2) / (2 * mass)
    # The matrix element (l . t)(b . nu) goes as E (end - E) in the lepton's energy.
    energy, left = np.empty_like(mass), np.arange(len(mass))
    while len(left):
        energy[left] = (w_energy[left] + w_momentum[left] * rng.uniform(-1, 1, len(left))) / 2
        share = energy[left] / end[left]
        left = left[rng.random(len(left)) > 4 * share * (1 - share)]
    along = w_energy - w_mass**2 / (2 * energy)
    across = np.cross(direction, rng.normal(size=direction.shape), axis=0)
    across *= np.sqrt((w_momentum**2 - along**2).clip(min=0)) / np.linalg.norm(across, axis=0)
    w, lepton = np.vstack([along * direction + across, w_energy]), np.vstack([energy * direction, energy])
    return [lepton, np.vstack([-w[:3], mass - w_energy]), w - lepton]


def _boosted(p: FloatArray, frame: FloatArray, mass: FloatArray) -> FloatArray:
    """From the rest frame of a particle of this `mass` to where its momentum is `frame`."""
    energy = (p[3] * frame[3] + (p[:3] * frame[:3]).sum(axis=0)) / mass
    return np.vstack([p[:3] + frame[:3] * ((p[3] + energy) / (frame[3] + mass)), energy])
