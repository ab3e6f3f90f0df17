"""The same events in many layouts, for the tests of the readers."""

import functools
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from coffea import processor
from coffea.nanoevents import BaseSchema

from taupovm.inputs.datasets import Metadata
from taupovm.inputs.reader import read_batch
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.models.generator import generate

PYTHIA = Path(__file__).parents[1] / "examples" / "pythia_pipi.root"
AXES = ("px", "py", "pz")
BELLE2 = {"electron": [0, 0, 7, 7], "positron": [4 * np.sin(0.083), 0, -4 * np.cos(0.083), 4]}


@functools.cache
def _generated(channel, count, sqrt_s, radiation):
    return generate(count, seed=11, channel=channel, sqrt_s=sqrt_s, radiation=radiation).columns


def events(channel="pi-pi", count=200, sqrt_s=10.58, radiation=False):
    """Default branches with true taus, as float64 copies."""
    columns = _generated(channel, count, sqrt_s, radiation)
    return {name: values.astype(float) for name, values in columns.items() if not name.startswith("gen_")}


def pythia(count):
    with uproot.open(PYTHIA) as file:
        return file["events"].arrays(library="np", entry_stop=count)


def read(columns, derived=None, **metadata):
    energy = {} if "beams" in metadata else {"sqrt_s": 10.58}
    return read_batch(columns, Metadata.parse(energy | metadata), derived or {})


def three(columns, name):
    return np.array([columns[f"{name}_{axis}"] for axis in AXES], float)


def four(columns, name, mass=0.13957039):
    momentum = three(columns, name)
    return np.vstack([momentum, np.sqrt((momentum**2).sum(axis=0) + mass**2)])


def branches(pattern, vectors, words=AXES):
    return {pattern.format(word): values for word, values in zip(words, vectors, strict=False)}


def cylindrical(momentum):
    pt = np.hypot(momentum[0], momentum[1])
    return pt, np.arcsinh(momentum[2] / pt), np.arctan2(momentum[1], momentum[0])


def boosted(vectors, velocity):
    """A textbook boost, so that the tests do not lean on the package's own."""
    beta = np.asarray(velocity, float)[:, None]
    gamma = 1 / np.sqrt(1 - (beta**2).sum())
    along = (beta * vectors[:3]).sum(axis=0)
    space = vectors[:3] + beta * (gamma**2 / (1 + gamma) * along + gamma * vectors[3])
    return np.vstack([space, gamma * (vectors[3] + along)])


def in_lab(columns, velocity, sqrt_s=10.58, channel="pi-pi"):
    """The events and their beams, seen from a frame in which the pair moves with this velocity."""
    masses = {hadron.name: hadron.mass for hadron in Channel.named(channel).products}
    lab = {}
    for name, mass in (masses | {"taup": 1.77693, "taum": 1.77693}).items():
        if f"{name}_px" in columns:
            lab |= branches(name + "_{}", boosted(four(columns, name, mass), velocity))
    beams = boosted(sqrt_s / 2 * np.array([[0, 0], [0, 0], [1, -1], [1, 1]]), velocity).T.tolist()
    return lab, dict(zip(("electron", "positron"), beams, strict=True))


def photons_of(pi0):
    """A decay across the line of flight, in which both photons have half the energy."""
    across = np.cross(pi0[:3], [0.0, 0.0, 1.0], axis=0)
    across *= 0.1349768 / 2 / np.linalg.norm(across, axis=0)
    return [np.vstack([pi0[:3] / 2 + sign * across, pi0[3] / 2]) for sign in (1, -1)]


def neutrinos_of(pair):
    """Two massless momenta that sum to this one, of which the first runs along +x."""
    energy = (pair[3] ** 2 - (pair[:3] ** 2).sum(axis=0)) / (2 * (pair[3] - pair[0]))
    first = np.outer([1, 0, 0, 1], energy)
    return first, pair - first


def neutrino_code(side):
    return side.charge * (abs(side.products[0].code) + 1)


def particle_list(columns, channel, photons=False, taus=False):
    """Jagged px, py, pz, E, pdg and charge, in another order in each row."""
    rows = []
    for hadron in Channel.named(channel).products:
        vectors = four(columns, hadron.name, hadron.mass)
        if photons and not hadron.charge:
            rows += [(photon, 22, 0) for photon in photons_of(vectors)]
        else:
            rows.append((vectors, hadron.code, hadron.charge))
    if taus:
        rows += [(four(columns, "taup", 1.77693), -15, 1), (four(columns, "taum", 1.77693), 15, -1)]
        for side in filter(lambda side: side.is_leptonic, Channel.named(channel).sides):
            (lepton,) = side.products
            pair = four(columns, f"tau{side.suffix}", 1.77693) - four(columns, lepton.name, lepton.mass)
            rows += zip(neutrinos_of(pair), (neutrino_code(side), -16 * side.charge), (0, 0), strict=True)
    table = np.array([np.vstack([p, np.full((2, p.shape[1]), [[pdg], [q]])]) for p, pdg, q in rows]).T
    order = np.random.default_rng(3).random((len(table), 1, len(rows))).argsort(axis=2)
    table = np.take_along_axis(table, order, axis=2)
    return {name: ak.from_regular(table[:, i].copy()) for i, name in enumerate((*AXES, "E", "pdg", "charge"))}


def write(path, rntuple=False, **trees):
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            if rntuple or isinstance(columns, str):
                file[name] = columns
            else:
                file.mktree(name, columns)
    return path


def batches(path, reader, trees=("events",), chunksize=70, metadata=()):
    """What `reader` makes of each chunk in coffea's own Runner, in the order of the rows."""
    runner = processor.Runner(
        processor.IterativeExecutor(status=False), schema=BaseSchema, chunksize=chunksize, metadata_cache={}
    )
    fileset = {tree: {"files": {str(path): tree}, "metadata": dict(metadata)} for tree in trees}
    found = runner(fileset, lambda chunk: {"all": [(chunk.metadata["entrystart"], reader(chunk))]})
    return [batch for _, batch in sorted(found["all"], key=lambda pair: pair[0])]


def assert_same_hadrons(parts, columns, atol=1e-6, least=1.0):
    """Every row gave an event, and in this share of them each hadron is the original one."""
    parts = parts if isinstance(parts, list) else [parts]
    momenta = {n: np.hstack([part.visible.momenta[n] for part in parts]) for n in parts[0].visible.momenta}
    assert next(iter(momenta.values())).shape[1] == len(next(iter(columns.values())))
    assert agreeing(momenta, columns, atol).mean() >= least


def agreeing(momenta, columns, atol=1e-6):
    """For each event, whether its hadrons are those of `columns`, the two like-sign pions in either order."""

    def same(name, original):
        return (abs(momenta[name] - three(columns, original)) < atol).all(axis=0)

    twins = {"pi1": "pi2", "pi2": "pi1"}
    return np.all([same(n, n) | same(n, twins.get(n[:3], n[:3]) + n[3:]) for n in momenta], axis=0)
