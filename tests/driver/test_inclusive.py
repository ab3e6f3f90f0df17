"""A simulation of all decays together, listed once."""

from dataclasses import replace

import numpy as np
import pytest
from whole_runs import assert_closes, assert_fails, distance, entry, joined, stepwise

import taupovm
from taupovm.validation import Electroweak, closure, generate, predict, random_model

BINS = 4
MODEL = stepwise(random_model(2), BINS)
TRUTH = predict(MODEL, 10.58, BINS)
SYSTEMATIC = "decays without a polarimeter"


def mixture(model, size, seed, rhos=0.3):
    """Pion pairs, and pi-rho pairs whose pi0 is unseen."""
    pions = generate(size, seed=seed, model=model, detector="belle2")
    across = generate(
        int(rhos * size),
        seed=seed + 1,
        model=model,
        detector="belle2",
        channel="pi-rho",
        reconstruct_as="pi-pi",
    )
    blank = {name: np.full(size, np.nan, "f4") for name in across.columns}
    return joined(replace(pions, columns=blank | pions.columns), across)


@pytest.fixture(scope="module")
def data():
    return mixture(MODEL, 100_000, 1)


@pytest.fixture(scope="module")
def simulation():
    return mixture(stepwise(Electroweak(), BINS), 200_000, 3)


def correct(data, **simulations):
    listed = {
        name: own | {"metadata": own["metadata"] | {"role": "simulation"}}
        for name, own in simulations.items()
    }
    return taupovm.unfold({"data": entry(data)} | listed, bins=BINS)


def test_feed_across_is_reweighted_by_its_own_polarimeter(data, simulation, tmp_path):
    result = correct(data, mc=entry(simulation))
    assert_closes(result, TRUTH)
    assert result.cutflow["mc"]["no truth"] == 0
    assert list(result.simulation_shares) == ["pi-pi", "pi-rho"]
    assert (result.systematics, result.failed_checks) == ({}, ())
    assert f"pi-rho {result.simulation_shares['pi-rho']:.1%}" in str(result)
    result.save(tmp_path)
    assert taupovm.Result.load(tmp_path).simulation_shares == result.simulation_shares
    assert_fails(correct(data, mc=entry(simulation, selection="not isfinite(gen_pi0m_px)")), TRUTH)


def test_listing_it_once_for_each_decay_counts_each_row_once(data, simulation):
    twice = correct(data, mc=entry(simulation), rho=entry(simulation, true_channel="pi-rho"))
    once = correct(data, mc=entry(simulation))
    assert twice.simulation_shares == pytest.approx(once.simulation_shares)
    assert twice.cutflow["mc"]["no truth"] > 0
    assert distance(once, twice) < 1


@pytest.mark.parametrize(("branch", "kind"), [("gen_pip_px", "no polarimeter"), ("taup_px", "no truth")])
def test_the_systematic_is_the_bias_from_rows_that_keep_their_spin(data, simulation, branch, kind):
    """A fifth of the rows lose their truth, and so stand for kaons, which follow the state as pions do."""
    hidden = np.arange(len(simulation)) % 5 == 0
    columns = simulation.columns | {branch: np.where(hidden, np.nan, simulation.columns[branch])}
    result, right = (
        correct(data, mc=entry(replace(simulation, columns=columns))),
        correct(data, mc=entry(simulation)),
    )
    assert result.simulation_shares[kind] == pytest.approx(0.2, abs=0.01)
    assert result.cutflow == right.cutflow
    bias, shift = (right.y - result.y).ravel(), result.systematics[SYSTEMATIC].ravel()
    assert np.linalg.norm(bias - shift) < 0.25 * np.linalg.norm(bias)
    assert_fails(result.statistical, TRUTH)
    assert closure(result, TRUTH).chi2 < 0.1 * closure(result.statistical, TRUTH).chi2


def test_a_simulation_that_mostly_cannot_be_reweighted_claims_nothing(data, simulation):
    hidden = np.arange(len(simulation)) % 3 > 0
    columns = simulation.columns | {"gen_pip_px": np.where(hidden, np.nan, simulation.columns["gen_pip_px"])}
    result = correct(data, mc=entry(replace(simulation, columns=columns)))
    assert "most of the simulation cannot be reweighted" in result.failed_checks


def test_rows_that_are_also_listed_as_background_are_refused(data, simulation):
    background = entry(simulation, role="background", selection="isfinite(gen_pi0m_px)", normalisation=0.5)
    with pytest.raises(taupovm.InputError, match="also in the simulation 'mc'"):
        taupovm.unfold(
            {"d": entry(data), "mc": entry(simulation, role="simulation"), "b": background}, bins=BINS
        )


@pytest.mark.parametrize("filler", [0, -999])
@pytest.mark.parametrize("detector", [None, "belle2"])
def test_a_filler_marks_a_missing_particle_as_nan_does(filler, detector):
    """Without a detector there are no true hadrons, so nothing else shows that a tau is missing."""
    data, simulation = (generate(20_000, seed=seed, detector=detector) for seed in (5, 6))
    hidden = np.arange(len(simulation)) % 10 == 0
    blank = {n: np.where(hidden & n.startswith("tau"), np.nan, v) for n, v in simulation.columns.items()}
    simulation = replace(simulation, columns=blank)

    def filled(sample):
        return replace(sample, columns={n: np.nan_to_num(v, nan=filler) for n, v in sample.columns.items()})

    result, right = correct(filled(data), mc=entry(filled(simulation))), correct(data, mc=entry(simulation))
    assert result.cutflow == right.cutflow
    assert result.simulation_shares["no truth"] == pytest.approx(0.1, abs=0.01)
    np.testing.assert_array_equal(result.y, right.y)


def test_true_taus_without_a_rest_frame_are_no_truth():
    data, simulation = (generate(20_000, seed=seed) for seed in (5, 6))
    energy = np.where(np.arange(len(simulation)) % 10 == 0, -999, simulation.columns["taup_E"])
    result = correct(data, mc=entry(replace(simulation, columns=simulation.columns | {"taup_E": energy})))
    assert result.simulation_shares["no truth"] == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(("size", "advice"), [(40, "Use more events"), (70, "Use fewer bins, or more")])
def test_too_small_a_simulation_is_refused_with_advice(size, advice):
    with pytest.raises(taupovm.InputError, match=advice):
        correct(generate(5000, seed=5), mc=entry(generate(size, seed=6)))
