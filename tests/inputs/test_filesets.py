import json
from pathlib import Path

import numpy as np
import pytest
import uproot
from ntuple_kit import BELLE2, write

import taupovm
from taupovm.errors import InputError
from taupovm.inputs import datasets
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.ntuple import write_ntuple

ROWS = {"x": np.arange(10.0)}
ENERGY = {"sqrt_s": 10.58}
STORED = {"beams": BELLE2, "channel": "rho-pi", "units": "MeV", "weight": "w", "role": "simulation"}
EXAMPLE = Path(__file__).parents[2] / "examples/pythia_pipi.root"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_ntuple("a.root", [ROWS], ENERGY)


def load(files, **metadata):
    return load_datasets({"run": {"files": files, "metadata": metadata}})[0]


def merged(*parts):
    """As hadd leaves a string that it cannot merge: one cycle for each part."""
    with uproot.recreate("merged.root") as file:
        file.mktree("events", ROWS)
        for part in parts:
            file["metadata"] = json.dumps(part)
    return "merged.root"


@pytest.mark.parametrize("other", [{"sqrt_s": 4.26}, {"weight": "w"}, {"role": "simulation"}])
def test_the_parts_of_a_merged_file_must_agree(other):
    path = merged(ENERGY, ENERGY | other, ENERGY)
    for inputs in (path, {"run": [path]}):
        with pytest.raises(InputError, match=f"{next(iter(other))} is"):
            load_datasets(inputs)


def test_parts_may_differ_in_notes_and_rounding():
    path = merged(ENERGY | {"notes": 1}, {"sqrt_s": 10.5800001, "role": "data"})
    assert load_datasets(path)[0].metadata.sqrt_s == pytest.approx(10.58)


def test_what_an_entry_leaves_out_comes_from_its_files():
    write_ntuple("mc.root", [ROWS], STORED | {"flight": {"impact_resolution": 0.02}})
    dataset = load("mc.root", normalisation=2)
    assert dataset.metadata == datasets.Metadata.parse(STORED | {"normalisation": 2})
    assert not dataset.contradictions
    with pytest.raises(InputError, match="beams is stored as"):
        load(["a.root", "mc.root"])


@pytest.mark.parametrize(
    ("own", "key"),
    [
        (ENERGY, "beams"),
        ({"beams": {"electron": BELLE2["positron"], "positron": BELLE2["electron"]}}, "beams"),
        ({"channel": "pi-pi"}, "channel"),
        ({"units": "GeV"}, "units"),
        ({"weight": None}, "weight"),
        ({"weight": "x"}, "weight"),
        ({"role": "data"}, "role"),
        ({"weight": "w * x"}, None),
        ({"role": "background", "channel": "pi-pi"}, None),
        ({"channel": "pi-pi", "true_channel": "rho-pi"}, None),
        ({"channel": "pi-rho", "charge": "x"}, None),
    ],
)
def test_an_entry_that_contradicts_its_file(own, key):
    write_ntuple("mc.root", [ROWS], STORED)
    found = load("mc.root", **own).contradictions
    assert [sentence.partition(" stores ")[2].split()[0] for sentence in found] == ([key] if key else [])


def test_a_simulation_listed_as_data_stops_the_run_unless_trusted():
    with uproot.open(EXAMPLE) as file:
        write_ntuple("mc.root", [file["events"].arrays(library="np")], ENERGY | {"role": "simulation"})
    fileset = {"run": {"files": "mc.root", "metadata": {"role": "data"}}}
    with pytest.raises(InputError, match='stores role = "simulation"'):
        taupovm.unfold(fileset, bins=2)
    assert any(
        "stores role" in text for text in taupovm.unfold(fileset, bins=2, trust_metadata=True).warnings
    )


def test_metadata_of_another_program_are_passed_over():
    write("other.root", events=ROWS, metadata=json.dumps({"channel": "mumu", "release": 8}))
    assert load("other.root", **ENERGY).metadata.channel == "pi-pi"


@pytest.mark.parametrize(
    ("steps", "expected"),
    [([[6, 8], [0, 2]], ((0, 2), (6, 8))), ([0, 2, 5], ((0, 2), (2, 5))), ([[0, 0]], ())],
)
def test_steps_are_kept(steps, expected):
    dataset = load({"a.root": {"object_path": "events", "steps": steps}})
    assert dataset.steps == {dataset.files[0]: expected}


@pytest.mark.parametrize(
    ("details", "message"),
    [
        ({"steps": [[0, 5], [4, 8]]}, "overlap at row 4"),
        ({"steps": [[5, 2]]}, "ranges of rows"),
        ({"steps": [[0, 2.5]]}, "ranges of rows"),
        ({"steps": [[0, 11]], "num_entries": 10}, "ends after"),
        ({"num_entries": 9}, "num_entries is 10"),
        ({"uuid": "another"}, "has changed: its uuid"),
        ({"step": [[0, 5]]}, "Near matches: steps"),
        ({"format": "parquet"}, "cannot be read"),
    ],
)
def test_details_of_a_file_are_used_or_refused(details, message):
    with pytest.raises(InputError, match=message):
        load({"a.root": details})


def test_filesets_that_coffea_preprocessed():
    from coffea.dataset_tools import DataGroupSpec

    # What `preprocess` returns for a dict. Calling it would need dask-awkward.
    with uproot.open("a.root") as file:
        details = {
            "object_path": "events",
            "steps": [[0, 5], [5, 10]],
            "num_entries": 10,
            "uuid": str(file.file.uuid),
        }
    entry = {"files": {"a.root": details}, "metadata": ENERGY | {"weight": "x"}}
    plain, spec = {"run": entry | {"form": None}}, DataGroupSpec({"run": entry})
    Path("saved.json").write_text(json.dumps(plain))
    Path("spec.json").write_text(spec.model_dump_json())
    for inputs in (plain, spec, dict(spec), "saved.json", "spec.json"):
        (dataset,) = load_datasets(inputs)
        assert dataset.steps == {dataset.files[0]: ((0, 5), (5, 10))}
        assert dataset.metadata.weight == "x"


def test_a_processors_tree_is_a_preference_that_opens_few_files(monkeypatch):
    for number in range(30):
        write(f"run{number}.root", variables=ROWS, persistent=ROWS)
    write("both.root", ntuple=ROWS, variables=ROWS)
    opened, open_file = set(), datasets.open_file
    monkeypatch.setattr(datasets, "open_file", lambda path: opened.add(path) or open_file(path))
    (dataset,) = load_datasets({"run": "run*.root"}, sqrt_s=10.58, tree="ntuple")
    assert [tree for _, tree in dataset.files] == ["variables"] * 30
    assert len(opened) == 5
    for inputs in (["both.root", "run0.root"], {"run": ["both.root", "run0.root"]}):
        (dataset,) = load_datasets(inputs, sqrt_s=10.58, tree="ntuple")
        assert [tree for _, tree in dataset.files] == ["ntuple", "variables"]


def test_two_datasets_may_share_a_file_but_no_row():
    def halves(start):
        parts = {"early": [0, 3000], "late": [start, 6000]}
        return {name: {"files": {EXAMPLE: {"steps": [step]}}} for name, step in parts.items()}

    assert [flow["read"] for flow in taupovm.unfold(halves(3000), bins=2).cutflow.values()] == [3000, 3000]
    with pytest.raises(InputError, match="listed twice"):
        taupovm.unfold(halves(2999), bins=2)
