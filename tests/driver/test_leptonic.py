"""Whole runs with one leptonic tau decay."""

from dataclasses import replace

import ntuple_kit as kit
import numpy as np
import pytest
from tau_samples import read_pythia
from whole_runs import assert_closes, distance, entry, joined, rows, stepwise, unfold_sample

import taupovm
from taupovm.driver.run import plan
from taupovm.errors import InputError
from taupovm.processes.taus import reference
from taupovm.validation import (
    DIPOLE_BENCHMARK,
    Electroweak,
    closure,
    fit_dipoles,
    generate,
    predict,
    random_model,
    true_state,
)

BINS = 4
MODEL = stepwise(random_model(2), BINS)
TRUTH = predict(MODEL, 10.58, BINS)


@pytest.fixture(autouse=True)
def small_reference(monkeypatch):
    monkeypatch.setattr(reference, "_USUAL_EVENTS", 0)


@pytest.mark.parametrize(("name", "nulls"), [("pythia_mupi.root", 1), ("pythia_rhoe.root", 0)])
def test_pythias_events_close_without_a_warning(name, nulls):
    result = unfold_sample(read_pythia(name), bins=5)
    truth = predict("qed", 10.58, 5)
    assert_closes(result, truth)
    assert closure(result.flat.merged(1), truth.merged(1)).p_value < 1e-3
    assert (result.method, result.warnings, len(result.null)) == ("linear", (), nulls)
    assert "Michel parameters" in str(result)


def test_leptons_combine_with_hadrons():
    samples = {
        c: generate(14_000, seed=i, model=MODEL, channel=c) for i, c in enumerate(("pi-pi", "pi-e", "mu-a1"))
    }
    result = taupovm.unfold({name: entry(sample) for name, sample in samples.items()}, bins=BINS)
    for part in result, *result.channels.values():
        assert_closes(part, TRUTH)
    assert (result.failed_checks, len(result.null)) == ((), 0)
    assert "Michel parameters" in str(result)
    assert "Michel" not in str(result.channels["pi-pi"])


@pytest.mark.parametrize(("channels", "bins"), [(["mu-pi", "rho-e"], 20), (["e-pi", "pi-pi"], 40)])
def test_the_default_bins(channels, bins):
    inputs = {channel: entry(generate(10, channel=channel)) for channel in channels}
    unset = dict.fromkeys(("sqrt_s", "bins", "edges", "mass_edges", "execution"))
    planned = plan(
        inputs, taupovm.TomographyProcessor(), {}, regions=(), mass_regions=(), progress=False, **unset
    )
    assert planned.settings.binning.bins == bins


@pytest.mark.parametrize("spoilt", [{"radiation": True}, {"detector": "belle2"}])
def test_uncorrected_events_claim_nothing(spoilt):
    result = unfold_sample(generate(14_000, channel="mu-pi", **spoilt), bins=BINS)
    assert "Supply a simulation" in result.warnings[0]
    assert result.withheld


def test_the_reference_takes_the_datas_masses_and_serves_hadrons_too():
    sample = generate(28_000, model=MODEL, channel="pi-rho")
    four = sum(
        np.array([*p, np.hypot(np.linalg.norm(p, axis=0), 0.137)]) for p in momenta(sample, "pim", "pi0m")
    )
    heavy = rows(sample, four[3] ** 2 - np.sum(four[:3] ** 2, axis=0) > 0.6)
    result = unfold_sample(heavy, bins=BINS, estimator="linear")
    assert_closes(result, TRUTH)
    assert result.failed_checks == ()
    assert distance(result, unfold_sample(heavy, bins=BINS)) < 2.5


def momenta(sample, *names):
    return (np.array([sample.columns[f"{name}_p{axis}"] for axis in "xyz"], float) for name in names)


def test_flight_sharpens_the_arc():
    sample = generate(14_000, model=MODEL, channel="mu-pi", flight=0.02)
    sharp, plain = (taupovm.unfold({"a": entry(sample, **own)}, bins=BINS) for own in ({}, {"flight": None}))
    assert_closes(sharp, TRUTH)
    assert sharp.parameter_errors.mean() < 0.8 * plain.parameter_errors.mean()


def test_what_the_reference_cannot_imitate_is_refused():
    sample = generate(2000, channel="mu-pi")
    processor = taupovm.TomographyProcessor(fold_likelihood=lambda events: events.tau_plus.E)
    with pytest.raises(InputError, match="needs a simulation"):
        unfold_sample(sample, bins=1, processor=processor)
    higher = generate(2000, seed=1, channel="mu-pi", sqrt_s=12)
    with pytest.raises(InputError, match="one energy"):
        taupovm.unfold({"a": entry(sample), "b": entry(higher)}, bins=1, mix_energies=True)


def test_the_papers_iteration_is_available():
    result = unfold_sample(generate(10_000, model=MODEL, channel="rho-mu"), bins=2, solver="plain")
    assert (result.method, result.converged) == ("plain, moments", True)


@pytest.mark.parametrize("estimator", [None, "score"])
def test_a_simulation_corrects_and_the_dipoles_fit(estimator):
    real = {"channel": "e-pi", "detector": "belle2", "radiation": True}
    data, simulation = generate(60_000, seed=1, model=DIPOLE_BENCHMARK, **real), generate(120_000, **real)
    inputs = {"data": entry(data), "mc": entry(simulation, role="simulation")}
    result = taupovm.unfold(inputs, bins=10, estimator=estimator)
    assert_closes(result, true_state(DIPOLE_BENCHMARK, 10.58, 10, radiation=True))
    fit = fit_dipoles(result, 10.58, radiation=True)
    assert np.abs((fit.values - [0.01, -0.02, -0.05, 0.03]) / fit.errors).max() < 3.5
    assert result.failed_checks == ()


def mixture(model, size, seed):
    """Pion pairs, and as many pairs whose muon is taken for a pion."""
    parts = [
        generate(size, seed=seed + i, model=model, channel=channel, reconstruct_as="pi-pi", detector="belle2")
        for i, channel in enumerate(("pi-pi", "mu-pi"))
    ]
    blank = {name: np.full(size, np.nan, "f4") for part in parts for name in part.columns}
    return joined(*(replace(part, columns=blank | part.columns) for part in parts))


def test_a_true_lepton_is_reweighted_in_a_hadronic_channel():
    data, simulation = mixture(MODEL, 100_000, 1), mixture(stepwise(Electroweak(), BINS), 200_000, 3)

    def correct(sample, **more):
        inputs = {"data": entry(data), "mc": entry(sample, role="simulation"), **more}
        return taupovm.unfold(inputs, bins=BINS)

    result = correct(simulation)
    assert_closes(result, TRUTH)
    assert (list(result.simulation_shares), result.systematics) == (["pi-pi", "mu-pi"], {})
    twice = correct(simulation, muons=entry(simulation, role="simulation", true_channel="mu-pi"))
    assert distance(result, twice) < 0.01
    unknown = {name: values for name, values in simulation.columns.items() if "gen_mup" not in name}
    assert distance(correct(replace(simulation, columns=unknown)), result) > 1


def test_files_with_a_generated_tree_feed_across_and_an_empty_chunk(tmp_path):
    def sample(size, seed, model, channel="rho-mu"):
        return generate(size, seed, model=model, channel=channel, reconstruct_as="rho-mu", detector="belle2")

    def stored(name, own, **metadata):
        seen = rows(own, np.isfinite(own.columns["mum_px"]))
        path = kit.write(tmp_path / f"{name}.root", events=seen.columns, truth=own.columns)
        return {"files": {str(path): "events"}, "metadata": own.metadata | metadata}

    usual, simulated = stepwise(Electroweak(), BINS), {"role": "simulation", "generated_tree": "truth"}
    pions = sample(1500, 2, MODEL, "rho-pi")
    inputs = {
        "muons": stored("muons", sample(30_000, 1, MODEL)),
        "pions": stored("pions", pions, true_channel=None),
        "nothing": stored("nothing", sample(100, 5, MODEL), selection="mum_px > 1000"),
        "mc": stored("mc", sample(60_000, 3, usual), **simulated),
        "across": stored("across", sample(3000, 4, usual, "rho-pi"), **simulated),
    }
    result = taupovm.unfold(inputs, bins=BINS)
    assert_closes(result, TRUTH)
    assert (list(result.simulation_shares), result.failed_checks) == (["rho-mu", "rho-pi"], ())


def test_the_folds_of_an_arc_can_be_looked_at():
    sample = generate(50, channel="pi-e")
    folds = taupovm.find_folds(sample.columns, **sample.metadata).folds
    assert np.asarray(folds.prior).shape == (50, 16)
    assert np.asarray(folds.tau_plus.mass) == pytest.approx(1.77693)
