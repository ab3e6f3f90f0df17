"""The goodness of fit behind a simulation."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest
from whole_runs import entry, joined, rows

import taupovm
from taupovm.unfolding.controls import Control, overall_p_value
from taupovm.validation import DIPOLE_BENCHMARK, Detector, generate, werner

REAL = {"detector": "belle2", "radiation": True}
BINS = 8


def correct(data, simulation, **more):
    return taupovm.unfold(
        {"data": entry(data), "mc": entry(simulation, role="simulation"), **more}, bins=BINS
    )


@pytest.fixture(scope="module")
def data():
    return generate(400_000, seed=1, model=DIPOLE_BENCHMARK, truth=False, **REAL)


@pytest.fixture(scope="module")
def simulation():
    return generate(400_000, seed=2, **REAL)


def test_the_p_values_of_right_simulations_are_uniform(data, simulation):
    parts = [slice(start, start + 20_000) for start in range(0, len(data), 20_000)]
    results = [correct(rows(data, part), rows(simulation, part)) for part in parts]
    controls = [control for result in results for control in result.controls]
    assert kstest([result.p_value for result in results], "uniform").pvalue > 0.01
    assert kstest([control.p_value for control in controls], "uniform").pvalue > 0.01
    assert sum(c.chi2 for c in controls) / sum(c.dof for c in controls) == pytest.approx(1, abs=0.08)
    # The fit follows the polar angles most, so against their plain errors the residuals are far too small.
    polar = [own for own in controls if "polar" in own.name]
    assert (
        np.mean([np.mean(((c.observed - c.expected) / c.errors)[c.expected > 50] ** 2) for c in polar]) < 0.75
    )


def test_a_wrong_momentum_scale_fails(data, simulation):
    scaled = {name: simulation.columns[name] * 0.995 for name in data.columns}
    assert correct(data, simulation).p_value > 0.01
    assert (
        "the goodness of fit is poor"
        in correct(data, replace(simulation, columns=simulation.columns | scaled)).failed_checks
    )


def test_a_wrong_acceptance_fails(data):
    narrow = Detector(polar_range=(np.radians(19), np.radians(150)))
    result = correct(data, generate(400_000, seed=2, detector=narrow, radiation=True))
    assert "the goodness of fit is poor" in result.failed_checks
    assert "polar angle" in result.warnings[0]


def test_the_doubt_on_a_background_excuses_its_wrong_size(data, simulation):
    mistaken = {"channel": "pi-rho", "reconstruct_as": "pi-pi", "truth": False, **REAL}
    dirty, background = (
        joined(data, generate(80_000, seed=3, **mistaken)),
        generate(160_000, seed=4, **mistaken),
    )
    sure, unsure = (
        correct(
            dirty,
            simulation,
            rho=entry(
                background,
                role="background",
                true_channel=None,
                normalisation=0.3,
                normalisation_uncertainty=doubt,
            ),
        )
        for doubt in (0, 0.6)
    )
    assert sure.p_value < 1e-4 < 0.01 < unsure.p_value


def test_a_stored_result_keeps_the_p_value_that_it_had(data, simulation, tmp_path):
    result = correct(rows(data, slice(20_000)), rows(simulation, slice(20_000)))
    result.save(tmp_path)
    assert taupovm.Result.load(tmp_path).p_value == result.p_value < 1
    document = json.loads((tmp_path / "result.json").read_text())
    del document["controls_net_of_fit"]
    (tmp_path / "result.json").write_text(json.dumps(document))
    least = min(control.p_value for control in result.controls)
    assert taupovm.Result.load(tmp_path).p_value == min(1, 6 * least)


@pytest.mark.parametrize(("chi2", "expected"), [(0, 1), (2 * np.log(2), 0.75), (200, 2 * np.exp(-100))])
def test_two_independent_tests_combine_by_sidaks_formula(chi2, expected):
    control = Control("any", *np.zeros((3, 20)), chi2, 2, net_of_fit=True)
    assert overall_p_value([control, control]) == pytest.approx(expected, rel=1e-9, abs=0)
    assert overall_p_value([]) == 1


def test_a_fit_that_wide_bins_spoil_says_so(data):
    spinless = entry(generate(100_000, seed=5, model=werner(0), **REAL), role="simulation")
    inputs = {"data": entry(rows(data, slice(100_000))), "mc": spinless}
    wide, default = taupovm.unfold(inputs, bins=2), taupovm.unfold(inputs)
    assert "the goodness of fit is poor" in wide.failed_checks
    assert "Bins this wide" in wide.warnings[0]
    assert not default.failed_checks
