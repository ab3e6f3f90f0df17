import numpy as np
import pytest
from tau_samples import products, visible_of

from taupovm.processes.taus.folds import solve_folds
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.packed_table import FoldTable
from taupovm.unfolding.score import expectation, pilot_state
from taupovm.unfolding.sums import PAPER_WEIGHTING, Weighting, matrices, observables
from taupovm.validation import generate, predict, random_model

BINS, EVENTS = 3, 5000
Y = predict(random_model(1), 10.58, BINS).y


@pytest.fixture(scope="module", params=["pi-pi", "pi-rho"])
def events(request):
    folds = solve_folds(visible_of(generate(EVENTS, channel=request.param, model=random_model(1))))
    weight = np.random.default_rng(0).normal(1, 1, EVENTS)
    return folds, weight, FoldTable.build([folds], EVENTS, BINS, weight)[0]


def test_the_compiled_sums_are_the_plain_ones(events):
    folds, weight, table = events
    h, bins = products(folds), ((folds.cos_theta + 1) * BINS / 2).astype(int)
    density = np.sum(h * Y[bins], axis=-1) * (1 if folds.prior is None else folds.prior)
    t = np.einsum(
        "fn,fnb,fnc->nbc", weight * density / density.sum(axis=0), np.eye(BINS)[bins], h * QUBITS.duals
    )
    total, negative = observables(table, Y, Weighting(1e-4))
    assert total == pytest.approx(t.sum(axis=0), abs=0.05)
    assert negative == 0
    assert matrices(table, Y, Weighting(1e-4))["spread"] == pytest.approx(np.tensordot(t, t, (0, 0)), abs=1)


@pytest.mark.parametrize(
    "weighting",
    [PAPER_WEIGHTING, Weighting(0.5), Weighting(0.5, pilot=pilot_state(Y, EVENTS))],
    ids=["paper", "soft", "score"],
)
def test_the_derivative_is_that_of_finite_differences(events, weighting):
    table, step = events[2], 1e-4 * np.random.default_rng(2).normal(size=Y.shape)
    difference = (observables(table, Y + step, weighting)[0] - observables(table, Y - step, weighting)[0]) / 2
    predicted = np.tensordot(matrices(table, Y, weighting)["derivative"], step, axes=2)
    assert predicted == pytest.approx(difference, abs=0.005 * np.abs(difference).max())


def test_negative_densities_are_counted_and_give_bounded_weights(events):
    folds, _, _ = events
    table, unphysical = FoldTable.build([folds], EVENTS, BINS)[0], Y * np.r_[1, np.full(15, 3)]
    total, negative = observables(table, unphysical, Weighting(0.3))
    bins = ((folds.cos_theta + 1) * BINS / 2).astype(int)
    assert negative == pytest.approx(np.sum(np.sum(products(folds) * unphysical[bins], axis=-1) < 0), abs=2)
    assert total[:, 0].sum() == pytest.approx(EVENTS)
    assert np.abs(total).max() < 2 * EVENTS


def test_the_scores_expectation_has_its_closed_forms():
    polarised = np.zeros(16)
    polarised[[0, 3]] = 1, 0.95
    assert expectation(np.eye(16)[:1])[0] == pytest.approx(np.diag(1 / QUBITS.duals), abs=1e-12)
    assert expectation(polarised[None])[0, 0, 0] == pytest.approx(np.arctanh(0.95) / 0.95, rel=1e-5)
