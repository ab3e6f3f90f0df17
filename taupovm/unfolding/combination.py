"""One state from the estimates of several channels, each weighted by its information."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import UnusableEvents
from taupovm.spin.states import Estimate, State, is_null_shift
from taupovm.unfolding.algebra import constrained_inverse, orthonormal, outer_sum, total_share, without
from taupovm.unfolding.null_limits import hold


@dataclass(frozen=True, eq=False)
class Combination:
    estimate: Estimate
    shifts: Mapping[str, FloatArray]
    chi2: float
    """Of the channels' agreement."""
    dof: int


def information(estimate: Estimate) -> FloatArray:
    """The inverse covariance. It is zero along the null, in the sum of the shares and in unmeasured bins."""
    blind = np.concatenate([estimate.null, total_share(estimate.measured, estimate.y.shape[1])])
    return constrained_inverse(estimate.covariance, orthonormal(blind), estimate.measured)


def free_parameters(estimate: Estimate) -> int:
    return int(estimate.y[estimate.measured].size - 1 - len(orthonormal(estimate.null)))


def combine(
    estimates: Sequence[Estimate], shifts: Sequence[Mapping[str, FloatArray]], guide: State | None = None
) -> Combination:
    """Generalised least squares. Each covariance includes its `shifts`; those of one name move together.

    With a `guide`, positivity limits the null anew, since the average is blind to the channels' own ranges.
    """
    combination = _least_squares(estimates, shifts)
    if guide is None:
        return combination
    found, size = combination.estimate, combination.estimate.y.size
    if len(found.null) < min(len(estimate.null) for estimate in estimates):
        raise UnusableEvents(
            "the channels have different nulls, which their combination would seem to measure. Give them one "
            "energy, the same masses and the same measured bins, or unfold each alone."
        )
    others = {name: shift for name, shift in combination.shifts.items() if not is_null_shift(name)}
    found = replace(found, covariance=found.covariance - outer_sum(list(others.values()), size))
    held = hold(found, others, guide)
    total = held.estimate.covariance + outer_sum(list(held.shifts.values()), size)
    return replace(combination, estimate=replace(held.estimate, covariance=total), shifts=held.shifts)


def _least_squares(estimates: Sequence[Estimate], shifts: Sequence[Mapping[str, FloatArray]]) -> Combination:
    shape, size = estimates[0].y.shape, estimates[0].y.size
    measured = np.any([estimate.measured for estimate in estimates], axis=0)
    informations = [information(estimate) for estimate in estimates]
    # A channel fixes the state up to a factor, since it is normalised over the bins that it measures.
    residuals = [np.eye(size) - np.outer(e.y, total_share(e.measured, shape[1]) > 0) for e in estimates]
    pulls = [residual.T @ weight for residual, weight in zip(residuals, informations, strict=True)]
    forms = [pull @ residual for pull, residual in zip(pulls, residuals, strict=True)]
    null = _common_null(estimates, sum(forms[1:], forms[0]))
    held = np.concatenate([null, total_share(measured, shape[1])])

    y = without(null, np.mean([estimate.y for estimate in estimates], axis=0))
    for _ in range(1 if all(np.array_equal(e.measured, measured) for e in estimates) else 3):
        shares = [y[estimate.measured, 0].sum() for estimate in estimates]
        form = np.sum([part / share**2 for part, share in zip(forms, shares, strict=True)], axis=0)
        inverse = constrained_inverse(form, held, measured)
        y = y - (inverse @ (form @ y.ravel())).reshape(shape)

    covariance = np.zeros((size, size))
    combined: dict[str, FloatArray] = {}
    for estimate, own, pull, share in zip(estimates, shifts, pulls, shares, strict=True):
        gain = inverse @ pull / share
        covariance += gain @ (estimate.covariance - outer_sum(list(own.values()), size)) @ gain.T
        for name, shift in own.items():
            combined[name] = combined.get(name, 0) + (gain @ shift.ravel()).reshape(shape)
    covariance += outer_sum(list(combined.values()), size)
    result = Estimate.on(estimates[0].binning, y * measured[:, None], (covariance + covariance.T) / 2, null)
    dof = sum(map(free_parameters, estimates)) - free_parameters(result)
    return Combination(result, combined, float(y.ravel() @ form @ y.ravel()), dof)


def _common_null(estimates: Sequence[Estimate], form: FloatArray) -> FloatArray:
    """What is left of the channels' nulls where no other channel sees them."""
    candidates = orthonormal(np.concatenate([estimate.null for estimate in estimates]))
    rows = candidates.reshape(len(candidates), len(form))
    seen, vectors = np.linalg.eigh(rows @ form @ rows.T)
    return np.tensordot(vectors.T[seen < 1e-8 * np.diag(form).mean()], candidates, axes=1)
