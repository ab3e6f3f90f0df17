"""What FCC's and Delphes's files state of their tracks, weights and beams reaches the events."""

import runpy
from pathlib import Path

import awkward as ak
import ntuple_kit as kit
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taupovm.errors import InputError
from taupovm.inputs.drafting import draft_entry
from taupovm.inputs.metadata import Metadata

FOLDER = Path(__file__).parents[2] / "processors"
Z, ROWS, PION, MUON = 91.19, 60, 0.13957039, 0.10566
RECO = "ReconstructedParticles"
WEIGHTS = np.linspace(0.5, 2, ROWS)
HEAD_ON = Z / 2 * np.array([[0, 0, 1, 1], [0, 0, -1, 1]])


def ready(name, rows, **own):
    processor = runpy.run_path(str(FOLDER / f"{name}.py"))[name.capitalize()]()
    energy = {} if "beams" in own else {"sqrt_s": Z}
    return processor.read(rows, Metadata.parse(energy | own, processor.defaults))


def drafted(name, rows, folder, **own):
    path = kit.write(folder / "a.root", **{"Delphes" if name == "delphes" else "events": rows})
    return kit.read(rows, **draft_entry(str(path)).metadata | {"sqrt_s": Z} | own)


@pytest.fixture(params=["ready", "drafted"])
def read(request, tmp_path):
    if request.param == "ready":
        return ready
    return lambda name, rows, **own: drafted(name, rows, tmp_path, **own)


def listed(*entries):
    return ak.from_regular(np.stack([np.broadcast_to(entry, ROWS) for entry in entries], axis=1))


def pions(columns=None):
    columns = columns or kit.events(count=ROWS, sqrt_s=Z)
    return kit.four(columns, "pip"), kit.four(columns, "pim")


def fcc(code="type", reco=RECO, extra=()):
    """Two tracks with the code 0, then neutral particles, each given by its code and energy."""
    vectors = [*pions(), *(energy * np.array([1.0, 0, 0, 1])[:, None] for _, energy in extra)]
    words = ("momentum.x", "momentum.y", "momentum.z", "energy")
    rows = {f"{reco}.{word}": listed(*(vector[i] for vector in vectors)) for i, word in enumerate(words)}
    rows[f"{reco}.charge"] = listed(1.0, -1.0, *(0.0 for _ in extra))
    rows[f"{reco}.mass"] = listed(PION, PION, *(0.0 for _ in extra))
    return rows | {f"{reco}.{code}": listed(0, 0, *(pdg for pdg, _ in extra))}


def in_rows(*numbers):
    return np.isin(np.arange(ROWS), numbers)


def index_list(*numbers):
    return ak.unflatten(np.zeros(len(numbers), np.int32), in_rows(*numbers).astype(int))


def left_out(batch):
    return sorted(set(range(ROWS)) - set(range(ROWS) if batch.row is None else batch.row))


@pytest.mark.parametrize(("code", "suffix"), [("type", "#0"), ("PDG", "_objIdx")])
def test_each_mark_of_another_track_leaves_its_event_out(read, code, suffix):
    rows = fcc(code) | {f"Muon{suffix}.index": index_list(0), f"Electron{suffix}.index": index_list(1)}
    rows[f"{RECO}.mass"] = listed(np.where(in_rows(2), MUON, PION), PION)
    rows[f"{RECO}.{code}"] = listed(0, -321 * in_rows(3) - 211 * in_rows(9))
    plus, minus = pions()
    as_muon = np.sqrt(plus[3] ** 2 - PION**2 + MUON**2)
    rows[f"{RECO}.energy"] = listed(np.where(in_rows(4), as_muon, plus[3]), minus[3])
    assert left_out(read("edm4hep", rows)) == [0, 1, 2, 3, 4]


def test_tracks_without_any_mark_are_refused(read):
    rows = {name: values for name, values in fcc().items() if not name.endswith("mass")}
    with pytest.raises(InputError, match="nothing tells leptons from pions"):
        read("edm4hep", rows)


@pytest.mark.parametrize(("neutral", "events"), [((130, 5), ROWS), ((22, 0.1), ROWS), ((22, 5), 0)])
def test_only_hard_photons_count_as_photons(read, neutral, events):
    assert len(read("edm4hep", fcc("PDG", "PandoraPFOs", [neutral])).visible) == events


def test_neutral_particles_without_codes_are_refused():
    with pytest.raises(InputError, match="0 for all neutral"):
        ready("edm4hep", fcc(extra=[(0, 5)]))


def test_weights_are_used_unless_never_filled(read):
    np.testing.assert_allclose(
        read("edm4hep", fcc() | {"EventHeader.weight": listed(WEIGHTS)}).weight, WEIGHTS
    )
    unfilled = read("edm4hep", fcc() | {"EventHeader.weight": listed(0.0)}).weight
    assert unfilled is None or set(unfilled) == {1}


def test_the_truth_may_be_called_particle(read):
    columns = kit.events(count=ROWS, sqrt_s=Z)
    true = kit.particle_list(columns, "pi-pi", taus=True)
    rows = fcc() | kit.branches("Particle.momentum.{}", true.values(), "xyz")
    rows |= {"Particle.PDG": true["pdg"], "Particle.generatorStatus": ak.ones_like(true["pdg"])}
    truth = read("edm4hep", rows, role="simulation").generated
    np.testing.assert_allclose(truth.tau_minus[:3], kit.three(columns, "taum"))


def delphes(vectors=None, beams=None, code=211, status=4):
    angles = zip(*(kit.cylindrical(vector) for vector in vectors or pions()), strict=True)
    rows = kit.branches("EFlowTrack.{}", [listed(*pair) for pair in angles], ("PT", "Eta", "Phi"))
    rows |= {"EFlowTrack.Charge": listed(1, -1), "EFlowTrack.PID": listed(code, -211)}
    rows |= {f"EFlowPhoton.{word}": listed(0.1) for word in ("ET", "Eta", "Phi", "E")}
    if beams is not None:
        rows |= {f"Particle.P{axis}": listed(beams[0][i], beams[1][i]) for i, axis in enumerate("xyz")}
        rows |= {"Particle.PID": listed(11, -11), "Particle.Status": listed(status, status)}
    return rows


def test_delphes_takes_only_pions(read):
    rows = delphes(code=np.array([-11, -13, 321, 2212, *[211] * (ROWS - 4)]))
    batch = read("delphes", rows | {"Event.Weight": listed(WEIGHTS)})
    assert left_out(batch) == [0, 1, 2, 3]
    np.testing.assert_allclose(batch.weight, WEIGHTS[4:])


def test_tracks_described_anew_keep_the_veto():
    rows = delphes(code=np.where(in_rows(5), -13, 211))
    tracks = {"momentum": "EFlowTrack", "charge": "EFlowTrack.Charge"}
    assert left_out(ready("delphes", rows, collections={"tracks": tracks})) == [5]
    assert left_out(ready("delphes", rows, collections={"tracks": tracks | {"veto": None}})) == []


def turned(vectors):
    return (vectors.T * [-1, 1, -1, 1]).T


@pytest.mark.parametrize("status", [4, 2, -1])
def test_a_positron_along_z_is_turned_round(read, status):
    rows = delphes([turned(pion) for pion in pions()], turned(HEAD_ON.T).T, status=status)
    kit.assert_same_hadrons(read("delphes", rows), kit.events(count=ROWS, sqrt_s=Z))


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.floats(0.002, 0.04), st.just(0.0) | st.floats(0.05, 0.4), st.booleans())
def test_crossing_and_unequal_beams_come_from_the_record(across, along, positron_first):
    def lab(vectors):
        return kit.boosted(turned(vectors) if positron_first else vectors, (across, 0, along))

    batch = ready("delphes", delphes([lab(pion) for pion in pions()], lab(HEAD_ON.T).T))
    kit.assert_same_hadrons(batch, kit.events(count=ROWS, sqrt_s=Z))
    assert batch.visible.sqrt_s == Z


def test_radiation_in_the_record_is_not_used():
    left = np.where(np.arange(ROWS) % 3, 1, np.linspace(0.05, 1, ROWS))
    batch = ready("delphes", delphes(beams=[HEAD_ON[0][:, None] * left, HEAD_ON[1]], status=-1))
    assert batch.visible.to_lab is None
    kit.assert_same_hadrons(batch, kit.events(count=ROWS, sqrt_s=Z))


@pytest.mark.parametrize(
    ("recorded", "own", "cause"),
    [
        (HEAD_ON[::-1], {"beams": {"electron": HEAD_ON[0], "positron": HEAD_ON[1]}}, "the other"),
        (
            kit.boosted(HEAD_ON.T, (0.015, 0, 0)).T,
            {"beams": {"electron": HEAD_ON[0], "positron": HEAD_ON[1]}},
            "cross at 30 mrad",
        ),
        (HEAD_ON, {"sqrt_s": 240}, "collide at 91.19 GeV"),
        (HEAD_ON, {"sqrt_s": 10.58}, "collide at 91.19 GeV"),
    ],
)
def test_metadata_that_contradict_the_record_are_refused(recorded, own, cause):
    rows = delphes(beams=recorded)
    with pytest.raises(InputError, match=cause):
        ready("delphes", rows, **own)
    assert len(ready("delphes", rows, **own, collections={"beams": None}).visible) == ROWS


def test_a_record_that_is_not_optional_must_exist():
    with pytest.raises(InputError, match="no branch"):
        ready("delphes", delphes(), collections={"beams": {"momentum": "Particle", "pdg": "Particle.PID"}})
