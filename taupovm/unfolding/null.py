"""The directions of the state that the visible momenta cannot see (Eq. 4), found from the folds alone.

A change `dy` is invisible if `sum over folds of prior h . dy` vanishes for every event. Those changes are
the kernel of the Gram matrix of that sum, whatever state the events came from.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh

from taupovm._arrays import BoolArray, FloatArray
from taupovm.spin.spaces import space_of
from taupovm.unfolding.algebra import orthonormal
from taupovm.unfolding.solution import Means

# Rounding leaves an exact null below 1e-7. The weakest true direction of pions at 365 GeV is near 1e-4.
_NULL_LIMIT = 1e-6
_NEIGHBOURS = 8
_MOST_TERMS = 6
_APPARENT = (
    "In brackets is the information that these events seem to give a null direction. Where it is not zero, it\n"
    "comes from taking the direction as constant within each bin, and narrower bins take it away."
)


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The least measured directions of `y`, weakest first."""

    information: FloatArray
    """For each direction, about the share of the information that survives the loss of the neutrinos."""
    directions: FloatArray
    """Unit vectors, (directions, bins, components)."""
    apparent: FloatArray = field(default_factory=lambda: np.empty(0))
    """The information that bins seem to give each direction of a null that is given by formula, in its order.

    It is not zero for one that varies within a bin, and it fades as the bins narrow.
    """

    @property
    def dimension(self) -> int:
        """Of the null."""
        return int(np.sum(self.information < _NULL_LIMIT))

    @property
    def null(self) -> FloatArray:
        """An orthonormal basis of the null, (dimension, bins, components)."""
        return orthonormal(self.directions[: self.dimension])

    def __str__(self) -> str:
        return self.in_words()

    def in_words(self, formulas: Sequence[str] = ()) -> str:
        """The null and the weakest directions beside it. `formulas` describe those of a given null."""
        width = 13 if formulas else 11
        lines = [f"The null has dimension {self.dimension}.", "", f"{'information':>{width}}  direction"]
        for formula, apparent in zip(formulas, self.apparent, strict=False):
            lines.append(f"{f'null ({apparent:.4f})':>{width}}  {formula}")
        for index in range(self.dimension if formulas else 0, min(len(self.information), self.dimension + 5)):
            share = "null" if index < self.dimension else f"{self.information[index]:.4f}"
            lines.append(
                f"{share:>{width}}  {describe(self.directions[index])}, {_profile(self.directions[index])}"
            )
        if formulas:
            lines += ["", _APPARENT]
        return "\n".join(lines)


def null_space(
    flat: Means,
    duals: FloatArray,
    shares: FloatArray,
    seen: BoolArray | None = None,
    given: FloatArray | None = None,
) -> NullSpace:
    """From the spread of a pass at the priors' weights, over the bins that are `seen`.

    `shares` turn a density in each bin into its part of `y`. A `given` null is taken as it is, and only
    its neighbours are sought.
    """
    assert flat.spread is not None
    shape = flat.observables.shape
    spread = flat.spread[: flat.observables.size, : flat.observables.size]
    events = spread[:: shape[1], :: shape[1]].sum(axis=1)
    used = np.repeat(events > 0 if seen is None else seen, shape[1])
    unit = np.sqrt(np.outer(events.clip(min=0), duals)).ravel()[used]
    gram, to_state = (
        spread[np.ix_(used, used)] / np.outer(unit, unit),
        np.outer(shares, duals).ravel()[used] / unit,
    )
    known = np.zeros((0, *shape)) if given is None else orthonormal(given * used.reshape(shape))
    apparent: FloatArray = np.empty(0)
    if given is not None and len(known):
        own = given.reshape(len(given), -1)[:, used] / to_state
        apparent = np.abs(np.vecdot(own @ gram, own)) / np.vecdot(own, own).clip(min=1e-300)
        # Raising them above all others leaves the weakest of the rest.
        rows = orthonormal(known.reshape(len(known), -1)[:, used] / to_state)
        gram = gram + 10 * rows.T @ rows
    information, vectors = _weakest(gram, 2 * shape[0] + 1 + _NEIGHBOURS)
    directions = np.zeros((len(information), used.size))
    directions[:, used] = vectors.T * to_state
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    found = np.array([_tidy(row.reshape(shape)) for row in directions])
    information = information.clip(min=0 if given is None else _NULL_LIMIT)
    information = np.concatenate([np.zeros(len(known)), information])
    return NullSpace(information, np.concatenate([known, found]), apparent)


def describe(direction: FloatArray) -> str:
    """The main components of a direction (bins, components) in words, such as `C_nr - C_rn`."""
    pattern = np.linalg.svd(direction, full_matrices=False)[2][0]
    main = np.flatnonzero(np.abs(pattern) > 0.3 * np.abs(pattern).max())
    has_more = len(main) > _MOST_TERMS
    main, words = np.sort(main[np.argsort(-np.abs(pattern[main]), kind="stable")[:_MOST_TERMS]]), ""
    for index in main:
        ratio = pattern[index] / pattern[main[0]]
        size = "" if abs(abs(ratio) - 1) < 0.15 else f"{abs(ratio):.1f} "
        words += f" {'+' if ratio > 0 else '-'} {size}{space_of(len(pattern)).components[index]}"
    return words[3:] + " + ..." * has_more


def main_components(directions: FloatArray, most: int = 6) -> str:
    """Some directions in words, or if they differ much, the components that they are mostly made of."""
    if len(words := ", ".join(dict.fromkeys(map(describe, directions)))) < 60:
        return words
    sizes, names = np.sqrt(np.square(directions).sum(axis=(0, 1))), space_of(directions.shape[-1]).components
    main = [index for index in np.argsort(-sizes, kind="stable") if sizes[index] > 0.3 * sizes.max()]
    return ", ".join(names[index] for index in sorted(main[:most])) + " and others" * (len(main) > most)


def _weakest(gram: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """At least `count` eigenvalues and their vectors, and as many more as it takes to pass the whole null."""
    values, vectors = eigh(gram, subset_by_index=(0, min(len(gram), count) - 1))
    if len(values) < len(gram) and values[-_NEIGHBOURS] < _NULL_LIMIT:
        return _weakest(gram, 4 * count)
    return values, vectors


def _profile(direction: FloatArray) -> str:
    profile = np.linalg.svd(direction, full_matrices=False)[0][:, 0]
    if np.ptp(profile) < 0.01 * np.abs(profile).max():
        return "the same in all bins"
    changes = int(np.count_nonzero(np.diff(np.sign(profile[np.abs(profile) > 0.2 * np.abs(profile).max()]))))
    return f"with {changes} sign change{'s' * (changes != 1)} over the bins"


def _tidy(direction: FloatArray) -> FloatArray:
    """Without components that are rounding noise, and with the first main one positive."""
    sizes = np.linalg.norm(direction, axis=0)
    direction = direction * (sizes > 1e-3)
    leading = direction[:, np.argmax(sizes > 0.3 * sizes.max())]
    return np.asarray(direction * np.sign(leading[np.abs(leading).argmax()]))
