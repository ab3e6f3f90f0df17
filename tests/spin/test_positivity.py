from dataclasses import replace

import numpy as np
import pytest
from gaussian_toys import NULL, Toys, random_coefficients, uniform, werner
from scipy.stats import chi2

from taupovm.entanglement.measures import nearest_physical
from taupovm.spin.binning import uniform_edges
from taupovm.spin.positivity import physical_p_value
from taupovm.spin.spaces import density_matrix
from taupovm.spin.states import Estimate, State


def test_a_physical_estimate_is_kept():
    estimate = Toys(werner(4, 0.5), 1e6).draw()
    np.testing.assert_array_equal(nearest_physical(estimate).y, estimate.y)


def test_equal_errors_give_the_known_shift_of_the_eigenvalues():
    # Smolin, Gambetta and Smith: the negative eigenvalue becomes zero, and the others pay for it equally.
    y = uniform(1, C=np.diag([-0.5, 0.9, 0.8])).y
    estimate = Estimate(uniform_edges(1), y, np.diag([0.0] + [1e-4] * 15), np.zeros((0, 1, 16)))
    before = np.linalg.eigvalsh(density_matrix(y[0]))
    after = np.linalg.eigvalsh(nearest_physical(estimate).density_matrices[0])
    np.testing.assert_allclose(after, [0, *(before[1:] + before[0] / 3)], atol=1e-6)


def test_the_poorly_measured_coefficient_gives_way():
    state = uniform(1, C=np.diag([-0.5, 0.9, 0.8]))
    variances = np.full((4, 4), 1e-8)
    variances[0, 0], variances[1, 1] = 0, 1e-2
    estimate = Estimate(state.edges, state.y, np.diag(variances.ravel()), np.zeros((0, 1, 16)))
    np.testing.assert_allclose(nearest_physical(estimate).C[0], np.diag([-0.7, 0.9, 0.8]), atol=1e-5)


@pytest.mark.parametrize("events", [1e2, 1e6, 1e12])
def test_it_is_positive_and_nearer_than_the_truth(events):
    truth = State(uniform_edges(5), random_coefficients(np.random.default_rng(0), 5, rank=2) / 5)
    estimate = Toys(truth, events).draw()
    nearest = nearest_physical(estimate)
    weight = np.linalg.pinv(estimate.covariance, rcond=1e-10, hermitian=True)

    def distance(first, second):
        return (first.y - second.y).ravel() @ weight @ (first.y - second.y).ravel()

    assert np.linalg.eigvalsh(density_matrix(nearest.y)).min() > -1e-12
    assert nearest.y[:, 0].sum() == pytest.approx(1)
    # Any projection on a convex set that holds the truth makes an obtuse angle.
    assert distance(estimate, nearest) + distance(nearest, truth) <= distance(estimate, truth) + 0.01


def test_the_null_moves_by_one_number_and_an_unmeasured_bin_stays_so():
    pure = random_coefficients(np.random.default_rng(0), 1, rank=1)
    truth = State(uniform_edges(4), np.outer([0.3, 0, 0.3, 0.4], pure))
    estimate = Toys(truth, 1e10).exact
    assert np.abs((estimate.y - truth.y) @ NULL).max() > 0.05
    nearest = nearest_physical(estimate)
    np.testing.assert_allclose(nearest.y, truth.y, atol=1e-4)
    np.testing.assert_array_equal(nearest.measured, truth.measured)


def test_no_covariance_still_gives_a_positive_state():
    estimate = Toys(werner(2, 1.2), 1e6, null=False).exact
    nearest = nearest_physical(replace(estimate, covariance=0 * estimate.covariance))
    assert np.linalg.eigvalsh(nearest.density_matrices).min() > -1e-12
    assert np.diagonal(nearest.C, axis1=1, axis2=2) == pytest.approx(-1, abs=1e-4)


def test_the_p_value_is_that_of_the_known_distance():
    """With equal errors the chi-squared is the squared distance of the matrices, which eigenvalues give."""
    y = uniform(1, C=np.diag([-0.3, 0.8, 0.6])).y
    estimate = Estimate(uniform_edges(1), y, np.diag([0.0] + [1e-4] * 15), np.zeros((0, 1, 16)))
    lowest = np.linalg.eigvalsh(density_matrix(y[0]))[0] + 1e-3
    assert physical_p_value(estimate) == pytest.approx(chi2.sf(4 * (4 / 3) * lowest**2 / 1e-4, 9), rel=0.01)


@pytest.mark.parametrize("rank", [1, 2])
def test_states_on_the_boundary_pass_the_test_of_positivity(rank):
    truth = State(uniform_edges(4), random_coefficients(np.random.default_rng(0), 4, rank=rank) / 4)
    toys = Toys(truth, 1e5)
    assert min(physical_p_value(toys.draw()) for _ in range(30)) > 0.01
