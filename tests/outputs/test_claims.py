"""No output passes a held value off as measured, or claims what a result has withheld."""

import json
from dataclasses import replace

import numpy as np
import pytest
import uproot
import yaml
from gaussian_toys import MASS_AND_ANGLE, UNEQUAL, along, as_result, measured, singlets, spin_one_pairs

from taupovm import Result
from taupovm.outputs.curves import BOTH_SIGNS
from taupovm.outputs.hepdata import export_hepdata

TRUTH = spin_one_pairs(UNEQUAL, 0.6)
NULL = np.array([along(TRUTH, "R", [0, 0, 1, -1, 0]), along(TRUTH, "C_n,r")])
SHIFT = 0.01
FOUR_CELLS = MASS_AND_ANGLE.merged({"mass": 2, "cos_theta": [0, 0.4, 1]})[0]


@pytest.fixture(scope="module")
def bounded():
    """The null moves the shares of the third and fourth bin, by a range that is in the errors."""
    result = as_result(measured(TRUTH, 1e5, NULL, seed=1), [(-0.4, 0.4), (0, 0.4)])
    shifts = SHIFT * NULL.reshape(2, -1)
    systematics = {"null": SHIFT * NULL[0], "null 2": SHIFT * NULL[1]}
    return replace(
        result, covariance=result.covariance + shifts.T @ shifts, systematics=systematics
    ).with_bounds()


def columns(folder, table):
    listed = yaml.safe_load((folder / f"{table}.yaml").read_text())["dependent_variables"]
    return {column["header"]["name"]: column for column in listed}


def points(axes):
    """The abscissae of the error bars, by their label."""
    found = {own.get_label(): np.array(own.lines[0].get_data(), float) for own in axes.containers}
    return {label: x[np.isfinite(y)].round(3).tolist() for label, (x, y) in found.items()}


def test_held_values_are_marked_in_the_files(bounded, tmp_path):
    bounded.save(tmp_path)
    document, loaded = json.loads((tmp_path / "result.json").read_text()), Result.load(tmp_path)
    assert document["held"]["R"] == loaded.held.R.tolist() == [False, False, True, True, False]
    assert loaded.held.C[0].sum() == 1
    assert loaded.null_is_bounded
    assert loaded.with_bounds().regions == bounded.regions
    assert np.array_equal(loaded.covariance, bounded.covariance)
    assert loaded.flat.parameter_errors == pytest.approx(bounded.flat.parameter_errors, rel=1e-6)
    assert document["systematics"]["null"]["errors"]["R"] == pytest.approx(
        [0, 0, SHIFT / 0.4, SHIFT / 0.4, 0]
    )
    with uproot.open(tmp_path / "result.root") as file:
        assert (
            file["R_held"].values().tolist() == file["f_long_plus_held"].values().tolist() == [0, 0, 1, 1, 0]
        )
        assert "no measurement" in file["R"].title
        assert file["regions/fidelity_held"].values().tolist() == [0, 1]
        assert file["null_shifts"].values()[0, ::81] == pytest.approx([0, 0, SHIFT / 0.4, -SHIFT / 0.4, 0])


def test_held_values_are_marked_in_hepdata(bounded, tmp_path):
    export_hepdata(bounded, tmp_path)
    state, regions = columns(tmp_path, "state"), columns(tmp_path, "regions")
    assert "no measurement" in state["R"]["qualifiers"][0]["value"]
    errors = {own["label"]: own["symerror"] for own in state["C_n,r"]["values"][0]["errors"]}
    assert errors.keys() == {"stat", "sys,null"}
    assert np.hypot(*errors.values()) == pytest.approx(bounded.errors.C[0, 0, 1])
    marks = ["no measurement" in cell["errors"][0]["label"] for cell in regions["fidelity"]["values"]]
    assert marks == [False, False, True, True, False, False]


def test_held_values_are_marked_in_the_table_and_the_figures(bounded):
    assert "The errors include: the null's range." in str(bounded)
    rows = {line.split("  ")[0]: line for line in str(bounded).splitlines()}
    assert (rows["-0.4 to 0.4"].count("*"), rows["0 to 0.4"].count("*")) == (0, 2)
    figures = bounded.plot()
    for axes in figures["state"].axes[0], figures["entanglement"].axes[0]:
        assert points(axes) == {
            "unfolded": [-0.95, -0.65, 0.7],
            "moved by the null": [-0.2, 0.2],
            BOTH_SIGNS: [0.2],
        }


@pytest.mark.parametrize(("truth", "marker"), [(TRUTH, "fidelity"), (singlets(FOUR_CELLS, 0.9), "D")])
def test_a_withheld_result_claims_nothing_anywhere(truth, marker, tmp_path):
    claiming = as_result(measured(truth, 1e5, seed=1), [(0, 0.4)])
    result = replace(claiming, failed_checks=("the fit is poor",)).with_bounds()
    for text in "sigma", f"\n{marker} ":
        assert (text in str(claiming), text in str(result)) == (True, False)
    for name, figure in result.plot().items():
        assert any("No claim" in text.get_text() for text in figure.texts)
        for axes in figure.axes:
            if name in ("entanglement", marker) or axes.get_ylabel() == marker:
                assert not axes.containers
                assert [text.get_text() for text in axes.texts] == ["no claim: see below"]
    result.save(tmp_path)
    with uproot.open(tmp_path / "result.root") as file:
        assert "no claim" in file[marker].title
        assert file[f"regions/{marker}_lower"].values() < -0.99 + (marker == "fidelity")
    export_hepdata(result, tmp_path / "export")
    assert marker not in columns(tmp_path / "export", "regions")
    preamble, *tables = yaml.safe_load_all((tmp_path / "export" / "submission.yaml").read_text())
    assert all(
        "No claim" in text for text in [preamble["comment"], *(own["description"] for own in tables[:3])]
    )


def test_the_process_s_remarks_travel_with_the_numbers(tmp_path):
    about = {"assumptions": "We assume much.", "signs": "Others flip C."}
    result = as_result(measured(singlets(UNEQUAL.merged(1)[0], 0.5), 1e4), about=about)
    result.save(tmp_path)
    export_hepdata(result, tmp_path / "export")
    with uproot.open(tmp_path / "result.root") as file:
        notes = str(file["notes"])
    comment = next(yaml.safe_load_all((tmp_path / "export" / "submission.yaml").read_text()))["comment"]
    assert all(remark in text for remark in about.values() for text in (str(result), notes, comment))
