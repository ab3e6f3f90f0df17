import json
import pickle

import numpy as np
import pytest
import uproot
from ntuple_kit import BELLE2, write

from taupovm.errors import InputError
from taupovm.inputs.datasets import Metadata, load_datasets
from taupovm.inputs.ntuple import write_ntuple
from taupovm.inputs.rootfile import open_tree

ROWS = {"x": np.arange(3.0)}
ENERGY = {"sqrt_s": 10.58}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in "ab":
        write_ntuple(tmp_path / f"{name}.root", [ROWS], ENERGY)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({}, "no collision energy"),
        ({"sqrt_s": 3.5}, "below the tau pair threshold"),
        ({"sqrt_s": 10580}, "looks like MeV"),
        ({"sqrt_s": float("nan")}, "finite"),
        ({"sqrts": 10.58}, "unknown key 'sqrts'. Near matches: sqrt_s"),
        (ENERGY | {"channel": "pi-roh"}, "Near matches: .*pi-rho"),
        (ENERGY | {"role": "signal"}, "role: .*'simulation'"),
        (ENERGY | {"beams": BELLE2}, "not both"),
        ({"beams": {"electron": [7, 0, 0, 7.0], "positron": [4, 0, 0, -4]}}, r"\[px, py, pz, E\]"),
        ({"beams": {"electron": [0, 0, 7, 7]}}, "either the positron"),
        ({"beams": {"electron": [0, 0, 7, 7], "positron": [0, 0, 4, 4]}}, "threshold"),
        (ENERGY | {"branches": {"pip_pxx": "a"}}, "Near matches: .*pip_px"),
        (ENERGY | {"flight": {"impact_resolutoin": 1}}, "flight: .*impact_resolution"),
        (ENERGY | {"selection": "a >"}, "selection: cannot understand"),
        (ENERGY | {"variation": "up"}, "for the role simulation"),
        (ENERGY | {"normalisation_uncertainty": 0.1}, "for the role background"),
        (ENERGY | {"role": "simulation", "true_mass": [10, 9]}, "lower end first"),
        (ENERGY | {"collections": {"tracks": {"momentum": "t"}}}, "`charge` or `pdg`"),
    ],
)
def test_bad_metadata_is_named(metadata, message):
    with pytest.raises(InputError, match=message):
        Metadata.parse(metadata)


def test_metadata_travels_whole():
    metadata = Metadata.parse({"beams": BELLE2, "flight": {"impact_resolution": 0.02}, "filename": "x.root"})
    assert metadata.nominal_sqrt_s == pytest.approx(2 * 28**0.5 * np.cos(0.083 / 2))
    assert pickle.loads(pickle.dumps(metadata)) == metadata
    assert Metadata.parse(json.loads(metadata.model_dump_json())) == metadata
    assert Metadata.parse({"sqrt_s": "Ecms"}).nominal_sqrt_s is None
    assert Metadata.parse({"sqrt_s": "10.58"}).nominal_sqrt_s == 10.58


def test_a_dataset_overrides_the_defaults():
    defaults = {"sqrt_s": "Ecms", "weight": "w", "branches": {"pip_px": "x", "pim": "tag_{}"}}
    metadata = Metadata.parse({"beams": BELLE2, "weight": None, "branches": {"pip": "sig_{}"}}, defaults)
    assert (metadata.sqrt_s, metadata.weight) == (None, None)
    assert metadata.branches == {"pip": "sig_{}", "pim": "tag_{}"}


@pytest.mark.parametrize(
    "entry",
    [
        {"files": {"a.root": "events", "b.root": "events"}},
        {"files": ["a.root", "b.root"], "treename": "events", "preload": ["x"]},
        {"files": {"*.root": {"object_path": "events", "steps": [[0, 3]]}}},
        {"files": "?.root:events"},
        ["a.root:events", "b.root"],
    ],
)
def test_forms_of_a_fileset(folder, entry):
    (dataset,) = load_datasets({"run": entry}, sqrt_s=10.58)
    assert dataset.files == ((str(folder / "a.root"), "events"), (str(folder / "b.root"), "events"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_json_as_editors_save_it_with_paths_from_its_folder(folder, encoding):
    (folder / "sub").mkdir()
    text = json.dumps(
        {"τ": {"files": {"../a.root": "events"}, "metadata": ENERGY}}, indent=1, ensure_ascii=False
    )
    (folder / "sub/datasets.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    (dataset,) = load_datasets("sub/datasets.json")
    assert (dataset.name, dataset.metadata.sqrt_s) == ("τ", 10.58)
    assert (folder / "a.root").samefile(dataset.files[0][0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"run": ', "not valid JSON.*line 1"),
        ("", "not valid JSON"),
        ("[1]", "expected datasets by name"),
        ('{"files": ["a.root"]}', "expected datasets by name"),
        ('{"run": {"files": {"a.root": "events", "a.root": "events"}}}', "listed twice"),
        ('{"run": {"file": ["a.root"]}}', "Near matches: files"),
        ('{"run": {"files": ["a.root"], "sqrt_s": 10}}', 'inside "metadata"'),
        ('{"run": {"files": []}}', "no files"),
        ('{"run": {"files": [3]}}', "named by text"),
        ('{"run": {"files": ["c.root"]}}', "dataset 'run': file not found.*c.root"),
        ('{"run": {"files": ["c*.root"]}}', "no file matches"),
        ('{"run": {"files": ["a.root"], "metadata": []}}', "must be a mapping"),
    ],
)
def test_bad_json_is_named(folder, text, message):
    (folder / "datasets.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_datasets("datasets.json", sqrt_s=10.58)


def test_bare_files_group_by_their_own_metadata(folder):
    write_ntuple("c.root", [ROWS], ENERGY | {"channel": "rho-pi"})
    write_ntuple("d.root", [ROWS], ENERGY | {"notes": "another seed"})
    found = [(d.name, len(d.files), d.metadata.channel) for d in load_datasets("*.root")]
    assert found == [("a", 3, "pi-pi"), ("c", 1, "rho-pi")]


def test_the_energy_option_fills_in_but_never_contradicts(folder):
    write("bare.root", tau=ROWS, metadata="written by another program")
    assert load_datasets("bare.root", sqrt_s=4.26, defaults={"sqrt_s": "Ecms"})[0].metadata.sqrt_s == 4.26
    with pytest.raises(InputError, match="no collision energy"):
        load_datasets("bare.root")
    with pytest.raises(InputError, match=r"contradicts.*10\.58"):
        load_datasets("a.root", sqrt_s=10.0)


def test_a_file_counts_once_for_one_purpose(folder):
    (folder / "link.root").symlink_to("a.root")
    for inputs in (["a.root", "a.root"], ["a.root", "link.root"], ["[ab].root", "b*.root:events"]):
        with pytest.raises(InputError, match="listed twice"):
            load_datasets(inputs)
    with pytest.raises(InputError, match="'one' and 'two'"):
        load_datasets({"one": ["a.root"], "two": ["./a.root"]}, sqrt_s=10.58)
    purposes = [{}, {"channel": "pi-rho"}, {"role": "simulation"}, {"role": "simulation", "variation": "up"}]
    fileset = {str(i): {"files": ["a.root"], "metadata": own} for i, own in enumerate(purposes)}
    assert len(load_datasets(fileset, sqrt_s=10.58)) == 4


def test_several_trees_need_a_choice(folder):
    write("two.root", first=ROWS, second=ROWS)
    with pytest.raises(InputError, match=r"several trees \(first, second\)"):
        load_datasets("two.root", sqrt_s=10.58)
    assert len(load_datasets(["two.root:first", "two.root:second"], sqrt_s=10.58)[0].files) == 2


@pytest.mark.parametrize("name", ["run 1.root", "12:30.root", "a[1].root", "a.root:b.root", "50%25#τ.root"])
def test_odd_file_names(folder, name):
    write_ntuple(name, [ROWS, ROWS], ENERGY)
    for given in (name, f"{name}:events"):
        with open_tree(*load_datasets(given)[0].files[0]) as tree:
            assert tree["x"].array().tolist() == [0, 1, 2] * 2


def test_unusable_files_are_named(folder):
    whole = (folder / "a.root").read_bytes()
    for size in (0, 20, 300, len(whole) // 2, len(whole) - 1):
        (folder / "cut.root").write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"truncated|is empty"), open_tree("cut.root", "events"):
            pass
    (folder / "text.root").write_text("px,py,pz")
    for path, tree, message in [
        ("text.root", "events", "not a ROOT file"),
        ("aa.root", "events", "not found.*Near matches: .*a.root"),
        (folder, "events", "is a directory"),
        ("a.root", "Events", "no tree 'Events'. Near matches: events"),
        ("a.root", "metadata", "no TTree or RNTuple"),
    ]:
        with pytest.raises(InputError, match=message), open_tree(path, tree):
            pass


def test_a_failed_write_leaves_the_earlier_file(folder):
    def chunks():
        yield {"x": np.zeros(5)}
        raise InputError("stop")

    with pytest.raises(InputError, match="stop"):
        write_ntuple("a.root", chunks(), {})
    assert sorted(path.name for path in folder.iterdir()) == ["a.root", "b.root"]
    with uproot.open("a.root") as file:
        assert (file["events"].classname, file["events"].num_entries) == ("TTree", 3)
