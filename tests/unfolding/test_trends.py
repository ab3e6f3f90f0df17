"""The state's change within a bin and with the pair's mass, and the filter for what stands out from noise."""

import numpy as np
import pytest
from whole_runs import entry

import taupovm
from taupovm.inputs.metadata import Metadata
from taupovm.processes.taus.folds import pair_mass
from taupovm.processes.taus.process import Taus
from taupovm.unfolding.significance import significant_part
from taupovm.validation import DIPOLE_BENCHMARK, Electroweak, closure, generate, true_state, werner

REAL = {"detector": "belle2", "radiation": True}


def bias_on_unpolarised_data(sample, bins):
    """Of C_nn and C_kk. The simulation is the same events weighted to photon exchange, so their noise cancels."""
    metadata = Metadata.parse(sample.metadata | {"role": "simulation"})
    process = metadata.process(metadata)
    truth = process.read(sample.columns, {}).generated
    folds, inverse_gamma = process.true_folds(truth), 2 * 1.777 / pair_mass(truth)
    cosine, (a, b) = folds.cos_theta[0], folds.analysers[0]
    sine2, beta2 = 1 - cosine**2, 1 - inverse_gamma**2
    diagonal = -beta2 * sine2, (2 - beta2) * sine2, 2 * cosine**2 + beta2 * sine2
    density = 2 - beta2 * sine2 + np.sum(a * b * diagonal, axis=0)
    density += 2 * np.sqrt(sine2) * cosine * inverse_gamma * (a[1] * b[2] + a[2] * b[1])
    simulation = {"events": sample.columns | {"w": density.clip(min=0) / (2 - beta2 * 2 / 3)}}
    simulation["metadata"] = sample.metadata | {"role": "simulation", "weight": "w"}
    result = taupovm.unfold({"data": entry(sample), "mc": simulation}, bins=bins, trust_metadata=True)
    return np.abs(np.diag(result.merged(1).C[0]) - 9 * np.mean(a * b, axis=1))[[0, 2]]


def test_the_simulations_change_with_mass_is_not_imposed_on_an_unlike_state(monkeypatch):
    sample = generate(800_000, seed=1, model=werner(0), **REAL)
    assert bias_on_unpolarised_data(sample, 20).max() < 0.007
    monkeypatch.setattr(Taus, "pair_masses", lambda *_: None)
    assert bias_on_unpolarised_data(sample, 20).min() > 0.014


def test_nor_is_its_change_within_a_wide_bin(monkeypatch):
    sample = generate(500_000, seed=1, model=werner(0), detector="belle2")
    with_slopes = bias_on_unpolarised_data(sample, 6)
    monkeypatch.setattr("taupovm.unfolding.trends._FEWEST_BINS", 7)
    assert with_slopes[0] < 0.5 * bias_on_unpolarised_data(sample, 6)[0]


def test_the_systematics_are_small_near_the_simulation_and_large_for_one_without_spin():
    data = generate(200_000, seed=2, truth=False, **REAL)
    near, far = (
        taupovm.unfold(
            {"data": entry(data), "mc": entry(generate(300_000, model=model, **REAL), role="simulation")}
        )
        for model in (Electroweak(), werner(0))
    )
    assert np.all(
        near.systematic().merged(1).parameter_errors < 0.2 * near.merged(1).parameter_errors + 1e-12
    )
    every, heavy = (
        true_state(Electroweak(), 10.58, 1, radiation=True, mass_window=w) for w in (None, (10.3, 11))
    )
    unknown = heavy.C[0, 2, 2] - every.C[0, 2, 2]
    assert not any("has no spin" in warning for warning in near.warnings)
    assert any("has no spin" in warning for warning in far.warnings)
    assert 0.5 * unknown < far.systematic().merged(1).errors.C[0, 2, 2] < unknown


@pytest.mark.parametrize(("model", "warns"), [(DIPOLE_BENCHMARK, False), (Electroweak(a=-0.5), True)])
def test_a_state_far_from_the_simulations_warns_where_its_errors_do_not_hold(model, warns):
    data, simulation = generate(100_000, seed=2, model=model, **REAL), generate(200_000, seed=1, **REAL)
    result = taupovm.unfold({"data": entry(data), "mc": entry(simulation, role="simulation")}, bins=10)
    overall = closure(result.merged(1), true_state(model, 10.58, 1, radiation=True))
    assert (abs(overall.pulls.B_minus[0, 2]) > 3) == warns
    assert any("far from the simulation's" in warning for warning in result.warnings) == warns


def test_pairs_of_one_mass_have_no_such_systematic():
    data, simulation = (generate(20_000, seed=seed, detector="belle2") for seed in (3, 4))
    assert not taupovm.unfold(
        {"data": entry(data), "mc": entry(simulation, role="simulation")}, bins=8
    ).systematics


@pytest.mark.parametrize("shape", [(40,), (5, 8)])
def test_a_clear_pattern_is_kept_and_noise_is_dropped(shape):
    rng, shares = np.random.default_rng(0), np.linspace(1, 3, 40)
    errors = 0.01 * np.sqrt(shares)
    errors[0] = 10  # An unmeasured bin must spoil no other.
    pattern = np.outer(shares * (1 - 2 * (np.indices(shape)[0].ravel() + 0.5) / shape[0]), [1, 0, 0, 0])
    noise = errors[:, None] * rng.normal(size=(40, 4))
    kept = significant_part(pattern + noise, np.array([np.diag(errors**2)] * 4), shares, shape)
    assert np.sqrt(np.mean(((kept - pattern) / errors[:, None])[1:] ** 2)) < 0.25
    assert kept[0] == pytest.approx(pattern[0], abs=0.05)


@pytest.mark.parametrize("bins", [10, 40, 100])
def test_the_slope_in_the_outermost_bins_is_kept(bins):
    """The detector sees only the inner side of those bins, so a slope that is lost there is a bias."""
    parabola = np.linspace(-1, 1, bins)[:, None] ** 2
    kept = significant_part(parabola, 0.03**2 * np.eye(bins)[None], np.ones(bins), (bins,))
    np.testing.assert_allclose(np.diff(kept[:, 0])[[0, -1]], np.diff(parabola[:, 0])[[0, -1]], rtol=0.01)
