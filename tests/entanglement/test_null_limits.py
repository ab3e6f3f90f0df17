"""A null that positivity limits, on Gaussian toys of W pairs."""

from dataclasses import replace

import numpy as np
import pytest
from ww_samples import production

from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.entanglement.observables import FIDELITY
from taupovm.processes.ww.null import null_directions
from taupovm.spin.spaces import QUTRITS
from taupovm.spin.states import Estimate
from taupovm.unfolding.algebra import normalised_covariance, orthonormal, outer_sum, projected, without
from taupovm.unfolding.null_limits import held_by_positivity, null_limits
from taupovm.unfolding.solution import Solution
from taupovm.validation.closure import closure

EDGES = np.array([-1, -0.4, 0.4, 1])
FORMULAS = null_directions(EDGES, 1.5)
GUIDE = production().state(EDGES)


def exact(truth, events, bins=(1, 1, 1)):
    """Without noise, with the null at zero."""
    seen = np.array(bins)[:, None]
    y, null = truth.y * seen / (truth.y * seen)[:, 0].sum(), orthonormal(FORMULAS * seen)
    covariance = normalised_covariance(y, np.diag(np.outer(y[:, 0], QUTRITS.duals).ravel() / events))
    return Estimate(EDGES, without(null, y), projected(null, covariance), null)


def bounded(estimate):
    solution = held_by_positivity(Solution(estimate, {}, estimate, (), True, estimate.null[:0]), GUIDE)
    systematic = outer_sum(list(solution.shifts.values()), estimate.y.size)
    return replace(solution.estimate, covariance=solution.estimate.covariance + systematic)


@pytest.mark.parametrize("bins", [(1, 1, 1), (0, 1, 1)])
@pytest.mark.parametrize("model", ["sm", "kappa:1.5", "separable"])
def test_the_range_holds_the_truth_whatever_the_guide(model, bins):
    truth = production(model).state(EDGES)
    held = bounded(exact(truth, 1e9, bins))
    closed = closure(held, truth)
    assert closed.null_miss < 1
    assert closed.chi2 < 1
    assert held.y[:, 0].sum() == pytest.approx(1)
    for region in entanglement_bounds(held, [(0.4, 1), (-0.4, 0.4)]):
        true = truth.within(region.cos_theta).coefficients[0] @ FIDELITY.function
        assert region.fidelity.lower <= true <= region.fidelity.upper


def test_the_range_is_narrow_only_for_a_state_like_the_guide():
    _, like = null_limits(exact(GUIDE, 1e6), GUIDE)
    _, unlike = null_limits(exact(production("separable").state(EDGES), 1e6), GUIDE)
    assert np.abs(like[0, :, 0]).max() < 0.002 < np.abs(unlike[0, :, 0]).max()
    assert np.abs(like[1:, :, 0]).max() < 1e-12


def test_where_the_null_was_held_before_does_not_matter():
    estimate = exact(GUIDE, 1e6)
    moved = replace(estimate, y=estimate.y + 0.3 * FORMULAS.sum(axis=0))
    assert bounded(moved).y == pytest.approx(bounded(estimate).y, abs=1e-6)


def test_a_symmetric_region_s_bound_is_blind_to_the_null():
    estimate = exact(GUIDE, 1e5)
    moved = replace(estimate, y=estimate.y + 0.3 * FORMULAS.sum(axis=0))
    lower = [
        entanglement_bounds(own, [(-0.4, 0.4)])[0].fidelity.lower for own in (estimate, moved, bounded(moved))
    ]
    assert lower == pytest.approx([lower[0]] * 3, abs=1e-6)
    assert lower[0] > 0.5
