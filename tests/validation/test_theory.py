import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

from taupovm.errors import InputError
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.models.theory import (
    DIPOLE_BENCHMARK,
    Electroweak,
    custom_model,
    parse_model,
    predict,
    random_model,
    werner,
)
from taupovm.spin.states import State

QED = Electroweak(z=False)


@pytest.mark.parametrize("sqrt_s", [3.56, 4.26, 10.58, 91.0])
def test_photon_exchange_has_its_closed_form(sqrt_s):
    cos = np.linspace(-1, 1, 9)
    sin2, gamma = 1 - cos**2, sqrt_s / (2 * TAU_MASS)
    beta2 = 1 - gamma**-2
    expected = np.zeros((9, 4, 4))
    expected[:, 0, 0], expected[:, 1, 1] = 2 - beta2 * sin2, -beta2 * sin2
    expected[:, 2, 2], expected[:, 3, 3] = (2 - beta2) * sin2, 2 * cos**2 + beta2 * sin2
    expected[:, 2, 3] = expected[:, 3, 2] = 2 * np.sqrt(sin2) * cos / gamma
    assert_allclose(QED.density(cos, sqrt_s) * sqrt_s**2 / beta2**0.5, expected.reshape(9, 16), atol=1e-12)


def test_published_average_over_all_angles():
    """Ehataht et al., arXiv:2311.17555."""
    assert_allclose(predict(QED, 10.579, 1, 1.777).C[0], np.diag([-0.419875, 0.526708, 0.893167]), atol=1e-6)


def test_polarisation_at_the_z_pole_is_the_asymmetry_of_its_couplings():
    ratio = 1 - 4 * 0.2312
    state = predict(Electroweak(), 91.1876, 1)
    assert_allclose([state.B_plus[0, 2], state.B_minus[0, 2]], 2 * ratio / (1 + ratio**2), atol=1e-3)
    assert_allclose(np.diag(state.C[0])[:2], [0.4885, -0.4884], atol=1e-4)


def test_dipole_convention():
    y = DIPOLE_BENCHMARK.density(0.5, 10.58)
    expected = [
        [1, 0.0329, -0.0508, 0.0238],
        [0.0329, -0.4848, -0.0600, -0.0889],
        [0.0513, 0.0600, 0.6026, 0.2300],
        [-0.0240, 0.0889, 0.2299, 0.8253],
    ]
    assert_allclose(y.reshape(4, 4) / y[0], expected, atol=6e-5)


def test_magnetic_coupling_enters_as_in_the_sachs_form_factors():
    a, cos, tau = 0.3 - 0.2j, np.linspace(-1, 1, 5), (10.58 / (2 * TAU_MASS)) ** 2
    expected = abs(1 + a) ** 2 * (1 + cos**2) + abs(1 + tau * a) ** 2 / tau * (1 - cos**2)
    rate = Electroweak(a=a, z=False).density(cos, 10.58)[:, 0]
    assert_allclose(rate * 10.58**2 / np.sqrt(1 - 1 / tau), expected)


def test_bin_averages_agree_with_adaptive_quadrature():
    edges = [-1, -0.99, 0.123, 1]
    exact = np.array(
        [quad_vec(lambda c: DIPOLE_BENCHMARK.density(c, 10.58), *edges[i : i + 2])[0] for i in range(3)]
    )
    assert_allclose(predict(DIPOLE_BENCHMARK, 10.58, edges).y, exact / exact[:, 0].sum(), atol=1e-8)


def test_a_region_keeps_its_share_of_all_angles():
    assert_allclose(
        predict(QED, 10.58, [-0.4, 0.4]).y, predict(QED, 10.58, 10).merged([-0.4, 0.4]).y, atol=1e-10
    )


@pytest.mark.parametrize("seed", range(5))
def test_random_models_are_physical_polarised_and_varying(seed):
    state = predict(random_model(seed), 10.58, 20)
    assert np.linalg.eigvalsh(state.density_matrices).min() > 0
    assert np.ptp(state.parameters, axis=0).min() > 0.01
    assert np.square(state.parameters[:, 1:]).sum(axis=1).min() > 0.7


def test_a_binned_state_is_averaged_across_its_steps():
    model = custom_model({"edges": [-0.5, 0.111, 1], "R": [1, 2], "B_plus": [[0, 0, 0.5], [0, 0, -0.5]]})
    state = predict(model, 10.58, [-1, -0.5, 1])
    assert_allclose(state.y[:, 0], [0, 1])
    assert_allclose(state.B_plus[1, 2], 0.5 * (0.611 - 2 * 0.889) / (0.611 + 2 * 0.889))


def test_a_state_or_a_function_is_a_model():
    state = predict(DIPOLE_BENCHMARK, 10.58, 4)
    assert_allclose(predict(custom_model(state), 5.0, 4).y, state.y, atol=1e-10)
    sloped = predict(custom_model(lambda c: {"R": 1 + c, "B_minus": [c, 0, 0]}), 10.58, 1)
    assert_allclose(sloped.y, State.from_coefficients([-1, 1], B_minus=[1 / 3, 0, 0]).y, atol=1e-8)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"C": np.eye(3)}, "not physical"),
        ({"R": -1}, "not physical"),
        ({"B_plus": [0, 0, None]}, "finite"),
        (lambda c: {"B_plus": [0, 0, 1.1 * c]}, "at cos"),
        (lambda c: 0.5, "mapping"),
        ({"Bplus": [0, 0, 1]}, "B_plus"),
        ({"C": [0.1, 0.1, 0.1]}, "shape"),
        ({"edges": [1, -1]}, "ascending"),
        ({"R": 0}, "no events"),
    ],
)
def test_bad_states_are_refused(state, message):
    with pytest.raises(InputError, match=message):
        predict(custom_model(state), 10.58, 2)


def test_models_by_name(tmp_path):
    assert parse_model("sm") == Electroweak()
    assert parse_model("qed") == QED
    assert parse_model("dipole") == parse_model("dipole:0.01-0.02i, -0.05+0.03j") == DIPOLE_BENCHMARK
    assert_allclose(parse_model("random:3").density(0.2, 9.0), random_model(3).density(0.2, 9.0))
    path = tmp_path / "state.json"
    path.write_text(json.dumps({"C": (-0.5 * np.eye(3)).tolist()}), encoding="utf-16")
    for model in parse_model(str(path)), parse_model("werner:0.5"), werner(0.5):
        assert_allclose(predict(model, 10.58, 1).C[0], -0.5 * np.eye(3))


@pytest.mark.parametrize("text", ["smm", "", "dipole:1", "dipole:nan,0", "werner:2", "werner", "random:-1"])
def test_bad_model_names_are_refused(text):
    with pytest.raises(InputError):
        parse_model(text)
