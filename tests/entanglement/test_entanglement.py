import numpy as np
import pytest
from gaussian_toys import NULL, ONLY_THROUGH_NULL, random_coefficients, uniform, werner

from taupovm.entanglement.measures import chsh, concurrence, tolerance_intervals
from taupovm.errors import InputError
from taupovm.spin.binning import uniform_edges
from taupovm.spin.spaces import density_matrix
from taupovm.spin.states import State


@pytest.mark.parametrize("p", [0, 0.2, 1 / 3, 0.5, 0.9, 1])
def test_werner_states(p):
    coefficients = werner(1, p).y[0]
    assert concurrence(coefficients) == pytest.approx(max(0, (3 * p - 1) / 2), abs=1e-7)
    assert chsh(coefficients) == pytest.approx(np.sqrt(8) * p)


def test_pure_states_follow_from_their_polarisation():
    states = random_coefficients(np.random.default_rng(0), 50, rank=1).reshape(5, 10, 16)
    squared = 1 - (states[..., 1:4] ** 2).sum(axis=-1)
    np.testing.assert_allclose(concurrence(states), np.sqrt(squared), atol=1e-7)
    np.testing.assert_allclose(chsh(states), 2 * np.sqrt(1 + squared))


def test_concurrence_is_positive_exactly_where_the_partial_transpose_is_not():
    states = random_coefficients(np.random.default_rng(0), 300, rank=4)
    transposed = density_matrix(states).reshape(-1, 2, 2, 2, 2).swapaxes(2, 4).reshape(-1, 4, 4)
    entangled = np.linalg.eigvalsh(transposed)[:, 0] < 0
    assert 0 < entangled.sum() < len(states)
    np.testing.assert_array_equal(concurrence(states) > 0, entangled)


@pytest.mark.parametrize(("measure", "maximum"), [(concurrence, 1), (chsh, np.sqrt(8))])
def test_any_finite_input_gives_a_physical_value(measure, maximum):
    states = np.vstack([np.random.default_rng(0).normal(size=(100, 16)), np.zeros(16), np.full(16, np.nan)])
    values = measure(states)
    assert np.all((values[:-1] >= 0) & (values[:-1] <= maximum))
    assert np.isnan(values[-1])


@pytest.mark.parametrize("tolerance", [0, 1e-3])
def test_tolerance_interval_of_an_x_state(tolerance):
    # The eigenvalues that move are (1.8 +- 2 C_nr) / 4, and the other two are 0.05.
    ranges = tolerance_intervals(uniform(3, C=ONLY_THROUGH_NULL), NULL, tolerance)
    edge = 0.9 + 2 * tolerance
    np.testing.assert_allclose(ranges[0], [[0, (0.8 + tolerance) / (1 + tolerance)]] * 3)
    np.testing.assert_allclose(ranges[1], [[1.6, np.sqrt(8) * edge]] * 3, rtol=1e-6)


def test_tolerance_interval_is_a_point_for_a_triplet_and_absent_where_nothing_fits():
    C = [np.diag([-0.7, 0.9, 0.8]), np.diag([-0.7, 0.95, 0.8]), np.zeros((3, 3))]
    state = State.from_coefficients(uniform_edges(3), R=[1, 1, 0], C=C)
    concurrences, chshs = tolerance_intervals(state, np.tile(NULL, (3, 1)), tolerance=0)
    np.testing.assert_allclose(concurrences[0], 0.7, atol=1e-6)
    np.testing.assert_allclose(chshs[0], 2 * np.hypot(0.9, 0.8), atol=1e-6)
    assert np.isnan([concurrences[1:], chshs[1:]]).all()
    assert np.isnan(tolerance_intervals(werner(2, 1.5), NULL)).all()


def test_tolerance_intervals_match_a_plain_scan():
    states = random_coefficients(np.random.default_rng(3), 6, rank=3)
    shifted = State(uniform_edges(6), (states + 0.5 * NULL) / 6)
    ranges = tolerance_intervals(shifted, NULL)
    for index, state in enumerate(states):
        line = state + np.linspace(-2, 2, 8001)[:, None] * NULL
        line = line[np.linalg.eigvalsh(density_matrix(line))[:, 0] >= -1e-3]
        for found, values in zip(ranges, (concurrence(line), chsh(line)), strict=True):
            np.testing.assert_allclose(found[index], [values.min(), values.max()], atol=2e-3)


def test_negative_tolerance_is_refused():
    with pytest.raises(InputError, match="tolerance"):
        tolerance_intervals(werner(2, 0.5), NULL, -1)
