"""Mistakes of an analyst that would otherwise give a number that looks right."""

import numpy as np
import pytest
import uproot
from top_samples import METADATA, sample, with_simulation

import taupovm
from taupovm import InputError
from taupovm.cli import main

COARSE = {"mass_edges": [400], "edges": [0.5]}


def data():
    return sample(16_000, "singlet", seed=2, real=True)


def simulation():
    return sample(24_000, "uncorrelated", seed=3, real=True)


def p_values(result):
    return {control.name: control.p_value for control in result.controls}


def test_lost_events_are_counted_apart_from_damaged_ones():
    rows = {name: own.copy() for name, own in data().items()}
    lost = np.isnan(rows["lp_px"])
    rows["met_px"][lost] = rows["met_py"][lost] = 0
    rows["b_pz"][np.flatnonzero(~lost)[:3]] = np.inf
    flow = taupovm.unfold(rows, metadata=METADATA, **COARSE).cutflow["events"]
    assert (flow["not reconstructed"], flow["momenta not finite"]) == (lost.sum(), 3)


def test_a_reversed_missing_momentum_claims_nothing():
    reversed_met = {name: -data()[name] for name in ("met_px", "met_py")}
    result = taupovm.unfold(with_simulation(data() | reversed_met, simulation()), **COARSE)
    assert result.failed_checks == ("the goodness of fit is poor",)
    assert p_values(result)["transverse momentum of the pair"] < 1e-100


def test_a_worse_resolution_of_the_missing_momentum_shows_in_the_exact_solutions():
    noise = np.random.default_rng(1).normal(0, 30, (2, 16_000))
    smeared = {name: data()[name] + own for name, own in zip(("met_px", "met_py"), noise, strict=True)}
    fair, worse = (
        p_values(taupovm.unfold(with_simulation(rows, simulation()), **COARSE))
        for rows in (data(), data() | smeared)
    )
    assert min(fair.values()) > 1e-3
    assert worse["number of exact solutions"] < 1e-5


def test_leptons_in_the_order_of_their_momenta_need_a_charge():
    rows = dict(sample(300))
    is_plus = np.hypot(rows["lp_px"], rows["lp_py"]) > np.hypot(rows["lm_px"], rows["lm_py"])
    for part in "px", "py", "pz":
        pair = np.array([rows[f"lp_{part}"], rows[f"lm_{part}"]])
        rows[f"lp_{part}"], rows[f"lm_{part}"] = np.where(is_plus, pair, pair[::-1])
    rows["q"], one_bin = 2.0 * is_plus - 1, {"mass_edges": [0, np.inf], "bins": 1, "max_passes": 1}
    with pytest.raises(InputError, match=r"ordered by momentum.*`charge`"):
        taupovm.unfold(rows, metadata=METADATA, **one_bin)
    assert taupovm.unfold(rows, metadata=METADATA | {"charge": "q"}, **one_bin).events["used"] == 300


@pytest.mark.parametrize(
    ("keys", "settings", "message"),
    [
        ({"branches": {"bbar": "b"}}, {}, "b and bbar are the same particle"),
        ({"branches": {"lm": "lp"}}, {}, "lp and lm are the same particle"),
        ({"sqrt_s": "FILL_IN"}, {}, "in place of sqrt_s = 'FILL_IN'"),
        ({"role": "simulation", "true_cos_theta": [0, 0.4]}, {}, "Use --region"),
        ({}, {"mass_edges": [0.38, 0.4]}, "masses are in GeV"),
        ({}, {"mass_edges": [380_000]}, "masses are in GeV"),
        ({}, {"mass_edges": [0, 380_000, 400_000]}, "masses are in GeV"),
        ({}, {"regions": [{"mass": (0, 0.4)}]}, "masses are in GeV"),
        ({}, {"regions": [{"mass": (340_000, 380_000)}]}, "masses are in GeV"),
    ],
)
def test_a_setting_that_would_be_lost_is_refused(keys, settings, message):
    with pytest.raises(InputError, match=message):
        taupovm.unfold(sample(300), metadata=METADATA | keys, **settings)


@pytest.mark.parametrize(
    ("unit", "branches", "message"),
    [(1000, {}, "true tops have a mass of 1.7..e.05"), (1, {"t": "tbar", "tbar": "t"}, "look swapped")],
)
def test_a_generated_tree_is_checked_too(unit, branches, message, tmp_path):
    truth = {name: unit * own for name, own in simulation().items() if name.startswith(("t", "gen"))}
    with uproot.recreate(tmp_path / "mc.root", compression=None) as file:
        for name, rows in ("events", simulation()), ("truth", truth):
            file.mktree(name, dict.fromkeys(rows, np.float32)).extend(rows)
    with uproot.recreate(tmp_path / "data.root", compression=None) as file:
        file.mktree("events", dict.fromkeys(data(), np.float32)).extend(data())
    datasets = with_simulation(None, None, generated_tree="truth", generated_branches=branches)
    datasets = {
        name: {"files": {str(tmp_path / f"{name}.root"): "events"}, "metadata": own["metadata"]}
        for name, own in datasets.items()
    }
    with pytest.raises(InputError, match=f"generated_tree.*{message}"):
        taupovm.unfold(datasets)


@pytest.mark.parametrize("process", ["tops", "ww"])
@pytest.mark.parametrize("flag", ["--width", "--widths"])
def test_both_generators_take_both_spellings(process, flag, tmp_path):
    out = str(tmp_path / "a.root")
    assert main(["generate", "--process", process, "--events", "10", flag, "--out", out]) == 0
