import gzip

import ntuple_kit as kit
import numpy as np
import pytest
import uproot
from record_kit import COUNT, HEAD_ON, records, write_hepmc, write_lhe

from taupovm.cli import main
from taupovm.errors import InputError
from taupovm.inputs.conversion import convert
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.reader import read_batch
from taupovm.processes.taus.channels import HADRONIC_CHANNELS
from taupovm.processes.taus.folds import solve_folds


def converted(source, **options):
    out = source.with_name("out.root")
    convert([source], out, **options)
    (dataset,) = load_datasets(out)
    with uproot.open(out) as file:
        return read_batch(file["events"].arrays(), dataset.metadata.model_copy(update={"role": "simulation"}))


def first_rows(channel):
    return {name: values[:COUNT] for name, values in kit.events(channel).items()}


@pytest.mark.parametrize("write", [write_hepmc, write_lhe])
@pytest.mark.parametrize("channel", HADRONIC_CHANNELS)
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
    swapped = {"electron": HEAD_ON["positron"], "positron": HEAD_ON["electron"]}
    source = write_lhe(tmp_path / "a.lhe", records("pi-pi", beams=swapped), beams="-11 11")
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
    pions, (rho, second_rho, *_) = next(records("pi-pi")), records("pi-rho")
    kaon = [(321 if code == 211 else code, *rest) for code, *rest in pions]
    omega = [(223 if code == -213 else code, *rest) for code, *rest in rho]
    undecayed = [*pions[:3], (15, 2, pions[3][2]), (-15, 2, pions[3][2])]
    source = write_lhe(tmp_path / "a.lhe", [pions, rho, second_rho, kaon, omega, undecayed, pions[:3]])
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
def test_bad_input_exits_2_and_writes_nothing(tmp_path, capsys, write):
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
    other.write_bytes(gzip.compress(text))
    assert "repeats an event of" in refused(source, other)
    other.write_bytes(text + text)
    assert "repeats an event of its own" in refused(other)
    assert "--sqrt-s is 10.6" in refused(source, "--sqrt-s", 10.6)
    assert "threshold" in refused(source, "--sqrt-s", 0)


def test_other_beams_and_mixed_energies_are_refused(tmp_path, capsys):
    protons = write_lhe(tmp_path / "pp", records("pi-pi"), beams="2212 2212")
    usual = write_lhe(tmp_path / "usual", records("pi-pi"))
    beams = {"electron": [0, 0, 6, 6], "positron": [0, 0, -6, 6]}
    higher = write_lhe(tmp_path / "higher", records("pi-pi", beams=beams), energy=6)
    (joined := tmp_path / "joined").write_bytes(usual.read_bytes() + higher.read_bytes())
    for sources, message in (
        ([protons], "needs e+e-"),
        ([usual, higher], "on its own"),
        ([joined], "on its own"),
    ):
        assert main(["convert", *map(str, sources), "--out", str(tmp_path / "out.root")]) == 2
        assert message in capsys.readouterr().err


def test_the_beams_of_the_events_overrule_the_header(tmp_path):
    lab, beams = kit.in_lab(kit.events(), (0.011, 0, 0))
    batch = converted(write_lhe(tmp_path / "a", records("pi-pi", lab, beams)))
    kit.assert_same_hadrons(batch, first_rows("pi-pi"), atol=1e-5)


def test_incoming_electrons_that_have_radiated_are_not_the_beams(tmp_path, capsys):
    def source(shares):
        events = list(records("pi-pi"))
        for record, share in zip(events, shares, strict=True):
            record[0] = (11, None, np.multiply(record[0][2], share))
        return write_lhe(tmp_path / "a", events)

    radiated = source(1 - np.geomspace(1e-9, 0.3, COUNT))
    assert converted(radiated).visible.sqrt_s == pytest.approx(10.58)
    assert main(["convert", str(radiated), "--out", str(tmp_path / "b.root")]) == 0
    assert "have radiated" in capsys.readouterr().out
    spread, scan = np.linspace(0.998, 1.002, COUNT), np.repeat([1, 0.99], COUNT // 2)
    for shares in spread, scan:
        np.testing.assert_allclose(converted(source(shares)).visible.sqrt_s, 10.58 * np.sqrt(shares))


def plain_decays(channel, columns=None, products=lambda code, momentum: [(code, momentum)]):
    """Records in which the taus, at 2 and 3, decay straight to what `products` makes of each particle."""
    for full in records(channel, columns):
        taus = [i for i, (code, mother, _) in enumerate(full) if abs(code) == 15 and mother != 2]
        record = [*full[:2], *((full[tau][0], 0, full[tau][2]) for tau in taus)]
        for place, (start, stop) in enumerate(zip(taus, [taus[1] - 2, None], strict=True), 2):
            for code, _, momentum in full[start + 1 : stop]:
                if code != 22:
                    record += [(own, place, *rest) for own, *rest in products(code, momentum)]
        yield record


def photons(momentum):
    return [(22, photon[:, 0]) for photon in kit.photons_of(momentum[:, None])]


def dalitz(momentum):
    real, (_, virtual) = photons(momentum)
    return [real, (11, virtual / 2), (-11, virtual / 2)]


@pytest.mark.parametrize(
    "pi0",
    [
        photons,
        dalitz,
        lambda p: [(22, [0.01, 0, 0, 0.01]), *photons(p)],
        lambda p: [(111, p), *photons(p)],
        lambda p: [(111, 1.1 * p, 3), (111, p)],
    ],
    ids=["photons", "Dalitz", "photons and radiation", "beside its photons", "history entry"],
)
def test_a_pi0_is_found_however_it_is_stored(tmp_path, pi0):
    def products(code, momentum):
        return pi0(momentum) if code == 111 else [] if abs(code) == 213 else [(code, momentum)]

    batch = converted(write_lhe(tmp_path / "a", plain_decays("rho-rho", products=products)))
    kit.assert_same_hadrons(batch, first_rows("rho-rho"), atol=1e-5)


def test_an_eta_stored_as_photons_is_another_decay(tmp_path):
    eta = [(22, 2, [0, 0, sign * 0.274, 0.274]) for sign in (1, -1)]
    with pytest.raises(InputError, match="12 with another tau decay"):
        converted(write_lhe(tmp_path / "a", (record + eta for record in plain_decays("pi-pi"))))


def test_a_resonance_beside_its_products_is_passed_over_if_they_are_all_there(tmp_path):
    kit.assert_same_hadrons(
        converted(write_lhe(tmp_path / "a", plain_decays("rho-a1"))), first_rows("rho-a1")
    )
    without_pi0 = ([entry for entry in record if entry[0] != 111] for record in plain_decays("rho-pi"))
    with pytest.raises(InputError, match="12 with another tau decay"):
        converted(write_lhe(tmp_path / "a", without_pi0))


def test_the_tau_that_decays_is_found_among_later_copies(tmp_path):
    events = list(plain_decays("pi-pi"))
    for record in events:
        (_, _, plus), (_, _, minus) = record[2:4]
        record[2] = (-15, len(record), plus)
        record += [(-15, 0, 1.1 * plus), (22, len(record), 0.1 * plus, 3), (15, 0, 1.2 * minus, 3)]
    truth = converted(write_lhe(tmp_path / "a", events)).truth
    np.testing.assert_allclose([truth.tau_plus[3], truth.tau_minus[3]], 5.29, rtol=1e-5)


def test_records_without_beams_take_the_energy_that_fits_them(tmp_path, capsys):
    def source(columns):
        lines = ["HepMC::Asciiv3-START_EVENT_LISTING"]
        for number, record in enumerate(plain_decays("pi-pi", columns)):
            lines.append(f"E {number} 2 6")
            for i, (code, mother, momentum) in enumerate(record[2:], 1):
                lines.append(f"P {i} {max(mother - 1, 0)} {code} {' '.join(map(str, momentum))} 0 1")
        (tmp_path / "a").write_text("\n".join([*lines, "HepMC::Asciiv3-END_EVENT_LISTING"]))
        return tmp_path / "a"

    words = ["convert", str(source(kit.events())), "--out", str(tmp_path / "a.root")]
    assert main(words) == 2
    assert "--sqrt-s (the taus suggest 10.58 GeV)" in capsys.readouterr().err
    assert main([*words, "--sqrt-s", "10.58"]) == 0
    batch = converted(tmp_path / "a", sqrt_s=10.58)
    kit.assert_same_hadrons(batch, first_rows("pi-pi"))
    assert solve_folds(batch.visible).solved.all()
    lab, _ = kit.in_lab(kit.events(), (0.011, 0, 0))
    for columns, sqrt_s in (kit.events(), 10.52), (kit.events(), 10.86), (lab, 10.58):
        with pytest.raises(InputError, match="do not fit --sqrt-s"):
            converted(source(columns), sqrt_s=sqrt_s)
