"""A lepton is found in every layout, and nothing else is taken for one."""

import runpy
from collections import Counter

import awkward as ak
import ntuple_kit as kit
import numpy as np
import pytest
from ntuple_kit import branches, read, three
from record_kit import COUNT, records, write_lhe
from whole_runs import ROOT

from taupovm.errors import InputError
from taupovm.inputs.conversion import convert
from taupovm.inputs.drafting import draft_entry
from taupovm.inputs.metadata import Metadata
from taupovm.processes.taus.channels import CHANNELS, LEPTONIC_CHANNELS
from taupovm.processes.taus.particles import TRUE_KINDS
from taupovm.validation import generate

LISTS = {
    "tracks": {"momentum": "t", "charge": "t_charge", "pdg": "t_pdg"},
    "photons": {"momentum": "t", "pdg": "t_pdg"},
}
CHARGE = np.resize([1.0, -1.0, -1.0], 200)


def kinds(batch):
    return Counter(TRUE_KINDS[kind] for kind in batch.truth.kinds)


def listed(channel, prefix="t", **options):
    return {f"{prefix}_{k}": v for k, v in kit.particle_list(kit.events(channel), channel, **options).items()}


def ready(name, rows, **own):
    processor = runpy.run_path(str(ROOT / "processors" / f"{name}.py"))[name.capitalize()]()
    return processor.read(ak.Array(rows), Metadata.parse({"sqrt_s": 10.58} | own, processor.defaults))


@pytest.mark.parametrize("channel", LEPTONIC_CHANNELS)
def test_lepton_and_truth_are_picked_from_lists(channel):
    stored = listed(channel, photons=True) | listed(channel, "mc", taus=True)
    truth = {"truth": {"momentum": "mc", "pdg": "mc_pdg"}}
    batch = read(stored, channel=channel, collections=LISTS | truth, role="simulation")
    kit.assert_same_hadrons(batch, kit.events(channel))
    assert kinds(batch) == {channel: 200}
    assert kit.agreeing(batch.generated.momenta, kit.events(channel)).all()


@pytest.mark.parametrize("by_code", [True, False])
def test_an_event_serves_one_channel(by_code):
    stored, tracks = listed("mu-rho", photons=True), {"momentum": "t", "charge": "t_charge"}
    lists = LISTS
    if not by_code:
        leptons = {
            "muons": tracks | {"where": "abs(t_pdg) == 13"},
            "electrons": tracks | {"where": "abs(t_pdg) == 11"},
        }
        lists = LISTS | {"tracks": tracks} | leptons
    found = {other: len(read(stored, channel=other, collections=lists).visible) for other in CHANNELS}
    assert +Counter(found) == {"mu-rho": 200}


def test_tracks_without_an_identity_are_refused():
    with pytest.raises(InputError, match="nothing tells muons from pions"):
        read(
            listed("mu-pi"), channel="mu-pi", collections={"tracks": {"momentum": "t", "charge": "t_charge"}}
        )


def test_delphes_and_its_draft(tmp_path):
    seen = kit.particle_list(kit.events("a1-e"), "a1-e")
    codes = ak.where((np.arange(200) == 0) & (seen["pdg"] == -211), -321, seen["pdg"])
    tracks = (*kit.cylindrical([seen[axis] for axis in kit.AXES]), seen["charge"], codes)
    rows = branches("EFlowTrack.{}", tracks, ("PT", "Eta", "Phi", "Charge", "PID"))
    rows |= {f"EFlowPhoton.{word}": ak.Array([[0.1]] * 200) for word in ("ET", "Eta", "Phi", "E")}
    draft = draft_entry(str(kit.write(tmp_path / "a.root", Delphes=rows))).metadata
    rest = {name: values[1:] for name, values in kit.events("a1-e").items()}
    kit.assert_same_hadrons(ready("delphes", rows, channel="a1-e"), rest)
    kit.assert_same_hadrons(read(rows, **draft | {"channel": "a1-e", "sqrt_s": 10.58}), rest)
    assert not any(len(ready("delphes", rows, channel=other).visible) for other in ("a1-pi", "a1-mu"))


@pytest.mark.parametrize("mark", ["PDG", "mass", "energy"])
@pytest.mark.parametrize(
    ("channel", "other", "mass"), [("mu-pi", "e-pi", 0.10566), ("pi-e", "pi-mu", 0.000511)]
)
def test_edm4hep_knows_a_lepton_by_any_mark(mark, channel, other, mass):
    seen = kit.particle_list(kit.events(channel), channel)
    is_marked = (abs(seen["pdg"]) != 211) & (mark == "mass")
    members = {f"momentum.{axis}": seen[f"p{axis}"] for axis in "xyz"} | {"charge": seen["charge"]}
    members |= {
        "PDG": seen["pdg"] * (mark == "PDG"),
        "mass": ak.where(is_marked, mass, 0.13957),
        "energy": seen["E"],
    }
    rows = {f"ReconstructedParticles.{name}": values for name, values in members.items()}
    if mark == "energy":
        rows["Muon#0.index"] = ak.unflatten(np.zeros(0, int), np.zeros(200, int))
    kit.assert_same_hadrons(ready("edm4hep", rows, channel=channel), kit.events(channel))
    assert not any(len(ready("edm4hep", rows, channel=wrong).visible) for wrong in (other, "pi-pi"))


def signal_and_tag():
    """A muon as the tag, of either charge."""
    rows = {
        "signal_charge": CHARGE,
        "__candidate__": np.zeros(200),
        "signal_PDG": 211 * CHARGE,
        "tag_PDG": 13 * CHARGE,
    }
    for side, stem in ("signal", "pi"), ("tag", "mu"):
        plus, minus = (
            three(kit.events("mu-pi"), stem + "pm"[stem == "pi"]),
            three(kit.events("pi-mu"), stem + "pm"[stem == "mu"]),
        )
        rows |= branches(side + "_{}_CMS", np.where(CHARGE < 0, plus, minus))
    return rows


@pytest.mark.parametrize(("channel", "charge"), [("mu-pi", -1), ("pi-mu", 1)])
def test_signal_and_tag(tmp_path, channel, charge):
    rows, own = (
        signal_and_tag(),
        {name: values[charge == CHARGE] for name, values in kit.events(channel).items()},
    )
    kit.assert_same_hadrons(ready("belle2", rows, channel=channel), own)
    assert not any(len(ready("belle2", rows, channel=other).visible) for other in ("pi-pi", "e-pi", "pi-e"))
    draft = draft_entry(str(kit.write(tmp_path / "a.root", ntuple=rows))).metadata
    assert draft["channel"] == "pi-mu"
    kit.assert_same_hadrons(read(rows, **draft | {"channel": channel, "sqrt_s": 10.58}), own)
    bare = {name: values for name, values in rows.items() if "PDG" not in name}
    with pytest.raises(InputError, match="whether the signal or the tag"):
        ready("belle2", bare, channel=channel)
    kit.assert_same_hadrons(ready("belle2", bare, channel=channel, branches={"mup": None}), own)


def test_inspect_knows_leptons_by_their_names(tmp_path):
    columns = kit.events("rho-e", count=2000)
    draft = draft_entry(str(kit.write(tmp_path / "a.root", events=columns))).metadata
    assert (draft["channel"], draft["sqrt_s"]) == ("rho-e", pytest.approx(10.58, rel=0.03))
    names = {"trk": "pip", "pi0": "pi0p", "electron": "em"}
    rows = {k: v for new, old in names.items() for k, v in branches(new + "_{}", three(columns, old)).items()}
    draft = draft_entry(
        str(kit.write(tmp_path / "b.root", events=rows | {"trk_charge": np.ones(2000)}))
    ).metadata
    kit.assert_same_hadrons(read(rows | {"trk_charge": np.ones(2000)}, **draft), columns)


@pytest.mark.parametrize("channel", ["mu-pi", "rho-e", "e-a1"])
def test_convert_keeps_what_tells_radiation(tmp_path, channel):
    events = list(records(channel))
    events[0] = [
        (pdg, mother, p * (0.8 if abs(pdg) in (11, 13) and mother else 1)) for pdg, mother, p in events[0]
    ]
    conversion = convert([write_lhe(tmp_path / "a.lhe", events)], tmp_path / "a.root")
    assert (conversion.written, conversion.metadata["channel"]) == (COUNT, channel)
    (batch,) = kit.batches(
        tmp_path / "a.root", lambda chunk: read(chunk, **conversion.metadata, role="simulation")
    )
    assert kinds(batch) == {channel: COUNT - 1, "no polarimeter": 1}
    assert kit.agreeing(batch.truth.momenta, {k: v[:COUNT] for k, v in kit.events(channel).items()})[1:].all()


def test_convert_counts_two_leptons_apart(tmp_path):
    columns = generate(COUNT, channel="e-mu", reconstruct_as="e-pi").columns
    both = {name.removeprefix("gen_"): values for name, values in columns.items()}
    source = write_lhe(tmp_path / "a.lhe", [*records("e-mu", both), *records("mu-pi")])
    assert convert([source], tmp_path / "a.root").left_out == {"with two leptonic decays": COUNT}


def test_a_record_tells_radiative_and_foreign_leptons():
    def read_with(record, channel="pi-pi"):
        truth = {"truth": {"momentum": "mc", "pdg": "mc_pdg"}}
        return read(kit.events(channel) | record, channel=channel, role="simulation", collections=truth)

    record = listed("e-rho", "mc", taus=True)
    assert kinds(read_with(record)) == {"e-rho": 200}
    softer = {
        f"mc_{axis}": record[f"mc_{axis}"] * ak.where(record["mc_pdg"] == -11, 0.7, 1) for axis in kit.AXES
    }
    assert kinds(read_with(record | softer))["no polarimeter"] >= 190
    without_neutrinos = {
        name: values[(record["mc_pdg"] != 12) & (record["mc_pdg"] != -16)] for name, values in record.items()
    }
    assert kinds(read_with(without_neutrinos)) == {"no polarimeter": 200}
    with pytest.raises(InputError, match="has no neutrinos"):
        read_with(without_neutrinos, "e-rho")


def test_flat_truth_takes_only_the_taus_own_lepton():
    columns = generate(200, channel="mu-pi", reconstruct_as="pi-pi").columns
    simulation = {"role": "simulation", "true_channel": "mu-pi"}
    assert kinds(read(columns, **simulation)) == {"mu-pi": 200}
    first = np.arange(200) < 20
    other_side = branches(
        "gen_mup_{}", np.where(first, three(columns, "taum") / 2, three(columns, "gen_mup"))
    )
    beside_a_pion = branches("gen_pip_{}", np.where(first, 0.5 * three(columns, "gen_mup"), np.nan))
    for change in other_side, beside_a_pion:
        assert kinds(read(columns | change, **simulation)) == {"mu-pi": 180, "no polarimeter": 20}
    pions = generate(200, channel="pi-pi", reconstruct_as="mu-pi").columns
    with pytest.raises(InputError, match="unlike the two neutrinos"):
        read(pions | branches("gen_mup_{}", three(pions, "gen_pip")), channel="mu-pi", role="simulation")
