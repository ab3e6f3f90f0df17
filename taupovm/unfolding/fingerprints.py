"""A small, even sample of the events' hashes, by which the same event is recognised wherever it stands.

The smallest hashes are kept. So two sets of events that overlap keep the same ones of the overlap, however
they are cut into files and chunks.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import FloatArray, kernel

Hashes = NDArray[np.uint64]

_KEPT = 1 << 14
_LARGEST = np.iinfo(np.uint64).max


@dataclass(frozen=True, eq=False)
class Fingerprints:
    """They add like a histogram."""

    hashes: Hashes

    @classmethod
    def of(cls, momenta: Sequence[FloatArray]) -> "Fingerprints":
        """Of events whose particles have these momenta, each (3, events), in any order."""
        events = momenta[0].shape[1]
        hashes = np.zeros(events, np.uint64)
        for momentum in momenta:
            _add_hashes(np.ascontiguousarray(momentum, np.float32).view(np.uint32), hashes)
        if events > 4 * _KEPT:  # Sorting them all would cost more than hashing.
            hashes = hashes[hashes < np.uint64(_LARGEST // events * 2 * _KEPT)]
        return cls(np.sort(hashes)[:_KEPT])

    def __add__(self, other: "Fingerprints") -> "Fingerprints":
        return Fingerprints(np.sort(np.concatenate([self.hashes, other.hashes]))[:_KEPT])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Hashes:
        return self.hashes


def repeated_share(hashes: Hashes) -> float:
    """The share of the events that repeat another."""
    return float(np.mean(hashes[1:] == hashes[:-1])) if len(hashes) > 1 else 0.0


def shared_share(these: Hashes, those: Hashes) -> float:
    """The share of these events that are among those."""
    these = these[these <= _reach([those])]
    return float(np.isin(these, those).mean()) if len(these) else 0.0


def merged(samples: Iterable[Hashes]) -> Hashes:
    return np.sort(np.concatenate([np.empty(0, np.uint64), *samples]))[:_KEPT]


def _reach(samples: Iterable[Hashes]) -> np.uint64:
    """The hash up to which the samples hold every event."""
    return min((hashes[-1] for hashes in samples if len(hashes) == _KEPT), default=np.uint64(_LARGEST))


@kernel
def _add_hashes(bits: NDArray[np.uint32], hashes: Hashes) -> None:
    """The constants are those of Steele, Lea and Flood's SplitMix64."""
    for i in range(len(hashes)):
        value = (np.uint64(bits[0, i]) << np.uint64(32)) | np.uint64(bits[1, i])
        value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9) + np.uint64(bits[2, i])
        value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        hashes[i] += value ^ (value >> np.uint64(31))
