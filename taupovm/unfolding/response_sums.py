"""What the three passes over a simulation sum.

The simulation is reweighted by `r = 1 + change . h(true) / f(true)`, with `f` its own density as its true
moments give it. Its reconstructed observables `t` and its true moments `o` are both linear in `change`.
Rows without a true polarimeter keep their spin, and only follow the total rate.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import FloatArray
from taupovm.physics.states import MOMENT_SCALE
from taupovm.unfolding.controls import fill_controls
from taupovm.unfolding.sums import reciprocal_floored
from taupovm.unfolding.table import FoldTable

_ROW_SCALE = MOMENT_SCALE[:, None, None]
_SQUARED_IN_WEIGHT = ("t_squared", "own_squared", "tt", "to", "oo", "spread")


@dataclass(frozen=True, eq=False)
class Reweighting:
    """What a pass over a simulation is asked for.

    With nothing, it sums `t` and `o`; with the simulation's own state, their derivatives by `change`;
    with a `change` too, their covariances and the control distributions.
    """

    own: FloatArray | None = None
    softness: float = 0.0
    change: FloatArray | None = None


def simulation_sums(arrays: Mapping[str, NDArray[Any]], request: Reweighting) -> dict[str, FloatArray]:
    matched, generated = FoldTable.from_arrays(arrays), FoldTable.from_arrays(arrays, "generated.")
    truth = len(matched.analysers) - 1
    weight, generated_weight = matched.weights(), generated.weights()[None]
    in_window, generated_in_window = arrays["in_window"], arrays["generated.in_window"]
    prior, reweighted = matched.priors(truth), arrays["reweighted"]
    if request.own is None:
        squares = generated_weight**2
        return {
            "t": matched.moments(prior * weight) * MOMENT_SCALE,
            "o": generated.moments(generated_weight * generated_in_window) * MOMENT_SCALE,
            "own": generated.moments(generated_weight) * MOMENT_SCALE,
            "unradiated": generated.moments(generated_weight * arrays["generated.unradiated"]) * MOMENT_SCALE,
            "t_kept": matched.moments(prior * weight * ~reweighted) * MOMENT_SCALE,
            "own_outer": generated.outer_moments(generated_weight, np.ones_like(generated_weight)),
            "t_squared": matched.moments(prior * weight**2),
            "own_squared": generated.moments(squares),
        }

    bins = len(request.own)
    own = (request.own * bins).astype(np.float32)
    inverse, generated_inverse = (
        bins * reciprocal_floored(table.densities(own)[-1:], request.softness)
        for table in (matched, generated)
    )
    inverse *= reweighted
    if request.change is None:
        true_moments = generated.outer_moments(generated_weight * generated_in_window, generated_inverse)
        return {
            "dt": matched.outer_moments(prior * weight, inverse, (0, truth)) * _ROW_SCALE,
            "do": true_moments * _ROW_SCALE,
        }

    change = request.change.astype(np.float32)
    weight = weight * (1 + matched.densities(change)[-1] * inverse[0] + change[:, 0].sum() * ~reweighted)
    generated_weight = generated_weight * (1 + generated.densities(change) * generated_inverse)
    t, o, all_o = prior * weight, (weight * in_window)[None], generated_weight * generated_in_window
    scale = _ROW_SCALE * MOMENT_SCALE
    return {
        "tt": matched.outer_moments(t, t) * scale,
        "to": matched.outer_moments(t, o, (0, truth)) * scale,
        "oo": generated.outer_moments(all_o, all_o) * scale,
        "controls": fill_controls(arrays["control_bins"], weight),
    }


def rescaled(name: str, values: FloatArray, factor: float) -> FloatArray:
    """A sum of this name, if all event weights are multiplied by a factor."""
    if factor == 1:
        return values
    if name == "controls":
        return np.asarray(values * np.array([factor, factor**2])[:, None, None])
    return values * factor ** (2 if name in _SQUARED_IN_WEIGHT else 1)
