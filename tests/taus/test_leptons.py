"""The lepton's analyser and the arc of folds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from tau_samples import PYTHIA_TAU_MASS, products, read_pythia, truth_of, visible_of

from taupovm.errors import InputError
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.metadata import Metadata
from taupovm.processes.taus.channels import LEPTONIC_CHANNELS, Channel
from taupovm.processes.taus.constants import ELECTRON_MASS, MUON_MASS, TAU_MASS
from taupovm.processes.taus.currents import cleo
from taupovm.processes.taus.folds import four_momenta, side_totals, solve_folds, true_folds
from taupovm.processes.taus.leptons import analysing_power, lepton_dual
from taupovm.processes.taus.particles import Visible
from taupovm.processes.taus.process import Taus
from taupovm.validation import Electroweak, generate, random_model


@pytest.mark.parametrize(
    ("mass", "dual", "w", "q"),
    [
        (ELECTRON_MASS, 13.584, [2.20172, 3.02835], [0.13965, -0.66802]),
        (MUON_MASS, 13.518, [2.17210, 3.01548], [0.13681, -0.65618]),
    ],
)
def test_the_analyser_has_its_known_values(mass, dual, w, q):
    found = analysing_power(np.sqrt(np.array([0.3, 0.8]) ** 2 - mass**2), mass, PYTHIA_TAU_MASS)
    assert np.array(found) == pytest.approx(np.array([q, w]), abs=1e-5)
    assert lepton_dual(mass, PYTHIA_TAU_MASS) == pytest.approx(dual, abs=1e-3)


def duals_of(sample):
    return Taus(Metadata.parse(sample.metadata)).duals


def true_spin(sample, model):
    """The spin seen with the true taus as a share of the model's, and its error."""
    folds = true_folds(truth_of(sample), sample.metadata["tau_mass"])
    y = model.density(folds.cos_theta[0], 10.58)
    spin = (y / y[:, :1])[:, 1:]
    seen = (products(folds)[0, :, 1:] * spin).sum(axis=1) / (spin**2 / duals_of(sample)[1:]).sum(
        axis=1
    ).mean()
    return seen.mean(), seen.std() / np.sqrt(len(seen))


@pytest.mark.parametrize("name", ["pythia_mupi.root", "pythia_rhoe.root"])
def test_pythias_leptons_have_this_analyser_and_spectrum(name):
    sample = read_pythia(name)
    power, error = true_spin(sample, Electroweak(z=False))
    assert power == pytest.approx(1, abs=3 * error)
    squares = products(true_folds(truth_of(sample), PYTHIA_TAU_MASS))[0] ** 2
    assert squares.sum(axis=1).mean() == pytest.approx((1 / duals_of(sample)).sum(), rel=0.01)


@pytest.mark.parametrize("channel", LEPTONIC_CHANNELS)
def test_generated_leptons_follow_the_state(channel):
    power, error = true_spin(generate(10_000, model=random_model(1), channel=channel), random_model(1))
    assert error < 0.06
    assert power == pytest.approx(1, abs=3.5 * error)


@pytest.mark.parametrize(("channel", "sqrt_s"), [("mu-pi", 10.58), ("rho-e", 3.7), ("e-a1", 91.19)])
def test_the_priors_are_the_probabilities_of_the_true_direction(channel, sqrt_s):
    sample = generate(10_000, model=Electroweak(), channel=channel, sqrt_s=sqrt_s)
    folds, true = solve_folds(visible_of(sample, sqrt_s)), true_folds(truth_of(sample))
    assert folds.solved.all()
    # No spin state changes the lepton's energy at rest, for which its analyser's length stands.
    side = int(channel.startswith("rho"))
    squares = [np.sum(own.analysers[:, side] ** 2, axis=1) for own in (folds, true)]
    residual = np.sum(folds.prior * squares[0], axis=0) - squares[1][0]
    assert abs(residual.mean()) < 4 * residual.std() / 100
    assert abs(np.mean(squares[0].mean(axis=0) - squares[1][0])) > 4 * residual.std() / 100


def test_the_boosted_a1_current_is_that_of_each_fold():
    visible = visible_of(generate(200, channel="a1-mu"))
    shared, plain = solve_folds(visible), solve_folds(visible, currents={"a1": cleo})
    assert shared.analysers == pytest.approx(plain.analysers, abs=1e-6)
    assert shared.prior == pytest.approx(plain.prior, abs=1e-6)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(arrays(float, (2, 3, 1), elements=st.floats(-4, 4)), st.sampled_from(["mu-pi", "pi-e"]), st.booleans())
def test_any_momenta_give_finite_folds_and_exact_ones_are_physical(momenta, name, back_to_back):
    channel = Channel.named(name)
    momenta = (momenta[0], -momenta[0] if back_to_back else momenta[1])
    visible = Visible(channel, {p.name: own for p, own in zip(channel.products, momenta, strict=True)}, 10.58)
    folds = solve_folds(visible)
    assert np.isfinite(folds.analysers).all()
    assert np.linalg.norm(folds.analysers, axis=2).max() <= 1 + 1e-9
    assert folds.prior.sum() == pytest.approx(1)
    totals = side_totals(four_momenta(channel, visible.momenta))
    for side, total in zip(channel.sides, totals, strict=True) if folds.status[0] == 0 else ():
        tau = on_shell(side.charge * folds.direction[..., 0].T * np.sqrt(5.29**2 - TAU_MASS**2), TAU_MASS)
        missing = mass_squared(tau - total)
        assert missing.min() > -1e-6
        assert side.is_leptonic or missing.max() < 1e-6


@pytest.mark.parametrize("channel", ["e-mu", "mumu", "\N{MICRO SIGN}-e"])
def test_two_leptons_are_refused_with_the_reason(channel):
    with pytest.raises(InputError, match="four neutrinos"):
        Metadata.parse({"channel": channel, "sqrt_s": 10.58})
    with pytest.raises(InputError, match="four neutrinos"):
        generate(10, channel=channel)
