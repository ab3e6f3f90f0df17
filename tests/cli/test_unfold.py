import json
import re

import numpy as np
import pytest
import uproot
from matplotlib.figure import Figure
from whole_runs import EXAMPLE, ROOT

from taupovm.cli import main
from taupovm.inputs.ntuple import write_ntuple
from taupovm.outputs.style import save_figures


def run(capsys, *words):
    status = main([str(word) for word in words])
    return status, *capsys.readouterr()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad")
    columns = uproot.open({EXAMPLE: "events"}).arrays(library="np", entry_stop=3000)
    (folder / "truncated.root").write_bytes(EXAMPLE.read_bytes()[:300_000])
    (folder / "text.root").write_text("pip_px,pip_py\n")
    (folder / "broken.json").write_text('{"a": ')
    for name, metadata in {"key": {"sqrts": 10.58}, "channel": {"sqrt_s": 10.58, "channel": "pi-py"}}.items():
        entry = {"files": {str(EXAMPLE): "events"}, "metadata": metadata}
        (folder / f"{name}.json").write_text(json.dumps({"a": entry}))
    variants = {
        "good": columns,
        "empty": {name: values[:0] for name, values in columns.items()},
        "few": {name: values[:300] for name, values in columns.items()},
        "nan": {name: values * np.nan for name, values in columns.items()},
        "mev": {name: values * 1000 for name, values in columns.items()},
        "renamed": {name.replace("pim_pz", "pim_Pzz"): values for name, values in columns.items()},
    }
    for name, variant in variants.items():
        write_ntuple(folder / f"{name}.root", [variant], {})
    return folder


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.root --sqrt-s 10.58", "missing.root"),
        ("truncated.root --sqrt-s 10.58", "truncated"),
        ("text.root --sqrt-s 10.58", "not a ROOT file"),
        ("good.root:evnts --sqrt-s 10.58", "Near matches: events"),
        ("renamed.root --sqrt-s 10.58", "pim_Pzz"),
        ("broken.json", "JSON"),
        ("key.json", "Near matches: sqrt_s"),
        ("channel.json", "Near matches: pi-pi"),
        ("empty.root --sqrt-s 10.58", "no events"),
        ("nan.root --sqrt-s 10.58", "momenta not finite 3000"),
        ("good.root", "--sqrt-s"),
        ("good.root --sqrt-s 3.5", "threshold"),
        ("good.root --sqrt-s 4.26", "energy"),
        ("mev.root --sqrt-s 10.58", "MeV"),
        ("good.root good.root --sqrt-s 10.58", "twice"),
        ("good.root --sqrt-s 10.58 --bins 101", "limit is 1 to 100"),
        ("few.root --sqrt-s 10.58", "too few events (300) for 40 bins"),
        ("good.root --sqrt-s 10.58 --region 0.4 -0.4", "low < high"),
        ("good.root --sqrt-s 10.58 --max-passes 0", "at least 1"),
        ("good.root --sqrt-s 10.58 --tau-mass 1776.9", "tau_mass"),
        ("good.root --sqrt-s 10.58 --merge 7", "do not merge"),
        ("good.root --sqrt-s 10.58 --prediction smm", "unknown model"),
        ("good.root --sqrt-s 10.58 --processor none.py", "no Python file"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(capsys, files, monkeypatch, tmp_path, words, cause):
    monkeypatch.chdir(files)
    status, _, error = run(capsys, "unfold", *words.split(), "--out", tmp_path)
    assert status == 2
    assert cause in error
    assert not (tmp_path / "result.json").exists()


def test_the_cure_for_too_few_events_works_in_the_same_folder(capsys, files, tmp_path):
    words = ["unfold", files / "few.root", "--sqrt-s", 10.58, "--out", tmp_path, "--no-plots"]
    advised = re.search(r"Use --bins (\d+) or fewer", run(capsys, *words)[2])[1]
    status, _, error = run(capsys, *words, "--bins", advised)
    assert status == 0
    assert "errors are approximate" in " ".join(error.split())


def test_a_file_in_place_of_the_folder_is_refused(capsys, files):
    status, _, error = run(capsys, "unfold", EXAMPLE, "--out", files / "good.root" / "result")
    assert status == 2
    assert "no writable folder" in error


def test_a_run_that_does_not_converge_exits_3_and_says_so(capsys, tmp_path):
    save_figures({"state": Figure()}, tmp_path / "plots")
    words = ["--bins", 10, "--solver", "plain", "--max-passes", 1, "--no-plots", "--out", tmp_path]
    status, output, _ = run(capsys, "unfold", EXAMPLE, *words)
    document = json.loads((tmp_path / "result.json").read_text())
    assert (status, document["converged"], document["passes"]) == (3, False, 1)
    assert np.array(document["C"]) == pytest.approx(np.array(document["flat"]["C"]))
    assert "NOT CONVERGED" in output
    assert not (tmp_path / "plots" / "state.png").exists()


def test_generate_unfold_and_the_commands_on_a_result(capsys, tmp_path):
    events, out = tmp_path / "events.root", tmp_path / "result"
    assert run(capsys, "generate", "--out", events, "--events", "5e4", "--model", "dipole")[0] == 0
    processor = ROOT / "processors" / "pions.py"
    assert (
        run(capsys, "unfold", events, "--out", out, "--bins", 10, "--no-plots", "--processor", processor)[0]
        == 0
    )

    def chi2(*words):
        lines = run(capsys, "closure", out, *words)[1].splitlines()
        return [float(line.split("chi2 ")[1].split()[0]) for line in lines if ": chi2" in line]

    (unfolded, flat), (against_moments, _) = chi2("--model", "dipole"), chi2("--truth", events)
    assert against_moments < unfolded < 220 < 600 < flat
    assert chi2("--model", "werner:0.3")[0] > 1000
    assert "accepts" in run(capsys, "hepdata", out, "--out", tmp_path / "hepdata", "--merge", 2)[1]
    assert (tmp_path / "hepdata" / "submission.yaml").exists()
    assert "state.png" in run(capsys, "plot", out, "--prediction", "dipole")[1]
    assert (out / "plots" / "entanglement.pdf").exists()


def test_the_null_command(capsys):
    assert "null  C_nr - C_rn, the same in all bins" in run(capsys, "null", "--bins", 8, "--events", "1e4")[1]
