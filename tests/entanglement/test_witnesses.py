import numpy as np
import pytest
from gaussian_toys import random_coefficients

from taupovm.entanglement import witnesses
from taupovm.entanglement.measures import chsh, concurrence


@pytest.fixture(params=[1, 2, 3, 4])
def states(request):
    return random_coefficients(np.random.default_rng(request.param), 300, rank=request.param)


def test_witnesses_fitted_to_anything_bound_every_state(states):
    junk = np.random.default_rng(0).normal(size=(300, 16))
    trials = np.vstack([states, junk, np.zeros(16)])
    fitted = witnesses.concurrence_witness(trials, np.full(len(trials), 1e-3))
    assert np.all(np.vstack([fitted, witnesses.AXIS_BELL_WITNESSES]) @ states.T <= concurrence(states) + 1e-6)
    bell = np.vstack([witnesses.chsh_witness(trials), *witnesses.axis_chsh_witnesses(trials)])
    assert np.all(bell @ states.T <= chsh(states) + 1e-12)


def test_a_state_attains_its_own_witness(states):
    own = np.vecdot(witnesses.concurrence_witness(states, np.zeros(len(states))), states)
    np.testing.assert_allclose(own.clip(min=0), concurrence(states), atol=1e-5)
    np.testing.assert_allclose(np.vecdot(witnesses.chsh_witness(states), states), chsh(states))


def test_the_ceiling_holds_and_is_tight_after_the_filter(states):
    assert np.all(witnesses.concurrence_ceiling(states).clip(min=0) >= concurrence(states) - 1e-7)
    mapping = witnesses.depolarising_filter(states, np.zeros(len(states)))
    filtered = witnesses.concurrence_ceiling(np.vecdot(mapping, states[:, None]))
    np.testing.assert_allclose(filtered.clip(min=0), concurrence(states), atol=1e-4)
