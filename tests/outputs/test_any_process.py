import json
from dataclasses import replace

import hist
import numpy as np
import pytest
import uproot
import yaml
from gaussian_toys import MASS_AND_ANGLE, UNEQUAL, along, as_result, measured, singlets, spin_one_pairs

from taupovm import InputError, Result
from taupovm.outputs import shown
from taupovm.outputs.hepdata import export_hepdata
from taupovm.outputs.json_format import dumps
from taupovm.spin.binning import Binning
from taupovm.validation import closure

QUBIT_MAP = singlets(MASS_AND_ANGLE, np.linspace(0.8, 0.1, 12))
QUTRIT_CURVE = spin_one_pairs(UNEQUAL, [0.1, 0.3, 0.6, 0.6, 0.4])
QUTRIT_MAP = spin_one_pairs(MASS_AND_ANGLE.merged({"mass": 2, "cos_theta": [0, 0.4, 1]})[0], 0.6)
NULL = [along(QUTRIT_CURVE, "R", [0, 0, 1, -1, 0]), along(QUTRIT_CURVE, "C_n,r")]
CASES = {
    "qubit map": (QUBIT_MAP, [], [{"mass": (0, 400)}]),
    "qutrit curve": (QUTRIT_CURVE, NULL, [(-0.4, 0.4), (0, 0.4)]),
    "qutrit map": (QUTRIT_MAP, [], [(0, 0.4)]),
}


def result_of(name):
    truth, null, regions = CASES[name]
    return as_result(measured(truth, 1e5, null, seed=1), regions, about={"pairs": "toy pairs"})


@pytest.mark.parametrize("name", CASES)
def test_any_result_is_saved_in_format_2_and_loads_whole(name, tmp_path):
    result = replace(
        result_of(name), windows={"true_rapidity": (0, 1)}, production_shape=(1.0,), softness=0.3
    )
    result.save(tmp_path)
    result.save(tmp_path)
    document, loaded = json.loads((tmp_path / "result.json").read_text()), Result.load(tmp_path)
    assert document["format"] == 2
    assert document["regions"][0]["observables"]["share"].keys() == {"value", "error"}
    for field in "regions", "bounds", "about", "windows", "production_shape", "softness", "process":
        assert getattr(loaded, field) == getattr(result, field)
    assert str(loaded) == str(result)
    assert "tau" not in str(loaded) + loaded._repr_html_()
    assert len(str(loaded).splitlines()) < 42
    with uproot.open(tmp_path / "result.root") as file:
        assert file["B_plus_k"].values() == pytest.approx(result.B_plus[:, 2].reshape(result.binning.shape))
        assert file["R"].axes[0].edges() == pytest.approx(result.binning.axes[0].edges)
    assert closure(loaded, CASES[name][0]).p_value > 0.01


def test_closure_refuses_another_space():
    with pytest.raises(InputError, match="qubits"):
        closure(result_of("qutrit curve"), singlets(UNEQUAL, 0.5))


def test_no_output_presents_a_held_value_as_measured(tmp_path):
    result = result_of("qutrit curve")
    even, odd = json.loads(dumps(result))["regions"]
    assert ["held" in region["observables"]["fidelity"] for region in (even, odd)] == [False, True]
    rows = {line.split("  ")[0]: line for line in str(result).splitlines()}
    assert (rows["-0.4 to 0.4"].count("*"), rows["0 to 0.4"].count("*")) == (0, 2)
    export_hepdata(result, tmp_path)
    share, *_ = yaml.safe_load((tmp_path / "regions.yaml").read_text())["dependent_variables"]
    assert [cell["value"] == "-" for cell in share["values"]] == [False, False, True, True, False, False]


def test_two_axes_are_exported_and_drawn(tmp_path):
    result = result_of("qubit map")
    export_hepdata(result, tmp_path)
    table = yaml.safe_load((tmp_path / "state.yaml").read_text())
    assert [column["values"][4] for column in table["independent_variables"]] == [
        {"low": 380, "high": 400},
        {"low": 0.4, "high": 0.7},
    ]
    figures = result.plot(prediction=QUBIT_MAP, merge=1)
    assert figures.keys() == {"state", "pulls", "profile", "entanglement", "D"}
    assert any(list(line.get_ydata()) == [-1 / 3] * 2 for line in figures["D"].axes[0].lines)


def test_an_open_last_bin_does_not_crowd_out_the_others():
    axes = result_of("qubit map").plot(merge={"mass": [0, 400, 500, np.inf]})["D"].axes[0]
    assert axes.get_xlim() == (340, 600)
    assert [label.get_text() for label in axes.get_xticklabels()] == ["340", "400", "500", "\N{INFINITY}"]


def test_the_covariance_of_the_regions_is_that_of_toys(tmp_path):
    regions = [{"mass": (0, 400)}, {"mass": (380, 500)}]
    result = as_result(measured(QUBIT_MAP, 1e5), regions)
    result.save(tmp_path)
    with uproot.open(tmp_path / "result.root") as file:
        covariance, names = file["regions/covariance"].values(), file["regions/order"].split()
        assert file["profile/D"].values() == pytest.approx(
            -np.linspace(0.8, 0.1, 12).reshape(4, 3).mean(axis=1)
        )
    assert np.array_equal(
        json.loads((tmp_path / "result.json").read_text())["regions_covariance"], covariance
    )
    errors = np.array([region.observables[name].error for region in result.regions for name in names])
    assert np.sqrt(np.diag(covariance)) == pytest.approx(errors)
    toys = np.random.default_rng(0).multivariate_normal(result.y.ravel(), result.covariance, 10_000)
    sums = np.array([result.binning.inside(region) for region in regions]) @ toys.reshape(-1, 12, 16)
    traces = sums[..., [5, 10, 15]].mean(axis=-1, keepdims=True)
    values = np.concatenate([sums[..., :1], np.dstack([traces, sums[..., 1:]]) / sums[..., :1]], axis=-1)
    assert np.corrcoef(values.reshape(len(toys), -1).T) == pytest.approx(
        covariance / np.outer(errors, errors), abs=0.05
    )


def test_a_replaced_tau_mass_or_window_wins_over_the_mappings():
    result = replace(result_of("qubit map"), masses={"tau_mass": 1.77}, windows={"true_mass": (9, 10)})
    assert (result.tau_mass, result.true_mass) == (1.77, (9, 10))
    other = replace(result, tau_mass=1.7, true_mass=(9, 11))
    assert (other.tau_mass, other.masses, other.windows) == (1.7, {"tau_mass": 1.7}, {"true_mass": (9, 11)})


def test_spin_one_is_drawn_in_nine_panels():
    assert len(result_of("qutrit curve").plot(prediction=QUTRIT_CURVE)["state"].axes) == 9


def test_a_variation_called_null_limits_no_null():
    estimate = measured(QUBIT_MAP, 1e5, [along(QUBIT_MAP, "C_nr")], seed=1)
    result = replace(as_result(estimate, []), systematics={"null": 1e-4 * along(QUBIT_MAP, "C_kk")})
    assert not result.null_is_bounded
    assert "The errors include: null." in str(result)


def test_both_signs_together_are_drawn_as_the_measurement():
    result, names = result_of("qutrit curve"), ["R", "fidelity"]
    paired, (central, _) = shown.both_signs(result, result.binning, names), result.regions
    assert paired.edges == pytest.approx([0, 0.4, 1])
    share, fidelity = (central.observables[name] for name in ("share", "fidelity"))
    assert paired.found.values[0] == pytest.approx([share.value / 0.8, fidelity.value])
    assert paired.found.errors[0] == pytest.approx([share.error / 0.8, fidelity.error])
    assert paired.expected(result, names)[0] == pytest.approx(paired.found.values[0])
    # The outer bins of this toy are free of the null by themselves.
    assert np.isnan(paired.found.values[1]).all()
    for figure in result.plot(prediction=QUTRIT_CURVE).values():
        assert "Filled squares are free of the null" in figure.texts[-1].get_text()


def test_any_histogram_comes_back_equal_and_root_says_what_it_lacks(tmp_path):
    new, x = hist.Hist.new, np.array([0.1, 0.1, 0.7, 5.0])
    in_root = {
        "weighted": new.Reg(4, 0, 1, name="x", label="$x$ [GeV]").Weight().fill(x, weight=x),
        "no flow": new.Reg(4, 0, 1, flow=False).Int(0, 2).Int64().fill(x, 1),
        "log": new.Log(3, 0.01, 10).Double().fill(x, weight=x),
        "categories": new.StrCat([], growth=True).Var([0, 1, np.inf]).Double().fill("a", x),
    }
    others = {
        "four axes": new.Reg(2, 0, 1).Bool().IntCat([1, 5]).Int(0, 2).Weight().fill(x, True, 5, 1),
        "profile": new.Reg(4, 0, 1).Mean().fill(x, sample=x**2),
        "weighted profile": new.Reg(4, 0, 1).WeightedMean().fill(x, sample=x, weight=x),
        "a/b;1": new.Reg(1, 0, 1).Unlimited().fill(x),
    }
    result = as_result(measured(singlets(Binning.in_angle(1), 0.5), 1e4), histograms=in_root | others)
    result.save(tmp_path)
    loaded = Result.load(tmp_path).histograms
    assert loaded == in_root | others
    assert (loaded["weighted"].axes["x"].label, loaded["log"].variances()) == ("$x$ [GeV]", None)
    with uproot.open(tmp_path / "result.root") as file:
        assert set(file["histograms"].keys(cycle=False)) == in_root.keys()
        assert file["histograms/weighted"].variances() == pytest.approx(in_root["weighted"].variances())
        assert ", ".join(others) in file["notes"]
