import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from tau_samples import calibration_pulls, is_true_fold, vectors, visible_of

from taupovm.errors import InputError
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.constants import TAU_DECAY_LENGTH, TAU_MASS
from taupovm.processes.taus.flight import flight_likelihood
from taupovm.processes.taus.folds import solve_folds
from taupovm.processes.taus.models.detector import Detector
from taupovm.processes.taus.models.generator import generate
from taupovm.processes.taus.models.theory import werner
from taupovm.processes.taus.prior import lab_taus
from taupovm.unfolding.folds import normalised

CHANNEL = Channel.named("pi-a1")
PLUS = np.array([[1.0, 0.5, 4.0], [1.3, -0.2, 3.5]])
MINUS = np.array([[-1.0, -0.5, -2.0], [-1.3, 0.2, -1.5]])
TRACK = np.array([0.6, 0.0, 0.8])


def likelihood(impact, vertex, resolutions=(0.02, 0.05), plus=PLUS):
    names = [f"{stem}{axis}" for stem in ("pip_ip", "taum_v") for axis in "xyz"]
    columns = dict(zip(names, np.r_[impact, vertex][:, None], strict=True))
    taus = plus[..., None], MINUS[..., None]
    return flight_likelihood(taus, {"pip": 2 * TRACK[:, None]}, columns, CHANNEL, TAU_MASS, *resolutions)[
        :, 0
    ]


def integrated(measured, momentum, resolution):
    mean = momentum / TAU_MASS * TAU_DECAY_LENGTH
    return quad(
        lambda t: np.exp(-t - np.sum((measured - t * mean) ** 2) / (2 * resolution**2)),
        0,
        30,
        epsabs=0,
        limit=200,
    )[0]


@pytest.mark.parametrize("scale", [-1.0, 0.0, 0.3, 1.0, 5.0])
def test_against_numerical_integration(scale):
    impact, vertex = scale * np.array([-0.04, 0.02, 0.03]), scale * np.array([-0.06, 0.01, -0.1])
    expected = np.array(
        [
            integrated(impact, plus - TRACK * (plus @ TRACK), 0.02) * integrated(vertex, minus, 0.05)
            for plus, minus in zip(PLUS, MINUS, strict=True)
        ]
    )
    assert_allclose(likelihood(impact, vertex), expected / expected.max(), rtol=1e-6)


def test_extreme_measurements_stay_finite():
    assert_allclose(likelihood([0, 0, 0], MINUS[1] * 100, (1e-6, 1e-6)), [0, 1])
    assert np.isfinite(likelihood([1e4, 0, 0], -MINUS[1] * 100, (1e-6, 1e-6))).all()
    assert_allclose(likelihood([0, 0.1, 0], [np.nan] * 3, plus=np.array([TRACK, 3 * TRACK])), [1, 1])


def test_a_side_without_measurement_or_resolution_says_nothing():
    alone = likelihood([0, 0.03, 0], [np.nan, 0, 0])
    assert_allclose(likelihood([0, 0.03, 0], [1, 2, 3], (0.02, None)), alone)
    assert alone.min() < 0.9


def test_bad_input_is_named():
    with pytest.raises(InputError, match="positive"):
        likelihood([0, 0, 0], [0, 0, 0], (0.0, 0.1))
    with pytest.raises(InputError, match="pip_ipx"):
        flight_likelihood((PLUS[..., None],) * 2, {}, {}, CHANNEL, TAU_MASS, 0.1, 0.1)


@pytest.mark.parametrize("channel", ["pi-pi", "a1-rho"])
def test_probabilities_are_calibrated_on_generated_events_in_the_lab(channel):
    perfect = Detector(
        polar_range=(0, np.pi),
        min_track_pt=0,
        min_photon_energy=0,
        track_pt=(0, 0),
        track_angle=0,
        photon_energy=(0, 0, 0),
        photon_angle=0,
    )
    resolutions = {"impact_resolution": 0.015, "vertex_resolution": 0.04}
    sample = generate(40_000, model=werner(0), channel=channel, detector=perfect, flight=resolutions)
    visible = visible_of(sample)
    folds = solve_folds(visible)
    taus = [tau[:, :3] for tau in lab_taus(visible, folds, TAU_MASS)]
    tracks = {name: vectors(sample, name) for name in visible.momenta}
    weights = flight_likelihood(taus, tracks, sample.columns, visible.channel, TAU_MASS, **resolutions)
    first = normalised(weights * (1 if folds.prior is None else folds.prior))[0]
    happened = is_true_fold(sample, folds)
    assert sample.metadata["flight"] == resolutions
    assert np.abs(calibration_pulls(first, happened)).max() < 3.3
    assert np.mean((first > 0.5) == happened) > 0.75
