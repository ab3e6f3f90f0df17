"""Each ready analysis reads a small file in its layout, in coffea's own Runner."""

import runpy
from pathlib import Path

import awkward as ak
import ntuple_kit as kit
import numpy as np
import pytest
import uproot
from ntuple_kit import branches, four, three
from packaging.version import Version

import taupovm
from taupovm.inputs.datasets import Metadata, load_datasets
from taupovm.validation import generate

FOLDER = Path(__file__).parents[2] / "processors"


def analysis(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))[name.capitalize()]()


def read_with(name, path, **own):
    processor = analysis(name)
    fileset = {"run": {"files": [path], "metadata": own}}
    (dataset,) = load_datasets(fileset, defaults=processor.defaults, tree=processor.tree)

    def read(chunk):
        return processor.read(chunk, Metadata.parse(chunk.metadata, processor.defaults))

    return kit.batches(path, read, trees=[dataset.files[0][1]], chunksize=150, metadata=own)


def test_pions(tmp_path):
    columns = kit.pythia(200)
    kit.assert_same_hadrons(
        read_with("pions", kit.write(tmp_path / "a.root", events=columns), sqrt_s=10.58), columns
    )


def test_the_first_analysis_runs_as_a_script(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["pions.py"])
    runpy.run_path(str(FOLDER / "pions.py"), run_name="__main__")
    assert "C_kk" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", ["_{}_CMS", "_CMS_{}", "_useCMSFrame_{}", "_useCMSFrame__bo{}__bc"])
def test_belle2(tmp_path, suffix):
    columns, charge = kit.events("rho-rho"), np.resize([1.0, -1.0, -1.0], 200)
    rows = {"signal_charge": charge, "Ecms": np.full(200, 10.58), "__weight__": np.full(200, 7.0)}
    for side, sign in (("signal", 1), ("tag", -1)):
        for stem, infix in (("pi", ""), ("pi0", "_pi0")):
            momentum = np.where(charge == sign, three(columns, stem + "p"), three(columns, stem + "m"))
            rows |= branches(side + infix + suffix, momentum)
    index = np.resize([0, 1], 400)
    rows = {name: np.repeat(values, 2) * (1 + index) for name, values in rows.items()}
    rows |= {"__candidate__": index, "__ncandidates__": np.full(400, 2)}
    parts = read_with("belle2", kit.write(tmp_path / "a.root", ntuple=rows), channel="rho-rho")
    kit.assert_same_hadrons(parts, columns)
    assert sum(part.losses["other candidate"] for part in parts) == 200
    assert parts[0].weight is None


def test_belle2_in_the_tree_of_basf2_leaves_out_other_tracks(tmp_path):
    columns = kit.events()
    rows = branches("signal_CMS_{}", three(columns, "pip")) | branches("tag_CMS_{}", three(columns, "pim"))
    rows |= {"signal_charge": np.ones(200), "Ecms": np.full(200, 10.58), "__candidate__": np.zeros(200)}
    rows["tag_PDG"] = np.resize([-211.0, 11, 13, -321], 200)
    parts = read_with("belle2", kit.write(tmp_path / "a.root", variables=rows))
    kit.assert_same_hadrons(parts, {name: values[::4] for name, values in columns.items()})


def test_belle2_unfolds_a_file_with_a_lepton_in_every_row(tmp_path):
    columns = generate(3000, channel="mu-pi", truth=False).columns
    rows = branches("signal_CMS_{}", three(columns, "mup")) | branches("tag_CMS_{}", three(columns, "pim"))
    alike = {"signal_charge": 1, "Ecms": 10.58, "__candidate__": 0, "signal_PDG": -13, "tag_PDG": -211}
    rows |= {name: np.full(3000, float(value)) for name, value in alike.items()}
    path = kit.write(tmp_path / "a.root", ntuple=rows)
    quick = {"bins": 1, "estimator": "moments", "max_passes": 1}
    result = taupovm.unfold(path, channel="mu-pi", processor=type(analysis("belle2")), **quick)
    assert result.events["used"] == 3000


@pytest.mark.skipif(Version(uproot.__version__) < Version("5.7.8"), reason="it writes such branches wrongly")
def test_besiii(tmp_path):
    columns = kit.events("pi-rho", sqrt_s=4.26)

    def lab(name, mass=0.13957039):
        turned = four(columns, name, mass) * [[-1], [1], [-1], [1]]
        return kit.boosted(turned, (np.sin(0.011), 0, 0)).T

    def counted(*particles):
        return ak.from_regular(np.stack(particles, axis=1), axis=1)

    rows = {
        "p4_trk": counted(lab("pim"), lab("pip")),
        "charge": counted(np.full(200, -1), np.full(200, 1)),
        "p4_pi0": counted(lab("pi0m", 0.1349768)),
        "Ebeam": np.full(200, 2.13),
    }
    path = kit.write(tmp_path / "a.root", tau=rows)
    (part,), (mirrored,) = (
        kit.batches(path, lambda chunk, m=m: analysis("besiii").read(chunk, m), ["tau"], 1000)
        for m in (Metadata.parse({"channel": c}, analysis("besiii").defaults) for c in ("pi-rho", "rho-pi"))
    )
    # Near threshold the taus' products overlap, so some pi0s go to the other tau.
    assert len(part.visible) + len(mirrored.visible) == 200
    assert len(part.visible) > 140
    assert kit.agreeing(
        part.visible.momenta, {name: values[part.row] for name, values in columns.items()}
    ).all()
    np.testing.assert_allclose(part.visible.sqrt_s, 4.26)


def with_a_muon(particles):
    """The first row's charged particles become muons."""
    is_muon = (np.arange(200) == 0) & (particles["charge"] != 0)
    return particles | {"pdg": ak.where(is_muon, 13, particles["pdg"])}


def assert_simulation(parts, columns):
    soft = sum(part.losses["particles not found"] for part in parts) - 1
    assert (0 in parts[0].row, soft < 10) == (False, True)
    assert sum(len(part.visible) for part in parts) == 199 - soft
    for part in parts:
        true = {k: v for name, p in part.truth.momenta.items() for k, v in branches(name + "_{}", p).items()}
        assert kit.agreeing(part.visible.momenta, true).all()
    np.testing.assert_allclose(
        np.hstack([part.generated.tau_minus[:3] for part in parts]), three(columns, "taum")
    )


def test_delphes(tmp_path):
    columns = kit.events("rho-a1", sqrt_s=91.19)
    seen = with_a_muon(kit.particle_list(columns, "rho-a1", photons=True))
    true = kit.particle_list(columns, "rho-a1", taus=True)
    angles, charged = kit.cylindrical([seen[axis] for axis in kit.AXES]), seen["charge"] != 0
    tracks = [part[charged] for part in (*angles, seen["charge"], seen["pdg"])]
    photons = [part[~charged] for part in (*angles, seen["E"])]
    rows = branches("EFlowTrack.{}", tracks, ("PT", "Eta", "Phi", "Charge", "PID"))
    rows |= branches("EFlowPhoton.{}", photons, ("ET", "Eta", "Phi", "E"))
    rows |= branches("Particle.{}", true.values(), ("Px", "Py", "Pz", "E", "PID"))
    rows |= {"Particle.Status": ak.ones_like(true["pdg"]), "Event.Weight": ak.Array([[0.5]] * 200)}
    path = kit.write(tmp_path / "a.root", Delphes=rows)
    parts = read_with("delphes", path, channel="rho-a1", sqrt_s=91.19, role="simulation")
    assert_simulation(parts, columns)
    assert set(parts[0].weight) == {0.5}


@pytest.mark.parametrize("code", ["PDG", "type"])
def test_edm4hep(tmp_path, code):
    columns = kit.events("pi-rho", sqrt_s=91.19)
    seen = with_a_muon(kit.particle_list(columns, "pi-rho", photons=True))
    true = kit.particle_list(columns, "pi-rho", taus=True)
    words = ("momentum.x", "momentum.y", "momentum.z", "energy")
    rows = branches("ReconstructedParticles.{}", seen.values(), (*words, code, "charge"))
    rows |= branches("MCParticles.{}", true.values(), (*words, "PDG"))
    rows["MCParticles.generatorStatus"] = ak.ones_like(true["pdg"])
    path = kit.write(tmp_path / "a.root", events=rows, podio_metadata={"version": np.ones(1)})
    assert_simulation(read_with("edm4hep", path, channel="pi-rho", sqrt_s=91.19, role="simulation"), columns)


@pytest.mark.skipif(Version(uproot.__version__) < Version("5.7.8"), reason="it writes such branches wrongly")
def test_besiii_with_a_list_of_muons_given_from_python(tmp_path):
    columns = generate(2000, seed=1, channel="mu-pi", sqrt_s=4.26).columns
    tracks = [
        kit.boosted(four(columns, name, mass) * [[-1], [1], [-1], [1]], (np.sin(0.011), 0, 0)).T
        for name, mass in (("mup", 0.1056584), ("pim", 0.13957039))
    ]
    lists = {"p4_trk": np.stack(tracks, axis=1), "charge": [[1, -1]] * 2000, "is_muon": [[1, 0]] * 2000}
    rows = {name: ak.from_regular(np.array(own), axis=1) for name, own in lists.items()}
    path = kit.write(tmp_path / "a.root", tau=rows | {"Ebeam": np.full(2000, 2.13)})
    muons = {"momentum": "p4_trk", "charge": "charge", "where": "is_muon"}
    result = taupovm.unfold(
        path,
        channel="mu-pi",
        metadata={"collections": {"muons": muons, "pi0s": None}},
        processor=analysis("besiii"),
        estimator="moments",
        bins=1,
        max_passes=2,
    )
    (cutflow,) = result.cutflow.values()
    assert (cutflow["read"], cutflow["particles not found"], result.events["used"]) == (2000, 0, 2000)
