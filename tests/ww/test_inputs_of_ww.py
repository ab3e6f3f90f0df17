"""W pairs reach the solver from flat ntuples, lists, generator records, Delphes and EDM4hep."""

import pickle

import awkward as ak
import dilepton_kit as kit
import ntuple_kit
import numpy as np
import pytest
import record_kit
import uproot

from taupovm.errors import InputError
from taupovm.inputs.conversion import convert
from taupovm.inputs.drafting import draft_entry
from taupovm.inputs.metadata import Metadata

EVENTS = kit.ws()
COUNT = len(EVENTS["wp_px"])
MEASURED = {"lp": "lp", "lm": "lm"}
TRUE = {"wp": "wp", "wm": "wm", "gen_lp": "lp", "gen_lm": "lm"}
PLUS, MINUS = kit.four(EVENTS, "lp"), kit.four(EVENTS, "lm")


def drafted(folder, rows, **own):
    draft = draft_entry(str(ntuple_kit.write(folder / "a.root", events=rows)), process="ww")
    return kit.read(rows, **draft.metadata | own)


def passes_the_usual_cuts():
    both = PLUS + MINUS
    central = [(abs(p[2]) < 0.98 * p[3]) & (p[3] > 5) for p in (PLUS, MINUS)]
    return np.flatnonzero(central[0] & central[1] & (kit.polar(both)[3] > 10) & (kit.polar(both)[0] > 10))


@pytest.mark.parametrize("way", ["ready", "drafted"])
@pytest.mark.parametrize(
    ("layout", "names"),
    [
        ("delphes", {}),
        ("edm4hep", {}),
        ("edm4hep", {"parents": "Particle#0", "suffix": "#0"}),
        ("edm4hep", {"true": "MCParticles", "parents": "_MCParticles_parents", "suffix": None}),
    ],
)
def test_the_standard_layouts_give_the_leptons_and_the_copies_that_decay(layout, names, way, tmp_path):
    rows = kit.w_files(EVENTS, **names)[layout]
    if way == "ready":
        batch = kit.read(rows, "ww", kit.ready(layout), role="simulation")
    else:
        batch = drafted(tmp_path, rows, role="simulation")
    assert kit.losses(batch)
    assert np.array_equal(batch.row, passes_the_usual_cuts())
    kit.assert_has(batch.visible, EVENTS, MEASURED, batch.row)
    kit.assert_has(batch.truth, EVENTS, TRUE, batch.row)
    kit.assert_has(batch.generated, EVENTS, TRUE)


@pytest.mark.parametrize("layout", ["delphes", "edm4hep"])
def test_the_w_in_a_tau_decay_is_no_signal(layout):
    batch = kit.read(kit.w_files(EVENTS, (-15, 13))[layout], "ww", kit.ready(layout), role="simulation")
    assert set(batch.kinds) == {1}
    assert len(batch.generated) == 0


def test_events_with_jets_and_pairs_from_a_z_are_counted():
    rows, ready = kit.w_files(EVENTS)["delphes"], kit.ready("delphes")
    busy = rows | {name: ak.concatenate([own] * 3, axis=1) for name, own in rows.items() if "Track" in name}
    assert kit.losses(kit.read(busy, "ww", ready)).keys() == {"no lepton pair", "too many tracks"}
    for word in "PT", "Eta", "Phi", "Charge":
        rows[f"Muon.{word}"] = ak.concatenate([rows[f"Muon.{word}"], rows[f"Electron.{word}"]], axis=1)
        rows[f"Electron.{word}"] = rows[f"Electron.{word}"][:, :0]
    off_peak = np.flatnonzero(abs(kit.polar(PLUS + MINUS)[3] - 91.1876) > 20)
    batch = kit.read(rows, "ww", ready, picking={"z_window": 20})
    assert np.array_equal(batch.row, np.intersect1d(off_peak, passes_the_usual_cuts()))
    assert kit.losses(batch)["dilepton mass"] > 5


def test_a_draft_finds_other_names_the_energy_and_each_w_at_its_own_mass(tmp_path):
    names = {"lep_plus": PLUS, "lep_minus": MINUS}
    names |= {"Wplus": kit.four(EVENTS, "wp") + PLUS / 9, "Wminus": kit.four(EVENTS, "wm") - PLUS / 9}
    rows = {
        f"{name}_{word}": values
        for name, momentum in names.items()
        for word, values in zip(("pt", "eta", "phi", "mass"), kit.polar(momentum), strict=True)
    }
    batch = drafted(tmp_path, rows, role="simulation")
    assert batch.visible.frame.sqrt_s == 240
    kit.assert_has(batch.visible, EVENTS, MEASURED)
    np.testing.assert_allclose(batch.truth.momenta["wp"], names["Wplus"], atol=1e-6)


def test_a_draft_finds_a_list_of_leptons_with_unsigned_codes(tmp_path):
    entries = [(*kit.polar(MINUS)[:3], -1, 13), (*kit.polar(PLUS)[:3], 1, 11)]
    batch = drafted(tmp_path, kit.lists("lep_", "pt eta phi charge type", entries, COUNT), sqrt_s=240)
    kit.assert_has(batch.visible, EVENTS, MEASURED, passes_the_usual_cuts())


def converted(path, **options):
    done = convert([path], path.with_suffix(".root"), process="ww", **options)
    with uproot.open(path.with_suffix(".root")) as file:
        return done, kit.read(
            file["events"].arrays(library="np"), **{"sqrt_s": None} | done.metadata | {"role": "simulation"}
        )


@pytest.mark.parametrize("form", ["lhe", "hepmc3"])
def test_convert_takes_the_right_copies_and_counts_other_decays(form, tmp_path):
    events = kit.events_of(kit.w_record(EVENTS)) + kit.events_of(kit.w_record(EVENTS, (-11, 15)))[:3]
    if form == "lhe":
        done, batch = converted(record_kit.write_lhe(tmp_path / "a.lhe", events, energy=120))
    else:
        done, batch = converted(record_kit.write_hepmc(tmp_path / "a.hepmc", events))
    assert done.left_out == {"with another decay": 3}
    assert (done.metadata["sqrt_s"], done.metadata["w_mass"]) == (240, 80.385)
    kit.assert_has(batch.truth, EVENTS, TRUE)
    np.testing.assert_allclose(batch.visible.momenta["lm"], 0.9 * MINUS[:3], atol=1e-3)


def test_convert_builds_the_w_from_four_fermions_and_stores_one_energy(tmp_path):
    spread = 1 + 1e-3 * (-1) ** np.arange(COUNT)
    record = [(code, mother, spread * p) for code, mother, p in kit.beams((11, -11), 120, COUNT)]
    record += [(-11, 0, PLUS), (13, 0, MINUS)]
    record += [(12, 0, kit.four(EVENTS, "wp") - PLUS), (-14, 0, kit.four(EVENTS, "wm") - MINUS)]
    done, batch = converted(record_kit.write_hepmc(tmp_path / "a.hepmc", kit.events_of(record)))
    assert done.metadata["sqrt_s"] == pytest.approx(240)
    assert "mean" in done.metadata["notes"]["beams"]
    kit.assert_has(batch.truth, EVENTS, TRUE)


def test_the_defaults_of_a_shared_analysis_are_those_of_taus_to_a_subclass():
    defaults = pickle.loads(pickle.dumps(dict(kit.ready("delphes").defaults)))
    assert "photons" in defaults["collections"]
    assert Metadata.parse({"process": "ww", "sqrt_s": 240}, defaults).collections.tracks.veto is None


def test_a_label_under_the_key_process_is_explained():
    with pytest.raises(InputError, match='rename the key, as to "sample"'):
        Metadata.parse({"process": "ttbar"})
    assert Metadata.parse({"sample": "ttbar", "sqrt_s": 240}).passed_on["sample"] == "ttbar"
