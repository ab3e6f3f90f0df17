import dataclasses
import json
import zipfile

import numpy as np
import pytest
import uproot
import yaml
from whole_runs import ROOT

from taupovm import ExecutionError, InputError, Result
from taupovm.outputs.hepdata import export_hepdata
from taupovm.outputs.json_format import dumps
from taupovm.outputs.summary import with_error
from taupovm.validation import Electroweak, predict


@pytest.fixture(scope="module")
def folder(pythia_result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a result: saved")
    pythia_result.save(folder)
    return folder


def test_the_json_is_strict_and_has_the_fixed_keys(folder):
    document = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    shapes = {"R": (10,), "B_plus": (10, 3), "B_minus": (10, 3), "C": (10, 3, 3)}
    assert {key: np.shape(document[key]) for key in shapes} == shapes
    assert {key: np.shape(value) for key, value in document["errors"].items()} == shapes
    assert (document["format"], len(document["edges"]), document["converged"]) == (1, 11, True)
    assert document["events"] == {"read": 40_000, "used": 40_000}
    assert document["passes"] == len(document["history"])
    assert document["eigenvalues"] == sorted(document["eigenvalues"], reverse=True)
    (region,) = document["regions"]
    assert region["cos_theta"] == [-0.4, 0.4]
    assert region["concurrence"]["lower"] < 0.7239 < region["concurrence"]["upper"]
    assert 2 < region["chsh"]["lower"] < 2.4414 < region["chsh"]["upper"]
    assert "convention, not a measurement" in document["null_note"]


def test_a_saved_result_loads_whole(pythia_result, folder):
    loaded = Result.load(folder)
    assert dumps(loaded) == dumps(pythia_result)
    assert np.array_equal(loaded.covariance, pythia_result.covariance)
    assert (loaded.regions, loaded.bounds) == (pythia_result.regions, pythia_result.bounds)
    assert np.linalg.eigvalsh(loaded.physical.density_matrices).min() > -1e-9


def test_a_stored_result_of_format_1_opens():
    path = ROOT / "tests" / "data" / "result_format_1.json"
    stored, result = json.loads(path.read_text()), Result.load(path)
    assert pytest.approx(np.array(stored["C"])) == result.C
    assert (result.about["pairs"], result.masses) == ("tau pairs", {"tau_mass": stored["tau_mass"]})
    assert all(control.label for part in result.channels.values() for control in part.controls)
    assert result.null_note == stored["null_note"]
    assert result.bounds[0].chsh.upper == stored["bounds"][0]["chsh"]["upper"]
    assert result.bounds[0].observables["C_nn"].value == pytest.approx(stored["C"][0][0][0])
    assert pytest.approx(np.array(stored["errors"]["C"])) == result.errors.C
    assert (
        result.channels["pi-pi"].systematics.keys()
        == stored["channels"]["pi-pi"]["systematics"].keys()
        != set()
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "not JSON"), ("[]", "no result"), ('{"format": 3}', "upgrade"), ('{"format": 1}', "damaged")],
)
def test_what_is_no_result_is_refused(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=message):
        Result.load(tmp_path)


def test_the_root_file_has_the_histograms_and_the_covariance(pythia_result, folder):
    with uproot.open({folder / "result.root": None}) as file:
        assert file["C_rk"].values() == pytest.approx(pythia_result.C[:, 1, 2])
        assert file["B_plus_n"].errors() == pytest.approx(pythia_result.errors.B_plus[:, 0])
        assert file["flat/R"].values() == pytest.approx(pythia_result.flat.R)
        assert file["covariance"].values() == pytest.approx(pythia_result.parameter_covariance)
        assert "convention" in file["notes"]


def test_a_failed_write_leaves_the_earlier_result(pythia_result, tmp_path, monkeypatch):
    pythia_result.save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(uproot, "recreate", full)
    with pytest.raises(ExecutionError, match="No space"):
        dataclasses.replace(pythia_result, channel="other").save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_users_text_stays_text(pythia_result, tmp_path):
    text = r"<b>run $\broken{$ [red]"
    result = dataclasses.replace(pythia_result, warnings=(text,), cutflow={text: {"read": 1}})
    assert text in str(result)
    assert "<b>run" not in result._repr_html_()
    assert "convention" in result._repr_html_()
    figures = result.plot(tmp_path, prediction=predict(Electroweak(), 10.58, 10), merge=5)
    assert len(figures["state"].axes) == 16
    assert all(
        any(text in label.get_text().replace("\n", " ") for label in figure.texts)
        for figure in figures.values()
    )
    assert (tmp_path / "state.png").stat().st_size > 50_000


def test_numbers_are_printed_to_their_errors():
    assert [with_error(-0.41987, 0.0123), with_error(-1e-5, 0.2), with_error(np.nan, np.nan)] == [
        "-0.420(12)",
        "0.00(20)",
        "unmeasured",
    ]
    assert with_error(0.01854, 0.009996) == "0.019(10)"


def test_the_hepdata_export_holds_the_result(pythia_result, tmp_path):
    export_hepdata(pythia_result, tmp_path / "submission.zip", merge=2)
    with zipfile.ZipFile(tmp_path / "submission.zip") as archive:
        last = yaml.safe_load(archive.read("state.yaml"))["dependent_variables"][-1]
        assert "convention" in next(yaml.safe_load_all(archive.read("submission.yaml")))["comment"]
        covariance = np.loadtxt(archive.open("covariance.csv"), delimiter=",")
    merged = pythia_result.merged(2)
    assert last["header"]["name"] == "C_kk"
    assert [cell["value"] for cell in last["values"]] == pytest.approx(merged.C[:, 2, 2])
    assert [cell["errors"][0]["symerror"] for cell in last["values"]] == pytest.approx(
        merged.errors.C[:, 2, 2]
    )
    assert covariance == pytest.approx(merged.parameter_covariance)
