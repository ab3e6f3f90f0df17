import numpy as np
import pytest
from numpy.testing import assert_allclose
from tau_samples import truth_of, vectors

from taupovm.inputs.frames import mass_squared
from taupovm.processes.taus.channels import Side
from taupovm.processes.taus.models.detector import Detector
from taupovm.processes.taus.models.generator import generate

CHARGED, NEUTRAL = Side("rho", 1).products


def polar(momenta):
    pt = np.hypot(momenta[0], momenta[1])
    return pt, np.arctan2(pt, momenta[2]), np.arctan2(momenta[1], momenta[0])


def test_beams_have_the_energy_asked_for():
    beams = Detector().beams(10.58)
    assert mass_squared(np.add(beams["electron"], beams["positron"])) == pytest.approx(10.58**2)
    assert_allclose(beams["positron"], [4 * np.sin(0.083), 0, -4 * np.cos(0.083), 4], rtol=1e-3)


@pytest.mark.parametrize("momentum", [(0.12, 0.1, 0.05), (3.0, -2.0, 4.0)])
def test_track_resolution(momentum):
    true = np.repeat(np.array(momentum)[:, None], 50_000, axis=1)
    measured, seen = Detector().measure(CHARGED, true, np.random.default_rng(0))
    pt, beta = np.hypot(*momentum[:2]), 1 / np.hypot(1, CHARGED.mass / np.linalg.norm(momentum))
    expected = np.array([pt * np.hypot(0.001 * pt, 0.003 / beta), 0.001, 0.001])
    pulls = np.subtract(polar(measured), polar(true)) / expected[:, None]
    assert seen.all()
    assert_allclose(pulls.mean(axis=1), 0, atol=0.02)
    assert_allclose(np.cov(pulls), np.eye(3), atol=0.03)


def test_neutral_pions_have_the_resolution_and_threshold_of_two_photons():
    momentum = 2.0
    true = np.repeat([[momentum], [0.0], [0.0]], 100_000, axis=1)
    measured, seen = Detector().measure(NEUTRAL, true, np.random.default_rng(0))
    energy = np.hypot(momentum, NEUTRAL.mass)
    photon = np.linspace(0.1, energy - 0.1, 1000)  # The spectrum is flat.
    variance = 2 * np.mean(0.002**2 + 0.016**2 * photon**1.5 + (0.012 * photon) ** 2)
    assert seen.mean() == pytest.approx((energy - 0.2) / momentum, abs=0.004)
    assert measured[0, seen].std() == pytest.approx(variance**0.5, rel=0.02)
    assert measured[2, seen].std() == pytest.approx(0.004 * energy**0.5, rel=0.02)


def test_lost_events_keep_their_truth_and_nothing_else():
    sample = generate(20_000, channel="pi-a1", detector="belle2", flight=0.02)
    lost = np.isnan(sample.columns["pip_px"])
    for name, values in sample.columns.items():
        is_truth = name.startswith(("gen_", "taup_p", "taum_p")) or name.endswith("_E")
        assert np.array_equal(np.isnan(values), lost & (not is_truth)), name
    inside = np.ones(len(sample), bool)
    for name in "pip", "pi1m", "pi2m", "pi3m":
        pt, theta, _ = polar(vectors(sample, f"gen_{name}"))
        inside &= (pt > 0.1) & (np.degrees(theta) > 17) & (np.degrees(theta) < 150)
    assert 0.1 < lost.mean() < 0.5
    assert np.mean(inside == lost) < 0.005
    without = truth_of(generate(20_000, channel="pi-a1"))
    assert_allclose(truth_of(sample).momenta["pi3m"], without.momenta["pi3m"], atol=1e-5)
