"""What a pass sums over a table of folds, for each kind of request."""

import numpy as np

from taupovm._arrays import FloatArray, IntArray
from taupovm.unfolding.controls import CONTROL_BINS
from taupovm.unfolding.requests import Functions, Projection, Table, Term, Trial
from taupovm.unfolding.score import piloted_weights

NamedSums = dict[str, FloatArray]


def rescaled(name: str, values: FloatArray, factor: float) -> FloatArray:
    """A sum of this name, if all event weights are multiplied by a factor."""
    if factor == 1:
        return values
    if name == "controls":
        return np.asarray(values * np.array([factor, factor**2])[:, None, None])
    return values * factor ** (0 if name == "negative" else 2 if name.endswith(("spread", "squared")) else 1)


def trial_sums(table: Table, trial: Trial, duals: FloatArray, terms: Functions | None) -> NamedSums:
    """The sum over events of Eq. 8, of the smooth production's `terms`, and any matrices that the trial asks for."""
    size = trial.density.size
    sums: NamedSums = {}
    scale = np.ones(size + (0 if trial.shape is None else len(trial.shape)))
    if trial.pilot is None:
        scale[:size] = np.tile(duals, len(trial.density))
    if trial.observables:
        total, negative = table.observables(trial, terms)
        sums["observables"] = (scale * total)[:size].reshape(trial.density.shape)
        sums["negative"] = np.array([negative], float)
        if len(total) > size:
            sums["terms"] = total[size:]
    if trial.derivative or trial.spread:
        for name, matrix in (table.subsample if trial.subsample else table).matrices(trial, terms).items():
            matrix *= scale[:, None] * scale if name == "spread" else scale[:, None]
            sums[name] = matrix
    return sums


def projection_sums(
    table: Table, request: Projection, control_bins: IntArray, duals: FloatArray, functions: Functions | None
) -> NamedSums:
    """The same at the priors' weights, and on request how the subsample's `control_bins` vary with it."""
    functions, subsample = functions if request.smooth else None, table.subsample
    weight = piloted_weights(table, request.pilot)
    observables = table.moments(Term(weight, functions=functions)) * duals
    sampled, scale = Term(weight[: len(subsample)], functions=functions), np.tile(duals, len(observables))
    sums = {
        "observables": observables,
        "spread": subsample.outer_moments(sampled, sampled) * np.outer(scale, scale),
        "negative": np.zeros(1),
    }
    if request.control_spread:
        twice = sampled._replace(factor=sampled.factor * subsample.weights())
        sums["control_spread"] = subsample.labelled_moments(twice, control_bins, CONTROL_BINS) * scale
    return sums
