"""Top pairs reach the solver from flat ntuples, lists, generator records, NanoAOD and Delphes."""

import math

import awkward as ak
import dilepton_kit as kit
import ntuple_kit
import numpy as np
import pytest
import record_kit
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

import taupovm
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.conversion import convert
from taupovm.inputs.drafting import draft_entry
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.unfilled import require_filled
from taupovm.preparation import most_rows

EVENTS = kit.tops()
COUNT = len(EVENTS["t_px"])
MEASURED = {name: name for name in ("lp", "lm", "b", "bbar")}
TRUE = {name: name for name in ("t", "tbar", "gen_lp", "gen_lm")}
MET = np.array([EVENTS["met_px"], EVENTS["met_py"]])
LISTS = {
    "leptons": {"momentum": "lep", "pdg": "lep_pdgId"},
    "jets": {"momentum": "jet", "btag": "jet_btag"},
}


def polar_columns(scale=1, **names):
    words = ("pt", "eta", "phi", "m")
    return {
        f"{name}_{word}": values * (scale if word in ("pt", "m") else 1)
        for name, source in names.items()
        for word, values in zip(words, kit.polar(kit.four(EVENTS, source)), strict=True)
    }


def drafted(folder, rows, **own):
    draft = draft_entry(str(ntuple_kit.write(folder / "a.root", events=rows)), process="tops")
    return kit.read(rows, **draft.metadata | {"sqrt_s": 13000} | own), draft


def test_a_draft_finds_ordered_leptons_masses_polar_missing_momentum_and_mev(tmp_path):
    rows = polar_columns(1000, lep1="lp", lep2="lm", bjet1="b", bjet2="bbar", top="t", antitop="tbar")
    rows |= polar_columns(1000, true_lep_plus="gen_lp", true_lep_minus="gen_lm")
    charge = np.where(np.arange(COUNT) % 3, 1, -1)
    for word in "pt", "eta", "phi":
        pair = np.array([rows[f"lep1_{word}"], rows[f"lep2_{word}"]])
        rows[f"lep1_{word}"], rows[f"lep2_{word}"] = np.where(charge > 0, pair, pair[::-1])
    rows |= {"lep1_charge": charge, "lep2_charge": np.where(np.arange(COUNT), -charge, charge)}
    rows |= {"met_met": 1000 * np.hypot(*MET), "met_phi": np.arctan2(*MET[::-1])}
    batch, draft = drafted(tmp_path, rows, role="simulation")
    assert draft.metadata["sqrt_s"] == "FILL_IN"
    assert kit.losses(batch) == {"failed selection": 1}
    kit.assert_has(batch.visible, EVENTS, MEASURED, batch.row)
    kit.assert_has(batch.generated, EVENTS, TRUE)
    np.testing.assert_allclose(batch.visible.momenta["met"], MET[:, 1:], atol=1e-3)


def test_a_placeholder_for_a_missing_particle_gives_no_event():
    rows = polar_columns(**MEASURED) | {"met_pt": np.hypot(*MET), "met_phi": np.zeros(COUNT)}
    for word in "pt", "eta", "phi", "m":
        rows[f"b_{word}"][0] = -9
    rows["met_pt"][1] = -999
    assert kit.losses(kit.read(rows, "tops")) == {"momenta not finite": 2}


def test_lost_events_need_true_leptons():
    rows = {name: values.copy() for name, values in EVENTS.items() if not name.startswith("gen_")}
    kit.assert_has(kit.read(rows, "tops", role="simulation").generated, EVENTS, TRUE)
    rows["lp_px"][0] = np.nan
    with pytest.raises(InputError, match="no true leptons"):
        kit.read(rows, "tops", role="simulation")


def plainly_picked(leptons, jets, met):
    """The usual cuts, one event at a time."""
    leptons = [own for own in leptons if own[0] > 20 and abs(own[1]) < 2.4 and abs(own[3]) in (11, 13)]
    if len(leptons) != 2 or leptons[0][3] * leptons[1][3] > 0 or max(own[0] for own in leptons) <= 25:
        return "no lepton pair"
    plus, minus = sorted(leptons, key=lambda own: own[3])
    mass = math.sqrt(2 * plus[0] * minus[0] * (math.cosh(plus[1] - minus[1]) - math.cos(plus[2] - minus[2])))
    if mass < 20 or (plus[3] == -minus[3] and abs(mass - 91.1876) < 15):
        return "dilepton mass"
    jets = [
        jet
        for jet in jets
        if jet[0] > 30
        and abs(jet[1]) < 2.4
        and all(
            math.hypot(jet[1] - own[1], math.remainder(jet[2] - own[2], math.tau)) > 0.4 for own in leptons
        )
    ]
    jets.sort(key=lambda jet: (-jet[3], -jet[0]))
    if len(jets) < 2 or jets[0][3] < 0.5:
        return "too few jets" if len(jets) < 2 else "too few b tags"
    if plus[3] == -minus[3] and met < 40:
        return "too little missing pT"
    return [own[0] * math.sinh(own[1]) for own in (plus, minus, *jets[:2])]


@settings(derandomize=True, max_examples=12, deadline=None)
@given(seed=st.integers(0, 10_000), count=st.sampled_from([0, 1, 400]))
def test_picking_agrees_with_a_plain_loop(seed, count):
    rng, rows, drawn = np.random.default_rng(seed), {}, []
    for name, word, marks in ("lep", "pdgId", [-13, -11, 11, 13, 15]), ("jet", "btag", [0.1, 0.2, 0.9]):
        sizes = rng.integers(0, 5, count)
        parts = [rng.uniform(low, high, sizes.sum()) for low, high in ((15, 90), (-2.6, 2.6), (-3.14, 3.14))]
        parts = [ak.unflatten(part, sizes) for part in (*parts, rng.choice(marks, sizes.sum()))]
        rows |= {f"{name}_{key}": part for key, part in zip(("pt", "eta", "phi", word), parts, strict=True)}
        drawn.append(ak.zip(parts).tolist())
    rows |= {"jet_mass": rows["jet_pt"] / 10, "met_px": rng.uniform(0, 90, count), "met_py": np.zeros(count)}
    expected = [plainly_picked(*event) for event in zip(*drawn, rows["met_px"], strict=True)]
    batch = kit.read(rows, "tops", collections=LISTS)
    assert kit.losses(batch) == {why: expected.count(why) for why in expected if isinstance(why, str)}
    found = np.transpose([batch.visible.momenta[name][2] for name in MEASURED])
    np.testing.assert_allclose(found, np.reshape([own for own in expected if isinstance(own, list)], (-1, 4)))


@pytest.mark.parametrize("way", ["ready", "drafted"])
@pytest.mark.parametrize("layout", ["nanoaod", "delphes"])
def test_the_standard_layouts_give_the_particles_and_the_copies_that_decay(layout, way, tmp_path):
    rows = kit.top_files(EVENTS)[layout]
    if way == "ready":
        batch = kit.read(rows, "tops", kit.ready(layout), role="simulation")
    else:
        batch, draft = drafted(tmp_path, rows, role="simulation")
        assert draft.metadata["sqrt_s"] == {"delphes": 13000, "nanoaod": "FILL_IN"}[layout]
    assert {"no lepton pair"} <= kit.losses(batch).keys()
    kit.assert_has(batch.visible, EVENTS, {"lp": "lp", "lm": "lm"}, batch.row)
    kit.assert_has(batch.truth, EVENTS, TRUE, batch.row)
    kit.assert_has(batch.generated, EVENTS, TRUE)
    np.testing.assert_allclose(batch.visible.momenta["met"], MET[:, batch.row], atol=1e-3)
    jets = sum(batch.visible.momenta[name] - kit.four(EVENTS, name)[:, batch.row] for name in ("b", "bbar"))
    # The light jet stands in only for a b jet that fails the cuts.
    has_light_jet = (
        np.max([np.hypot(*batch.visible.momenta[name][:2]) for name in ("b", "bbar")], axis=0) > 900
    )
    assert np.array_equal(abs(jets).max(axis=0) > 0.01, has_light_jet)
    assert np.sum(~has_light_jet) > 20


@pytest.mark.parametrize("layout", ["nanoaod", "delphes"])
def test_a_decay_through_a_tau_is_measured_but_is_no_signal(layout):
    batch = kit.read(kit.top_files(EVENTS, (-15, 13))[layout], "tops", kit.ready(layout), role="simulation")
    assert set(batch.kinds) == {1}
    assert len(batch.generated) == 0


def test_the_long_records_of_delphes_make_short_chunks():
    own = {"process": "tops", "sqrt_s": 13000}
    data, simulation = (
        Metadata.parse(own | {"role": role}, kit.ready("delphes").defaults) for role in ("data", "simulation")
    )
    assert most_rows(simulation.process(simulation)) < 5000 < most_rows(data.process(data))


def test_one_cut_changes_and_the_others_stay():
    own = Metadata.parse({"sqrt_s": 13000, "picking": {"b_tags": 2}}, kit.ready("nanoaod").defaults).picking
    assert (own.b_tags, own.btag_above, own.jet_pt) == (2, 0.2783, 30)


@pytest.mark.parametrize(
    ("branch", "blank", "other"),
    [("Jet_btagDeepFlavB", -3000, "Jet_btagCSVV2"), ("Muon_tightId", 0, "Muon_mediumId")],
)
def test_an_empty_tagger_or_flag_is_refused_and_a_draft_takes_another(branch, blank, other, tmp_path):
    rows = kit.top_files(EVENTS)["nanoaod"]
    rows |= {other: rows[branch], branch: rows[branch] * 0 + blank}
    with pytest.raises(InputError, match=f"{branch}.*never filled"):
        require_filled(Columns(rows), Metadata.parse({"sqrt_s": 13000}, kit.ready("nanoaod").defaults))
    batch, draft = drafted(tmp_path, rows)
    assert other in repr(draft.metadata["collections"])
    assert len(batch.visible) > 20


def test_a_run_counts_every_row_under_its_cut(tmp_path):
    rows = kit.top_files(EVENTS)["nanoaod"]
    path = ntuple_kit.write(tmp_path / "nano.root", Events=rows)
    metadata = {"sqrt_s": 13000, "picking": {"jet_pt": 5000}}
    lost = kit.losses(kit.read(rows, "tops", kit.ready("nanoaod"), **metadata))
    assert sum(lost.values()) == COUNT
    with pytest.raises(taupovm.errors.UnusableEvents) as raised:
        taupovm.unfold({"a": {"files": [str(path)], "metadata": metadata}}, processor=kit.ready("nanoaod"))
    assert all(f"{reason} {count}" in str(raised.value) for reason, count in lost.items())


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"picking": {"jet_pt": 40}}, "cut with `selection`"),
        ({"collections": {"leptons": LISTS["leptons"]}}, "both jets and leptons"),
        ({"collections": LISTS, "branches": {"b_px": "x"}}, "not both"),
        ({"collections": LISTS, "picking": {"jet_ptt": 40}}, "jet_pt"),
        ({"collections": {"truth": {"momentum": "mc", "pdg": "mc_pdg"}}}, "mother"),
        ({"branches": {"met": "nothing"}}, "no branches of the missing momentum"),
        ({"branches": {"b": "lp"}}, "energy or the mass of b"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(own, words):
    with pytest.raises(InputError, match=words):
        kit.read(EVENTS, "tops", **own)


def test_a_processor_refuses_a_process_that_it_does_not_know():
    with pytest.raises(InputError, match="reads the processes taus, ww, and not tops"):
        kit.read(EVENTS, "tops", kit.ready("edm4hep"))


def converted(path, **options):
    done = convert([path], path.with_suffix(".root"), process="tops", **options)
    with uproot.open(path.with_suffix(".root")) as file:
        return done, kit.read(file["events"].arrays(library="np"), **done.metadata | {"role": "simulation"})


@pytest.mark.parametrize("form", ["lhe", "hepmc2", "hepmc3"])
def test_convert_takes_the_right_copies_and_counts_other_decays(form, tmp_path):
    events = kit.events_of(kit.top_record(EVENTS)) + kit.events_of(kit.top_record(EVENTS, (-11, 15)))[:3]
    events += [events[0][:2], [*events[0][:3], (-6, 0, events[0][2][2])]]
    if form == "lhe":
        path = record_kit.write_lhe(tmp_path / "a.lhe", events, "2212 2212", 6500)
    else:
        path = record_kit.write_hepmc(tmp_path / "a.hepmc", events[:-2], form)
    done, batch = converted(path)
    others = {"without a top pair": 1, "with an undecayed top": 1} if form == "lhe" else {}
    assert done.left_out == {"with another decay": 3} | others
    assert [done.metadata[key] for key in ("sqrt_s", "top_mass", "w_mass")] == pytest.approx(
        [13000, 172.5, 80.385], abs=2e-3
    )
    kit.assert_has(batch.truth, EVENTS, TRUE)
    momenta = batch.visible.momenta
    np.testing.assert_allclose(momenta["lp"], 0.9 * kit.four(EVENTS, "lp")[:3], atol=1e-3)
    np.testing.assert_allclose(momenta["met"], MET, atol=1e-3)
    jets = kit.four(EVENTS, "b") + kit.four(EVENTS, "bbar")
    np.testing.assert_allclose(momenta["b"] + momenta["bbar"], jets, atol=2e-3)


def test_convert_needs_no_w_and_takes_no_partons_for_beams(tmp_path):
    record = kit.beams((21, 21), 300, COUNT)
    for sign, names in (1, ("t", "lp", "nu")), (-1, ("tbar", "lm", "nubar")):
        (top, lepton, neutrino), at = (kit.four(EVENTS, name) for name in names), len(record)
        record += [(6 * sign, 0, top), (5 * sign, at, top - lepton - neutrino)]
        record += [(-13 * sign, at, lepton), (14 * sign, at, neutrino)]
    path = record_kit.write_lhe(tmp_path / "a.lhe", kit.events_of(record), "0 0", 0)
    with pytest.raises(InputError, match="Give their energy with --sqrt-s"):
        converted(path)
    done, batch = converted(path, sqrt_s=13600)
    assert done.metadata["sqrt_s"] == 13600
    kit.assert_has(batch.truth, EVENTS, TRUE)
    np.testing.assert_allclose(batch.visible.momenta["b"], record[3][2], atol=1e-3)


def test_convert_refuses_top_pairs_from_electrons(tmp_path):
    record = kit.beams((11, -11), 250, COUNT) + kit.top_record(EVENTS)[2:]
    with pytest.raises(InputError, match="needs protons"):
        converted(record_kit.write_lhe(tmp_path / "a.lhe", kit.events_of(record), energy=250))
