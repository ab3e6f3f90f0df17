"""Top pairs and W pairs with known particles, in the layouts that users bring."""

import functools
import runpy
from pathlib import Path

import awkward as ak
import numpy as np

from taupovm.inputs.metadata import Metadata
from taupovm.processes.tops.models.generator import Generator as TopGenerator
from taupovm.processes.tops.models.theory import Collisions, Model
from taupovm.processes.ww.models.generator import Generator as WGenerator
from taupovm.processes.ww.models.production import Production
from taupovm.processes.ww.models.theory import TreeLevel

ENERGY = {"tops": 13000, "ww": 240}
OFF_AXIS = np.array([[1e-9], [0], [0], [0]])  # A beam has no pseudorapidity.


@functools.cache
def tops(count=80):
    return TopGenerator(Collisions(Model())).columns(count, 3)


@functools.cache
def ws(count=80):
    return WGenerator(Production(TreeLevel(), 240.0, 80.385)).sample(count, 3)


def four(columns, name):
    """(4, events), massless where there is no energy."""
    p = np.array([columns[f"{name}_p{axis}"] for axis in "xyz"], float)
    return np.vstack([p, columns.get(f"{name}_E", np.linalg.norm(p, axis=0))])


def polar(p):
    """pt, eta, phi and mass."""
    pt = np.hypot(p[0], p[1])
    return pt, np.arcsinh(p[2] / pt), np.arctan2(p[1], p[0]), np.sqrt(abs(p[3] ** 2 - pt**2 - p[2] ** 2))


def ready(name):
    classes = runpy.run_path(str(Path(__file__).parents[1] / "processors" / f"{name}.py"))
    return next(own for key, own in classes.items() if key.lower() == name)()


def read(rows, process, processor=None, **own):
    own = {"process": process, "sqrt_s": ENERGY[process]} | own
    metadata = Metadata.parse(own, processor.defaults if processor else {})
    return processor.read(rows, metadata) if processor else metadata.process(metadata).read(rows, {})


def losses(batch):
    assert batch.rows == len(batch.visible) + sum(batch.losses.values())
    return {reason: count for reason, count in batch.losses.items() if count}


def lists(prefix, words, entries, count):
    """A branch for each of the `words`. An entry has a number, or one for each event, for each of them."""
    table = np.array([[np.broadcast_to(value, count) for value in entry] for entry in entries], float)
    is_whole = np.all(table == table.round(), axis=(0, 2))
    return {
        prefix + word: ak.from_regular(table[:, i].T.astype("i4" if is_whole[i] else "f8"))
        for i, word in enumerate(words.split())
    }


def decay(boson, lepton, code, mother, at):
    """Entries (code, mother, momentum) from the place `at`: a W that recoils, and a lepton that then radiates."""
    w, neutrino = -24 * np.sign(code), -code - np.sign(code)
    entries = [
        (w, mother, 1.01 * boson),
        (w, at, boson),
        (code, at + 1, lepton),
        (neutrino, at + 1, boson - lepton),
    ]
    return [*entries, (code, at + 2, 0.9 * lepton), (22, at + 2, 0.1 * lepton)]


def beams(code, energy, count):
    return [
        (own, None, np.outer([0, 0, sign * energy, energy], np.ones(count)))
        for own, sign in zip(code, (1, -1), strict=True)
    ]


def top_record(columns, codes=(-11, 13)):
    """Each top has an earlier copy, and a b hadron decays through a W of its own."""
    record = beams((2212, 2212), 6500, len(columns["t_px"]))
    for sign, top, own, nu, code in zip(
        (1, -1), ("t", "tbar"), ("lp", "lm"), ("nu", "nubar"), codes, strict=True
    ):
        t, lepton, at = four(columns, top), four(columns, f"gen_{own}"), len(record)
        boson = lepton + four(columns, nu)
        record += [(6 * sign, 0, 1.02 * t), (6 * sign, at, t), (5 * sign, at + 1, t - boson)]
        record += [(-511 * sign, at + 2, 0.7 * (t - boson)), *decay(boson, lepton, code, at + 1, at + 4)]
        record += decay(0.01 * boson, 0.01 * lepton, 11 * sign, at + 3, len(record))
    return record


def w_record(columns, codes=(-11, 13)):
    """A tau decays through a W of its own, as Tauola writes it."""
    record = beams((11, -11), 120, len(columns["wp_px"]))
    for boson, lepton, code in zip(("wp", "wm"), ("lp", "lm"), codes, strict=True):
        record += decay(four(columns, boson), four(columns, lepton), code, 0, len(record))
        if abs(code) == 15:
            record += decay(
                *(0.1 * four(columns, n) for n in (boson, lepton)),
                11 * np.sign(code),
                len(record) - 2,
                len(record),
            )
    return record


def events_of(record):
    """As `record_kit` writes them."""
    return [
        [(int(code), mother, p[:, i]) for code, mother, p in record] for i in range(record[0][2].shape[1])
    ]


def linked(record):
    """Entries (code, mother, status, momentum), with -1 for no mother."""
    return [
        (code, -1 if mother is None else mother, 4 if mother is None else 1, p) for code, mother, p in record
    ]


def delphes(record, electron, muon):
    count = electron.shape[1]
    rows = lists("Particle.", "PID M1 Status Px Py Pz E", [(*own, *p) for *own, p in linked(record)], count)
    rows |= lists("Electron.", "PT Eta Phi Charge", [(*polar(electron)[:3], 1)], count)
    return rows | lists("Muon.", "PT Eta Phi Charge", [(*polar(muon)[:3], -1)], count)


def top_files(columns, codes=(-11, 13)):
    """By layout. The hardest jet is no b jet, and the electron is listed as a tagged jet too."""
    record, count = top_record(columns, codes), len(columns["t_px"])
    lp, lm, b, bbar = (four(columns, name) for name in ("lp", "lm", "b", "bbar"))
    jets, light = [polar(p) for p in (lp, b, bbar)], (900.5, 0.5, 0.5, 20.5)
    met = np.hypot(columns["met_px"], columns["met_py"]), np.arctan2(columns["met_py"], columns["met_px"])
    fast = delphes(record, lp, lm) | lists("MissingET.", "MET Phi", [met], count)
    fast |= lists("Jet.", "PT Eta Phi Mass BTag", [(*light, 2), *((*jet, 3) for jet in jets)], count)
    nano = {"MET_pt": met[0], "MET_phi": met[1], "luminosityBlock": np.ones(count, "u4")}
    nano |= lists(
        "Electron_", "pt eta phi charge cutBased deltaEtaSC", [(*polar(lp)[:3], 1, 4, 0.001)], count
    )
    muons = [(*polar(lm)[:3], -1, 1, 0.01), (50.5, 0.5, 0.5, 1, 1, 0.9), (50.5, 0.5, 0.5, 1, 0, 0.01)]
    nano |= lists("Muon_", "pt eta phi charge tightId pfRelIso04_all", muons, count)
    tagged = [
        (*light, 0.1, 6),
        (*light, 0.99, 0),
        *((*jet, tag, 6) for jet, tag in zip(jets, (0.95, 0.9, 0.8), strict=True)),
    ]
    nano |= lists("Jet_", "pt eta phi mass btagDeepFlavB jetId", tagged, count)
    true = [(code, mother, *polar(p + OFF_AXIS)) for code, mother, _, p in linked(record)]
    nano |= lists("GenPart_", "pdgId genPartIdxMother pt eta phi mass", true, count)
    return {"nanoaod": nano, "delphes": fast}


def w_files(columns, codes=(-11, 13), true="Particle", parents="_Particle_parents", suffix="_objIdx"):
    """By layout. Without a `suffix` for their lists, EDM4hep's leptons have codes."""
    record, count = w_record(columns, codes), len(columns["wp_px"])
    lp, lm = four(columns, "lp"), four(columns, "lm")
    fast = delphes(record, lp, lm) | lists("EFlowTrack.", "PT Eta Phi", [polar(lp)[:3], polar(lm)[:3]], count)
    words = "momentum.x momentum.y momentum.z"
    reco = [
        (*lp[:3] / 2, 0, 22),
        (*lm[:3], -1, 0 if suffix else 13),
        (*lp[:3], 1, 0 if suffix else -11),
        (9.5, 0.5, 0.5, 1, 211),
    ]
    edm = lists("ReconstructedParticles.", f"{words} charge PDG", reco, count)
    for name, place in (("Electron", 2), ("Muon", 1)) if suffix else ():
        edm |= lists(f"{name}{suffix}.", "index", [(place,)], count)
    entries = [
        (code, status, max(i - 2, 0), max(i - 1, 0), *p[:3], polar(p + OFF_AXIS)[3])
        for i, (code, _, status, p) in enumerate(linked(record))
    ]
    edm |= lists(f"{true}.", f"PDG generatorStatus parents_begin parents_end {words} mass", entries, count)
    edm |= lists(f"{parents}.", "index", [(mother,) for _, mother, _ in record[2:]], count)
    return {"edm4hep": edm, "delphes": fast}


def assert_has(rows, columns, names, chosen=slice(None), tolerance=2e-3):
    """`names` maps each particle of the `rows` to its name in the `columns`."""
    assert len(rows)
    for name, source in names.items():
        found = rows.momenta[name]
        np.testing.assert_allclose(
            found, four(columns, source)[: len(found), chosen], atol=tolerance, rtol=1e-5
        )
