from dataclasses import astuple, replace
from itertools import pairwise

import numpy as np
import pytest
from gaussian_toys import NULL, ONLY_THROUGH_NULL, Toys, random_coefficients, uniform, werner
from scipy.special import ndtr, ndtri

from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.entanglement.measures import MAX_CHSH, chsh, concurrence
from taupovm.errors import InputError
from taupovm.processes.taus.models.theory import DIPOLE_BENCHMARK, STANDARD_MODEL, predict
from taupovm.spin.binning import uniform_edges
from taupovm.spin.states import State

ALL, CENTRAL = (-1, 1), (-0.4, 0.4)


def every_region(state):
    return [*pairwise(state.edges), ALL]


def table(estimate, regions, **options):
    """Lower, upper, estimate and significance, each of shape (regions, 2): concurrence, then CHSH."""
    results = entanglement_bounds(estimate, regions, **options)
    return np.moveaxis([[astuple(r.concurrence), astuple(r.chsh)] for r in results], -1, 0)


def true_values(state, regions):
    y = np.array([state.merged(region).y[0] for region in regions])
    return np.stack([concurrence(y / y[:, :1]), chsh(y / y[:, :1])], axis=-1)


def random_state(bins, rank):
    return State(uniform_edges(bins), random_coefficients(np.random.default_rng(rank), bins, rank) / bins)


def test_a_million_standard_model_events_show_entanglement_and_break_chsh():
    toys = Toys(predict(STANDARD_MODEL, 10.58, 40), 1e6)
    for _ in range(5):
        (result,) = entanglement_bounds(toys.draw(), [CENTRAL])
        assert result.cos_theta == CENTRAL
        assert result.measured
        assert result.concurrence.lower == pytest.approx(0.724, abs=0.05)
        assert result.concurrence.upper < 0.8
        assert 2.3 < result.chsh.lower < result.chsh.upper < 2.65
        assert result.concurrence.significance > result.chsh.significance > 10


@pytest.mark.parametrize(
    ("truth", "weak"),
    [
        (predict(STANDARD_MODEL, 10.58, 10), 0),
        (predict(DIPOLE_BENCHMARK, 10.58, 10), 0),
        (predict(STANDARD_MODEL, 91.19, 10), 1),
        (werner(10, 1 / 3), 0),
        (random_state(10, rank=2), 0),
    ],
    ids=["sm", "dipole", "z-pole", "werner", "random"],
)
def test_coverage(truth, weak):
    toys, regions = Toys(truth, 1e5, weak=weak), every_region(truth)
    lower, upper, _, _ = np.stack([table(toys.draw(), regions) for _ in range(30)], axis=1)
    true = true_values(truth, regions)
    assert np.all((lower <= true).mean(axis=(0, 1)) >= 0.95)
    assert np.all((upper >= true).mean(axis=(0, 1)) >= 0.95)


def test_entanglement_through_the_null_is_claimed_only_where_it_is_measured():
    truth = uniform(10, C=ONLY_THROUGH_NULL)
    lower, upper, _, significance = table(Toys(truth, 1e6).draw(), every_region(truth))
    assert np.all(lower[:, 0] == 0)
    assert np.all(significance == 0)
    assert np.all(upper[:, 0] > 0.7)
    (seen,) = entanglement_bounds(Toys(truth, 1e6, null=False).draw(), [ALL])
    assert 0.65 < seen.concurrence.lower < 0.7 < seen.concurrence.upper < 0.75


def test_another_bin_pins_the_null():
    # The second bin is positive at one value of the null only, and that makes the first entangled.
    truth = uniform(2, C=[ONLY_THROUGH_NULL, np.diag([0, 0, 1])])
    estimate = Toys(truth, 1e7).draw()
    (pinned,) = entanglement_bounds(estimate, [(-1, 0)])
    assert 0.65 < pinned.concurrence.lower < 0.7 < pinned.concurrence.upper < 0.75
    (free,) = entanglement_bounds(replace(estimate, null=np.eye(2)[:, :, None] * NULL), [(-1, 0)])
    assert free.concurrence.lower == 0
    assert 0.8 < free.concurrence.upper < 0.85


def test_the_convention_for_the_null_does_not_matter():
    estimate = Toys(predict(DIPOLE_BENCHMARK, 10.58, 5), 1e6).draw()
    moved = replace(estimate, y=estimate.y + 0.01 * estimate.null[0], null=-7 * estimate.null)
    regions = every_region(estimate)
    np.testing.assert_allclose(table(moved, regions)[:3], table(estimate, regions)[:3], atol=2e-3)


def test_correlations_between_bins_count():
    estimate = Toys(werner(4, 0.8), 1e5, null=False).exact
    block = estimate.covariance[:16, :16]
    margins = [
        0.7 - table(replace(estimate, covariance=np.kron(correlation, block)), [ALL])[0, 0, 0]
        for correlation in (np.eye(4), np.ones((4, 4)))
    ]
    assert margins[1] == pytest.approx(2 * margins[0])


@pytest.mark.parametrize("null", [True, False])
def test_a_direction_that_is_hardly_measured_costs_little(null):
    truth = predict(STANDARD_MODEL, 91.19, 10)
    lower, upper, _, _ = table(Toys(truth, 1e6, null=null, weak=1).draw(), [CENTRAL])
    true = true_values(truth, [CENTRAL])
    assert np.all((true - 0.15 < lower) & (upper < true + 0.15))


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_bounds_close_in_on_any_state(rank):
    truth = random_state(8, rank)
    regions = every_region(truth)
    lower, upper, estimate, _ = table(Toys(truth, 1e13, null=False).exact, regions)
    true = true_values(truth, regions)
    assert np.all((lower <= true) & (true <= upper))
    assert np.all(upper - lower < 2e-3)
    np.testing.assert_allclose(estimate, true, atol=1e-4)


def test_significance_is_the_confidence_at_which_the_bound_meets_its_threshold():
    for column, (p, threshold) in enumerate([(0.39, 0), (0.76, 2)]):
        estimate = Toys(werner(2, p), 1e5).exact
        sigmas = table(estimate, [ALL])[3, 0, column]
        assert 1 < sigmas < 6
        assert table(estimate, [ALL], confidence=ndtr(sigmas - 0.01))[0, 0, column] > threshold
        assert table(estimate, [ALL], confidence=ndtr(sigmas + 0.01))[0, 0, column] <= threshold


@pytest.mark.parametrize("bins", [1, 7, 100])
@pytest.mark.parametrize(("error", "understated"), [(1e-5, 1), (0.1, 1), (1, 1), (1, 1e4), (1, np.inf)])
def test_any_estimate_gives_ordered_finite_bounds(bins, error, understated):
    estimate = Toys(werner(bins, 0.7), 25 * bins / error**2).draw()
    estimate = replace(estimate, covariance=estimate.covariance / understated**2)
    lower, upper, value, significance = table(estimate, every_region(estimate))
    assert np.all((lower >= 0) & (lower <= value) & (value <= upper) & (upper <= [1, MAX_CHSH]))
    assert np.all(np.isfinite(significance) & (significance >= 0))
    np.testing.assert_array_equal(significance >= ndtri(0.95), lower > [0, 2])


def test_an_exact_classical_state_is_not_significant():
    estimate = Toys(uniform(2, C=np.diag([0, 0, 1])), np.inf).exact
    lower, upper, _, significance = table(estimate, [ALL])
    assert np.all(significance == 0)
    np.testing.assert_allclose([lower, upper], [[[0, 2]]] * 2, atol=1e-6)


def test_nothing_is_claimed_where_nothing_is_known():
    estimate = Toys(uniform(4, R=[0, 1, 1, 1], C=-0.9 * np.eye(3)), 1e6).draw()
    blind, partly, seen = entanglement_bounds(estimate, [(-1, -0.5), ALL, (-0.5, 1)])
    assert (blind.measured, partly.measured, seen.measured) == (False, False, True)
    assert seen.concurrence.lower > 0.8
    for result in (blind, partly, *entanglement_bounds(replace(estimate, withheld=True), [(-0.5, 1)])):
        assert astuple(result.D) == (-1, 1 / 3, 1 / 3, 0)
        assert astuple(result.concurrence) == (0, 1, 0, 0)
        assert astuple(result.chsh) == (0, MAX_CHSH, 0, 0)


def test_bad_input_is_named():
    estimate = Toys(werner(4, 0.5), 1e6).exact
    assert entanglement_bounds(estimate, []) == []
    for region in [(-0.4, 0.5), (0.5, 0), (0, 0), (0, 2), (np.nan, 1)]:
        with pytest.raises(InputError, match="nearest edges"):
            entanglement_bounds(estimate, [region])
    with pytest.raises(InputError, match="confidence"):
        entanglement_bounds(estimate, [ALL], confidence=95)
    with pytest.raises(InputError, match="NaN"):
        entanglement_bounds(replace(estimate, y=estimate.y * np.nan), [ALL])
