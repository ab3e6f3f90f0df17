import gzip
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taupovm.driver.memory import MemoryPasses, in_memory
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.ntuple import write_ntuple
from taupovm.inputs.text_files import read_typed
from taupovm.processes.taus.models.theory import parse_model, predict
from taupovm.processor import TomographyProcessor


@pytest.fixture
def data(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    for name in "ab":
        write_ntuple(tmp_path / f"data/{name}.root", [{"x": np.arange(3.0)}], {"sqrt_s": 10.58})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("DATA", str(tmp_path / "data"))
    monkeypatch.delenv("NOWHERE", raising=False)
    return tmp_path / "data"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("d.json", '// Runs\n{"0123": {"files": ["$DATA/a.root", /* b, */ "~/data/b.root",], # both\n},}'),
        ("d.json.gz", '{"0123": ["${DATA}/*.root:events"]}'),
        ("d.txt", '{"0123": "data/*.root"}'),
        ("d.yaml", "0123:\n  files:\n    - $DATA/a.root  # first\n    - data/b.root\n"),
        ("d.yml", "0123: {files: 'data/*.root', metadata: {<<: {sqrt_s: 1058e-2}}}\n---\n"),
        ("datasets", "0123:\n  files:\xa0data/*.root\n"),
    ],
)
def test_filesets_as_typed(data, name, text):
    (data.parent / name).write_bytes(gzip.compress(text.encode()) if name.endswith("gz") else text.encode())
    (dataset,) = load_datasets(f"~/{name}")
    assert (dataset.name, dataset.metadata.sqrt_s) == ("0123", 10.58)
    assert dataset.files == tuple((str(data / name), "events") for name in ("a.root", "b.root"))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("data/run.txt", '\ufeff# Run 1\r\n\r\n a.root  # good\r\n"b.root:events",\r\n'),
        ("data/run.list", "data/a.root\ndata/b.root"),
        ("run", "$DATA/*.root\n"),
    ],
)
def test_a_text_file_lists_files(data, name, text):
    (data.parent / name).write_bytes(text.encode())
    for inputs in (name, {"run": {"files": name}}, {"run": {"files": {name: "events"}}}):
        assert [path for path, _ in load_datasets(inputs)[0].files] == [
            str(data / "a.root"),
            str(data / "b.root"),
        ]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("d.json", '{"run": ["$NOWHERE/a.root"]}', "variable NOWHERE, which is not set"),
        ("d.json", "/* two\nlines */ {'run': []}", "line 2, column 11.*double quotes"),
        ("d.yaml", "run: [data/a.root]\nrun: [data/b.root]", "'run' is listed twice"),
        ("d.yaml", "run:\n  files: *.root", "line 2.*in quotes"),
        ("d.yaml", "run:\n  metadata:\n    selection: ! veto", "starts with ! at line 3"),
        ("d.yaml", "a: [data/a.root]\n---\nb: [data/b.root]", "2 YAML documents"),
        ("d.txt", "data/a.root\n\ndata/c.root", "d.txt, line 3: file not found"),
        ("d.txt", "# nothing yet", "lists no files"),
    ],
)
def test_slips_are_named(data, name, text, message):
    (data.parent / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_datasets(name)


def test_a_dollar_in_a_real_name_stays(data):
    (data / "a.root").rename(data / "$NOWHERE.root")
    assert load_datasets("data/$NOWHERE.root")[0].files[0][0] == str(data / "$NOWHERE.root")


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text('/*#,]}"\\ a\n\xa0'), min_size=1))
def test_comments_never_reach_into_strings(tmp_path_factory, strings):
    path = tmp_path_factory.getbasetemp() / "strings.json"
    lines = (f'{json.dumps(text, ensure_ascii=False)}, // "a /*\n' for text in strings)
    path.write_text(f"[{''.join(lines)}]", encoding="utf-8")
    assert read_typed(path) == strings


@pytest.mark.parametrize(
    ("name", "text"),
    [("s.json", '{"B_plus": [0, 0, 0.2,], // along k\n}'), ("s.yaml", "B_plus: [0, 0, 2e-1]")],
)
def test_a_state_as_typed(data, name, text):
    (data / name).write_text(text, encoding="utf-16")
    state = predict(parse_model(f"$DATA/{name}"), 10.58, 1)
    np.testing.assert_allclose(state.function("B+_k"), [0.2])


@pytest.mark.parametrize(
    "events",
    [
        pd.DataFrame({"x": [1.0, np.nan, 3.0], "label": list("abc")}, index=[7, 2, 2]),
        pd.DataFrame({"x": pd.array([1, None, 3], dtype="Int64")}),
        {"x": pd.Series([1.0, np.nan, 3.0], index=[2, 1, 0])},
        {"x": [1, None, 3]},
        {"x": (1.0, np.nan, 3.0)},
        [{"x": 1.0}, {"x": None}, {"x": 3.0}],
    ],
)
def test_tables_in_memory(events):
    np.testing.assert_array_equal(Columns(events).number("x"), [1, np.nan, 3])
    for inputs in (events, {"events": {"events": events}}):
        passes = MemoryPasses(in_memory(inputs), TomographyProcessor(), {"sqrt_s": 10.58})
        with passes.head("events", 2) as head:
            np.testing.assert_array_equal(Columns(head).number("x"), [1, np.nan])
        assert passes.rows == {"events": 3}


def test_file_names_are_no_columns():
    for inputs in (["a.root"], {"run": ["a.root"]}, np.array(["a.root"]), {"run": {"files": ["a.root"]}}):
        assert in_memory(inputs) is None
