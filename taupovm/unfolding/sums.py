"""What one pass sums at a trial state: the observables, their derivative and their spread."""

from dataclasses import dataclass

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.physics.states import MOMENT_SCALE
from taupovm.unfolding import _kernels
from taupovm.unfolding.table import FoldTable


@dataclass(frozen=True)
class Weighting:
    """How the folds' densities `f` become weights. Densities are in units of the unpolarised, uniform one."""

    softness: float = 0.01
    """A noisy trial state can make an event's visible density `g` negative, so `hypot(max(g, 0), softness)`
    takes its place. The floor is on `g`, not on each `f`, because the null changes `f` and not `g`."""
    fold_floor: float = -1e30
    """A hard floor on each `f`. It pulls the null towards the physical states, as in the paper's long runs."""
    score: bool = False
    """Sum the likelihood score `h / g` in place of the paper's moments."""

    @property
    def rule(self) -> FloatArray:
        return np.array([self.softness, self.fold_floor, self.score])

    @property
    def scale(self) -> FloatArray:
        return np.ones_like(MOMENT_SCALE) if self.score else MOMENT_SCALE


def observables(
    table: FoldTable, y: FloatArray, weighting: Weighting, precision: type[np.floating] = np.float32
) -> tuple[FloatArray, int]:
    """The sum of `t` over events, (bins, 16), and the number of folds with a negative density."""
    total, negative = table.weighted_moments((y * len(y)).astype(precision), weighting.rule)
    return total * weighting.scale, negative


def matrices(table: FoldTable, y: FloatArray, weighting: Weighting) -> tuple[FloatArray, FloatArray]:
    """The sums over events of `dt/dy` and of `t t`, each (bins, 16, bins, 16)."""
    prior, weight = table.priors(), table.weights()
    factors = table.densities((y * len(y)).astype(np.float32))
    free_prior = prior * (factors > weighting.fold_floor)
    visible = np.einsum("fn,fn->n", prior, factors.clip(min=weighting.fold_floor))
    inverse = np.empty(len(table), np.float32)
    _kernels.weigh(factors, prior, len(table), weighting.rule.astype(np.float32), inverse)
    slope = visible.clip(min=0) * inverse  # Of the floored g by g.
    step = weight * inverse * len(y)

    if weighting.score:
        derivative = table.outer_moments(factors, free_prior * (-slope * step))
    else:
        # The weights sum to one, so each fold but the last trades weight with the last.
        terms = []
        for fold in range(len(factors) - 1):
            trade = np.zeros_like(factors)
            trade[fold], trade[-1] = 1, -1
            change = free_prior * (prior[fold] * (slope - 1) - factors[fold] * slope)
            change[fold] += free_prior[fold]
            terms.append(table.outer_moments(trade, change * step))
        derivative = sum(terms[1:], terms[0])
    factors *= weight
    spread = table.outer_moments(factors, factors)
    derivative *= weighting.scale[:, None, None]
    spread *= weighting.scale[:, None, None] * weighting.scale
    return derivative, spread


def floored(density: FloatArray, softness: float) -> FloatArray:
    """Densities (1, events) with the soft floor of `Weighting`."""
    inverse = np.empty(density.shape[1], np.float32)
    rule = Weighting(softness).rule.astype(np.float32)
    _kernels.weigh(
        density.astype(np.float32), np.ones(density.shape, np.float32), len(inverse), rule, inverse
    )
    return 1 / inverse[None]
