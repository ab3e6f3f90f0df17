import numpy as np
import pytest
from whole_runs import EXAMPLE, assert_closes, assert_fails, distance, pull_widths, stepwise, unfold_sample

import taupovm
from taupovm.unfolding.fixed_point import solve
from taupovm.validation import (
    DIPOLE_BENCHMARK,
    Electroweak,
    Generator,
    closure,
    generate,
    predict,
    random_model,
)
from taupovm.validation.generated import generated_data

MODELS = {
    "sm": Electroweak(),
    "dipole": DIPOLE_BENCHMARK,
    "random": random_model(1),
    "other": random_model(2),
}


def test_pythia_closes_and_its_flat_average_does_not(pythia_result):
    truth = predict(Electroweak(z=False), 10.58, 10)
    assert_closes(pythia_result, truth)
    assert_fails(pythia_result.flat, truth)
    assert pythia_result.passes <= 6
    assert not pythia_result.warnings
    whole = pythia_result.merged(1)
    published = [-0.419875, 0.526708, 0.893167]  # Ehataht et al., arXiv:2311.17555
    assert np.all(np.abs(whole.C[0].diagonal() - published) < 3 * whole.errors.C[0].diagonal())


@pytest.mark.parametrize("name", MODELS)
def test_generated_events_close(name):
    result = unfold_sample(generate(200_000, seed=1, model=MODELS[name], truth=False), bins=20)
    truth = predict(MODELS[name], 10.58, 20)
    assert_closes(result, truth)
    assert_fails(result.flat, truth)
    assert np.sum(result.R * result.function("C_nr - C_rn")) == pytest.approx(0, abs=1e-5)


def test_pulls_have_unit_width_and_the_score_has_smaller_errors():
    model, closures, errors = stepwise(DIPOLE_BENCHMARK, 8), {}, {}
    for seed in range(50):
        data = generated_data(Generator(model=model, truth=False), 25_000, seed, 8)
        for estimator in "moments", "score":
            estimate = solve(data, data.unknowns, score=estimator == "score").estimate
            closures.setdefault(estimator, []).append(closure(estimate, predict(model, 10.58, 8)))
            errors.setdefault(estimator, []).append(estimate.parameter_errors[:, 1:].mean())
    for own in closures.values():
        # R has 400 pulls, B 2400 and C 3600.
        assert np.all(np.abs(pull_widths(own) - 1) < [0.11, 0.05, 0.05])
    assert np.mean(errors["score"]) < 0.93 * np.mean(errors["moments"])


def test_plain_begins_with_the_flat_average_and_ends_where_newton_does(pythia_result):
    plain = taupovm.unfold(EXAMPLE, bins=10, solver="plain")
    assert plain.converged
    assert plain.passes > 30
    assert plain.history[0].y == pytest.approx(plain.flat.y)
    assert distance(pythia_result, plain) < 0.01
    assert plain.parameter_errors == pytest.approx(pythia_result.parameter_errors, rel=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_newton_needs_few_passes_on_ten_thousand_events(seed):
    data = generated_data(Generator(truth=False), 10_000, seed, 40)
    solution = solve(data, data.unknowns, max_passes=6)
    assert solution.converged
    assert not len(solution.unresolved)


def test_a_subsample_serves_the_matrices(monkeypatch):
    sample = generate(1_000_000, seed=3, truth=False)
    whole = unfold_sample(sample, bins=10)
    monkeypatch.setattr("taupovm.driver.groups.SUBSAMPLE_EVENTS", 400_000)
    part = unfold_sample(sample, bins=10)
    assert distance(whole, part) < 0.01
    assert 1e-6 < np.abs(part.parameter_errors / whole.parameter_errors - 1).max() < 0.06
    assert "the bias may reach" not in "".join(whole.warnings)


def test_the_z_pole_says_what_it_cannot_measure():
    result = unfold_sample(generate(30_000, seed=2, sqrt_s=91.1876, truth=False), bins=20)
    assert_closes(result, predict(Electroweak(), 91.1876, 20))
    assert "C_nr - C_rn are too weakly measured" in result.warnings[0]
    assert result.function_errors("C_nr - C_rn").min() > 1
    assert result.merged(1).errors.C[0].diagonal().max() < 0.025


def test_wide_bins_on_many_events_get_a_warning():
    result = unfold_sample(generate(300_000, truth=False), bins=2)
    assert "--bins 40" in result.warnings[0]
