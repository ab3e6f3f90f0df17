"""The state's change with the mass of pairs that radiated, and the filter for what stands out from noise."""

import numpy as np
import pytest
from whole_runs import entry

import taupovm
from taupovm.inputs.metadata import Metadata
from taupovm.unfolding.equations import products
from taupovm.unfolding.mass_trend import MassTrend
from taupovm.unfolding.significance import significant_part
from taupovm.validation import Electroweak, generate, true_state, werner

REAL = {"detector": "belle2", "radiation": True}
BINS = 20


def test_the_simulations_change_with_mass_is_not_imposed_on_an_unlike_state(monkeypatch):
    """Unpolarised data, and a simulation that is the same events weighted to photon exchange: their noise cancels."""
    sample = generate(800_000, seed=1, model=werner(0), **REAL)
    metadata = Metadata.parse(sample.metadata | {"role": "simulation"})
    process = metadata.process(metadata)
    truth = process.read(sample.columns, {}).generated
    folds, inverse_gamma = process.true_folds(truth), 2 * 1.777 / process.pair_masses(truth)
    cosine, (a, b) = folds.cos_theta[0], folds.analysers[0]
    sine2, beta2 = 1 - cosine**2, 1 - inverse_gamma**2
    diagonal = -beta2 * sine2, (2 - beta2) * sine2, 2 * cosine**2 + beta2 * sine2
    density = 2 - beta2 * sine2 + np.sum(a * b * diagonal, axis=0)
    density += 2 * np.sqrt(sine2) * cosine * inverse_gamma * (a[1] * b[2] + a[2] * b[1])
    simulation = {"events": sample.columns | {"w": density.clip(min=0) / (2 - beta2 * 2 / 3)}}
    simulation["metadata"] = sample.metadata | {"role": "simulation", "weight": "w"}
    own = 9 * products(a.T, b.T).mean(axis=0)[[5, 15]]

    def bias():
        result = taupovm.unfold({"data": entry(sample), "mc": simulation}, bins=BINS, trust_metadata=True)
        return np.abs(np.diag(result.merged(1).C[0])[[0, 2]] - own)

    assert bias().max() < 0.007
    monkeypatch.setattr(MassTrend, "of", lambda *_: None)
    assert bias().min() > 0.014


def test_the_systematics_are_small_near_the_simulation_and_cover_one_without_spin():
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
    assert 0.5 * unknown < far.systematic().merged(1).errors.C[0, 2, 2] < unknown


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
    pattern = np.outer(shares * np.cos(np.pi * (np.indices(shape)[0].ravel() + 0.5) / shape[0]), [1, 0, 0, 0])
    noise = errors[:, None] * rng.normal(size=(40, 4))
    kept = significant_part(pattern + noise, np.array([np.diag(errors**2)] * 4), shares, shape)
    assert np.sqrt(np.mean(((kept - pattern) / errors[:, None])[1:] ** 2)) < 0.25
    assert kept[0] == pytest.approx(pattern[0], abs=0.05)
