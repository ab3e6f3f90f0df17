"""The errors of a correction hold neither the fit's own noise twice, nor more for the prior than a state can need."""

import numpy as np
import pytest
from top_samples import predicted, sample, with_simulation

import taupovm
from taupovm.unfolding.freedom import binned_freedom
from taupovm.unfolding.significance import at_true_length
from taupovm.validation import closure


def test_the_pulls_of_few_top_pairs_have_nearly_unit_width():
    """With the spreads at the fitted change, and the prior's whole width in the errors, it is 0.84."""
    pulls = []
    for seed in range(100, 112, 2):
        result = taupovm.unfold(with_simulation(*(sample(30_000, "sm", seed + own, True) for own in (0, 1))))
        pulls += [np.ravel(part) for part in closure(result, predicted("sm", result)).pulls]
    assert 0.9 < np.std(np.concatenate(pulls)) < 1.05


@pytest.mark.parametrize("true", [np.zeros(15), np.ones(15), np.r_[20, np.zeros(14)]])
def test_most_of_the_noise_is_taken_off_a_length_and_none_of_the_truth(true):
    rows = true + np.random.default_rng(0).normal(size=(4000, 15))
    found = at_true_length(rows, np.ones_like(rows))
    excess = np.square(found).sum(axis=1).mean() - true @ true
    assert 0 < excess < 0.25 * 15
    if true[0] > 10:
        np.testing.assert_allclose(found[:, 0], rows[:, 0], rtol=2e-3)


def test_the_allowance_covers_any_coefficient_and_a_pull_that_adds_up_over_the_bins():
    bins, missed = 40, 0.1
    singlet = np.tile(np.diag([1.0, -1, -1, -1]).ravel(), (bins, 1)) / bins
    freedom = binned_freedom({"own": singlet * np.eye(16)[0]})
    unconstrained = missed * np.kron(freedom.width, np.eye(16))
    unseen, seen = (
        freedom.allowance(unconstrained, change) for change in (0 * singlet, singlet - freedom.own)
    )
    assert np.linalg.norm(unseen[5]) == pytest.approx(missed / bins)
    assert missed < np.linalg.norm(seen[5::16].sum(axis=0)) < 1.05 * missed
