"""Metadata, the reader, `convert` and `inspect`, for processes that know no tau."""

import importlib
import json
import pickle
import sys

import ntuple_kit as kit
import numpy as np
import pytest
import record_kit
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_process import Sectors

from taupovm.errors import InputError
from taupovm.inputs.batch import Rows, kinds_of
from taupovm.inputs.conversion import convert
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.drafting import draft_entry
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.mistakes import repeated_candidates
from taupovm.inputs.momenta import momentum_of
from taupovm.inputs.reader import read_batch


class Jets(Sectors):
    name = "jets"

    def measure(self, columns):
        return Rows({"b": momentum_of(columns, "b", energy=True), "met": columns.number("met")})

    def truth(self, columns, measured):
        return Rows({"t": columns.number("t")})


def jets(rows=6):
    values = np.random.default_rng(0).normal(size=(6, rows))
    return dict(zip(("b_px", "b_py", "b_pz", "b_E", "met", "t"), values, strict=True))


def parsed(**own):
    return Metadata.parse(own, {"process": Jets})


def test_the_process_picks_the_type_and_travels_by_name():
    metadata = parsed(branches={"anything": "x"}, sqrt_s=13600)
    assert (type(metadata), metadata.process, metadata.channel) == (Metadata, Jets, "jets")
    assert parsed(**json.loads(metadata.model_dump_json())) == metadata
    for own in (Metadata.parse({"process": Sectors}), Metadata.parse({"sqrt_s": 10.58, "xsec": 1})):
        assert pickle.loads(pickle.dumps(own)) == own
    assert parsed(process="Taus", sqrt_s=10.58).channel == "pi-pi"


def test_the_users_keys_pass_through():
    usual = ("xsec", "year", "era", "lumi", "isMC", "sumw", "nevts", "sample", "label", "genWeight")
    own = dict.fromkeys(usual, (1, "a")) | {"sqrt_s": 10.58, "weight": None}
    metadata = Metadata.parse(own)
    assert own.items() <= metadata.passed_on.items()
    assert Metadata.parse(metadata.passed_on) == metadata


@pytest.mark.parametrize(
    ("key", "message"),
    [
        *((key, "Near matches") for key in ("sqrts", "normalization", "Weight", "wieght", "unit", "unitz")),
        ("tau_mass", "for the process taus"),
        ("electron", "under `beams`"),
    ],
)
def test_a_key_that_is_meant_for_us_is_refused(key, message):
    with pytest.raises(InputError, match=message):
        parsed(**{key: 1})


@pytest.mark.parametrize("key", ["tracks", "impact_resolution", "pip_px", "taumass"])
def test_so_are_misplaced_keys_of_taus(key):
    with pytest.raises(InputError, match=key):
        Metadata.parse({"sqrt_s": 10.58, key: 1})


def test_branches_units_and_further_columns_are_honoured():
    columns = {name.replace("b_", "jet_"): values for name, values in jets().items()}
    metadata = parsed(branches={"b": "jet", "met": "2 * met"}, units="MeV", columns="t")
    visible = read_batch(columns, metadata).visible
    assert np.allclose(visible.momenta["b"][3], columns["jet_E"] / 1000)
    assert np.array_equal(visible.momenta["met"], 2 * columns["met"])
    assert np.array_equal(visible.columns["t"], columns["t"])
    assert repeated_candidates(visible) is None


def test_settings_that_the_process_cannot_use_are_refused():
    with pytest.raises(InputError, match="does not use `beams`"):
        read_batch(jets(), parsed(beams=kit.BELLE2))
    with pytest.raises(InputError, match="no true channel"):
        read_batch(jets(), parsed(role="simulation", true_channel="other"))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.booleans(), st.booleans(), st.booleans()), max_size=8))
def test_every_row_is_counted_and_the_truth_has_no_gaps(flags):
    passed, seen, known = np.array(flags, bool).reshape(-1, 3).T
    columns = jets(len(flags)) | {"passed": passed, "w": 1.0 + np.arange(len(flags))}
    columns["met"][~seen] = columns["t"][~known] = np.nan
    process = Jets(parsed(role="simulation", selection="passed", weight="w"))
    batch, kept = process.read(columns, {}), passed & seen
    assert batch.rows == len(batch.visible) + sum(batch.losses.values())
    assert batch.losses["momenta not finite"] == np.sum(passed & ~seen)
    assert np.array_equal(batch.weight, columns["w"][kept])
    assert np.array_equal(batch.kinds == kinds_of(process).index("no truth"), ~known[kept])
    assert np.isfinite(batch.truth.momenta["t"]).all()
    assert np.array_equal(batch.truth.momenta["t"][known[kept]], columns["t"][kept & known])
    assert np.array_equal(batch.generated.momenta["t"], columns["t"][known])
    assert np.array_equal(batch.generated_weight, columns["w"][known])
    assert [track.shape for track in process.tracks(batch.visible)] == [(3, kept.sum())] * 2


def test_the_truth_is_found_in_a_generated_tree(tmp_path):
    measured = jets(3) | {"event": np.array([2, 7, 0])}
    generated = {"top": np.array([10.0, 11, 12, 13]), "event": np.arange(4)}
    path = kit.write(tmp_path / "a.root", events=measured, all=generated)
    metadata = parsed(
        role="simulation", generated_tree="all", event_number="event", generated_branches={"t": "top"}
    )
    (rows,), (level,) = (
        kit.batches(path, lambda chunk: read_batch(chunk, metadata), [tree]) for tree in ("events", "all")
    )
    assert rows.kinds.tolist() == [0, 2, 0]
    assert rows.truth.momenta["t"][[0, 2]].tolist() == [12, 10]
    assert level.generated.momenta["t"].tolist() == [10, 11, 12, 13]
    assert (level.rows, level.visible.momenta["b"].shape) == (0, (4, 0))


FOLDER = {
    "process": """
from toy_process import Sectors

class Tops(Sectors):
    name = "own tops"
""",
    "conversion": """
from taupovm.inputs.conversion import Converter

def pick(record):
    return "own tops", {"t": record.momenta[record.pdg.index(6)], "tbar": record.momenta[record.pdg.index(-6)]}

CONVERTER = Converter(pick, ("t", "tbar"), 6, "tops", lepton_beams=False)
""",
    "drafting": """
from taupovm.inputs.drafting import Drafter

class Own(Drafter):
    def layout(self, columns, sources):
        return {"branches": {"size": "radius"}}

DRAFTER = Own()
""",
}


@pytest.fixture
def tops(tmp_path, monkeypatch):
    (folder := tmp_path / "own_tops").mkdir()
    for name, text in (FOLDER | {"__init__": ""}).items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_tops.process").Tops
    for name in [name for name in sys.modules if name.startswith("own_tops")]:
        del sys.modules[name]


def test_a_new_folder_plugs_into_convert(tops, tmp_path):
    protons = [(2212, None, [0, 0, 6800, 6800]), (2212, None, [0, 0, -6800, 6800])]
    records = [[*protons, (6, 0, [x, 0, 9, 200]), (-6, 0, [-x, 0, 9, 200])] for x in (1, 2, 3)]
    source, out = record_kit.write_hepmc(tmp_path / "a.hepmc", records), tmp_path / "a.root"
    assert convert([source], out, process=tops).written == 3
    assert uproot.open(out)["events"]["tbar_px"].array().tolist() == [-1, -2, -3]
    (dataset,) = load_datasets(out, defaults={"process": tops})
    assert (dataset.metadata.process, dataset.metadata.sqrt_s) == (tops, 13600)
    (listed,) = load_datasets({"run": {"files": [str(out)], "metadata": {"process": tops}}})
    assert listed.metadata == dataset.metadata
    with pytest.raises(InputError, match="cannot convert"):
        convert([source], out, process=Jets)


def test_a_new_folder_plugs_into_inspect(tops, tmp_path):
    names = ("radius", "height", "place", "a_k", "b_k", "b_phi")
    path = kit.write(tmp_path / "a.root", events=dict.fromkeys(names, np.linspace(0.1, 0.9, 5)))
    draft = draft_entry(str(path), process=tops)
    assert draft.metadata == {"process": "own tops", "branches": {"size": "radius"}}
    assert "5 give own tops events and 5 of those solve" in draft.remarks[-1]
