import numpy as np
import pytest

from taupovm import Estimate, InputError, State


def test_the_singlet_has_its_density_matrix():
    singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    state = State.from_coefficients([-1, 1], C=-np.eye(3))
    assert state.density_matrices[0] == pytest.approx(np.outer(singlet, singlet))
    assert State.from_coefficients([-1, 1], B_plus=[0, 0, 1]).density_matrices[0].diagonal() == pytest.approx(
        [0.5, 0.5, 0, 0]
    )


def test_merging_weights_bins_by_their_events():
    state = State.from_coefficients([-1, 0, 1], R=[1, 3], B_plus=[[0.4, 0, 0], [0, 0, 0]])
    assert pytest.approx([0.25, 0.75]) == state.R
    assert state.merged(1).B_plus[0] == pytest.approx([0.1, 0, 0])
    with pytest.raises(InputError, match="nearest"):
        state.merged([-1, 0.3])
    with pytest.raises(InputError, match=r"\[1, 2\]"):
        state.merged(3)


def test_errors_are_those_of_sampled_states():
    rng = np.random.default_rng(1)
    state = State.from_coefficients(np.linspace(-1, 1, 5), R=[1, 2, 3, 4], C=np.diag([0.9, -0.5, 0.7]))
    root = 1e-4 * rng.normal(size=(64, 64))
    estimate = Estimate(state.edges, state.y, root @ root.T, np.zeros((0, 4, 16)))
    draws = [State(state.edges, state.y + (root @ rng.normal(size=64)).reshape(4, 16)) for _ in range(2000)]
    for bins in 4, 2:
        merged = [draw.merged(bins) for draw in draws]
        assert estimate.merged(bins).parameter_errors == pytest.approx(
            np.std([m.parameters for m in merged], axis=0), rel=0.07
        )
        spread = np.std([m.function("C_nr - C_rn") for m in merged], axis=0)
        assert estimate.merged(bins).function_errors("C_nr - C_rn") == pytest.approx(spread, rel=0.07)
