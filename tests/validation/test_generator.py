import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad_vec
from scipy.stats import ks_2samp
from tau_samples import (
    PYTHIA_TAU_MASS,
    chi2_probability,
    read_pythia,
    true_moments,
    truth_of,
    vectors,
    visible_of,
)

from taupovm.errors import InputError
from taupovm.inputs.frames import mass_squared
from taupovm.processes.taus.channels import HADRONIC_CHANNELS
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.currents import kuhn_santamaria
from taupovm.processes.taus.folds import four_momenta, pair_mass, solve_folds
from taupovm.processes.taus.models.generator import CHUNK_EVENTS, Generator, generate, true_state
from taupovm.processes.taus.models.theory import (
    DIPOLE_BENCHMARK,
    Electroweak,
    custom_model,
    predict,
    random_model,
)

QED = Electroweak(z=False)
RANDOM = random_model(1)


def assert_closes(sample, state, **options):
    y, errors = true_moments(sample, state.bins, **options)
    assert chi2_probability((y - state.y) / errors) > 1e-3


@pytest.mark.parametrize(
    ("model", "sqrt_s"), [(DIPOLE_BENCHMARK, 10.58), (Electroweak(), 91.1876), (RANDOM, 3.6)]
)
def test_pions_follow_the_model(model, sqrt_s):
    assert_closes(generate(300_000, model=model, sqrt_s=sqrt_s), predict(model, sqrt_s, 7))


@pytest.mark.parametrize("channel", HADRONIC_CHANNELS)
def test_every_channel_follows_the_state_and_has_massless_neutrinos(channel):
    sample = generate(30_000, model=RANDOM, channel=channel, seed=1)
    assert_closes(sample, predict(RANDOM, 10.58, 2))
    truth = truth_of(sample)
    assert_allclose(truth.tau_plus + truth.tau_minus - [[0], [0], [0], [10.58]], 0, atol=1e-5)
    for tau, hadrons in zip(
        (truth.tau_plus, truth.tau_minus), four_momenta(truth.channel, truth.momenta), strict=True
    ):
        assert_allclose(mass_squared(tau - sum(hadrons)), 0, atol=1e-4)


def test_a_current_of_ones_own_drives_the_decay():
    def twisted(first, second, odd):
        return kuhn_santamaria(odd, second, first)

    sample = generate(30_000, model=RANDOM, channel="a1-pi", currents={"a1": twisted})
    state = predict(RANDOM, 10.58, 2)
    assert_closes(sample, state, currents={"a1": twisted})
    y, errors = true_moments(sample, 2)
    assert chi2_probability((y - state.y) / errors) < 1e-9


def test_no_events_where_the_state_has_none():
    tau = vectors(generate(20_000, model=custom_model({"edges": [-0.3333, 0.25]})), "taup")
    cos = tau[2] / np.linalg.norm(tau, axis=0)
    assert_allclose([cos.min(), cos.max()], [-0.3333, 0.25], atol=2e-4)


def decay_spectra(sample):
    truth, spectra = truth_of(sample), []
    for side in four_momenta(truth.channel, truth.momenta):
        spectra += [side[-1][3], side[-1][0], sum(side)[3], mass_squared(sum(side))]
        if len(side) == 3:
            neutral_pairs = mass_squared(side[0] + side[2]), mass_squared(side[1] + side[2])
            spectra += [mass_squared(side[0] + side[1]), np.maximum(*neutral_pairs), neutral_pairs[0]]
    return spectra


@pytest.mark.parametrize("name", ["pythia_a1rho.root", "pythia_rhoa1.root"])
def test_decay_spectra_are_pythias(name):
    pythia = read_pythia(name)
    ours = generate(30_000, model=QED, **pythia.metadata)
    for first, second in zip(decay_spectra(pythia), decay_spectra(ours), strict=True):
        assert ks_2samp(first, second, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("window", [None, (4.0, 8.0)])
def test_radiating_pairs_follow_the_state_at_their_mass(window):
    sample = generate(300_000, model=DIPOLE_BENCHMARK, radiation=True, detector="belle2")
    mass = pair_mass(truth_of(sample))
    keep = slice(None) if window is None else (mass > window[0]) & (mass < window[1])
    assert_closes(
        sample, true_state(DIPOLE_BENCHMARK, 10.58, 4, radiation=True, mass_window=window), keep=keep
    )


def test_state_with_radiation_agrees_with_adaptive_quadrature():
    exponent = 2 / (137.036 * np.pi) * (np.log(10.58**2 / 0.000511**2) - 1)

    def integrand(x):
        s = 10.58**2 * (1 - x)
        beta = np.sqrt(1 - 4 * TAU_MASS**2 / s)
        spectrum = x ** (exponent - 1) * (1 + 0.75 * exponent) - 1 + x / 2
        return spectrum * beta * (3 - beta**2) / s * predict(QED, s**0.5, 2).y

    y = quad_vec(integrand, 1 - (10 / 10.58) ** 2, 1 - (4 / 10.58) ** 2, epsrel=1e-6)[0]
    assert_allclose(
        true_state(QED, 10.58, 2, radiation=True, mass_window=(4, 10)).y, y / y[:, 0].sum(), atol=1e-6
    )


def test_radiation_resembles_pythias():
    """Only roughly: Pythia also radiates off the taus, and more than once."""
    pythia = read_pythia("pythia_pipi_radiation.root")
    ours = generate(50_000, model=QED, radiation=True, sqrt_s=10.574, tau_mass=PYTHIA_TAU_MASS)

    def shares(sample):
        mass = pair_mass(truth_of(sample))
        unsolved = ~solve_folds(visible_of(sample, 10.574), PYTHIA_TAU_MASS).solved
        return [np.mean(mass < 8.2), np.mean(mass < 10.5), unsolved.mean()]

    assert_allclose(shares(ours), shares(pythia), rtol=0.15)
    assert_closes(pythia, true_state(QED, 10.574, 2, PYTHIA_TAU_MASS, radiation=True))
    assert np.mean(truth_of(ours).tau_plus[2] + truth_of(ours).tau_minus[2]) == pytest.approx(0, abs=0.02)


def test_chunks_are_the_sample_and_seeds_differ():
    generator, events = Generator(truth=False), CHUNK_EVENTS + 1000
    chunks, sample = list(generator.chunks(events, seed=5)), generator.sample(events, seed=5)
    assert [len(chunk["pip_px"]) for chunk in chunks] == [CHUNK_EVENTS, 1000]
    assert list(sample.columns) == [f"{name}_p{axis}" for name in ("pip", "pim") for axis in "xyz"]
    for name, values in sample.columns.items():
        assert values.dtype == np.float32
        assert_array_equal(np.concatenate([chunk[name] for chunk in chunks]), values)
    assert sample.metadata == {"channel": "pi-pi", "sqrt_s": 10.58, "tau_mass": TAU_MASS}
    assert not np.any(generate(100, seed=5).columns["pip_px"] == generate(100, seed=6).columns["pip_px"])


def test_feed_across_loses_and_fakes_neutral_pions():
    true, mistaken = (generate(1000, channel="rho-pi", reconstruct_as=seen) for seen in (None, "pi-rho"))
    assert mistaken.metadata == true.metadata | {"channel": "pi-rho", "true_channel": "rho-pi"}
    assert "pi0p_px" not in mistaken.columns
    assert "gen_pi0m_px" not in mistaken.columns
    assert_array_equal(vectors(mistaken, "gen_pi0p"), vectors(true, "pi0p"))
    assert_array_equal(vectors(mistaken, "pip"), vectors(true, "pip"))
    assert 0.3 < np.linalg.norm(vectors(mistaken, "pi0m"), axis=0).mean() < 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": 0}, "number of events"),
        ({"seed": -1}, "seed"),
        ({"sqrt_s": 3.0}, "threshold"),
        ({"sqrt_s": np.nan}, "threshold"),
        ({"tau_mass": 0.3, "channel": "a1-pi"}, "too light"),
        ({"channel": "pi-py"}, "pi-pi"),
        ({"detector": "belle"}, "belle2"),
        ({"reconstruct_as": "a1-pi"}, "only pi and rho"),
        ({"flight": 0}, "positive"),
        ({"currents": {"a2": kuhn_santamaria}}, "a1"),
        ({"channel": "rho-pi", "currents": {"rho": lambda p, q: 0 * p}}, "vanishes"),
        ({"model": custom_model({"R": 0})}, "no events"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        generate(**{"events": 10} | settings)
