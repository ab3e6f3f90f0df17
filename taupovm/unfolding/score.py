"""The likelihood score as observables.

The score of an event is the sum over its folds of `w h / f`. Here that `f` comes from a fixed pilot state, which
is mixed with a little unpolarised density so that it stays away from zero. The expectation is then `F y` for
any pilot, with `F` an integral over the two analysers alone.

Behind a detector the weights `w` are those of the pilot too, which leaves `prior h / g`, and the simulation gives
the expectation.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.spin.binning import Binning
from taupovm.spin.positivity import without_negative_part
from taupovm.spin.spaces import space_of
from taupovm.unfolding.algebra import without_spin
from taupovm.unfolding.requests import Reweighting, Table, Trial
from taupovm.unfolding.solution import Means

_UNPOLARISED = 0.05
_POOLED_EVENTS = 30_000
# Gauss nodes in the polar cosine: with the mixture above, `F` is exact to a few parts in 1e6.
_NODES = 20


def pilot_state(y: FloatArray, events: float, binning: Binning) -> FloatArray:
    """A physical state near `y`, of unit trace in each bin.

    An event that raises the pilot where it lies lowers its own weight, which is a bias. So a bin with few
    events takes its pilot from its neighbours along the last axis, at a cost in precision only.
    """
    reach, along = _POOLED_EVENTS * len(y) / events / 2, binning.shape[-1]
    if reach > 0.25 and along >= 8:
        distance = np.abs(np.subtract.outer(*[np.arange(along)] * 2))
        neighbours = (distance > 0) & (distance <= np.clip(reach, 1, along / 8))
        y = (neighbours @ y.reshape(-1, along, y.shape[1])).reshape(y.shape)
    return _mixed(y)


def _mixed(y: FloatArray) -> FloatArray:
    pilot = without_negative_part(y)
    pilot *= (1 - _UNPOLARISED) / pilot[:, :1]
    pilot[:, 0] = 1
    return pilot


def piloted_weights(table: Table, pilot: FloatArray | None) -> FloatArray:
    """The events' weights; with a `pilot`, over their visible densities in it."""
    if pilot is None:
        return table.weights()
    # A pilot that was cleared of noise need not be physical.
    floor = _UNPOLARISED * table.visible_densities(without_spin(pilot))
    return np.asarray(table.weights() / np.maximum(table.visible_densities(pilot), floor))


def expectation(pilot: FloatArray) -> FloatArray:
    """`F`, the mean of `h h / (h . pilot)` over isotropic unit analysers: (bins, components, components)."""
    cosine, weight = np.polynomial.legendre.leggauss(_NODES)
    azimuth, sine = np.pi * np.arange(2 * _NODES)[:, None] / _NODES, np.sqrt(1 - cosine**2)
    directions = np.reshape(
        np.broadcast_arrays(sine * np.cos(azimuth), sine * np.sin(azimuth), cosine), (3, -1)
    )
    h = np.insert(space_of(pilot.shape[1]).analyse(directions), 0, 1.0, axis=0)
    side = len(h)
    products = (h[:, None] * h).reshape(side**2, -1) * np.tile(weight, 2 * _NODES) / (4 * _NODES)
    blocks = [products @ (1 / (h.T @ state.reshape(side, side) @ h)) @ products.T for state in pilot]
    return np.reshape(blocks, (-1, *[side] * 4)).transpose(0, 1, 3, 2, 4).reshape(-1, side**2, side**2)


def as_moments(run_pass: Callable[[Trial], Means], pilot: FloatArray) -> Callable[[Trial], Means]:
    """Undoes the score's expectation in each pass, so that the mean of the observables is again the state."""
    rows = partial(_unmixed, np.linalg.inv(expectation(pilot)))

    def run(trial: Trial) -> Means:
        means = run_pass(trial)
        return replace(
            means,
            observables=rows(means.observables.ravel()).reshape(pilot.shape),
            derivative=None if means.derivative is None else rows(means.derivative),
            spread=None if means.spread is None else rows(rows(means.spread).T),
            shifts={name: rows(shift) for name, shift in means.shifts.items()},
        )

    return run


def scored(
    run_pass: Callable[[Reweighting], Mapping[str, FloatArray]], pilot: FloatArray, duals: FloatArray
) -> Callable[[Reweighting], Mapping[str, FloatArray]]:
    """Passes over a simulation whose seen observables are the score's.

    Its true state comes from the score too where the analysers have unit length. The noise of the two then
    cancels as that of the moments does.
    """
    if not np.array_equal(duals, space_of(len(duals)).duals):
        return lambda request: run_pass(replace(request, pilot=pilot))
    # The pilot is diluted already, so mixing must only make it positive.
    true_pilot = _mixed(pilot * np.r_[1 - _UNPOLARISED, np.ones(len(duals) - 1)])
    rows = partial(_unmixed, np.linalg.inv(expectation(true_pilot)) / duals)
    unmixing: dict[str, Callable[[FloatArray], FloatArray]] = {
        "true": lambda y: rows(y.ravel()).reshape(y.shape),
        "true_slope": rows,
        "true_drifts": lambda drifts: rows(drifts.reshape(len(drifts), -1).T).T,
        "cross_spread": lambda spread: rows(spread.T).T,
        "true_spread": lambda spread: rows(rows(spread).T),
    }

    def run(request: Reweighting) -> dict[str, FloatArray]:
        sums = run_pass(replace(request, pilot=pilot, true_pilot=true_pilot))
        return {name: unmixing[name](own) if name in unmixing else own for name, own in sums.items()}

    return run


def _unmixed(blocks: FloatArray, values: FloatArray) -> FloatArray:
    """With each bin's block applied to its rows of `values`. Further rows stay."""
    bins, components, _ = blocks.shape
    size = bins * components
    unmixed = blocks @ values[:size].reshape(bins, components, -1)
    return np.concatenate([unmixed.reshape(size, *values.shape[1:]), values[size:]])
