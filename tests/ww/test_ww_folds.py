import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ww_samples import METADATA, generated, production, pythia_events, simulated

import taupovm
from taupovm.cli import main
from taupovm.inputs.frames import inverse, on_shell, to_centre_of_mass, transform
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.reader import read_batch
from taupovm.processes.ww.diagnosis import diagnose
from taupovm.processes.ww.folds import solve_folds, true_folds
from taupovm.processes.ww.kinematics import unpolarised_events
from taupovm.processes.ww.null import invisible_rates, null_directions
from taupovm.spin.spaces import QUTRITS
from taupovm.unfolding.equations import products

W_MASS = 80.385


def unpolarised(sqrt_s, events, seed):
    columns = unpolarised_events(np.array([-1.0, 1]), np.ones(1), sqrt_s, W_MASS, events, seed)
    metadata = Metadata.parse(METADATA | {"sqrt_s": sqrt_s, "role": "simulation"})
    return read_batch(columns, metadata)


def test_one_fold_of_pythia_s_events_is_the_true_one():
    batch = simulated(pythia_events())
    folds, true = solve_folds(batch.visible, 240, W_MASS), true_folds(batch.truth)
    assert folds.status.max() <= 1
    assert np.percentile(np.abs(folds.analysers - true.analysers).max(axis=(1, 2)).min(axis=0), 95) < 1e-3


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.floats(163, 1000), st.integers(0, 1000))
def test_each_formula_of_the_null_cancels_between_the_folds(sqrt_s, seed):
    folds = solve_folds(unpolarised(sqrt_s, 200, seed).visible, sqrt_s, W_MASS)
    directions = zip(folds.decay_directions, folds.coordinates[:, 0], strict=True)
    first, second = (invisible_rates(a, b, cos, sqrt_s / (2 * W_MASS)) for (a, b), cos in directions)
    assert np.all(np.median(np.abs(first + second), axis=1) < 1e-4 * np.median(np.abs(first), axis=1))


def test_the_null_s_directions_are_the_states_of_those_formulas():
    (a, b), edges = np.array([[0.6, 0, 0.8], [0.36, 0.8, -0.48]]), np.array([0.2999, 0.3001])
    rates = null_directions(edges, 1.5)[:, 0] @ products(QUTRITS.analyse(a), QUTRITS.analyse(b))
    assert rates / np.diff(edges) == pytest.approx(invisible_rates(a, b, 0.3, 1.5), abs=1e-6)


def test_no_other_smooth_direction_is_invisible():
    """Among all states of up to second order in theta's sine and cosine, as a matrix element can be."""
    folds = solve_folds(unpolarised(240, 3000, 0).visible, 240, W_MASS)
    cos = folds.coordinates[:, 0]
    sin = np.sqrt(1 - cos**2)
    h = products(*folds.analysers.transpose(1, 0, 3, 2)) * np.sqrt(QUTRITS.duals)
    rates = np.einsum("tfn,fnc->ntc", np.array([cos**0, cos, sin, cos * sin, cos**2]), h).reshape(3000, -1)
    sizes = np.linalg.svd(rates, compute_uv=False)
    assert np.sum(sizes < 1e-5 * sizes[0]) == 11


def test_only_the_last_direction_moves_the_rate_and_the_standard_model_has_it():
    edges = np.linspace(-1, 1, 5)
    null = null_directions(edges, 240 / (2 * W_MASS))
    assert not null[:10, :, 0].any()
    assert null[10, :, 0] == pytest.approx(np.diff(edges**2) / 9)
    parts = np.linalg.lstsq(null.reshape(11, -1).T, production().state(edges).y.ravel())[0]
    assert np.abs(parts[:10]).max() < 1e-9 < 1e-3 < abs(parts[10])


def test_the_null_is_printed_in_words(capsys):
    assert main(["null", "--process", "ww", "--bins", "4", "--events", "5000"]) == 0
    printed = capsys.readouterr().out
    assert "dimension 11" in printed
    assert (printed.count("null (0.0000)"), printed.count("null (")) == (5, 11)
    assert "w (A x B).p: varies with the angle, is NOT zero" in printed


def test_folds_in_the_lab_are_those_of_the_centre_of_mass():
    beams = {"electron": [2.0, 0, -150, np.hypot(2, 150)], "positron": [0, 0, 96.0, 96.0]}
    to_lab, events = inverse(to_centre_of_mass(**beams)), pythia_events()
    sqrt_s = Metadata.parse({"process": "ww", "beams": beams}).nominal_sqrt_s
    momenta = {name: np.array([events[f"{name}_p{axis}"][:50] for axis in "xyz"]) for name in ("lp", "lm")}
    lab = {name: transform(to_lab, on_shell(own, 0.0))[:3].T for name, own in momenta.items()}
    moving = taupovm.find_folds(lab, process="ww", beams=beams)
    still = taupovm.find_folds({name: own.T for name, own in momenta.items()}, process="ww", sqrt_s=sqrt_s)
    assert moving.folds.cos_theta.to_numpy() == pytest.approx(still.folds.cos_theta.to_numpy(), abs=1e-5)
    assert (moving.folds.w_plus + moving.folds.w_minus).z.to_numpy() == pytest.approx(-54)
    assert (moving.folds.w_plus - moving.lp).mass2.to_numpy() == pytest.approx(0, abs=1)


def renamed(events, first, second):
    swap = {first: second, second: first}
    return {f"{swap.get(name[:2], name[:2])}{name[2:]}": values for name, values in events.items()}


def by_momentum(events):
    plus, minus = (np.hypot(events[f"{name}_px"], events[f"{name}_py"]) for name in ("lp", "lm"))
    swapped = renamed(events, "lp", "lm")
    return {name: np.where(plus > minus, own, swapped[name]) for name, own in events.items()}


@pytest.mark.parametrize(
    ("change", "metadata", "cure"),
    [
        (lambda events: {name: 1000 * own for name, own in events.items()}, {}, '"units": "MeV"'),
        (lambda events: events, {"sqrt_s": 365}, r"about 2[34]\d GeV, not 365"),
        (lambda events: events, {"sqrt_s": 200}, r"about 2[34]\d GeV, not 200"),
        (lambda events: events, {"sqrt_s": "wp_E"}, "one collision energy"),
        (lambda events: renamed(events, "lp", "lm"), {}, "swapped"),
        (by_momentum, {}, "ordered by momentum"),
    ],
)
def test_wrong_metadata_are_named(change, metadata, cure):
    with pytest.raises(taupovm.InputError, match=cure):
        taupovm.unfold(change(pythia_events()), metadata=METADATA | metadata)


@pytest.mark.parametrize("sqrt_s", [162.5, 240, 365])
def test_width_and_radiation_are_no_mistake(sqrt_s):
    events = generated(2000, sqrt_s=sqrt_s, width=True, radiation=True, detector=True)
    visible = read_batch(events, Metadata.parse(METADATA | {"sqrt_s": sqrt_s, "role": "simulation"})).visible
    assert not list(diagnose(visible, sqrt_s, W_MASS))


def test_a_truth_of_the_wrong_charge_is_refused():
    with pytest.raises(taupovm.InputError, match="does not come from the W"):
        simulated(renamed(pythia_events(), "wp", "wm"))
