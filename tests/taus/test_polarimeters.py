import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from tau_samples import analysing_power, calibration_pulls, is_true_fold, products, read_pythia, visible_of

from taupovm.errors import InputError
from taupovm.inputs.frames import on_shell
from taupovm.processes.taus.channels import HADRONIC_DECAYS, Side
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.currents import cleo, two_pions
from taupovm.processes.taus.folds import solve_folds
from taupovm.processes.taus.models.theory import Electroweak
from taupovm.processes.taus.polarimeters import polarimeter
from taupovm.unfolding.folds import normalised

QED = Electroweak(z=False)
PYTHIA = ["pythia_a1rho.root", "pythia_rhoa1.root"]
SIGMA = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def hadrons_of(side, momenta):
    return [on_shell(momentum, hadron.mass) for hadron, momentum in zip(side.products, momenta, strict=False)]


def random_hadrons(side):
    return hadrons_of(side, np.random.default_rng(0).normal(0, 0.3, (3, 3, 50)))


def slash(vector):
    space = np.tensordot(vector[:3], SIGMA, axes=1)
    return np.block([[0 * space, vector[3] * np.eye(2) - space], [vector[3] * np.eye(2) + space, 0 * space]])


@pytest.mark.parametrize("charge", [-1, 1])
def test_any_current_agrees_with_dirac_traces(charge):
    side, left = Side("a1", charge), np.diag([1, 1, 0, 0])
    hadrons = random_hadrons(side)
    current = np.random.default_rng(1).normal(size=(4, 50, 2)) @ [1, 1j]
    analyser, matrix_element = polarimeter(side, hadrons, TAU_MASS, lambda *_: current)
    neutrino, time, gamma5 = on_shell(-sum(hadrons)[:3], 0), slash(np.eye(4)[3]), np.eye(4) - 2 * left
    for i in range(50):
        vertex = slash(current[:, i]) @ left
        adjoint, nu = time @ vertex.conj().T @ time, slash(neutrino[:, i])
        for spin in np.eye(4)[:3]:
            tau = (time - charge * np.eye(4)) @ (np.eye(4) + gamma5 @ slash(spin))
            trace = np.trace(nu @ vertex @ tau @ adjoint if charge < 0 else tau @ vertex @ nu @ adjoint)
            assert trace / 2 == pytest.approx(matrix_element[i] * (1 + analyser[:, i] @ spin[:3]))


@pytest.mark.parametrize("charge", [-1, 1])
def test_a_pion_is_the_limit_of_a_current_along_its_momentum(charge):
    side = Side("pi", charge)
    (pion,) = random_hadrons(side)
    analyser, matrix_element = polarimeter(side, [pion], TAU_MASS)
    assert matrix_element is None
    assert_allclose(analyser, -charge * pion[:3] / np.linalg.norm(pion[:3], axis=0))
    assert_allclose(polarimeter(side, [pion], TAU_MASS, lambda q: q)[0], analyser)


def test_the_fast_rho_is_the_full_current_without_its_form_factor():
    side = Side("rho", 1)
    charged, neutral = random_hadrons(side)
    fast, full = (polarimeter(side, [charged, neutral], TAU_MASS, current) for current in (None, two_pions))
    assert_allclose(fast[0], full[0], atol=1e-10)
    total = charged + neutral
    along = (side.products[0].mass ** 2 - side.products[1].mass ** 2) / (
        total[3] ** 2 - (total[:3] ** 2).sum(0)
    )
    form_factor = two_pions(charged, neutral)[0] / (charged - neutral - along * total)[0]
    assert_allclose(fast[1] * abs(form_factor) ** 2, full[1])


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.sampled_from(HADRONIC_DECAYS), arrays(float, (3, 3, 1), elements=st.floats(-100, 100)))
def test_any_momenta_give_a_unit_analyser_and_a_positive_matrix_element(decay, momenta):
    side = Side(decay, -1)
    analyser, matrix_element = polarimeter(side, hadrons_of(side, momenta), TAU_MASS)
    assert np.linalg.norm(analyser) == pytest.approx(1)
    assert matrix_element is None or 0 < matrix_element[0] < np.inf


@pytest.mark.parametrize("name", PYTHIA)
def test_full_analysing_power_on_pythia(name):
    sample = read_pythia(name)
    power, error = analysing_power(sample, QED)
    assert power == pytest.approx(1, abs=3 * error)
    # Conjugating the current reverses Pi5. The events are the same, so most of the error cancels.
    reversed_power, _ = analysing_power(sample, QED, {"a1": lambda *pions: cleo(*pions).conj()})
    assert power - reversed_power > 0.03


@pytest.mark.parametrize("name", PYTHIA)
def test_fold_weights_are_the_probabilities_of_pythias_true_folds(name):
    sample = read_pythia(name)
    folds = solve_folds(visible_of(sample), sample.metadata["tau_mass"])
    spin, first = (
        (QED.density(folds.cos_theta, 10.58) * products(folds)).sum(axis=2),
        is_true_fold(sample, folds),
    )
    weights = normalised(spin * folds.prior)
    assert np.abs(calibration_pulls(weights[0], first)).max() < 3.3
    gain = np.log(np.where(first, *weights) / np.where(first, *normalised(spin)))
    assert gain.mean() > 5 * gain.std() / np.sqrt(len(gain))


@pytest.mark.parametrize(
    ("current", "message"), [(lambda p, q: p[:3], "shape"), (lambda p, q: p * np.nan, "NaN")]
)
def test_a_broken_current_is_named(current, message):
    side = Side("rho", 1)
    with pytest.raises(InputError, match=message):
        polarimeter(side, random_hadrons(side), TAU_MASS, current)
