"""A seeded generator of W pairs, for closure tests and forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.processes.ww.kinematics import as_columns
from taupovm.processes.ww.models.production import Production

# The size is part of what a seed means.
_BLOCK = 2**14
_BLOCKS_IN_CHUNK = 16

# A detector like those planned for a Higgs factory, with the resolution of its electrons.
_LARGEST_COSINE = np.cos(np.radians(10))
_LEAST_MOMENTUM = 10.0
_RESOLUTION = 0.01

Branches = dict[str, FloatArray]


@dataclass(frozen=True)
class Generator:
    """A seed gives the same true events with and without the detector."""

    production: Production
    detector: bool = False
    """With it, the leptons of an event that is lost are NaN."""
    truth: bool = True

    def sample(self, events: int, seed: int = 0) -> Branches:
        return _joined(list(self.chunks(events, seed)))

    def chunks(self, events: int, seed: int = 0) -> Iterator[Branches]:
        if seed < 0:
            raise InputError(f"a seed cannot be negative: {seed}.")
        streams, size = np.random.default_rng(seed).spawn(2), _BLOCKS_IN_CHUNK * _BLOCK
        for start in range(0, events, size):
            firsts = range(start, min(start + size, events), _BLOCK)
            yield _joined([self._block(min(_BLOCK, events - first), *streams) for first in firsts])

    def _block(self, events: int, rng: np.random.Generator, detector_rng: np.random.Generator) -> Branches:
        pairs = self.production.draw(rng, events)
        # The photon takes its share from one beam, and the pair recoils along the other.
        rapidity = rng.choice([-1, 1], events) * np.log(pairs.mass / self.production.sqrt_s)
        true = {name: _boosted(four, rapidity) for name, four in pairs.momenta().items()}
        leptons = {name: true.pop(name) for name in ("lp", "lm")}
        if self.detector:
            true |= {f"gen_{name}": four for name, four in leptons.items()}
            leptons = _measured(leptons, detector_rng)
        return as_columns(leptons | (true if self.truth else {}))


def _boosted(four: FloatArray, rapidity: FloatArray) -> FloatArray:
    cosh, sinh = np.cosh(rapidity), np.sinh(rapidity)
    return np.array([four[0], four[1], cosh * four[2] + sinh * four[3], cosh * four[3] + sinh * four[2]])


def _measured(leptons: Branches, rng: np.random.Generator) -> Branches:
    smeared = {name: four * rng.normal(1, _RESOLUTION, four.shape[1]) for name, four in leptons.items()}
    seen = [(abs(z) < _LARGEST_COSINE * e) & (e > _LEAST_MOMENTUM) for _, _, z, e in smeared.values()]
    return {name: np.where(seen[0] & seen[1], four, np.nan) for name, four in smeared.items()}


def _joined(parts: list[Branches]) -> Branches:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
