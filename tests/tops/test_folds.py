import numpy as np
import pytest
import vector
from hypothesis import given, settings
from hypothesis import strategies as st
from top_samples import METADATA, sample, tops_of
from tops_plain import circle, plain_neutrinos

import taupovm
from taupovm.processes.tops.folds import NEAREST, SOLVED, UNSOLVED, dot, four_momenta, neutrinos_of
from taupovm.processes.tops.metadata import JETS, LEPTONS
from taupovm.processes.tops.neutrinos import solve_neutrinos

MASSES = METADATA["top_mass"], METADATA["w_mass"]


def solved(columns):
    process = tops_of()
    visible = process.read(columns, {}).visible
    return visible, process.solve(visible)


def arrays_of(visible):
    return (
        four_momenta(visible, LEPTONS),
        four_momenta(visible, JETS),
        visible.momenta["met"].T.astype(float, "C"),
    )


def test_one_fold_is_the_true_one_from_single_precision():
    columns = sample(20_000)
    visible, folds = solved(columns)
    true = np.array([[columns[f"{name}_p{axis}"] for axis in "xyz"] for name in ("nu", "nubar")])
    misses = np.linalg.norm(neutrinos_of(visible, folds)[:, :, :3] - true, axis=2).max(axis=1)
    misses[folds.prior == 0] = np.inf
    assert np.mean(misses.min(axis=0) < 0.1) > 0.997
    assert set(np.bincount((folds.prior > 0).sum(axis=0)).argsort()[-4:]) == {2, 4, 6, 8}


def test_the_folds_are_those_of_plain_linear_algebra():
    visible, folds = solved(sample(3000, real=True))
    plain = plain_neutrinos(*arrays_of(visible), *MASSES)
    assert np.array_equal(np.isfinite(plain).any(axis=(1, 2, 3)), folds.status == SOLVED)
    ours = np.moveaxis(neutrinos_of(visible, folds), -1, 0)
    distances = np.abs(ours[:, :, None] - np.nan_to_num(plain)[:, None]).max(axis=(3, 4)).min(axis=2)
    assert distances[(folds.prior > 0).T & (folds.status == SOLVED)[:, None]].max() < 1e-3


def test_an_event_without_a_solution_gets_the_nearest_points():
    visible, folds = solved(sample(1000, real=True))
    assert 0.2 < np.mean(folds.status == NEAREST) < 0.35
    assert 0 < np.mean(folds.status == UNSOLVED) < 0.05
    leptons, jets, met = arrays_of(visible)
    angle = np.linspace(0, 2 * np.pi, 300)
    points, neutrinos = np.array([np.cos(angle), np.sin(angle), 1 + 0 * angle]), neutrinos_of(visible, folds)
    for event in np.flatnonzero(folds.status == NEAREST):
        fold = folds.prior[:, event].argmax()
        own = jets[event, ::-1] if folds.swapped[fold, event] else jets[event]
        plus, minus = circle(leptons[event], own, *MASSES)[:, :2] @ points
        least = np.hypot(*(plus[:, :, None] + minus[:, None] - met[event, :, None, None])).min()
        assert np.hypot(*(neutrinos[fold, :, :2, event].sum(axis=0) - met[event])) < least + 0.5


momenta = st.tuples(*[st.integers(-150, 150)] * 3).filter(any)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.tuples(*[momenta] * 5), st.sampled_from([0, 4.8, 20]))
def test_any_momenta_give_finite_folds_on_their_mass_shells(particles, jet_mass):
    space = np.array(particles, float)
    energy = np.hypot(np.linalg.norm(space[:4], axis=1), [0, 0, jet_mass, jet_mass])
    leptons, jets = np.column_stack([space[:4], energy]).reshape(2, 1, 2, 4)
    found = solve_neutrinos(leptons, jets, space[4:, :2].copy(), *MASSES)
    assert np.all(np.isfinite(found.weight) & (found.weight >= 0))
    for fold in np.flatnonzero(found.weight[0]):
        tops = found.tops[0, fold]
        w = tops - (jets[0, ::-1] if found.swapped[0, fold] else jets[0])
        neutrinos, tolerance = w - leptons[0], 1e-5 * tops[:, 3].max() ** 2
        for momentum, mass in zip((tops, w, neutrinos), (*MASSES, 0), strict=True):
            assert dot(momentum, momentum) == pytest.approx([mass**2] * 2, abs=tolerance)
        if found.exact[0]:
            assert neutrinos.sum(axis=0)[:2] == pytest.approx(space[4, :2], abs=1e-3)


def test_the_true_fold_follows_the_conventions():
    columns, process = dict(sample(200)), tops_of(role="simulation")
    particles = {
        name: vector.array({part: columns[f"{name}_{part}"].astype(float) for part in ("px", "py", "pz")})
        for name in ("t", "tbar", "gen_lp", "gen_lm")
    }
    # A kick gives the pair a transverse momentum, which the generator's pairs lack.
    for name, p in particles.items():
        particles[name] = p = p.to_Vector4D(mass=MASSES[0] * (name[0] == "t")).boostX(0.3)
        columns |= {f"{name}_{part}": getattr(p, part) for part in ("px", "py", "pz", "E")}
    pair = particles["t"] + particles["tbar"]
    t, tbar, plus, minus = (p.boostCM_of_p4(pair) for p in particles.values())
    k = t.to_Vector3D().unit()
    p = vector.array({"x": 0 * k.x, "y": 0 * k.x, "z": np.sign(k.z)})
    axes = p.cross(k).unit(), (p - k * p.dot(k)).unit(), k
    a, b = plus.boostCM_of_p4(t).to_Vector3D().unit(), -minus.boostCM_of_p4(tbar).to_Vector3D().unit()
    folds = process.true_folds(process.read(columns, {}).generated)
    assert folds.coordinates[0] == pytest.approx(np.array([pair.mass, p.dot(k), abs(pair.rapidity)]))
    assert folds.analysers[0] == pytest.approx(
        np.array([[v.dot(axis) for axis in axes] for v in (a, b)]), abs=1e-8
    )


def test_users_see_each_fold_with_its_tops_and_neutrinos():
    rows = taupovm.find_folds(sample(300), **METADATA)
    first = rows.folds[:, 0]
    assert np.asarray(first.t.mass) == pytest.approx(MASSES[0])
    assert np.asarray((first.t + first.tbar).mass) == pytest.approx(np.asarray(first["mass"]))
    assert np.asarray(first.nu.px + first.nubar.px) == pytest.approx(np.asarray(rows.met_px), abs=1e-3)
