import gzip
import sys

import ntuple_kit as kit
import numpy as np
import pytest
import uproot

from taupovm.cli import main
from taupovm.inputs.conversion import convert
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.reader import read_batch
from taupovm.physics.channels import CHANNELS, Channel
from taupovm.physics.folds import solve_folds

COUNT = 12
HEAD_ON = {"electron": [0, 0, 5.29, 5.29], "positron": [0, 0, -5.29, 5.29]}


def records(channel, columns=None, beams=HEAD_ON):
    """Lists of (PDG code, mother's index or None, momentum), with the clutter of a real generator."""
    columns = columns or kit.events(channel)
    for event in range(COUNT):
        record = [(11, None, beams["electron"]), (-11, None, beams["positron"])]
        record.append((23, 0, np.add(beams["electron"], beams["positron"])))
        for side, name in zip(Channel.named(channel).sides, ("taup", "taum"), strict=True):
            tau, code = kit.four(columns, name, 1.77693)[:, event], -15 * side.charge
            hadrons = [(h, kit.four(columns, h.name, h.mass)[:, event]) for h in side.hadrons]
            total, at = sum(p for _, p in hadrons), len(record)
            record += [(code, 2, 1.001 * tau), (22, at, 0.001 * tau), (code, at, tau)]
            record += [(-16 * side.charge, at + 2, tau - total), (22, at + 2, 1e-4 * tau)]
            mother = at + 2
            if side.decay != "pi":
                record.append(({"rho": 213, "a1": 20213}[side.decay] * side.charge, mother, total))
                mother = len(record) - 1
            for hadron, momentum in reversed(hadrons):
                record.append((211 * hadron.charge or 111, mother, momentum))
                if not hadron.charge:
                    record += [(22, len(record) - 1, momentum / 2)] * 2
        yield record


def write_hepmc(path, events, version="hepmc3", mev=False):
    pyhepmc = pytest.importorskip("pyhepmc")
    with pyhepmc.open(path, "w", format=version) as file:
        for record in events:
            event = pyhepmc.GenEvent(pyhepmc.Units.MEV if mev else pyhepmc.Units.GEV, pyhepmc.Units.MM)
            mothers = sorted({mother for _, mother, _ in record} - {None})
            particles = [
                pyhepmc.GenParticle(
                    np.multiply(p, 1000 if mev else 1), code, 4 if i < 2 else 1 + (i in mothers)
                )
                for i, (code, _, p) in enumerate(record)
            ]
            for mother in mothers:
                vertex = pyhepmc.GenVertex()
                for incoming in (0, 1) if mother == 0 else (mother,):
                    vertex.add_particle_in(particles[incoming])
                for particle, (_, own, _) in zip(particles, record, strict=True):
                    if own == mother:
                        vertex.add_particle_out(particle)
                event.add_vertex(vertex)
            file.write(event)
    return path


def write_lhe(path, events, beams="11 -11"):
    pytest.importorskip("pylhe")
    lines = [
        '<LesHouchesEvents version="1.0">',
        "<init>",
        f"{beams} 5.29 5.29 0 0 0 0 -4 1",
        "1 0 1 1",
        "</init>",
    ]
    for number, record in enumerate(events):
        lines += ["<event>", f"{len(record)} 1 {number - 2.5} 10 0.007 0.1"]
        for code, mother, momentum in record:
            first = 0 if mother is None else mother + 1
            lines.append(
                f"{code} {1 if first else -1} {first} {first} 0 0 {' '.join(map(str, momentum))} 0 0 9"
            )
        lines.append("</event>")
    path.write_text("\n".join([*lines, "</LesHouchesEvents>\n"]))
    return path


def converted(source, **options):
    out = source.with_name("out.root")
    convert([source], out, **options)
    (dataset,) = load_datasets(out)
    with uproot.open(out) as file:
        return read_batch(file["events"].arrays(), dataset.metadata.model_copy(update={"role": "simulation"}))


def first_rows(channel):
    return {name: values[:COUNT] for name, values in kit.events(channel).items()}


@pytest.mark.parametrize("write", [write_hepmc, write_lhe])
@pytest.mark.parametrize("channel", CHANNELS)
def test_every_channel_converts_with_its_truth(tmp_path, channel, write):
    batch = converted(write(tmp_path / "events", records(channel)))
    kit.assert_same_hadrons(batch, first_rows(channel))
    np.testing.assert_allclose(batch.truth.tau_plus[:3], kit.three(first_rows(channel), "taup"), atol=1e-6)
    assert solve_folds(batch.visible).solved.all()


def test_hepmc2_in_mev_gzipped_and_in_the_lab(tmp_path):
    lab, beams = kit.in_lab(kit.events(), (0.03, 0, 0.27))
    plain = write_hepmc(tmp_path / "plain", records("pi-pi", lab, beams), "hepmc2", mev=True)
    (tmp_path / "zipped").write_bytes(gzip.compress(plain.read_bytes()))
    kit.assert_same_hadrons(converted(tmp_path / "zipped"), first_rows("pi-pi"), atol=1e-5)


def test_a_positron_along_z_and_negative_weights(tmp_path):
    source = write_lhe(tmp_path / "a.lhe", records("pi-pi"), beams="-11 11")
    source.write_bytes(gzip.compress(source.read_bytes()))
    batch = converted(source)
    turned = kit.three(first_rows("pi-pi"), "pip") * [[-1], [1], [-1]]
    np.testing.assert_allclose(batch.visible.momenta["pip"], turned, atol=1e-6)
    np.testing.assert_array_equal(batch.weight, np.arange(COUNT) - 2.5)


def test_beams_that_vary_are_kept_for_each_event(tmp_path):
    higher = {"electron": [0, 0, 5.3, 5.3], "positron": [0, 0, -5.3, 5.3]}
    batch = converted(write_hepmc(tmp_path / "a", [*records("pi-pi"), *records("pi-pi", beams=higher)]))
    np.testing.assert_allclose(batch.visible.sqrt_s, np.repeat([10.58, 10.6], COUNT))


def test_events_left_out_are_counted_by_reason(tmp_path, capsys):
    pions, rho = next(records("pi-pi")), next(records("pi-rho"))
    kaon = [(321 if code == 211 else code, *rest) for code, *rest in pions]
    omega = [(223 if code == -213 else code, *rest) for code, *rest in rho]
    undecayed = [*pions[:3], (15, 2, pions[3][2]), (-15, 2, pions[3][2])]
    source = write_lhe(tmp_path / "a.lhe", [pions, rho, rho, kaon, omega, undecayed, pions[:3]])
    assert main(["convert", str(source), "--out", str(tmp_path / "a.root")]) == 0
    printed = capsys.readouterr().out
    for words in (
        "Wrote 1 pi-pi",
        "2 pi-rho",
        "2 with another tau decay",
        "1 with an undecayed",
        "1 without one",
    ):
        assert words in printed
    assert len(converted(source, channel="pi-rho").visible) == 2


@pytest.mark.parametrize("write", [write_hepmc, write_lhe])
def test_bad_input_exits_2_and_writes_nothing(tmp_path, capsys, monkeypatch, write):
    source, out = write(tmp_path / "whole", records("pi-pi")), tmp_path / "out.root"

    def refused(*words):
        assert main(["convert", *map(str, words), "--out", str(out)]) == 2
        assert not out.exists()
        return capsys.readouterr().err

    text, other = source.read_bytes(), tmp_path / "other"
    for damaged in (text[: len(text) // 2], gzip.compress(text)[:-400], text.replace(b"211 ", b"2x1\n", 9)):
        other.write_bytes(damaged)
        assert "truncated" in (message := refused(other)) or "damaged" in message
    assert "12 pi-pi" in refused(source, "--channel", "rho-rho")
    assert "listed twice" in refused(source, source)
    assert "No such file" in refused(tmp_path / "absent")
    assert "neither HepMC" in refused(kit.PYTHIA)
    monkeypatch.setitem(sys.modules, "pyhepmc", None)
    monkeypatch.setitem(sys.modules, "pylhe", None)
    assert "install taupovm[" in refused(source)


def test_other_beams_and_mixed_energies_are_refused(tmp_path, capsys):
    protons = write_lhe(tmp_path / "pp", records("pi-pi"), beams="2212 2212")
    usual, higher = (write_lhe(tmp_path / name, records("pi-pi")) for name in "ab")
    higher.write_text(higher.read_text().replace("5.29 5.29 0 0 0", "6 6 0 0 0"))
    for sources, message in (([protons], "needs e+e-"), ([usual, higher], "each energy on its own")):
        assert main(["convert", *map(str, sources), "--out", str(tmp_path / "out.root")]) == 2
        assert message in capsys.readouterr().err
