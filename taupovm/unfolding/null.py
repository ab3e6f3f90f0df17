"""The directions of the state that the visible momenta cannot see, found from the folds alone.

A change `dy` is invisible if `sum over folds of prior h . dy` vanishes for every event. Those changes are
the kernel of the Gram matrix of that sum, whatever state the events came from.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from taupovm._arrays import BoolArray, FloatArray
from taupovm.physics.states import COMPONENTS, MOMENT_SCALE
from taupovm.unfolding.linear import orthonormal

# Rounding leaves an exact null below 1e-7. The weakest true direction of pions at 365 GeV is near 1e-4.
_NULL_LIMIT = 1e-6


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The least measured directions of `y`, weakest first."""

    information: FloatArray
    """For each direction, about the share of the information that survives the loss of the neutrinos."""
    directions: FloatArray
    """Unit vectors, (directions, bins, 16)."""

    @property
    def dimension(self) -> int:
        """Of the null."""
        return int(np.sum(self.information < _NULL_LIMIT))

    @property
    def null(self) -> FloatArray:
        """An orthonormal basis of the null, (dimension, bins, 16)."""
        return orthonormal(self.directions[: self.dimension])

    def __str__(self) -> str:
        lines = [f"The null has dimension {self.dimension}.", "", "information  direction"]
        for index in range(min(len(self.information), self.dimension + 5)):
            share = "null" if index < self.dimension else f"{self.information[index]:.4f}"
            lines.append(f"{share:>11}  {describe(self.directions[index])}, {_shape(self.directions[index])}")
        return "\n".join(lines)


def null_space(spread: FloatArray, seen: BoolArray | None = None) -> NullSpace:
    """From the sum of `t t` at the unpolarised state, (bins, 16, bins, 16), over the bins that are `seen`."""
    bins = len(spread)
    events = spread[:, 0, :, 0].sum(axis=1)
    seen = events > 0 if seen is None else seen
    used = np.repeat(seen, len(MOMENT_SCALE))
    unit = np.sqrt(np.outer(events, MOMENT_SCALE)).ravel()[used]
    gram = spread.reshape(used.size, used.size)[np.ix_(used, used)] / np.outer(unit, unit)
    information, vectors = eigh(gram, subset_by_index=(0, min(len(gram) - 1, 2 * bins + 8)))
    directions = np.zeros((len(information), used.size))
    directions[:, used] = vectors.T * np.tile(MOMENT_SCALE, bins)[used] / unit
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return NullSpace(information.clip(min=0), np.array([_tidy(row.reshape(bins, -1)) for row in directions]))


def describe(direction: FloatArray) -> str:
    """The main components of a direction (bins, 16) in words, such as `C_nr - C_rn`."""
    pattern = np.linalg.svd(direction, full_matrices=False)[2][0]
    main = np.flatnonzero(np.abs(pattern) > 0.3 * np.abs(pattern).max())
    words = ""
    for index in main:
        ratio = pattern[index] / pattern[main[0]]
        size = "" if abs(abs(ratio) - 1) < 0.15 else f"{abs(ratio):.1f} "
        words += f" {'+' if ratio > 0 else '-'} {size}{COMPONENTS[index]}"
    return words[3:]


def main_components(directions: FloatArray, most: int = 6) -> str:
    """Some directions in words, or if they differ much, the components that they are mostly made of."""
    if len(words := ", ".join(dict.fromkeys(map(describe, directions)))) < 60:
        return words
    sizes = np.sqrt(np.square(directions).sum(axis=(0, 1)))
    main = [index for index in np.argsort(-sizes, kind="stable") if sizes[index] > 0.3 * sizes.max()]
    return ", ".join(COMPONENTS[index] for index in sorted(main[:most])) + " and others" * (len(main) > most)


def _shape(direction: FloatArray) -> str:
    profile = np.linalg.svd(direction, full_matrices=False)[0][:, 0]
    if np.ptp(profile) < 0.01 * np.abs(profile).max():
        return "the same in all bins"
    changes = int(np.count_nonzero(np.diff(np.sign(profile[np.abs(profile) > 0.2 * np.abs(profile).max()]))))
    return f"with {changes} sign change{'s' * (changes != 1)} over cos(theta)"


def _tidy(direction: FloatArray) -> FloatArray:
    """Without components that are rounding noise, and with the first main one positive."""
    sizes = np.linalg.norm(direction, axis=0)
    direction = direction * (sizes > 1e-3)
    leading = direction[:, np.argmax(sizes > 0.3 * sizes.max())]
    return np.asarray(direction * np.sign(leading[np.abs(leading).argmax()]))
