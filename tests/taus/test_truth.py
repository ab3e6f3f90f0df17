from collections import Counter

import awkward as ak
import ntuple_kit as kit
import numpy as np
import pytest
from ntuple_kit import read, three

from taupovm.errors import InputError
from taupovm.processes.taus.channels import HADRONIC_CHANNELS
from taupovm.processes.taus.particles import TRUE_KINDS


def kinds(truth):
    return Counter(TRUE_KINDS[kind] for kind in truth.kinds)


def simulation(channel="pi-pi"):
    """Every fourth event is lost, and the others are measured 1% high."""
    columns = kit.events(channel)
    for name in [name for name in columns if name.startswith("pi")]:
        columns[f"gen_{name}"] = columns[name]
        columns[name] = np.where(np.arange(200) % 4, 1.01 * columns[name], np.nan)
    return columns | {"event": np.arange(200), "w": 1.0 + np.arange(200)}


def test_lost_and_rejected_events_still_count_as_generated():
    columns = simulation()
    batch = read(columns, role="simulation", selection="event < 100", weight="w")
    assert (len(batch.visible), len(batch.truth), len(batch.generated)) == (75, 75, 200)
    np.testing.assert_allclose(batch.visible.momenta["pim"], 1.01 * batch.truth.momenta["pim"])
    np.testing.assert_array_equal(batch.generated.momenta["pip"], three(columns, "gen_pip"))
    np.testing.assert_array_equal(batch.generated_weight, columns["w"])


def test_data_never_read_the_truth():
    batch = read(simulation() | {"taup_px": np.array(["unreadable"] * 200)})
    assert (batch.truth, batch.generated) == (None, None)


def test_feed_across_keeps_the_true_channel():
    batch = read(simulation("pi-rho"), role="simulation", true_channel="pi-rho")
    assert (batch.visible.channel.name, set(batch.truth.momenta)) == ("pi-pi", {"pip", "pim", "pi0m"})


def test_rows_of_another_true_decay_or_of_none_are_kept():
    columns = simulation()
    columns["gen_pip_px"] = np.where(columns["event"] < 8, np.nan, columns["gen_pip_px"])
    columns["taum_px"] = np.where(columns["event"] >= 196, np.nan, columns["taum_px"])
    batch = read(columns, role="simulation")
    assert (batch.losses["no truth"], len(batch.visible), len(batch.generated)) == (0, 150, 188)
    assert kinds(batch.truth) == {"pi-pi": 141, "no polarimeter": 6, "no truth": 3}


def with_record(columns, particles):
    stored = columns | {f"mc_{key}": values for key, values in particles.items()}
    return read(stored, role="simulation", collections={"truth": {"momentum": "mc", "pdg": "mc_pdg"}})


@pytest.mark.parametrize("channel", HADRONIC_CHANNELS)
def test_a_record_tells_each_true_decay(channel):
    columns = kit.events(channel)
    batch = with_record(kit.events(), kit.particle_list(columns, channel, taus=True))
    assert kinds(batch.truth) == {channel: 200}
    assert kit.agreeing(batch.truth.momenta, columns).all()
    assert len(batch.generated) == (200 if channel == "pi-pi" else 0)


def test_kaons_and_two_pi0s_have_no_polarimeter():
    pions = kit.particle_list(kit.events(), "pi-pi", taus=True)
    kaons = pions | {"pdg": ak.where(pions["pdg"] == 211, 321, pions["pdg"])}
    assert kinds(with_record(kit.events(), kaons).truth) == {"no polarimeter": 200}
    # These have the particles of rho-rho, but all three pions come from one tau.
    columns = kit.events("a1-pi")
    for new, old in (("pip", "pi1p"), ("pi0p", "pi2p"), ("pi0m", "pi3p")):
        columns |= kit.branches(new + "_{}", three(columns, old))
    found = kinds(with_record(kit.events(), kit.particle_list(columns, "rho-rho", taus=True)).truth)
    assert found["no polarimeter"] >= 198


@pytest.mark.parametrize("first", [False, True])
def test_the_copy_of_the_tau_that_decays_is_taken_wherever_it_stands(first):
    columns = kit.events(sqrt_s=91.19)
    record = kit.particle_list(columns, "pi-pi", taus=True)
    earlier = {key: values[record["pdg"] == 15] for key, values in record.items()}
    earlier |= {axis: 1.065 * earlier[axis] for axis in kit.AXES}
    earlier["E"] = np.sqrt(sum(earlier[axis] ** 2 for axis in kit.AXES) + 1.77693**2)
    parts = (earlier, record) if first else (record, earlier)
    batch = with_record(
        columns, {key: ak.concatenate([part[key] for part in parts], axis=1) for key in record}
    )
    np.testing.assert_allclose(batch.generated.tau_minus[:3], three(columns, "taum"))


@pytest.mark.parametrize("chunksize", [53, 1000])
def test_candidates_count_once_wherever_chunks_end(tmp_path, chunksize):
    copies = np.resize([1, 3, 2], 200)
    rows = {name: np.repeat(values, copies) for name, values in simulation().items()}
    rows["rank"] = np.concatenate([np.arange(count)[::-1] for count in copies])
    parts = kit.batches(
        kit.write(tmp_path / "a.root", events=rows),
        lambda chunk: read(chunk, role="simulation", candidate="rank == 0", weight="w"),
        chunksize=chunksize,
    )
    assert np.concatenate([part.generated_weight for part in parts]).tolist() == list(range(1, 201))
    assert sum(len(part.visible) for part in parts) == 150


@pytest.mark.parametrize("numbers", [None, "event", ["run", "number"]])
def test_a_generator_level_tree(tmp_path, numbers):
    columns = simulation() | {"run": np.arange(200) // 10, "number": np.arange(200) % 10 * 256}
    seen = np.random.default_rng(1).permutation(np.flatnonzero(np.isfinite(columns["pip_px"])))
    measured = {n: v[seen] for n, v in columns.items() if not (numbers and n.startswith(("gen_", "tau")))}
    generated = {n.removeprefix("gen_"): v for n, v in columns.items() if not n.startswith("pi")}
    path = kit.write(tmp_path / "a.root", events=measured, truth=generated)
    metadata = {"role": "simulation", "generated_tree": "truth", "event_number": numbers, "weight": "w"}
    parts = kit.batches(path, lambda chunk: read(chunk, **metadata), trees=("events", "truth"), chunksize=100)
    assert sum(part.rows for part in parts) == sum(len(part.truth) for part in parts) == 150
    weights = [part.generated_weight for part in parts if part.generated is not None]
    np.testing.assert_array_equal(np.concatenate(weights), columns["w"])
    for part in parts:
        np.testing.assert_allclose(part.visible.momenta["pip"], 1.01 * part.truth.momenta["pip"])


@pytest.mark.parametrize(
    ("drop", "metadata", "message"),
    [
        ("tau", {}, "needs its truth.*taup_px"),
        ("gen_", {}, "lost events but no true hadrons"),
        ("gen_pim", {}, "gen_pim_px"),
        ("nothing", {"branches": {"taup": "taum", "taum": "taup"}}, "leave a neutrino"),
        ("nothing", {"branches": {"taup_E": "taup_E / 1.2"}}, "has a mass of"),
    ],
)
def test_unusable_truth_is_named(drop, metadata, message):
    columns = {name: values for name, values in simulation().items() if not name.startswith(drop)}
    with pytest.raises(InputError, match=message):
        read(columns, role="simulation", **metadata)


def test_truth_that_follows_signal_and_tag_needs_true_charge():
    columns = simulation() | {"q": np.resize([1, -1, -1], 200)}
    with pytest.raises(InputError, match="set `true_charge`"):
        read(columns, role="simulation", charge="q")
    assert len(read(columns, role="simulation", charge="q", true_charge="q").truth) == 150
