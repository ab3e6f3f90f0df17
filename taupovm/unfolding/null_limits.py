"""The range that positivity leaves a null, which the data themselves cannot see.

A witness is a positive operator in each bin. Its mean is a probability, so it cannot be negative in the true
state. If the null changes that mean, the measured part of the mean limits the null. docs/bounds.md says more.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import UnusableEvents
from taupovm.spin.positivity import without_negative_part
from taupovm.spin.states import Estimate, State, null_shift_name
from taupovm.unfolding.algebra import (
    normalised_change,
    normalised_covariance,
    orthonormal,
    outer_sum,
    projected,
    without,
)
from taupovm.unfolding.solution import Solution

_LEAK = "null's leak"
_SEARCH_STEPS = 60
# The search's step and the length of a typical witness, in the units that `_witnesses` works in.
_STEP, _TYPICAL_LENGTH = 0.3, 2.0


class Held(NamedTuple):
    """An estimate with each direction of the null in the middle of its range."""

    estimate: Estimate
    """With the statistical covariance."""
    shifts: Mapping[str, FloatArray]
    """The systematics, now with those ranges."""
    offset: FloatArray


class Leak(NamedTuple):
    """A detector and the bins let a null show a little. A fit that assumes its size takes that for other changes."""

    assumed: FloatArray
    """The result, with the null at the size that the fit assumed."""
    null: FloatArray
    """(directions, bins, components), in the measured bins."""
    effects: FloatArray
    """What each of those does to the rest of the result, if the truth has it and the fit did not assume so."""

    def shifts(self, held: Estimate) -> dict[str, FloatArray]:
        """Systematics for a truth that may lie anywhere in the null's range, so that channels share them.

        The first is for the way from the assumed size to the middle of the range.
        """
        assert held.null_shifts is not None
        misses = np.reshape([held.y - self.assumed, *held.null_shifts], (-1, held.y.size))
        sizes = misses @ np.linalg.pinv(self.null.reshape(len(self.null), -1), rcond=1e-3)
        moved = (normalised_change(held.y, shift) for shift in np.tensordot(sizes, self.effects, axes=1))
        return {f"{_LEAK} {index + 1}": without(held.null, shift) for index, shift in enumerate(moved)}


def is_leak(name: str) -> bool:
    """Whether a systematic of this `name` is one of `Leak.shifts`."""
    return re.fullmatch(rf"{_LEAK} \d+", name) is not None


def held_by_positivity(solution: Solution, guide: State, leak: Leak | None = None) -> Solution:
    """With the null held as by `hold`, in the flat average and the history too."""
    estimate, shifts, offset = hold(solution.estimate, solution.shifts, guide)
    if leak is not None and estimate.null_is_bounded:
        shifts = {**shifts, **leak.shifts(estimate)}
    return replace(
        solution,
        estimate=estimate,
        shifts=shifts,
        flat=replace(solution.flat, y=_moved(solution.flat.y, offset), null=estimate.null),
        history=tuple(replace(step, y=_moved(step.y, offset)) for step in solution.history),
    )


def hold(estimate: Estimate, systematics: Mapping[str, FloatArray], guide: State) -> Held:
    """The covariance of the `estimate` is without the `systematics`, which loosen the limits as noise does."""
    whole = estimate.covariance + outer_sum(list(systematics.values()), estimate.y.size)
    offset, shifts = null_limits(replace(estimate, covariance=whole), guide)
    if not len(shifts):
        return Held(estimate, systematics, offset)
    # In a part of the bins the null may change the sum of the shares, and then it rescales the rest.
    total, y = (estimate.y + offset)[:, 0].sum(), _moved(estimate.y, offset)
    null, shifts = (own - y * own[..., :1].sum(axis=1, keepdims=True) for own in (estimate.null, shifts))
    null, shifts = orthonormal(null), shifts / total
    covariance = projected(null, normalised_covariance(y, estimate.covariance / total**2))
    named = {name: normalised_change(y, shift / total) for name, shift in systematics.items()}
    named |= {null_shift_name(index): shift for index, shift in enumerate(shifts)}
    return Held(replace(estimate, y=y, covariance=covariance, null=null, null_shifts=shifts), named, offset)


def _moved(y: FloatArray, offset: FloatArray) -> FloatArray:
    return np.asarray((y + offset) / (y + offset)[:, 0].sum())


def null_limits(estimate: Estimate, guide: State) -> tuple[FloatArray, FloatArray]:
    """The change of `y` to the middle of the null's range, and the half range along each of its directions.

    The truth lies within a half range at least as often as within one standard deviation. The witnesses are
    chosen for the `guide`, and not for the estimate, whose noise they would otherwise follow.
    """
    measured = estimate.measured
    used = np.repeat(measured, estimate.y.shape[1])
    # In these units all bins have about the same noise.
    unit = np.sqrt(guide.y[measured, :1])
    scale = np.repeat(unit, estimate.y.shape[1])
    covariance = estimate.covariance[np.ix_(used, used)] / np.outer(scale, scale)
    null = _rate_first(orthonormal(estimate.null[:, measured] / unit))
    directions = np.zeros((len(null), *estimate.y.shape))
    directions[:, measured] = null * unit
    if not len(null):
        return np.zeros_like(estimate.y), directions
    witnesses = _witnesses(guide.y[measured] / unit, covariance, null).reshape(2 * len(null), -1)
    means = witnesses @ (estimate.y[measured] / unit).ravel()
    errors = np.sqrt(np.vecdot(witnesses @ covariance, witnesses).clip(min=0))
    (below, above), errors = means.reshape(2, -1), errors.reshape(2, -1).mean(axis=0)
    half_ranges = (above + below).clip(min=0) / 2 + errors
    return np.tensordot((above - below) / 2, directions, axes=1), half_ranges[:, None, None] * directions


def _rate_first(null: FloatArray) -> FloatArray:
    """An orthonormal basis in which as few directions as possible move the shares, and those come first."""
    if not len(null):
        return null
    rotation = np.linalg.svd(null[..., 0])[0]
    return np.tensordot(rotation.T, null, axes=1)


def _witnesses(guide: FloatArray, covariance: FloatArray, null: FloatArray) -> FloatArray:
    """For each direction one that grows by 1 along it, then for each one that falls; none sees the others.

    Each has a small mean in the `guide` and a small error. The search is by the alternating direction method of
    multipliers, and any witness that it ends on gives a valid limit.
    """
    rows, noise = null.reshape(len(null), -1), np.sqrt(np.median(np.diag(covariance)))
    slopes = np.vstack([np.eye(len(null)), -np.eye(len(null))])
    stiffness = covariance / (_TYPICAL_LENGTH * noise**2) + np.eye(len(covariance)) / _STEP
    inverse = np.linalg.inv(stiffness)
    towards = np.linalg.solve(rows @ inverse @ rows.T, rows @ inverse)
    inverse = (inverse - inverse @ rows.T @ towards).astype(np.float32)
    constant = slopes @ towards - guide.ravel() @ inverse / noise
    positive, excess = np.zeros((2, len(slopes), *guide.shape))
    for _ in range(_SEARCH_STEPS):
        pulled = (positive - excess).reshape(len(slopes), -1).astype(np.float32) / _STEP
        witnesses = (constant + pulled @ inverse).reshape(positive.shape)
        positive = without_negative_part(witnesses + excess)
        excess += witnesses - positive
    return _with_slopes(positive, slopes, null)


def _with_slopes(positive: FloatArray, slopes: FloatArray, null: FloatArray) -> FloatArray:
    """Positive witnesses with just these slopes, as sums of ones that nearly have them."""
    from scipy.optimize import nnls

    found = np.tensordot(positive, null, axes=((1, 2), (1, 2)))
    weights, misses = zip(*(nnls(found.T, wanted) for wanted in slopes), strict=True)
    if max(misses) > 1e-6:
        raise UnusableEvents(
            "positivity gives the null no limit in these bins. Use wider bins, or more events."
        )
    return np.tensordot(weights, positive, axes=1)
