"""The method, as "Collider Spin Tomography with Missing Neutrinos" (Ai, Bi, He, Li, Liu and Wang) states it.

A state gives each fold of an event a density, the densities give the folds their weights, and the weighted
observables give a new state. The estimate is the state that this map `T` returns unchanged (Eq. 9).

These functions serve any process, and the fast kernels are tested against them. Arrays have the events first
and their folds second.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taupovm._arrays import FloatArray


class Block(NamedTuple):
    """Some events with equally many folds."""

    h: FloatArray
    """(events, folds, components): the products of the two particles' analyser functions."""
    place: FloatArray
    """(events, folds, bins): 1 in the fold's bin and 0 in the others."""
    prior: FloatArray
    """(events, folds): the Jacobian times the spin-averaged decay rates, summing to 1 in each event."""


@dataclass(frozen=True)
class Floors:
    """What the paper leaves open: the noise of a trial state can make densities negative.

    Both are in units of the unpolarised density.
    """

    softness: float = 0.01
    """An event's visible density `g` is floored smoothly at this. The null changes each `f` but not `g`."""
    fold_floor: float = -0.5
    """A hard floor on each fold's `f`, which bounds the weights. It lies below zero because a physical state
    with its null set to zero can have negative densities, and flooring those would bias it."""

    def soften(self, visible: FloatArray) -> FloatArray:
        # The fourth root leaves larger densities alone, and so biases less than a hypotenuse would.
        return np.asarray(np.sqrt(np.hypot(np.square(visible.clip(min=0)), self.softness**2)))


PAPER_FLOORS = Floors(softness=1e-3, fold_floor=0.01)
"""Every density counts as positive. That pulls a free null towards the physical states."""


def products(first: FloatArray, second: FloatArray) -> FloatArray:
    """`h = (1, a) x (1, b)`, from the analyser functions (..., functions) of the two particles."""
    one = np.ones_like(first[..., :1])
    a, b = np.concatenate([one, first], axis=-1), np.concatenate([one, second], axis=-1)
    return np.asarray((a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], a.shape[-1] * b.shape[-1]))


def densities(block: Block, state: FloatArray) -> FloatArray:
    """Eq. 2: `f = Tr(rho E)` of each fold, for a state (bins, components)."""
    return np.asarray(np.vecdot(block.h, np.tensordot(block.place, state, axes=1)))


def fold_weights(prior: FloatArray, f: FloatArray, floors: Floors) -> FloatArray:
    """Eq. 7: `w = J f / g`, with `g` the sum of `J f` over the folds (Eq. 5).

    What the floor adds to `g` is shared out by the priors, so the weights still sum to 1.
    """
    f = f.clip(min=floors.fold_floor)
    g = np.vecdot(prior, f)[:, None]
    floored = floors.soften(g)
    return np.asarray(prior * (f + floored - g) / floored)


def fold_sums(block: Block, weights: FloatArray) -> FloatArray:
    """Eq. 8: each event's weighted `h`, (events, bins, components). Times the duals, their mean is `T`."""
    return np.asarray(block.place.mT @ (weights[..., None] * block.h))


def in_bins(block: Block) -> FloatArray:
    """Each fold's `h` in its bin, (events, folds, bins x components). It is also `df/dy`."""
    return np.asarray((block.place[..., None] * block.h[:, :, None]).reshape(*block.prior.shape, -1))


def weight_derivatives(
    prior: FloatArray, f: FloatArray, floors: Floors, df: FloatArray, dlog_prior: FloatArray | None = None
) -> FloatArray:
    """The derivative of Eq. 7 by some parameters, (events, folds, parameters), given that of `f`.

    Weighting the observables by it in place of `w` gives `dT/dy`. Without floors it is `J (df - f dg / g) / g`.
    `dlog_prior` is for parameters that change the priors; it is centred, since those sum to 1.
    """
    weights = fold_weights(prior, f, floors)[..., None]
    df = df * (f > floors.fold_floor)[..., None]
    prior, f = prior[..., None], f.clip(min=floors.fold_floor)[..., None]
    g = np.sum(prior * f, axis=1, keepdims=True)
    floored = floors.soften(g)
    slope = (g.clip(min=0) / floored) ** 3  # Of the floored g by g.
    dg = np.sum(prior * (df if dlog_prior is None else df + f * dlog_prior), axis=1, keepdims=True)
    change = (prior * df + (prior * (slope - 1) - weights * slope) * dg) / floored
    return np.asarray(change if dlog_prior is None else change + weights * dlog_prior)
