"""No command replaces or deletes a file that taupovm did not write."""

import json
import shutil
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from whole_runs import EXAMPLE, ROOT

from taupovm import InputError
from taupovm._destinations import is_ours
from taupovm.cli import main
from taupovm.inputs.ntuple import is_ntuple, write_ntuple
from taupovm.outputs.figure_files import is_figure
from taupovm.outputs.style import save_figures
from taupovm.validation import generate

ROWS = {"x": np.arange(3.0)}


def run(*words):
    return main([str(word) for word in words])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write_by_hand(target, columns, metadata, title=""):
    with uproot.recreate(target) as file:
        file.mktree("events", {name: v.dtype for name, v in columns.items()}, title=title).extend(columns)
        file["metadata"] = json.dumps(metadata)


@pytest.fixture(scope="module")
def saved(pythia_result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    pythia_result.save(folder)
    return folder


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("generate --events 9 --out a.root", "a.root"),
        ("unfold EVENTS --out .", "result.json"),
        ("unfold EVENTS --out .", "result.root"),
        ("unfold EVENTS --out .", "plots/controls.pdf"),
        ("plot RESULT --out .", "entanglement.png"),
        ("dipole RESULT --out fit.json", "fit.json"),
        ("hepdata RESULT --out a.zip", "a.zip"),
        ("hepdata RESULT --out .", "submission.yaml"),
        ("hepdata RESULT --out .", "covariance.csv"),
        ("paper --out .", "family.json"),
        ("paper --out .", "family.txt"),
        ("paper --out .", "rrms.pdf"),
    ],
)
def test_a_users_file_stops_the_command(command, name, saved, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"format": 1, "version": "2", "values": [1]}')
    before = contents(tmp_path)
    assert run(*({"EVENTS": EXAMPLE, "RESULT": saved}.get(word, word) for word in command.split())) == 2
    assert "left alone" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "command",
    [
        "generate --events 9 --out a.root",
        "dipole RESULT --out fit.json",
        "hepdata RESULT --merge 1 --out a.zip",
        "hepdata RESULT --merge 1 --out folder",
    ],
)
def test_a_command_replaces_its_own_output(command, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = [saved if word == "RESULT" else word for word in command.split()]
    assert [run(*words), run(*words)] == [0, 0]


def test_ntuples_that_only_look_like_ours_stay(tmp_path):
    sample, ours = generate(20), tmp_path / "ours.root"
    write_ntuple(ours, [sample.columns], sample.metadata)
    shutil.copy(EXAMPLE, tmp_path / "pythia.root")
    shutil.copy(ROOT / "tests" / "data" / "pythia_a1rho.root", tmp_path / "slice.root")
    write_by_hand(tmp_path / "by_hand.root", sample.columns, sample.metadata)
    with uproot.open(ours) as file:  # A merge keeps the tree's title and the metadata.
        write_by_hand(tmp_path / "merged.root", sample.columns, sample.metadata, file["events"].title)
    with uproot.update(shutil.copy(ours, tmp_path / "added.root")) as file:
        file["notes"] = "mine"
    (tmp_path / "link.root").symlink_to(ours)
    before = contents(tmp_path)
    for path in before.keys() - {ours}:
        with pytest.raises(InputError, match=path.name):
            write_ntuple(path, [ROWS], {})
    assert contents(tmp_path) == before
    assert write_ntuple(ours.rename(tmp_path / "moved.root"), [ROWS], {}) == 3


def test_a_file_that_appears_during_the_work_stays(tmp_path):
    def chunks():
        (tmp_path / "a.root").write_text("mine")
        yield ROWS

    with pytest.raises(InputError, match="left alone"):
        write_ntuple(tmp_path / "a.root", chunks(), {})
    assert contents(tmp_path) == {tmp_path / "a.root": b"mine"}


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.sampled_from([b"root", b"\x89PNG", b"%PDF"]), st.binary(max_size=300))
def test_a_damaged_file_is_not_ours(tmp_path_factory, start, rest):
    path = tmp_path_factory.getbasetemp() / "state.png"
    path.write_bytes(start + rest)
    assert not is_ours(path, is_ntuple)
    assert not is_ours(path, is_figure)


def test_the_first_releases_files_are_ours(pythia_result, tmp_path):
    sample = generate(20, detector="belle2")
    with (tmp_path / "a.root").open("w+b") as stream:
        write_by_hand(stream, sample.columns, sample.metadata)
    assert write_ntuple(tmp_path / "a.root", [ROWS], {}) == 3
    shutil.copy(ROOT / "tests" / "data" / "result_format_1.json", tmp_path / "result.json")
    pythia_result.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["channel"] == "pi-pi"
    for path in tmp_path / "entanglement.png", tmp_path / "entanglement.pdf":
        Figure(figsize=(14, 6.4)).savefig(path, dpi=100)
        assert is_figure(path)


def test_a_new_result_removes_only_our_stale_figures(tmp_path):
    plots = tmp_path / "plots"
    save_figures({"controls_pi-rho": Figure()}, plots)
    for name in "state.png", "controls.pdf", "controls_my-own.png":
        Figure().savefig(plots / name)
    assert run("unfold", EXAMPLE, "--bins", 2, "--no-plots", "--out", tmp_path) == 0
    assert {path.name for path in plots.iterdir()} == {"state.png", "controls.pdf", "controls_my-own.png"}


def test_an_edited_submission_stays(saved, tmp_path):
    words = "hepdata", saved, "--merge", 1, "--out"
    folder = tmp_path / "folder"
    assert run(*words, folder) == 0
    index = folder / "submission.yaml"
    unstamped = index.read_text().partition("\n")[2]
    index.write_text(unstamped)  # As the first release wrote it.
    assert run(*words, folder) == 0
    for text in index.read_text(), unstamped:
        index.write_text(text.replace("not a measurement.", "not a measurement. See our paper."))
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            for path in folder.iterdir():
                archive.write(path, path.name)
        before = contents(tmp_path)
        assert [run(*words, folder), run(*words, tmp_path / "a.zip")] == [2, 2]
        assert contents(tmp_path) == before


@pytest.mark.parametrize("flags", ["", "--detector belle2 --no-truth"])
def test_generate_knows_the_room_it_needs(flags, tmp_path, monkeypatch, capsys):
    words = "generate", "--events", "5e4", *flags.split(), "--out"
    assert run(*words, tmp_path / "first.root") == 0
    size = (tmp_path / "first.root").stat().st_size
    for share, status in (0.9, 1), (1.1, 0):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, share=share: SimpleNamespace(free=share * size))
        assert run(*words, tmp_path / "new" / "second.root") == status
        assert (tmp_path / "new").exists() == (status == 0)
    assert "GB free" in capsys.readouterr().err
