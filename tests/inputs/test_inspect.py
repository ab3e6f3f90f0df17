import json

import ntuple_kit as kit
import numpy as np
import pytest
import uproot

from taupovm.cli import main
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.reader import read_batch
from taupovm.processes.taus.folds import solve_folds


@pytest.fixture
def draft(tmp_path, capsys):
    def inspect(columns, rntuple=False):
        assert main(["inspect", str(kit.write(tmp_path / "run.root", rntuple, tau=columns))]) == 0
        return json.loads(capsys.readouterr().out)["run"]["metadata"]

    return inspect


def test_the_draft_of_a_described_file_loads(tmp_path, capsys):
    out = tmp_path / "datasets.json"
    assert main(["inspect", str(kit.PYTHIA), "--out", str(out)]) == 0
    assert load_datasets(out)[0].metadata == load_datasets(kit.PYTHIA)[0].metadata
    assert "of those solve" in capsys.readouterr().err
    assert main(["inspect", str(kit.PYTHIA), "--out", str(out)]) == 2


@pytest.mark.parametrize(("channel", "sqrt_s"), [("pi-pi", 4.26), ("rho-a1", 10.58)])
def test_channel_units_and_energy_are_guessed(draft, channel, sqrt_s):
    columns = kit.events(channel, 2000, sqrt_s)
    metadata = draft({name: 1000 * values for name, values in columns.items()}, rntuple=True)
    assert (metadata["channel"], metadata["units"]) == (channel, "MeV")
    assert metadata["sqrt_s"] == pytest.approx(sqrt_s, rel=0.005)
    assert "estimated" in metadata["notes"]


def test_lab_momenta_get_beams_under_which_they_solve(draft):
    lab, _ = kit.in_lab(kit.pythia(3000), (0.03, 0, 0.274))
    assert solve_folds(kit.read(lab, **draft(lab)).visible).solved.mean() > 0.98


def test_signal_and_tag(draft):
    columns, charge = kit.events("pi-rho"), np.ones(200)
    stored = {"sig_charge": charge, "Ecms": 10.58 * charge, "__candidate__": 0 * charge, "__weight__": charge}
    for name, prefix in (("pip", "sig"), ("pim", "tag"), ("pi0m", "tag_pi0")):
        stored |= kit.branches(prefix + "_useCMSFrame__bo{}__bc", kit.three(columns, name))
        stored |= kit.branches(prefix + "_{}", 2 * kit.three(columns, name))
    metadata = draft(stored)
    assert (metadata["channel"], metadata["charge"], metadata["sqrt_s"]) == ("pi-rho", "sig_charge", "Ecms")
    assert "weight" not in metadata
    kit.assert_same_hadrons(kit.read(stored, **metadata), columns)


def test_a_list_of_tracks(draft, tmp_path):
    columns = kit.pythia(1000)
    metadata = draft({f"trk_{key}": values for key, values in kit.particle_list(columns, "pi-pi").items()})
    (dataset,) = load_datasets({"run": {"files": [tmp_path / "run.root"], "metadata": metadata}})
    with uproot.open(tmp_path / "run.root") as file:
        kit.assert_same_hadrons(read_batch(file["tau"].arrays(), dataset.metadata), columns)


def test_charges_are_never_made_up(draft):
    columns = kit.events()
    metadata = draft(
        kit.branches("a_{}", kit.three(columns, "pip")) | kit.branches("b_{}", kit.three(columns, "pim"))
    )
    assert metadata["branches"] == {"pip": "FILL_IN", "pim": "FILL_IN"}


def test_an_empty_tree(draft):
    assert draft({name: values[:0] for name, values in kit.events().items()})["sqrt_s"] == "FILL_IN"


@pytest.mark.parametrize("suffix", ["_CMS_{}", "_useCMSFrame_{}"])
def test_the_aliases_of_basf2_without_its_leptons(draft, suffix):
    columns = kit.events()
    stored = {
        "signal_charge": np.ones(200),
        "Ecms": np.full(200, 10.58),
        "tag_PDG": np.resize([-211, 13], 200),
    }
    for name, prefix in (("pip", "signal"), ("pim", "tag")):
        stored |= kit.branches(prefix + suffix, kit.three(columns, name))
    kit.assert_same_hadrons(kit.read(stored, **draft(stored)), {k: v[::2] for k, v in columns.items()})


def test_lab_momenta_of_basf2_get_the_tilted_electron(draft):
    columns = kit.events()
    stored = kit.branches(
        "beam{}", np.outer([0.4566, 0, 3.001, 11.007], np.ones(200)), ("Px", "Py", "Pz", "E")
    )
    stored |= kit.branches("sig_{}", kit.three(columns, "pip")) | kit.branches(
        "tag_{}", kit.three(columns, "pim")
    )
    x, _, z, _ = draft(stored | {"sig_charge": np.ones(200)})["beams"]["electron"]
    assert x / z == pytest.approx(0.0415, abs=1e-4)


def test_a_list_gets_its_vetoes_or_a_note(draft):
    seen = kit.particle_list(kit.events("pi-rho"), "pi-rho", photons=True)
    stored = {f"trk_{key}": values for key, values in seen.items()}
    metadata = draft(stored) | {"sqrt_s": 10.58}
    assert len(kit.read(stored, **metadata).visible) == 0
    assert len(kit.read(stored, **metadata | {"channel": "pi-rho"}).visible) > 180
    muons = stored | {"trk_pdg": seen["pdg"] - 198 * (seen["pdg"] == 211)}
    assert len(kit.read(muons, **metadata | {"channel": "pi-rho"}).visible) == 0
    del stored["trk_pdg"]
    notes = draft(stored)["notes"]
    assert ("marks leptons" in notes, "No photons" in notes) == (True, True)
