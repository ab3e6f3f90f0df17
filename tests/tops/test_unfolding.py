import numpy as np
import pytest
from top_samples import METADATA, predicted, sample, with_simulation
from whole_runs import ROOT

import taupovm
from taupovm import InputError
from taupovm.validation import closure

LIGHT = {"mass": (0, 400)}


def d_of(state, region=LIGHT):
    return np.trace(state.within(region).C[0]) / 3


def singlets():
    return sample(16_000, "singlet", seed=2, real=True)


def simulation():
    return sample(24_000, "uncorrelated", seed=3, real=True)


@pytest.fixture(scope="module")
def corrected():
    return taupovm.unfold(with_simulation(singlets(), simulation()))


def test_the_fixed_point_closes_where_the_flat_average_fails():
    result = taupovm.unfold(sample(50_000), metadata=METADATA)
    truth = predicted("sm", result)
    assert result.converged
    assert not result.warnings
    assert not len(result.null)
    assert closure(result, truth).p_value > 0.01
    assert closure(result.flat, truth).p_value < 1e-4
    assert result.regions[0].D.upper < -1 / 3 < result.regions[1].D.lower


def test_wide_bins_warn_of_their_bias():
    result = taupovm.unfold(sample(50_000), metadata=METADATA, mass_edges=[400], bins=1)
    assert "varies too much within a bin" in result.warnings[0]


def test_the_fixed_point_finds_the_singlet_of_pythia():
    result = taupovm.unfold(ROOT / "tests" / "data" / "pythia_tops_singlet.root")
    assert not result.failed_checks
    every = result.within({"mass": (0, np.inf)})
    assert np.abs((every.C + np.eye(3)) / every.errors.C).max() < 3
    assert result.regions[0].chsh.lower > 2


def test_widths_or_a_detector_without_a_simulation_claim_nothing():
    result = taupovm.unfold(singlets(), metadata=METADATA, mass_edges=[400], edges=[0.5])
    assert "no exact solution" in result.warnings[0]
    assert "natural widths" in result.warnings[0]
    assert result.cutflow["events"]["nearest solution"] > 0.2 * result.events["used"]
    assert all(region.concurrence.lower == 0 and region.D.upper > -1 / 3 for region in result.regions)


def test_a_simulation_without_spin_corrects_singlets(corrected):
    assert not corrected.failed_checks
    for region in corrected.regions:
        value, error, _ = region.observables["D"]
        assert value == pytest.approx(-1, abs=3 * error)
        assert region.D.upper < -1 / 3
    assert closure(corrected, predicted("singlet", corrected)).p_value > 0.01
    assert closure(corrected.flat, predicted("singlet", corrected)).p_value < 1e-9


def test_the_score_finds_the_singlets_more_precisely(corrected):
    result = taupovm.unfold(with_simulation(singlets(), simulation()), estimator="score")
    assert not result.failed_checks
    for region, plain in zip(result.regions, corrected.regions, strict=True):
        value, error, _ = region.observables["D"]
        assert value == pytest.approx(-1, abs=3 * error)
        assert error < 0.98 * plain.observables["D"].error


def test_uncorrelated_data_claim_nothing():
    result = taupovm.unfold(with_simulation(sample(8000, "uncorrelated", 4, True), simulation()))
    assert not result.failed_checks
    assert all(region.concurrence.lower == 0 for region in (*result.regions, *result.bounds))


def test_thin_and_empty_bins_leave_a_region_alone(corrected):
    thin = taupovm.unfold(
        with_simulation(singlets(), simulation()), mass_edges=[345.3, 400, 9000], edges=[0.999]
    )
    assert thin.measured.all()
    assert not thin.failed_checks
    assert any("rest on the smooth functions" in warning for warning in thin.warnings)
    for own, usual in zip(thin.regions, corrected.regions, strict=True):
        assert own.observables["D"][:2] == pytest.approx(usual.observables["D"][:2], abs=0.01)
    assert thin.bounds[-1].concurrence.lower == 0


def test_a_simulation_that_lacks_some_masses_leaves_them_unmeasured():
    whole = sample(50_000, "uncorrelated", real=True)
    heavy = np.sqrt((whole["t_E"] + whole["tbar_E"]) ** 2 - (whole["t_pz"] + whole["tbar_pz"]) ** 2) > 401
    result = taupovm.unfold(with_simulation(singlets(), {name: own[heavy] for name, own in whole.items()}))
    assert [region.measured for region in result.regions] == [False, False]


def test_backgrounds_weights_and_variations(corrected):
    noise = sample(4000, "uncorrelated", 5, True)
    mixed = {name: np.concatenate([own, noise[name]]) for name, own in singlets().items()}
    datasets = with_simulation(mixed, simulation() | {"w": np.full(24_000, 3.0)}, weight="w")
    background = METADATA | {"role": "background", "normalisation": 0.5, "normalisation_uncertainty": 0.1}
    datasets["other"] = {"events": sample(8000, "uncorrelated", 4, True), "metadata": background}
    jets = {name: 1.03 * own for name, own in simulation().items() if name.startswith("b")}
    datasets["jes"] = with_simulation(None, simulation() | jets, variation="jet scale")["mc"]
    result, every = taupovm.unfold(datasets, mass_edges=[400], edges=[0.5]), {"mass": (0, np.inf)}
    assert d_of(result, every) == pytest.approx(d_of(corrected, every), abs=0.1)
    assert set(result.systematics) == {"normalisation of other", "jet scale"}
    # A tenth of the background is a fortieth of the singlets.
    assert abs(result.systematics["normalisation of other"][:, [5, 10, 15]].sum() / 3) == pytest.approx(
        0.025, abs=0.008
    )


def test_a_variation_excuses_the_difference_that_it_covers():
    def with_jets(columns, scale):
        return columns | {name: scale * own for name, own in columns.items() if name.startswith("b")}

    datasets = with_simulation(with_jets(singlets(), 1.15), simulation())
    assert taupovm.unfold(datasets, mass_edges=[400], edges=[0.5]).failed_checks
    datasets["jes"] = with_simulation(None, with_jets(simulation(), 1.15), variation="jet scale")["mc"]
    assert not taupovm.unfold(datasets, mass_edges=[400], edges=[0.5]).failed_checks


@pytest.mark.parametrize(
    ("data", "simulated", "side"),
    [(16_000, 8000, "simulation.*need 7,680"), (1000, 24_000, "data.*need 576")],
)
def test_too_few_events_for_the_correction_are_refused(data, simulated, side):
    first = [
        {name: own[:size] for name, own in columns.items()}
        for columns, size in ((singlets(), data), (simulation(), simulated))
    ]
    with pytest.raises(InputError, match=f"too few events in the {side}"):
        taupovm.unfold(with_simulation(*first))


def test_too_few_events_for_the_bins_are_refused():
    with pytest.raises(InputError, match=r"too few events \(300\) for 18 bins.*wider bins"):
        taupovm.unfold(sample(300), metadata=METADATA)


@pytest.mark.parametrize(
    ("scale", "only", "keys", "message"),
    [
        (1000, "", {}, 'look like MeV. Set "units": "MeV"'),
        (1, "", {"units": "MeV"}, 'look like GeV. Set "units": "GeV"'),
        (1000, "met", {}, "Check the branches of met"),
        (0, "met", {}, "Check the branches of met"),
        (1000, ("b_E", "bbar_E"), {}, "jets' energies"),
        (1, "", {"sqrt_s": 13}, "below the top pair threshold"),
        (1, "", {"sqrt_s": 1.3e7}, "looks like MeV"),
    ],
)
def test_wrong_units_are_named(scale, only, keys, message):
    columns = {name: own * (scale if name.startswith(only) else 1) for name, own in sample(300).items()}
    with pytest.raises(InputError, match=message):
        taupovm.unfold(columns, metadata=METADATA | keys)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([("gen_lp", "gen_lm")], "swapped.* of gen_lp and gen_lm"),
        ([("t", "tbar")], "swapped.* of t and tbar"),
        ([("lp", "lm")], "swapped.* of lp and lm"),
        ([("gen_lp", "gen_lm"), ("t", "tbar")], "swapped.*both gen_lp and gen_lm and t and tbar"),
    ],
)
def test_swapped_charges_in_a_simulation_are_named(pairs, message):
    other = dict([*pairs, *(pair[::-1] for pair in pairs)])
    parts = {name: name.rpartition("_") for name in simulation()}
    columns = {
        f"{other.get(stem, stem)}_{part}": simulation()[name] for name, (stem, _, part) in parts.items()
    }
    with pytest.raises(InputError, match=message):
        taupovm.unfold(with_simulation(singlets(), columns))


@pytest.mark.parametrize(
    ("only", "message"), [("", "MeV"), ("t", "true tops have a mass"), ("gen", "true leptons")]
)
def test_a_simulation_in_mev_is_named(only, message):
    columns = {name: own * (1000 if name.startswith(only) else 1) for name, own in simulation().items()}
    with pytest.raises(InputError, match=message):
        taupovm.unfold(with_simulation(singlets(), columns))


def test_different_top_masses_are_named():
    with pytest.raises(InputError, match=r"same `top_mass`: 'data' has 172.5, and 'mc' has 175"):
        taupovm.unfold(with_simulation(singlets(), simulation(), top_mass=175))
    heavier = {name: own * 180 / 172.5 for name, own in singlets().items()}
    result = taupovm.unfold(with_simulation(heavier, simulation()), mass_edges=[400], edges=[0.5])
    assert result.failed_checks == ("the goodness of fit is poor",)
    failing = {control.name for control in result.controls if control.p_value < 1e-5}
    assert failing >= {"mass of a lepton and its jet", "number of exact solutions"}
    assert "the data's mass" in result.warnings[0]
