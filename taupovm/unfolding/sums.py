"""What one pass sums at a trial state: the observables, their derivative and their spread."""

from dataclasses import dataclass

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.physics.states import MOMENT_SCALE
from taupovm.unfolding import _kernels
from taupovm.unfolding.table import FoldTable


@dataclass(frozen=True, eq=False)
class Weighting:
    """How the folds' densities `f` become weights. Densities are in units of the unpolarised, uniform one."""

    softness: float = 0.01
    """A noisy trial state can make an event's visible density `g` negative, so it is floored smoothly at this
    value. The null changes each `f` but not `g`."""
    fold_floor: float = -0.5
    """A hard floor on each `f`, which bounds the weights. It lies below zero because a physical state with its
    null set to zero can have negative densities, and flooring those would bias it."""
    pilot: FloatArray | None = None
    """With one, the observables are the score's `h / (h . pilot)` in place of the paper's moments."""

    @property
    def rule(self) -> FloatArray:
        return np.array([self.softness, self.fold_floor])

    @property
    def scale(self) -> FloatArray:
        return MOMENT_SCALE if self.pilot is None else np.ones_like(MOMENT_SCALE)


PAPER_WEIGHTING = Weighting(softness=1e-3, fold_floor=0.01)
"""The paper's map: every density counts as positive. That pulls a free null towards the physical states."""


def observables(table: FoldTable, y: FloatArray, weighting: Weighting) -> tuple[FloatArray, int]:
    """The sum of `t` over events, (bins, 16), and the number of folds with a negative density."""
    if weighting.pilot is None:
        total, negative = table.weighted_moments((y * len(y)).astype(np.float32), weighting.rule)
    else:
        weights = _densities(table, y)
        _, negative = _weigh(weights, table.priors(), weighting)
        total = table.moments(weights * table.weights() * _reciprocal_pilot(table, weighting))
    return total * weighting.scale, negative


def matrices(
    table: FoldTable, y: FloatArray, weighting: Weighting, derivative: bool = True, spread: bool = True
) -> dict[str, FloatArray]:
    """The sums over events of `dt/dy` and of `t t`, by those names, each (bins, 16, bins, 16)."""
    prior, weight, divisor = table.priors(), table.weights(), _reciprocal_pilot(table, weighting)
    factors = _densities(table, y)
    sums: dict[str, FloatArray] = {}
    free_prior = prior * (factors > weighting.fold_floor)
    visible = np.einsum("fn,fn->n", prior, factors.clip(min=weighting.fold_floor))
    inverse, _ = _weigh(factors, prior, weighting)
    if derivative:
        slope = visible.clip(min=0) * inverse
        slope *= slope * slope  # Now the derivative of the floored g by g.
        step = weight * inverse * len(y)
        # The weights sum to one, so each fold but the last trades weight with the last.
        terms = []
        for fold in range(len(factors) - 1):
            trade = np.zeros_like(factors)
            trade[fold], trade[-1] = 1, -1
            change = free_prior * (prior[fold] * (slope - 1) - factors[fold] * slope)
            change[fold] += free_prior[fold]
            terms.append(table.outer_moments(trade * divisor, change * step))
        sums["derivative"] = sum(terms[1:], terms[0])
        sums["derivative"] *= weighting.scale[:, None, None]
    if spread:
        factors *= weight * divisor
        sums["spread"] = table.outer_moments(factors, factors) * (
            weighting.scale[:, None, None] * weighting.scale
        )
    return sums


def reciprocal_floored(density: FloatArray, softness: float) -> FloatArray:
    """One over densities (1, events) with the smooth floor of `Weighting`."""
    return _weigh(density.astype(np.float32), np.ones(density.shape, np.float32), Weighting(softness))[0][
        None
    ]


def _densities(table: FoldTable, y: FloatArray) -> FloatArray:
    return table.densities((y * len(y)).astype(np.float32))


def _weigh(densities: FloatArray, prior: FloatArray, weighting: Weighting) -> tuple[FloatArray, int]:
    """Turns the densities into weights in place. Returns one over the floored `g`, and the negative folds."""
    inverse = np.empty(densities.shape[1], np.float32)
    return inverse, _kernels.weigh(densities, prior, len(inverse), weighting.rule.astype(np.float32), inverse)


def _reciprocal_pilot(table: FoldTable, weighting: Weighting) -> FloatArray | float:
    return 1.0 if weighting.pilot is None else 1 / table.densities(weighting.pilot.astype(np.float32))
