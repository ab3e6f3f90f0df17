import awkward as ak
import ntuple_kit as kit
import numpy as np
import pytest
import vector
from coffea.nanoevents import BaseSchema, NanoEventsFactory
from hypothesis import given, settings
from hypothesis import strategies as st
from ntuple_kit import assert_same_hadrons, branches, four, read, three

from taupovm.errors import InputError
from taupovm.inputs.frames import transform
from taupovm.processes.taus.channels import HADRONIC_CHANNELS, Channel

PIONS = ("pip", "pim")


def each_pion(convert):
    return lambda c: {key: v for name in PIONS for key, v in convert(name, four(c, name)).items()}


def polar(name, p):
    size = np.linalg.norm(p[:3], axis=0)
    parts = size, np.arccos(p[2] / size), np.arctan2(p[1], p[0])
    return branches(name + "_{}", parts, ("p", "theta", "phi"))


FORMS = {
    "default": (each_pion(lambda n, p: branches(n + "_{}", p)), {}),
    "pt": (each_pion(lambda n, p: branches(n + "_{}", kit.cylindrical(p), ("pt", "eta", "phi"))), {}),
    "polar": (each_pion(polar), {}),
    "MeV": (each_pion(lambda n, p: branches(n + "_{}", 1000 * p)), {"units": "MeV"}),
    "pattern": (
        each_pion(lambda n, p: branches("{}_CMS_" + n, p, ("PX", "PY", "PZ"))),
        {"branches": {name: "{}_CMS_" + name for name in PIONS}},
    ),
    "components": (
        each_pion(lambda n, p: branches(n + "_{}", p, ("a", "py", "pz"))),
        {"branches": {"pip_px": "pip_a", "pim_px": "2 * pim_a - pim_a"}},
    ),
    "array": (
        each_pion(lambda n, p: {f"p4_{n}": p.T.copy()}),
        {"branches": {"pip": "p4_pip", "pim": "p4_pim"}},
    ),
    "indexed": (
        lambda c: {"p4": np.stack([four(c, name).T for name in PIONS], axis=1)},
        {"branches": {"pip": "p4[0]", "pim": "p4[1]"}},
    ),
    "by charge": (
        lambda c: {f"t_{key}": v for key, v in kit.particle_list(c, "pi-pi").items()},
        {"collections": {"tracks": {"momentum": "t", "charge": "t_charge"}}},
    ),
    "by pdg": (
        lambda c: {f"t_{key}": v for key, v in kit.particle_list(c, "pi-pi", taus=True).items()},
        {"collections": {"tracks": {"momentum": "t_{}", "pdg": "t_pdg"}}},
    ),
    "fixed list": (
        lambda c: {key: ak.to_numpy(v) for key, v in kit.particle_list(c, "pi-pi").items()},
        {"collections": {"tracks": {"momentum": "{}", "charge": "charge"}}},
    ),
}


@pytest.mark.parametrize("rntuple", [False, True], ids=["TTree", "RNTuple"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events_in_a_runner(form, rntuple, tmp_path):
    convert, metadata = FORMS[form]
    columns = kit.events()
    path = kit.write(tmp_path / "a.root", rntuple, events=convert(columns))
    assert_same_hadrons(kit.batches(path, lambda chunk: read(chunk, **metadata), chunksize=100), columns)


def test_lists_of_records_in_an_rntuple(tmp_path):
    columns = kit.events()
    path = kit.write(tmp_path / "a.root", True, events={"t": ak.zip(kit.particle_list(columns, "pi-pi"))})
    tracks = {"tracks": {"momentum": "t", "charge": "t.charge"}}
    assert_same_hadrons(kit.batches(path, lambda chunk: read(chunk, collections=tracks)), columns)


@pytest.mark.parametrize(
    "whole",
    [
        lambda p: p.T,
        lambda p: p[:3].T.tolist(),
        lambda p: vector.array(branches("{}", p)),
        lambda p: vector.zip(branches("{}", kit.cylindrical(p), ("pt", "eta", "phi")) | {"mass": p[3] * 0}),
        lambda p: ak.zip(branches("{}", p, "xyz")),
    ],
)
def test_particles_given_whole_in_memory(whole):
    columns = kit.events()
    given = {name: whole(four(columns, name)) for name in PIONS}
    assert_same_hadrons(read(given), columns)


def test_the_plain_case_reads_six_branches_and_stays_float32(tmp_path):
    columns = {name: values.astype("f4") for name, values in kit.events().items()}
    log, path = [], kit.write(tmp_path / "a.root", events=columns)
    chunk = NanoEventsFactory.from_root(
        {str(path): "events"}, schemaclass=BaseSchema, access_log=log
    ).events()
    batch = read(chunk)
    assert {entry.branch for entry in log} == {f"{name}_{axis}" for name in PIONS for axis in kit.AXES}
    assert batch.visible.momenta["pip"].dtype == np.float32
    assert (batch.row, batch.weight, batch.visible.to_lab, batch.truth) == (None,) * 4


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.tuples(*[st.floats(-0.5, 0.5)] * 3), st.booleans())
def test_lab_momenta_return_to_the_centre_of_mass(velocity, per_event):
    columns = kit.events("pi-rho")
    lab, beams = kit.in_lab(columns, velocity, channel="pi-rho")
    if per_event:
        lab |= branches("b{}", np.add(beams["electron"], beams["positron"])[:, None] + np.zeros(200), "xyzt")
        beams = {"electron": beams["electron"], "total": ["bx", "by", "bz", "bt"]}
    batch = read(lab, beams=beams, channel="pi-rho", role="simulation")
    assert_same_hadrons(batch, columns)
    np.testing.assert_allclose(batch.visible.sqrt_s, 10.58)
    np.testing.assert_allclose(
        transform(batch.visible.to_lab, four(columns, "pip"))[:3], three(lab, "pip"), atol=1e-9
    )
    np.testing.assert_allclose(batch.truth.tau_minus[:3], three(columns, "taum"), atol=1e-9)


def test_every_lost_row_is_counted_once_and_weights_follow():
    columns = kit.events() | {"i": np.arange(200), "E": np.full(200, 5.29)}
    columns["pim_py"][[0, 20, 21]] = np.nan, np.inf, np.nan
    columns["E"][30] = np.nan
    columns["w"] = np.where(columns["i"] < 10, np.nan, columns["i"] - 100.0)
    batch = read(columns, selection="i >= 10", candidate="i != 5 and i != 50", weight="w", sqrt_s="2 * E")
    lost = {reason: count for reason, count in batch.losses.items() if count}
    assert lost == {"failed selection": 10, "other candidate": 1, "momenta not finite": 3}
    assert batch.row.tolist() == [i for i in range(10, 200) if i not in (20, 21, 30, 50)]
    np.testing.assert_array_equal(batch.weight, batch.row - 100)
    np.testing.assert_array_equal(batch.visible.momenta["pip"], three(columns, "pip")[:, batch.row])
    assert batch.visible.sqrt_s.tolist() == [10.58] * 186


def test_derived_columns_come_first_and_missing_values_are_lost():
    columns = kit.events()
    masked = ak.mask(columns["pip_px"], np.arange(200) > 2)
    batch = read(ak.Array(columns), {"pip_px": masked, "good": np.arange(200) < 100}, selection="good")
    assert (batch.losses["momenta not finite"], len(batch.visible)) == (3, 97)


@pytest.mark.parametrize("form", FORMS)
def test_no_rows(form):
    convert, metadata = FORMS[form]
    batch = read({name: values[:0] for name, values in convert(kit.events()).items()}, **metadata)
    assert (batch.rows, len(batch.visible)) == (0, 0)


def test_a_charge_branch_swaps_the_sides_with_their_flight_columns():
    columns, charge = kit.events("a1-a1"), np.resize([1, -1, -1], 200)
    columns |= branches("taup_v{}", np.ones((3, 200)), "xyz") | branches(
        "taum_v{}", -np.ones((3, 200)), "xyz"
    )
    other = {name: name.replace("p_", "M_").replace("m_", "p_").replace("M_", "m_") for name in columns}
    stored = {name: np.where(charge > 0, columns[name], columns[other[name]]) for name in columns}
    flight = {"impact_resolution": 0.02, "vertex_resolution": 0.05}
    batch = read(
        stored | {"q": charge}, channel="a1-a1", charge="q", true_charge="q", flight=flight, role="simulation"
    )
    assert_same_hadrons(batch, columns)
    assert (set(batch.visible.columns["taup_vx"]), set(batch.visible.columns["taum_vz"])) == ({1}, {-1})
    np.testing.assert_array_equal(batch.truth.tau_plus[:3], three(columns, "taup"))


def test_one_mapping_serves_a_channel_and_its_mirror():
    columns, charge = kit.events("pi-rho"), np.resize([1, -1, -1, 0], 200)
    straight, mirrored = (read(columns | {"q": charge}, channel=c, charge="q") for c in ("pi-rho", "rho-pi"))
    assert (straight.row.tolist(), straight.losses["particles not found"]) == (list(range(0, 200, 4)), 150)
    np.testing.assert_array_equal(mirrored.visible.momenta["pi0p"], three(columns, "pi0m")[:, charge < 0])
    np.testing.assert_array_equal(mirrored.visible.momenta["pim"], three(columns, "pip")[:, charge < 0])


@pytest.mark.parametrize("channel", HADRONIC_CHANNELS)
def test_hadrons_and_truth_are_picked_from_lists(channel):
    columns = kit.events(channel)
    stored = {f"t_{key}": v for key, v in kit.particle_list(columns, channel, photons=True).items()}
    stored |= {f"mc_{key}": v for key, v in kit.particle_list(columns, channel, taus=True).items()}
    collections = {
        "tracks": {"momentum": "t", "charge": "t_charge"},
        "photons": {"momentum": "t", "pdg": "t_pdg"},
        "truth": {"momentum": "mc", "pdg": "mc_pdg"},
    }
    batch = read(stored, channel=channel, collections=collections, role="simulation")
    assert kit.agreeing(batch.generated.momenta, columns).all()
    right = kit.agreeing(
        batch.visible.momenta, {k: v if batch.row is None else v[batch.row] for k, v in columns.items()}
    )
    assert right.sum() > 0.9 * 200
    readings = [read(stored, channel=other, collections=collections) for other in HADRONIC_CHANNELS]
    assert sum(len(reading.visible) for reading in readings) == 200


def test_tracks_are_cut_counted_and_carry_their_impact():
    px = ak.Array([[1.0, 2], [3, 4, 0.01], [5, 6, 7], [], [8, 9]])
    stored = {"px": px, "py": px, "pz": px, "q": ak.Array([[1, -1], [-1, 1, 1], [1, -1, 1], [], [1, 1]])}
    tracks = {"momentum": "{}", "charge": "q", "where": "px > 0.1", "impact": ["px / 10", "py", "pz"]}
    batch = read(stored, collections={"tracks": tracks}, flight={"impact_resolution": 0.02})
    assert (batch.visible.momenta["pip"][0].tolist(), batch.losses["particles not found"]) == ([1, 4], 3)
    assert batch.visible.columns["pim_ipx"].tolist() == [0.2, 0.3]


@pytest.mark.parametrize(
    ("extra", "metadata", "message"),
    [
        ({}, {"channel": "pi-rho"}, "no branch 'pi0m_px'. Near matches: pim_px"),
        ({}, {"branches": {"pip_pz": "pip_z"}}, "no branch 'pip_z'"),
        ({}, {"branches": {"pip": "pip_px"}}, "is no momentum"),
        ({}, {"weight": "wieght"}, "no branch 'wieght'"),
        ({}, {"flight": {"impact_resolution": 0.1}}, "no branch 'pip_ipx'"),
        ({"w": np.resize([1, np.nan], 200)}, {"weight": "w"}, "not finite in 100 of 200"),
        ({"w": np.ones(3)}, {"weight": "w"}, "3 rows where the others have 200"),
        ({"w": np.array(["a"] * 200)}, {"weight": "w"}, "does not hold numbers"),
        ({"i": np.arange(200)}, {"candidate": "i"}, "must be a condition"),
        ({"__ncandidates__": np.full(200, 2)}, {}, "several candidates"),
        ({"E": np.full(200, 2.13)}, {"sqrt_s": "E"}, "threshold"),
        ({"E": np.full(200, 10580)}, {"sqrt_s": "E"}, "MeV"),
        ({"p": np.tile([5.0, 3, 0, 1], (200, 1))}, {"branches": {"pip": "p"}}, "no energy"),
        (
            {"E": np.full(200, 4.0)},
            {"beams": {"electron": [0, 0, 7, 7], "positron": [0, 0, -1, "E"]}},
            "massless",
        ),
    ],
)
def test_faults_are_named(extra, metadata, message):
    with pytest.raises(InputError, match=message):
        read(kit.events() | extra, **metadata)


@pytest.mark.parametrize("channel", HADRONIC_CHANNELS)
def test_default_names_of_every_channel(channel):
    batch = read(kit.events(channel), channel=channel)
    assert batch.visible.channel == Channel.named(channel)
    assert_same_hadrons(batch, kit.events(channel))
