"""Ordinary mistakes and surroundings give no traceback."""

import io
import os
import sys
from dataclasses import replace

import pytest
from numpy.testing import assert_array_equal
from whole_runs import EXAMPLE, ROOT

from taupovm import InputError, Result, TomographyProcessor, find_folds, find_null
from taupovm.cli import main
from taupovm.validation import Electroweak, closure, generate, true_state

PROCESSOR = "from taupovm import TomographyProcessor\n{}\nclass Mine(TomographyProcessor):\n    {}\n"


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("generate --events 9 --out .", "such as events.root"),
        ("generate --events 9 --out new/", "is a folder"),
        ("generate --events 9 --out root://host//a.root", "URL"),
        ("generate --events 1,000 --out a.root", "such as 1e6"),
        ("dipole result --out .", "is a folder"),
        ("closure result --model=", "error:"),
        ("paper --out . --seed -1 --only eigenvalues", "negative"),
        (f"plot {'x' * 300}", "too long"),
    ],
)
def test_a_mistake_is_named(command, message, pythia_result, capsys):
    pythia_result.save("result")
    assert run(*command.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "command", ["generate --events 9", "unfold EVENTS", "dipole result", "hepdata result", "paper"]
)
def test_a_folder_without_permission(command, pythia_result, home, monkeypatch, capsys):
    pythia_result.save("result")
    access = os.access  # Permissions do not bind root, who often runs the tests.
    monkeypatch.setattr(
        os, "access", lambda path, *rest, **more: path != home and access(path, *rest, **more)
    )
    assert run(*(EXAMPLE if word == "EVENTS" else word for word in command.split()), "--out", home / "a") == 2
    assert f"{home} is no writable folder" in capsys.readouterr().err


def test_a_tilde_is_the_home_folder(home):
    (home / "state.json").write_text('{"B_plus": [0, 0, 0.5]}')
    (home / "mine.py").write_text((ROOT / "processors" / "pions.py").read_text())
    assert run("generate", "--out=~/a.root", "--events", 3000, "--model", "~/state.json") == 0
    assert run("unfold", "~/a.root", "--out=~/r", "--bins", 2, "--no-plots", "--processor=~/mine.py") == 0
    assert run("dipole", "~/r", "--out", "~/fit.json") == 0
    Result.load(home / "r").save("~/again")
    assert {"a.root", "r", "fit.json", "again"} <= {path.name for path in home.iterdir()}
    assert list(home.parent.iterdir()) == [home]


def test_the_work_goes_on_when_the_reader_has_left(monkeypatch, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(Result, "plot", lambda *_, **__: (tmp_path / "drawn").touch() or {})
        assert run("unfold", EXAMPLE, "--out", "r", "--bins", 2) == 0
    assert (tmp_path / "drawn").exists()


@pytest.mark.parametrize(("encoding", "shown"), [("ascii", rb"\xe9\u03c4"), ("latin-1", b"\xe9\\u03c4")])
def test_a_greek_name_on_an_old_terminal(encoding, shown, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert run("generate", "--events", 9, "--out", "éτ.root") == 0
    assert shown + b".root" in terminal.buffer.getvalue()


@pytest.mark.parametrize("command", [["unfold", EXAMPLE, "--out", "r"], ["plot", "r"]])
def test_warnings_are_out_before_any_plot(command, pythia_result, monkeypatch):
    result = replace(pythia_result, warnings=("Take care.",))
    result.save("r")
    log, seen = io.BytesIO(), []
    stream = io.TextIOWrapper(log)
    monkeypatch.setattr("taupovm.driver.run.carry_out", lambda *_, **__: result)
    monkeypatch.setattr(Result, "plot", lambda *_, **__: seen.append(log.getvalue()) or {})
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    assert run(*command) == 0
    assert b"WARNING: Take care." in seen[0]


@pytest.mark.parametrize(
    ("top", "body", "message"),
    [
        ("cut = limit", "pass", "mine.py at line 2: NameError"),
        ("open('cuts.txt')", "pass", "line 2: FileNotFoundError"),
        ("if", "pass", "line 2"),
        ("raise SystemExit(0)", "pass", "__main__"),
        ("", "def __init__(self, cut): pass", "without arguments"),
        ("", "def columns(self, events): return 1 / 0", "ZeroDivisionError"),
    ],
)
def test_an_error_in_the_processors_file_is_named(top, body, message, home, capsys):
    (home / "mine.py").write_text(PROCESSOR.format(top, body))
    assert run("unfold", EXAMPLE, "--out", "r", "--processor", home / "mine.py") == 2
    assert message in capsys.readouterr().err


def test_a_module_beside_the_processor_reaches_the_workers(home, capsys):
    (home / "cuts_beside.py").write_text("def forward(events):\n    return events['pip_pz'] > -4\n")
    (home / "hist.py").write_text("raise RuntimeError('a script of the user')")
    body = (
        "defaults = {'selection': 'keep'}\n    def columns(self, e): return {'keep': cuts_beside.forward(e)}"
    )
    (home / "mine.py").write_text(PROCESSOR.format("import cuts_beside, hist", body))
    flags = "--bins", 2, "--no-plots", "--workers", 2, "--processor", home / "mine.py"
    assert run("unfold", EXAMPLE, "--out", "r", *flags) == 0
    assert 30_000 < Result.load("r").events["used"] < 40_000
    assert "`import hist` in mine.py takes" in capsys.readouterr().err


def test_a_processors_own_bins_are_used(home):
    (home / "mine.py").write_text(PROCESSOR.format("", "def __init__(self): super().__init__(bins=3)"))
    assert run("unfold", EXAMPLE, "--out", "r", "--no-plots", "--processor", home / "mine.py") == 0
    assert Result.load("r").bins == 3


def test_calls_work_as_the_docs_write_them():
    class Pions(TomographyProcessor):
        defaults = {"sqrt_s": 10.58}  # noqa: RUF012

    sample = generate(3e3, 5)
    assert_array_equal(sample.columns["pip_px"], generate(3000, seed=5).columns["pip_px"])
    assert find_null(sample.columns, 3, **sample.metadata).null.shape == (1, 3, 16)
    assert find_null(sample.columns, 3, processor=Pions).dimension == 1
    assert len(find_folds(sample.columns, processor=Pions)[0].folds) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: generate(9, model="sm"), "Electroweak"),
        (lambda: generate(9, Electroweak()), "by name"),
        (lambda: generate(9, sqrts=10), "sqrt_s"),
        (lambda: generate(9.5), "whole number"),
        (lambda: generate(9, flight="20um"), "in mm"),
        (lambda: generate(9, currents={"a1": "cleo"}), "a function"),
        (lambda: true_state(Electroweak, 10.58, 4), "Electroweak"),
        (lambda: true_state(Electroweak(), 10.58, 4, mass_window=9), "low, high"),
        (lambda: closure(true_state(Electroweak(), 10.58, 4), Electroweak()), "predict"),
        (lambda: find_folds({}, processor="mine.py"), "TomographyProcessor"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
