from dataclasses import replace

import numpy as np
import pytest
from tau_samples import read_pythia, true_moments
from whole_runs import assert_closes, assert_fails, distance, entry, joined, rows, unfold_sample

import taupovm
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import (
    DIPOLE_BENCHMARK,
    Electroweak,
    closure,
    custom_model,
    generate,
    predict,
    random_model,
    true_state,
)

REAL = {"detector": "belle2", "radiation": True}
BINS = 10


@pytest.fixture(scope="module")
def simulation():
    return generate(300_000, seed=1, **REAL)


@pytest.fixture(scope="module")
def data():
    return generate(150_000, seed=2, model=DIPOLE_BENCHMARK, truth=False, **REAL)


def correct(data, simulation, bins=BINS, more=None, **metadata):
    inputs = {"data": entry(data), "mc": entry(simulation, role="simulation", **metadata)}
    return taupovm.unfold(inputs | (more or {}), bins=bins)


def test_a_standard_model_simulation_corrects_dipole_data(data, simulation):
    truth = true_state(DIPOLE_BENCHMARK, 10.58, BINS, radiation=True)
    result, uncorrected = correct(data, simulation), unfold_sample(data, bins=BINS)
    assert_closes(result, truth)
    assert not result.warnings
    assert result.p_value > 0.01
    assert_fails(uncorrected, truth)
    assert "Supply a simulation" in uncorrected.warnings[0]


@pytest.mark.parametrize("window", [None, (10.3, 11.0)])
def test_it_corrects_a_random_state(simulation, window):
    data = generate(150_000, seed=3, model=random_model(1), truth=False, **REAL)
    result = correct(data, simulation, true_mass=window)
    assert_closes(result, true_state(random_model(1), 10.58, BINS, radiation=True, mass_window=window))
    assert list(result.systematics) == ["radiative pairs", "number of radiative pairs"]


def test_the_score_closes_with_smaller_errors(simulation):
    data = generate(150_000, seed=19, truth=False, **REAL)
    inputs = {"data": entry(data), "mc": entry(simulation, role="simulation")}
    moments, score = (taupovm.unfold(inputs, bins=BINS, estimator=name) for name in ("moments", "score"))
    assert (moments.method, score.method) == ("response", "response, score")
    assert moments.warnings == score.warnings == ()
    assert_closes(score, true_state(Electroweak(), 10.58, BINS, radiation=True))
    assert score.parameter_errors[:, 1:].mean() < 0.93 * moments.parameter_errors[:, 1:].mean()


def test_the_score_gains_with_a_simulation_of_another_state_and_moves_with_a_variation(simulation):
    data, other = (
        generate(150_000, seed=3, model=random_model(1), truth=False, **REAL),
        rows(simulation, slice(99_000)),
    )
    inputs = {"data": entry(data), "mc": entry(simulation, role="simulation")}
    varied = inputs | {"other": entry(other, role="simulation", variation="fewer")}
    moments, score = taupovm.unfold(inputs, bins=BINS), taupovm.unfold(varied, bins=BINS, estimator="score")
    assert_closes(score.statistical, true_state(random_model(1), 10.58, BINS, radiation=True))
    assert score.statistical.parameter_errors.mean() < 0.96 * moments.statistical.parameter_errors.mean()
    assert (
        0.3
        < np.std(score.systematics["fewer"].ravel() / np.sqrt(np.diag(score.statistical.covariance)))
        < 1.5
    )


def test_acceptance_alone_is_noticed():
    sample = generate(100_000, seed=4, truth=False)
    x, y, z = (np.array([sample.columns[f"{name}_p{axis}"] for name in ("pip", "pim")]) for axis in "xyz")
    result = unfold_sample(
        rows(sample, (np.abs(z) < 0.95 * np.sqrt(x**2 + y**2 + z**2)).all(axis=0)), bins=BINS
    )
    assert result.events["used"] == result.events["read"]
    assert "Supply a simulation" in result.warnings[0]


def test_the_simulations_null_does_not_leak():
    twisted = custom_model({"C": [[0, 0.5, 0], [-0.5, 0, 0], [0, 0, -0.3]]})
    data = generate(100_000, seed=5, model=DIPOLE_BENCHMARK, detector="belle2", truth=False)
    result = correct(data, generate(200_000, seed=6, model=twisted, detector="belle2"))
    assert np.sum(result.R * result.function("C_nr - C_rn")) == pytest.approx(0, abs=1e-5)
    assert_closes(result, predict(DIPOLE_BENCHMARK, 10.58, BINS))


def test_a_smaller_simulation_gives_larger_errors(data, simulation):
    large, small = correct(data, simulation), correct(data, rows(simulation, slice(50_000)))
    assert 1.2 < np.median(small.parameter_errors / large.parameter_errors) < 2
    assert_closes(small, true_state(DIPOLE_BENCHMARK, 10.58, BINS, radiation=True))


def test_unseen_bins_are_unmeasured_and_the_rest_close(tmp_path):
    cut = "abs(pip_pz) < 0.55 * hypot(pip_px, pip_py) and abs(pim_pz) < 0.55 * hypot(pim_px, pim_py)"
    data, simulation = generate(200_000, seed=7, model=DIPOLE_BENCHMARK), generate(300_000, seed=8)
    inputs = {"data": entry(data, selection=cut), "mc": entry(simulation, role="simulation", selection=cut)}
    result = taupovm.unfold(inputs, bins=BINS, regions=[(-0.4, 0.4), (-1, 1)], out=tmp_path)
    assert not result.measured[[0, -1]].any()
    assert result.measured[3:7].all()
    assert "unmeasured" in result.warnings[0]
    assert_closes(result, predict(DIPOLE_BENCHMARK, 10.58, BINS))
    assert 0.3 < result.regions[0].concurrence.lower < 0.664 < result.regions[0].concurrence.upper
    assert (result.regions[1].concurrence.lower, result.regions[1].concurrence.upper) == (0, 1)
    assert '"R": [null, ' in (tmp_path / "result.json").read_text()
    assert np.isnan(taupovm.Result.load(tmp_path).R[0])
    assert "unmeasured" in str(result)
    assert "state" in result.plot()


def test_a_window_in_the_true_angle(data, simulation):
    result = correct(data, simulation, true_cos_theta=(-0.4, 0.6))
    assert np.flatnonzero(result.measured).tolist() == [3, 4, 5, 6, 7]
    assert np.nansum(result.R) * 0.2 == pytest.approx(1)
    assert_closes(result, true_state(DIPOLE_BENCHMARK, 10.58, BINS, radiation=True))
    with pytest.raises(taupovm.InputError, match="nearest"):
        correct(data, simulation, true_cos_theta=(-0.45, 0.6))


def test_backgrounds_are_subtracted_with_their_uncertainty(data, simulation):
    mistaken = {"channel": "pi-rho", "reconstruct_as": "pi-pi", "truth": False, **REAL}
    dirty, background = (
        joined(data, generate(27_000, seed=9, **mistaken)),
        generate(54_000, seed=10, **mistaken),
    )
    truth = true_state(DIPOLE_BENCHMARK, 10.58, BINS, radiation=True)
    assert_fails(correct(dirty, simulation), truth)

    def subtracted(**metadata):
        return correct(
            dirty,
            simulation,
            more={"rho": entry(background, role="background", true_channel=None, **metadata)},
        )

    result, moved = (
        subtracted(normalisation=0.5, normalisation_uncertainty=0.1),
        subtracted(normalisation=0.55),
    )
    assert_closes(result, truth)
    shift = result.systematics["normalisation of rho"]
    assert moved.y - result.y == pytest.approx(shift, abs=0.1 * np.abs(shift).max())
    assert result.covariance == pytest.approx(result.statistical.covariance + result.systematic().covariance)


def test_a_background_is_subtracted_on_a_perfect_detector_too():
    signal, other = generate(100_000, seed=11, truth=False), {"model": random_model(3), "truth": False}
    dirty, background = joined(signal, generate(30_000, seed=12, **other)), generate(60_000, seed=13, **other)
    inputs = {"data": entry(dirty), "other": entry(background, role="background", normalisation=0.5)}
    assert_closes(taupovm.unfold(inputs, bins=BINS), predict(Electroweak(), 10.58, BINS))
    assert_fails(unfold_sample(dirty, bins=BINS), predict(Electroweak(), 10.58, BINS))


def test_a_variation_gives_a_systematic_and_widens_the_bounds(data, simulation):
    other = generate(150_000, seed=14, detector="belle2")
    nominal, alone = correct(data, simulation), correct(data, other)
    result = correct(
        data, simulation, more={"other": entry(other, role="simulation", variation="no radiation")}
    )
    assert result.systematics["no radiation"] == pytest.approx(alone.y - nominal.y, abs=1e-9)
    assert result.statistical.parameter_errors == pytest.approx(nominal.statistical.parameter_errors)
    assert sum(b.concurrence.lower for b in result.bounds) < sum(b.concurrence.lower for b in nominal.bounds)
    assert "does not describe the data" in alone.warnings[0]


def test_feed_across_follows_the_measured_state():
    def samples(model, seed, size):
        settings = {"model": model, "detector": "belle2", "channel": "pi-rho"}
        return generate(size, seed=seed, **settings), generate(
            size // 2, seed=seed + 1, **settings | {"channel": "rho-rho", "reconstruct_as": "pi-rho"}
        )

    signal, across = samples(random_model(2), 15, 90_000)
    seen = replace(
        signal, columns={name: values for name, values in signal.columns.items() if name.startswith("pi")}
    )
    simulation, simulated_across = samples(Electroweak(), 17, 120_000)
    truth = predict(random_model(2), 10.58, BINS)
    result = correct(
        joined(seen, across), simulation, more={"rho": entry(simulated_across, role="simulation")}
    )
    assert_closes(result, truth)
    assert not len(result.null)
    forgotten = correct(joined(seen, across), simulation)
    assert closure(forgotten, truth).p_value < 1e-3
    assert "does not describe the data" in forgotten.warnings[0]


def test_half_of_pythias_radiation_corrects_the_other_half():
    sample = read_pythia("pythia_pipi_radiation.root")
    data, simulation = rows(sample, slice(0, None, 2)), rows(sample, slice(1, None, 2))
    # A cut that keeps the faster pions of each half adds to the false polarisation that radiation gives.
    cut = {"selection": "hypot(pip_px, pip_py) + hypot(pim_px, pim_py) > 2.5"}
    inputs = {"data": entry(data, **cut), "mc": entry(simulation, role="simulation", **cut)}
    truth = taupovm.State(np.array([-1.0, 0, 1]), true_moments(data, 2)[0])
    assert closure(taupovm.unfold(inputs, bins=2), truth).p_value > 0.05
    assert_fails(taupovm.unfold({"data": inputs["data"]}, bins=2), truth)


def test_a_generator_level_tree_gives_what_a_row_for_every_event_does(data, simulation, tmp_path):
    import uproot

    small = rows(simulation, slice(60_000))
    write_ntuple(tmp_path / "data.root", [data.columns], data.metadata)
    trees = {
        "reco": rows(small, np.isfinite(small.columns["pip_px"])).columns,
        "gen": {n: v for n, v in small.columns.items() if not n.startswith("pi")},
    }
    with uproot.recreate(tmp_path / "mc.root") as file:
        for name, columns in trees.items():
            file.mktree(name, dict.fromkeys(columns, "f4")).extend(columns)
    fileset = {
        "data": {"files": {str(tmp_path / "data.root"): "events"}, "metadata": data.metadata},
        "mc": {
            "files": {str(tmp_path / "mc.root"): "reco"},
            "metadata": small.metadata | {"role": "simulation", "generated_tree": "gen"},
        },
    }
    from_trees = taupovm.unfold(fileset, bins=BINS, execution=taupovm.Execution(chunk_size=25_000))
    assert distance(correct(data, small), from_trees) < 0.01
