import json

import numpy as np
import pytest

from taupovm.cli import main


def run(*words):
    return main(list(map(str, words)))


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    path = tmp_path_factory.mktemp("edges") / "events.root"
    assert run("generate", "--process", "taus", "--out", path, "--events", 3e4) == 0
    return path


def test_unequal_bins_pass_through_every_command(events, tmp_path, capsys):
    edges = "--edges", "-1.", "-5e-1", "-.2", "0.2", "1"
    assert run("unfold", events, "--out", tmp_path, *edges, "--region", "-2e-1", 0.2, "--no-plots") == 0
    document = json.loads((tmp_path / "result.json").read_text())
    assert (document["format"], document["edges"]) == (2, [-1, -0.5, -0.2, 0.2, 1])
    assert run("plot", tmp_path, "--prediction", "sm", "--merge", 2) == 0
    assert run("hepdata", tmp_path, "--out", tmp_path / "export.zip") == 0
    assert run("dipole", tmp_path) == 0
    for truth in ("--model", "sm"), ("--truth", events):
        capsys.readouterr()
        assert run("closure", tmp_path, *truth) == 0
        chi2, _, dof = capsys.readouterr().out.split()[2:5]
        assert float(chi2) < 1.6 * int(dof)


def test_the_linear_estimator_closes(events, tmp_path, capsys):
    assert run("unfold", events, "--out", tmp_path, "--bins", 10, "--estimator", "linear", "--no-plots") == 0
    assert "after 1 pass (linear)" in capsys.readouterr().out
    assert run("closure", tmp_path, "--model", "sm") == 0
    unfolded, flat = (
        line.split(": ")[1].split() for line in capsys.readouterr().out.splitlines() if "chi2" in line
    )
    assert float(unfolded[1]) < 1.3 * int(unfolded[3]) < float(flat[1])


def test_the_null_of_unequal_bins_is_one_term_in_the_rate(events, tmp_path):
    assert run("unfold", events, "--out", tmp_path, "--edges", -0.5, -0.2, 0.2, "--no-plots") == 0
    document = json.loads((tmp_path / "result.json").read_text())
    per_unit = np.array(document["null"])[0, :, document["components"].index("C_nr")] / np.diff(
        document["edges"]
    )
    assert per_unit == pytest.approx(per_unit[0], rel=1e-3)
    assert "that is the same in all bins" in document["null_note"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--edges", -0.5, 0.1, "--merge", 2], "3 bins do not merge into 2"),
        (["--edges", 0, "--bins", 4], "not both"),
        (["--edges", "-inf", 0], "ascending numbers from -1 to 1"),
        (["--mass-region", 0, "inf"], "no bins in pair mass"),
        (["--mass-edges", 380, 400], "no bins in pair mass"),
        (["--process", "muons"], "taus"),
        (["--prediction", "smm"], "smm"),
    ],
)
def test_bad_flags_fail_before_the_passes(events, tmp_path, capsys, words, cause):
    assert run("unfold", events, "--out", tmp_path / "out", *words) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
