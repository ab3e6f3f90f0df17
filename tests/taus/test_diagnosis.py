import re

import ntuple_kit as kit
import numpy as np
import pytest
from ntuple_kit import read, three

from taupovm.processes.taus.diagnosis import diagnose
from taupovm.processes.taus.models.generator import generate

BELLE2_VELOCITY = (0.03, 0, 0.274)


def verdict(columns, **metadata):
    return diagnose(read(columns, **metadata).visible, 1.77693)


@pytest.fixture(scope="module", params=["pythia", "radiation"])
def pions(request):
    return kit.pythia(3000) if request.param == "pythia" else kit.events(count=3000, radiation=True)


@pytest.mark.parametrize("declared", [4.26, 10.0, 11.5, 91.0])
def test_a_wrong_energy_is_estimated(pions, declared):
    estimate = re.search(r"about ([\d.]+) GeV", verdict(pions, sqrt_s=declared))
    assert float(estimate[1]) == pytest.approx(10.58, abs=0.15)


def test_wrong_units(pions):
    assert '"units": "MeV"' in verdict({name: 1000 * values[:3] for name, values in pions.items()})
    assert '"units": "GeV"' in verdict(pions, units="MeV")
    assert '"units": "GeV"' in verdict(pions, units="MeV", beams=kit.BELLE2)


def test_wrong_frames(pions):
    lab, beams = kit.in_lab(pions, BELLE2_VELOCITY)
    assert verdict(lab, beams=beams) is None
    assert "give beams in place of sqrt_s" in verdict(lab)
    assert "give sqrt_s in place of beams" in verdict(pions, beams=beams)
    assert "beams do not describe" in verdict(lab, beams=kit.in_lab(pions, (0, 0, -0.27))[1])


def test_a_forgotten_crossing_angle_at_the_z_pole():
    lab, _ = kit.in_lab(kit.events(count=2000, sqrt_s=91.19), (0.015, 0, 0), sqrt_s=91.19)
    assert "lab frame" in verdict(lab, sqrt_s=91.19)


@pytest.mark.parametrize(
    "selection",
    [
        "1 > 0",
        "pip_pz > 0.5 and pim_pz > -1",
        "abs(pip_pz) < 0.3 * hypot(pip_px, pip_py)",
        "pip_px**2 + pip_py**2 + pip_pz**2 < 6 and pim_px**2 + pim_py**2 + pim_pz**2 < 6",
        "hypot(pip_px, pip_py) > 2.5",
    ],
)
def test_cuts_raise_no_alarm(pions, selection):
    assert verdict(pions, selection=selection) is None


def test_few_events_raise_no_alarm(pions):
    for count in (0, 1, 2, 5, 20, 100):
        for start in range(0, 1000, 100):
            assert verdict({name: values[start : start + count] for name, values in pions.items()}) is None


@pytest.mark.parametrize("sqrt_s", [4.26, 10.58, 91.19])
def test_backgrounds_raise_no_alarm(sqrt_s):
    signal = kit.events(count=2000, sqrt_s=sqrt_s, radiation=True)
    lost_pi0s = kit.events("rho-rho", 500, sqrt_s)
    rng = np.random.default_rng(2)
    direction = three(lost_pi0s, "taup") / np.linalg.norm(three(lost_pi0s, "taup"), axis=0)
    muons, soft = {}, {}
    for name, sign in (("pip", 1), ("pim", -1)):
        muons |= kit.branches(name + "_{}", sign * direction * sqrt_s / 2 * rng.normal(1, 0.01, (3, 500)))
        soft |= kit.branches(name + "_{}", rng.normal(0, 0.3, (3, 500)))
    assert verdict(lost_pi0s, sqrt_s=sqrt_s) is None
    for background in (lost_pi0s, muons, soft):
        assert verdict({n: np.append(signal[n], background[n]) for n in muons}, sqrt_s=sqrt_s) is None


@pytest.mark.parametrize("channel", ["pi-pi", "rho-rho", "a1-rho"])
def test_a_detector_raises_no_alarm(channel):
    sample = generate(3000, seed=4, channel=channel, radiation=True, detector="belle2")
    assert verdict(sample.columns, channel=channel, beams=sample.metadata["beams"]) is None


def test_radiative_return_to_the_z_raises_no_alarm():
    columns = kit.events("a1-rho", 4000, 100.0, radiation=True)
    assert verdict(columns, channel="a1-rho", sqrt_s=100, selection="taup_E + taum_E < 95") is None
