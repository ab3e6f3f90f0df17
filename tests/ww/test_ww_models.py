import numpy as np
import pytest
from ww_samples import generated, production, pythia_events, true_pulls

from taupovm.entanglement.observables import FIDELITY, OBSERVABLES
from taupovm.errors import InputError
from taupovm.inputs.frames import mass_squared
from taupovm.processes.ww.models.theory import parse_model, squared_length
from taupovm.spin.spaces import QUTRITS

EDGES = np.array([-1, -0.8, -0.4, 0.4, 1])


@pytest.mark.parametrize(
    ("sqrt_s", "limit", "expected"),
    [
        (240, 0.2, (0.0817, 0.6233, 0.1810, -0.5870, 0.8233, -0.5742)),
        (240, 0.4, (0.1751, 0.5883, 0.2628, -0.5659, 0.8635, -0.5605)),
        (240, 1.0, (1.0, 0.3073, 0.7743, -0.1650, 1.0562, -0.3546)),
        (365, 0.4, (0.0930, 0.7232, 0.2470, -0.4586, 1.0267, -0.4255)),
    ],
)
def test_the_prediction_equals_an_independent_calculation(sqrt_s, limit, expected):
    edges = np.unique([-1, -0.95, -limit, limit, 1])
    region = production(sqrt_s=sqrt_s).state(edges).within((-limit, limit))
    (own,) = region.coefficients
    chosen = [own[QUTRITS.components.index(name)] for name in ("B+_k", "B+_r", "C_k,k", "C_n,nr")]
    assert (region.y[0, 0], own @ FIDELITY.function, *chosen) == pytest.approx(expected, abs=1e-4)


def test_only_the_standard_couplings_cancel_at_high_energy():
    def rate(model, sqrt_s):
        return squared_length(
            parse_model(model).amplitudes(np.array([sqrt_s]), np.full((2, 1), 80.385), np.zeros(1))
        )

    assert rate("sm", 2e4) / rate("sm", 1e4) == pytest.approx(1, abs=0.01)
    for model in "kappa:1.1", "lambda:0.1":
        assert rate(model, 2e4) / rate(model, 1e4) == pytest.approx(16, rel=0.02)


def test_pythia_has_the_predicted_state_and_not_an_anomalous_one():
    assert np.mean(true_pulls(pythia_events(), production().state(EDGES)) ** 2) < 1.25
    assert np.mean(true_pulls(pythia_events(), production("kappa:1.5").state(EDGES)) ** 2) > 2


@pytest.mark.parametrize(
    "settings", [{"model": "separable"}, {"model": "kappa:1.3", "width": True, "radiation": True}]
)
def test_generated_events_have_their_model_s_state(settings):
    pulls = true_pulls(generated(30_000, **settings), production(**settings).state(EDGES))
    assert np.mean(pulls**2) == pytest.approx(1, abs=0.25)


def test_the_separable_state_lies_at_the_threshold():
    assert production("separable").state(EDGES).coefficients @ FIDELITY.function == pytest.approx(1 / 3)


def test_the_helicity_fractions_are_those_of_the_leptons_energies():
    """A right-handed W+ and a left-handed W- throw their leptons forwards."""
    events, (state,) = (
        pythia_events(),
        production().state(np.array([-1, -0.9, 1])).within((-1, 1)).coefficients,
    )
    beta = np.sqrt(1 - (80.385 / 120) ** 2)
    for lepton, side, hard, soft in ("lp", "plus", "right", "left"), ("lm", "minus", "left", "right"):
        cosine = (np.linalg.norm([events[f"{lepton}_p{axis}"] for axis in "xyz"], axis=0) / 60 - 1) / beta
        f = {name: state @ OBSERVABLES[QUTRITS][f"f_{name}_{side}"] for name in (hard, "long", soft)}
        assert sum(f.values()) == pytest.approx(1)
        assert f[hard] - f[soft] == pytest.approx(2 * cosine.mean(), abs=0.025)
        assert f["long"] == pytest.approx(2 - 5 * np.mean(cosine**2), abs=0.035)


def test_the_detector_keeps_the_true_events_and_loses_some():
    settings = {"width": True, "radiation": True}
    true, seen = generated(3000, **settings), generated(3000, detector=True, **settings)
    assert np.array_equal(true["lp_px"], seen["gen_lp_px"])
    assert 0.02 < np.isnan(seen["lm_pz"]).mean() < 0.2
    masses = np.sqrt(mass_squared(np.array([true[f"wp_{part}"] for part in ("px", "py", "pz", "E")], float)))
    assert np.diff(np.percentile(masses, [25, 75])) == pytest.approx(2.0, abs=0.2)


@pytest.mark.parametrize("text", ["qed", "kappa", "kappa:nan", "sm:1", "lambda:1e9"])
def test_an_unknown_model_is_refused(text):
    with pytest.raises(InputError, match="kappa:VALUE"):
        parse_model(text)
