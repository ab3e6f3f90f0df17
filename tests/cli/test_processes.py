"""Top pairs and W pairs through the commands, as a newcomer types them."""

import json
import zipfile

import numpy as np
import pytest
import uproot
import yaml

from taupovm import Result
from taupovm.cli import main


def run(*words):
    return main(list(map(str, words)))


def chi2_and_dof(capsys, *words):
    capsys.readouterr()
    assert run("closure", *words) == 0
    chi2, _, dof = capsys.readouterr().out.split()[2:5]
    return float(chi2), int(dof)


@pytest.fixture(scope="module")
def tops(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tops")
    assert run("generate", "--process", "tops", "--events", 2e4, "--out", folder / "tops.root") == 0
    bins = "--mass-edges", 400, 450, 600, "--edges", 0.5
    regions = "--region", 0, 0.5, "--mass-region", 0, 400, "--mass-region", 450, "inf"
    assert run("unfold", folder / "tops.root", "--out", folder, *bins, *regions, "--no-plots") == 0
    return folder


def test_the_mass_flags_reach_the_result(tops):
    document = json.loads((tops / "result.json").read_text())
    assert [axis["edges"] for axis in document["binning"]] == [[345, 400, 450, 600, 13000], [0, 0.5, 1]]
    assert [region["ranges"] for region in document["regions"][:3]] == [
        {"mass": [345, 13000], "cos_theta": [0, 0.5]},
        {"mass": [345, 400], "cos_theta": [0, 1]},
        {"mass": [450, 13000], "cos_theta": [0, 1]},
    ]
    assert document["regions"][1]["D"]["upper"] < -1 / 3 < document["regions"][2]["D"]["lower"]
    text = str(Result.load(tops))
    assert text.startswith("top pairs at 13000 GeV")
    assert all(words in text for words in ("mass [GeV]", "over 600", "D (95%)", "CHSH (95%)", "concurrence"))


def test_every_command_merges_in_mass(tops, capsys):
    merge = "--merge-mass-edges", 400, "--merge", 1
    for truth in ("--model", "sm"), ("--truth", tops / "tops.root"):
        chi2, dof = chi2_and_dof(capsys, tops, *truth, *merge)
        assert dof == 2 * 16 - 1
        assert chi2 < 2 * dof
    assert run("hepdata", tops, "--out", tops / "export.zip", *merge) == 0
    with zipfile.ZipFile(tops / "export.zip") as archive:
        mass, _ = yaml.safe_load(archive.read("state.yaml"))["independent_variables"]
    assert mass["header"] == {"name": "mass", "units": "GeV"}
    assert mass["values"] == [{"low": 345, "high": 400}, {"low": 400, "high": 13000}]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--merge-mass-edges", 410], "The nearest are [345.0, 400.0, 13000.0]"),
        (["--merge-edges", 0.5, "--merge", 1], "not allowed with"),
        (["--merge-edges", -0.5], "from 0 to 1"),
    ],
)
def test_wider_bins_must_be_made_of_the_present_ones(tops, capsys, words, cause):
    assert run("plot", tops, *words) == 2
    assert cause in capsys.readouterr().err


def test_the_linear_estimator_says_when_it_needs_a_simulation(tops, tmp_path, capsys):
    assert run("unfold", tops / "tops.root", "--out", tmp_path, "--estimator", "linear") == 2
    assert "needs a simulation" in capsys.readouterr().err


def test_a_flag_of_another_process_points_to_the_help(tmp_path, capsys):
    assert (
        run(
            "generate", "--process", "tops", "--channel", "pi-pi", "--events", 1, "--out", tmp_path / "a.root"
        )
        == 2
    )
    assert "taupovm generate --process tops --help" in capsys.readouterr().err


def test_w_pairs_pass_through_every_command(tmp_path, capsys):
    events = tmp_path / "ww.root"
    assert run("generate", "--process", "ww", "--events", 8000, "--out", events) == 0
    bins = "--edges", -0.95, -0.85, -0.7, -0.4, 0, 0.4, "--estimator", "linear", "--region", -0.4, 0.4
    assert run("unfold", events, "--out", tmp_path, *bins, "--prediction", "sm") == 0
    assert "fidelity (95%)" in capsys.readouterr().out
    assert {path.stem for path in (tmp_path / "plots").iterdir()} == {"state", "entanglement", "controls"}
    with uproot.open(tmp_path / "result.root") as file:
        fidelity = file["regions/fidelity"]
        assert abs(fidelity.values()[0] - 0.588) < 3 * fidelity.errors()[0]
        assert (file["regions/fidelity_held"].values()[0], file["R_held"].values()[0]) == (0, 1)
        fractions = [file[f"f_{helicity}_plus"].values() for helicity in ("left", "long", "right")]
        assert np.sum(fractions, axis=0) == pytest.approx(1)
    chi2, dof = chi2_and_dof(capsys, tmp_path, "--model", "sm", "--merge-edges", -0.4, 0.4)
    assert chi2 < 1.5 * dof
    assert run("hepdata", tmp_path, "--out", tmp_path / "export", "--merge-edges", -0.4, 0.4) == 0
    assert run("plot", tmp_path, "--merge-mass-edges", 400) == 2
    assert "no bins in pair mass" in capsys.readouterr().err
