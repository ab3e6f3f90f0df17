import awkward as ak
import numpy as np
import pytest
import vector
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from particle import Particle
from tau_samples import truth_of, visible_of
from whole_runs import EXAMPLE

import taupovm
from taupovm.processes.taus import constants
from taupovm.processes.taus.channels import HADRONIC_CHANNELS, Channel
from taupovm.processes.taus.constants import CHARGED_PION_MASS, TAU_MASS
from taupovm.processes.taus.folds import solve_folds, true_folds
from taupovm.processes.taus.particles import Visible
from taupovm.validation import generate

cosines, azimuths = st.floats(-0.999, 0.999), st.floats(-3.14, 3.14)
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def unit(cosine, azimuth):
    sine = np.sqrt(1 - cosine**2)
    return np.array([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine])


def pions(k, q_plus, q_minus, sqrt_s=10.58):
    """Forward kinematics by `vector`, from the directions of the tau+ and of the pions at rest."""
    momentum, beta = (
        (TAU_MASS**2 - CHARGED_PION_MASS**2) / (2 * TAU_MASS),
        np.sqrt(1 - 4 * TAU_MASS**2 / sqrt_s**2),
    )
    found = {}
    for name, q, velocity in ("pip", q_plus, beta * k), ("pim", q_minus, -beta * k):
        at_rest = vector.obj(**dict(zip("xyz", momentum * q, strict=True)), tau=CHARGED_PION_MASS)
        boosted = at_rest.boost_beta3(vector.obj(**dict(zip("xyz", velocity, strict=True))))
        found[name] = np.array([[boosted.x, boosted.y, boosted.z]])
    return found


def xyz(vectors):
    return np.stack([ak.to_numpy(vectors[name]) for name in vectors.fields[:3]], axis=-1)


@seeded
@given(st.tuples(*[cosines, azimuths] * 3), st.sampled_from([3.6, 4.26, 10.58, 91.19, 365.0]))
def test_one_fold_is_the_true_one_and_both_have_massless_neutrinos(angles, sqrt_s):
    k, q_plus, q_minus = (unit(*angles[i : i + 2]) for i in (0, 2, 4))
    assume(abs(np.cross(q_plus, q_minus) @ k) > 1e-3)
    momenta = pions(k, q_plus, q_minus, sqrt_s)
    folds = taupovm.find_folds(momenta, sqrt_s=sqrt_s).folds[0]
    n = np.cross([0, 0, 1], k) / np.hypot(*k[:2])
    basis = np.array([n, np.cross(k, n), k])
    true = np.argmin(np.abs(xyz(folds.tau_plus) / folds.tau_plus.p[0] - k).max(axis=1))
    assert folds.cos_theta[true] == pytest.approx(k[2], abs=1e-6)
    assert xyz(folds.analyser_plus)[true] == pytest.approx(-basis @ q_plus, abs=1e-4)
    assert xyz(folds.analyser_minus)[true] == pytest.approx(basis @ q_minus, abs=1e-4)
    for taus, name in (folds.tau_plus, "pip"), (folds.tau_minus, "pim"):
        pion = vector.obj(**dict(zip("xyz", momenta[name][0], strict=True)), tau=CHARGED_PION_MASS)
        assert ak.to_numpy((taus - pion).mass2) == pytest.approx(0, abs=1e-6)


@seeded
@given(st.tuples(*[st.floats(-0.9, 0.9), azimuths] * 3))
def test_the_jacobian_is_that_of_the_forward_map(angles):
    def forward(x):
        return np.concatenate(list(pions(*(unit(*x[i : i + 2]) for i in (0, 2, 4))).values()), axis=None)

    point = np.array(angles)
    assume(abs(np.linalg.det([unit(*point[i : i + 2]) for i in (0, 2, 4)])) > 0.01)
    matrix = [(forward(point + step) - forward(point - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    momenta = dict(zip(("pip", "pim"), forward(point).reshape(2, 1, 3), strict=True))
    jacobians = taupovm.find_folds(momenta, sqrt_s=10.58).folds.jacobian[0].tolist()
    assert jacobians == pytest.approx([1 / abs(np.linalg.det(matrix))] * 2, rel=1e-4)


@seeded
@given(st.lists(st.sampled_from([0.0, 1e-30, 1e-7, 0.5, -0.5, 2.0, -2.0, 5.3, 1e6]), min_size=6, max_size=6))
def test_no_momenta_give_nan(components):
    momenta = dict(zip(("pip", "pim"), np.reshape(components, (2, 1, 3)), strict=True))
    row = taupovm.find_folds(momenta, sqrt_s=10.58)[0]
    assert len(row.folds) == (2 if row.status in ("two solutions", "cones touch", "near miss") else 0)
    assert not any(np.isnan(ak.to_numpy(ak.ravel(row.folds[name]))).any() for name in row.folds.fields)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tau_along_the_beam_has_a_basis(sign):
    momenta = pions(np.array([0, 0, sign]), unit(0.3, 0.0), unit(-0.2, np.pi))
    folds = taupovm.find_folds(momenta, sqrt_s=10.58).folds[0]
    assert folds.cos_theta.tolist() == pytest.approx([sign, sign], abs=1e-9)
    assert np.linalg.norm(xyz(folds.analyser_plus), axis=1) == pytest.approx(1)
    assert xyz(folds.analyser_plus)[:, 2] == pytest.approx(-0.3 * sign, abs=1e-6)


def test_events_without_a_solution_are_told_apart():
    plus = [[0, 0, 2.0], [0, 0, 2.0], [0, 0, 6.0], [np.nan, 0, 1.0]]
    minus = [[0, 0, -2.0], [0.1, 0, 2.0], [0.1, 0, -2.0], [0, 1.0, 1.0]]
    rows = taupovm.find_folds({"pip": np.array(plus), "pim": np.array(minus)}, sqrt_s=10.58)
    assert rows.status.tolist() == [
        "collinear hadrons",
        "cones do not meet",
        "energy out of range",
        "not selected",
    ]
    assert ak.num(rows.folds).tolist() == [0, 0, 0, 0]


def test_awkward_vectors_go_in_and_near_misses_are_kept():
    import uproot

    columns = uproot.open({EXAMPLE: "events"}).arrays()
    events = ak.zip(
        {name: vector.zip({f"p{a}": columns[f"{name}_p{a}"] for a in "xyz"}) for name in ("pip", "pim")}
    )
    touching = []
    for tau_mass in 1.77682, 1.77693:
        rows = taupovm.find_folds(events, sqrt_s=10.58, tau_mass=tau_mass)
        assert ak.all(ak.num(rows.folds) == 2)
        assert ak.to_numpy(rows.folds.tau_plus.mass[:5]) == pytest.approx(tau_mass, abs=1e-9)
        touching.append(ak.sum(rows.status == "cones touch"))
    assert touching[0] < 30
    assert 100 < touching[1] < 250


@pytest.mark.parametrize("channel", HADRONIC_CHANNELS)
def test_every_channel_finds_its_true_fold(channel):
    sample = generate(1000, channel=channel)
    folds, true = solve_folds(visible_of(sample)), true_folds(truth_of(sample))
    assert folds.solved.all()
    assert np.quantile(np.abs(folds.analysers - true.analysers).max(axis=(1, 2)).min(axis=0), 0.98) < 1e-3


def test_the_constants_are_the_particle_tables():
    masses = [constants.TAU_MASS, constants.CHARGED_PION_MASS, constants.NEUTRAL_PION_MASS]
    masses += [constants.ELECTRON_MASS, constants.MUON_MASS]
    assert masses == pytest.approx(
        [Particle.from_pdgid(i).mass / 1000 for i in (15, 211, 111, 11, 13)], abs=1e-4
    )
    assert Particle.from_pdgid(15).ctau == pytest.approx(constants.TAU_DECAY_LENGTH, rel=2e-3)


@pytest.mark.parametrize(("events", "dtype"), [(0, float), (1, float), (700, np.float32), (700, float)])
def test_pion_pairs_in_one_step_are_those_of_the_general_steps(events, dtype):
    """Random momenta give every kind of miss, and a current of one's own takes the general steps."""
    random = np.random.default_rng(events)
    plus = random.normal(size=(3, events)) * 1.5
    momenta = {"pip": plus.astype(dtype), "pim": (random.normal(size=(3, events)) / 2 - plus).astype(dtype)}
    visible = Visible(Channel.named("pi-pi"), momenta, random.uniform(3, 11, events))
    quick, general = solve_folds(visible), solve_folds(visible, currents={"rho": None})
    assert np.array_equal(quick.status, general.status)
    assert events < 700 or len(set(quick.status)) >= 5
    np.testing.assert_allclose(quick.direction, general.direction, rtol=0, atol=1e-10)
    np.testing.assert_allclose(quick.analysers, general.analysers, rtol=0, atol=1e-10)


@pytest.mark.parametrize("sqrt_s", [3.56, 10.58, 365.0, 3000.0])
@pytest.mark.parametrize("turn", [1.0, 1e-2, 1e-4, 1e-6])
def test_the_shortcut_keeps_its_digits_where_the_pions_are_nearly_back_to_back(sqrt_s, turn):
    angles = np.random.default_rng(0).uniform([-0.9, -3] * 2, [0.9, 3] * 2, (20, 4))
    events = [pions(unit(*a[:2]), unit(*a[2:]), -unit(a[2], a[3] + turn), sqrt_s) for a in angles]
    momenta = {name: np.concatenate([event[name] for event in events]).T for name in ("pip", "pim")}
    visible = Visible(Channel.named("pi-pi"), momenta, sqrt_s)
    quick, general = solve_folds(visible), solve_folds(visible, currents={"rho": None})
    assert np.array_equal(quick.status, general.status)
    # The last bit of a pion's energy moves either solver by the squared boost over the turn.
    rounding = 1e-12 * (sqrt_s / (2 * TAU_MASS)) ** 2 / turn
    np.testing.assert_allclose(quick.analysers, general.analysers, rtol=0, atol=max(rounding, 1e-9))
    np.testing.assert_allclose(np.linalg.norm(quick.analysers, axis=2), 1, rtol=0, atol=1e-8)
