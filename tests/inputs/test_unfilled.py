import awkward as ak
import numpy as np
import pytest

import taupovm
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.unfilled import require_filled
from taupovm.processes.taus.models.generator import generate

TRACKS = {"momentum": "reco", "charge": "reco.charge"}


def check(rows, **metadata):
    lists = {
        "reco.charge": [1, -1, 0],
        "reco.type": [0, 0, 22],
        "reco.PDG": [211, -211, 22],
        "reco.bad": [0] * 3,
    }
    events = {name: ak.Array([row] * rows) for name, row in lists.items()}
    events["muon.PDG"] = events["reco.PDG"][:, :0]
    events |= {name: np.full(rows, value) for name, value in {"n": 0.0, "id": np.nan, "old": -999}.items()}
    return require_filled(Columns(events), Metadata.parse({"sqrt_s": 10.58} | metadata))


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"selection": "not any(abs(reco.type) == 11 or abs(reco.type) == 13)"}, "200 charged particles"),
        ({"selection": "all(reco.type != -13)"}, "'reco.type', which is never filled"),
        ({"selection": "not id > 0.5"}, "NaN in all"),
        ({"candidate": "old < 1"}, "-999 in all"),
        ({"charge": "n"}, "charge relies on 'n'"),
        ({"collections": {"tracks": TRACKS | {"pdg": "reco.type"}}}, "tracks.pdg"),
        ({"collections": {"tracks": TRACKS | {"where": "abs(reco.type) != 11"}}}, "tracks.where"),
        ({"collections": {"tracks": TRACKS | {"veto": "any(abs(reco.type) == 11)"}}}, "tracks.veto"),
    ],
)
def test_a_cut_on_an_unfilled_field_is_refused_given_enough_rows(metadata, message):
    with pytest.raises(InputError, match=message):
        check(100, **metadata)
    assert check(5, **metadata) is None


@pytest.mark.parametrize(
    "metadata",
    [
        {"selection": "n == 0 and n < 0.2 and n != 13", "candidate": "n == 0"},
        {"selection": "len(muon.PDG) == 0 and not any(abs(muon.PDG) == 13)"},
        {"selection": "not any(abs(reco.PDG) == 11 or reco.bad) and sum(reco.type == 22) < 2"},
        {"selection": "not any(reco.type != 0 and abs(reco.type) != 211)"},
        {"selection": "not isfinite(id) or id < 0.5"},
        {"collections": {"tracks": TRACKS, "photons": {"momentum": "reco", "pdg": "reco.type"}}},
        {"collections": {"truth": {"momentum": "reco", "pdg": "reco.bad"}}},
    ],
)
def test_honest_cuts_pass(metadata):
    assert check(100, **metadata) is None


def test_the_run_stops_unless_the_metadata_are_trusted():
    sample = generate(2000, seed=1)
    events = sample.columns | {"muonID": np.full(2000, np.nan)}
    options = {"metadata": sample.metadata | {"selection": "not muonID > 0.5"}, "bins": 2}
    with pytest.raises(InputError, match="never filled"):
        taupovm.unfold(events, **options)
    assert any(
        "never filled" in text for text in taupovm.unfold(events, trust_metadata=True, **options).warnings
    )
