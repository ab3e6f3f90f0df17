"""Ordinary mistakes are named, and a result that fails its own checks claims nothing."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tau_samples import read_pythia
from whole_runs import entry, joined, rows, unfold_sample

import taupovm
from taupovm.cli import main
from taupovm.entanglement.measures import MAX_CHSH
from taupovm.inputs.ntuple import write_ntuple
from taupovm.unfolding.fingerprints import Fingerprints, repeated_share
from taupovm.validation import Electroweak, custom_model, generate, predict, random_model, werner

CENTRE = [(-0.5, 0.5)]


@pytest.fixture(scope="module")
def clean():
    return generate(40_000, seed=1)


@pytest.fixture(scope="module")
def detected():
    return generate(40_000, seed=2, detector="belle2"), generate(60_000, seed=3, detector="belle2")


@pytest.fixture(scope="module")
def oversubtracted(clean):
    background = generate(40_000, seed=4, model=werner(0))
    return {"data": entry(clean), "absent": entry(background, role="background", normalisation=0.2)}


def claims_nothing(bounds):
    ends = {(b.concurrence.lower, b.concurrence.upper, b.chsh.lower, b.chsh.upper) for b in bounds}
    return ends == {(0, 1, 0, MAX_CHSH)} and not any(b.chsh.significance for b in bounds)


def write(path, sample):
    write_ntuple(path, [sample.columns], sample.metadata)
    return path


def test_a_clean_sample_passes(clean):
    result = unfold_sample(clean, bins=8, regions=CENTRE)
    assert (result.failed_checks, result.withheld, result.bounds_note) == ((), False, "")
    assert result.regions[0].concurrence.lower > 0.5


def test_too_much_background_is_named_and_nothing_is_claimed(oversubtracted, tmp_path):
    result = taupovm.unfold(oversubtracted, bins=8, regions=CENTRE, out=tmp_path)
    assert result.failed_checks == ("it is no physical state",)
    assert "Too much background" in " ".join(result.warnings)
    loaded = taupovm.Result.load(tmp_path)
    assert claims_nothing([*loaded.bounds, *loaded.regions])
    for estimate in loaded, loaded.merged(4), loaded.statistical:
        assert claims_nothing(taupovm.entanglement_bounds(estimate, CENTRE))
    assert "No claim" in str(loaded)
    assert "No claim" in loaded._repr_html_()
    assert any("no physical state" in text.get_text() for text in loaded.plot(merge=4)["entanglement"].texts)


def test_a_flag_gives_the_bounds_anyway(oversubtracted):
    result = taupovm.unfold(oversubtracted, bins=8, regions=CENTRE, bounds_anyway=True)
    assert result.regions[0].concurrence.lower > 0.8
    assert "no confidence level" in " ".join(str(result).split())
    assert claims_nothing(result.with_bounds().regions)
    assert result.with_bounds().with_bounds(anyway=True).regions == result.regions


def test_an_uncorrected_detector_claims_nothing_on_the_command_line(detected, tmp_path, capsys):
    words = ["unfold", str(write(tmp_path / "a.root", detected[0])), "--out", str(tmp_path / "out")]
    words += ["--bins", "4", "--region", "-0.5", "0.5", "--no-plots"]
    assert main(words) == 0
    assert re.search(r"0\.000 to 1\.000.*No claim.*uncorrected", capsys.readouterr().out, re.S)
    assert main([*words, "--bounds-anyway"]) == 0
    assert "0.000 to 1.000" not in capsys.readouterr().out


def test_one_failed_channel_withholds_the_combination(clean):
    spoilt = generate(30_000, seed=5, channel="pi-rho", radiation=True)
    result = taupovm.unfold({"good": entry(clean), "bad": entry(spoilt)}, bins=4, regions=CENTRE)
    assert result.failed_checks[0].startswith("pi-rho: ")
    assert claims_nothing(result.regions)
    assert not result.channels["pi-pi"].withheld


def test_events_repeated_in_any_part_of_another_file(clean, tmp_path):
    first = write(tmp_path / "a.root", rows(clean, slice(20_000)))
    order = np.random.default_rng(0).permutation(np.arange(18_000, 40_000))
    files = [first, write(tmp_path / "b.root", rows(clean, order))]
    with pytest.raises(taupovm.InputError, match=r"same events stand twice in the dataset 'a': about [456]%"):
        taupovm.unfold(files, bins=4, execution=taupovm.Execution(chunk_size=7000))
    assert "twice" in taupovm.unfold(files, bins=4, trust_metadata=True).warnings[0]


def test_events_repeated_in_another_dataset_or_channel(clean):
    with pytest.raises(taupovm.InputError, match="in the datasets 'all' and 'part'"):
        taupovm.unfold({"all": entry(clean), "part": entry(rows(clean, slice(-500, None)))}, bins=4)
    rhos = generate(20_000, channel="pi-rho")
    with pytest.raises(taupovm.InputError, match="one channel only"):
        taupovm.unfold({"rho": entry(rhos), "pi": entry(rhos, channel="pi-pi")}, bins=2)


def test_a_few_repeats_only_warn(clean):
    result = unfold_sample(joined(clean, rows(clean, slice(100))), bins=8)
    assert "twice" in result.warnings[0]
    assert not result.withheld


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.integers(0, 100_000), max_size=4))
def test_fingerprints_do_not_depend_on_chunks_or_on_the_order_of_particles(cuts):
    first, second = np.random.default_rng(0).normal(size=(2, 3, 100_000))
    parts = [
        Fingerprints.of([b, a])
        for a, b in zip(*(np.split(p, sorted(cuts), axis=1) for p in (first, second)), strict=True)
    ]
    whole = Fingerprints.of([first, second]).hashes
    np.testing.assert_array_equal(sum(parts[1:], parts[0]).hashes, whole)
    assert repeated_share(whole) == 0


def test_candidates_that_differ_in_one_track(clean):
    twice = rows(clean, np.repeat(np.arange(5000), np.resize([2, 1, 1, 1], 5000)))
    columns = twice.columns | {"pim_px": twice.columns["pim_px"] + np.linspace(0, 1e-3, len(twice))}
    with pytest.raises(taupovm.InputError, match=r"20% of the rows.*repeated candidates"):
        unfold_sample(replace(twice, columns=columns), bins=4)


def test_a_simulation_among_the_data(detected):
    data, simulation = detected
    listed = {"mc": entry(simulation, role="simulation")}
    with pytest.raises(taupovm.InputError, match=r"[56]\d.*% of the data.*simulation 'mc'"):
        taupovm.unfold({"data": entry(joined(data, simulation))} | listed, bins=4)
    assert (
        "only tests the bookkeeping"
        in taupovm.unfold({"data": entry(simulation)} | listed, bins=4).warnings[0]
    )


@pytest.mark.parametrize("selection", [None, "hypot(pip_px, pip_py) > 0.5"])
def test_a_simulation_without_its_lost_events(detected, selection):
    data, simulation = detected
    seen = rows(simulation, np.isfinite(simulation.columns["pip_px"]))
    inputs = {
        "data": entry(data, selection=selection),
        "mc": entry(seen, role="simulation", selection=selection),
    }
    with pytest.raises(taupovm.InputError, match=r"'mc' lacks its lost events.*generated_tree"):
        taupovm.unfold(inputs, bins=4)


def test_the_same_at_the_z_pole_where_decays_follow_their_tau():
    def seen(seed):
        sample = generate(20_000, seed=seed, sqrt_s=91.19)
        x, y, z = (sample.columns[f"taup_p{axis}"] for axis in "xyz")
        return rows(sample, abs(z) < 3 * np.hypot(x, y))

    with pytest.raises(taupovm.InputError, match="loses no event"):
        taupovm.unfold({"data": entry(seen(1)), "mc": entry(seen(2), role="simulation")}, bins=4)


def test_the_a1s_pions_in_the_wrong_order():
    sample = read_pythia("pythia_a1rho.root")
    assert not unfold_sample(sample, bins=2).failed_checks
    branches = {"pi1p": "pi3p", "pi2p": "pi1p", "pi3p": "pi2p"}
    with pytest.raises(taupovm.InputError, match=r"wrong order.*pi1p is the one of opposite charge"):
        taupovm.unfold({"a1": entry(sample, branches=branches)}, bins=2)
    pions = np.array([[sample.columns[f"pi{i}p_p{axis}"] for axis in "xyz"] for i in (1, 2, 3)])
    by_momentum = np.take_along_axis(
        pions, np.linalg.norm(pions, axis=1, keepdims=True).argsort(axis=0), axis=0
    )
    columns = {f"pi{i + 1}p_p{axis}": by_momentum[i, j] for i in range(3) for j, axis in enumerate("xyz")}
    with pytest.raises(taupovm.InputError, match="wrong order"):
        unfold_sample(replace(sample, columns=sample.columns | columns), bins=2)


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_weights_of_any_size_serve_data_and_simulation(detected, scale):
    def corrected(weight):
        data, simulation = (replace(s, columns=s.columns | {"w": np.full(len(s), weight)}) for s in detected)
        return taupovm.unfold(
            {"d": entry(data, weight="w"), "mc": entry(simulation, weight="w", role="simulation")}, bins=4
        )

    scaled, plain = corrected(scale), corrected(1.0)
    np.testing.assert_allclose(scaled.y, plain.y, atol=1e-5)
    np.testing.assert_allclose(scaled.parameter_errors, plain.parameter_errors, rtol=1e-3)


@pytest.mark.parametrize(("weight", "message"), [(1e40, "dwarf the rest"), (1e200, "too far from 1")])
def test_one_huge_weight_is_named(clean, weight, message):
    columns = clean.columns | {"w": np.where(np.arange(len(clean)) == 7, weight, 1.0)}
    with pytest.raises(taupovm.InputError, match=message):
        taupovm.unfold(columns, metadata=clean.metadata | {"weight": "w"})


@pytest.mark.parametrize("events", [70, 400, 1500, 2600])
def test_the_advised_number_of_bins_is_accepted(clean, events):
    sample = rows(clean, slice(events))
    with pytest.raises(taupovm.InputError) as refusal:
        unfold_sample(sample, bins=80, max_passes=1)
    advised = int(re.search(r"--bins (\d+) or fewer", str(refusal.value))[1])
    assert unfold_sample(sample, bins=advised, max_passes=1).bins == advised >= events / 100


def test_the_warning_on_weak_directions_is_short():
    result = unfold_sample(generate(20_000, sqrt_s=365.0), bins=20)
    (warning,) = [text for text in result.warnings if "weakly measured" in text]
    assert "C_nr" in warning
    assert len(warning) < 300


def test_mixed_energies_are_described_by_their_mean_and_spread(clean):
    low = generate(30_000, sqrt_s=3.7)
    columns = joined(low, rows(clean, slice(3000))).columns | {"E": np.repeat([3.7, 10.58], [30_000, 3000])}
    with pytest.raises(taupovm.InputError, match=r"4\.3255 GeV on average, with a spread of 1\.98 GeV"):
        taupovm.unfold(columns, metadata={"sqrt_s": "E"}, bins=2)


def test_slips_in_python_are_taken_as_meant_or_named(clean):
    result = taupovm.unfold(clean, bins=4)
    np.testing.assert_array_equal(predict("sm", 10.58, 4).y, predict(Electroweak(), 10.58, 4).y)
    slips = {
        "Near matches: .*C_kk": lambda: result.function("Ckk"),
        "no systematic": lambda: result.systematic("x"),
        "list of pairs": lambda: taupovm.entanglement_bounds(result, (-1, 1)),
        "must be a State": lambda: result.plot(prediction=Electroweak()),
        "whole number": lambda: random_model(1.5),
        "a mapping": lambda: custom_model("state.json"),
    }
    for message, slip in slips.items():
        with pytest.raises(taupovm.InputError, match=message):
            slip()
