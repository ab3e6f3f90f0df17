"""The paper's equations against sums written out by hand, and the fast kernels against the equations."""

from dataclasses import replace

import numpy as np
import pytest
from tau_samples import products, truth_of, visible_of

from taupovm.errors import InputError
from taupovm.processes.taus.folds import solve_folds, true_folds
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.equations import PAPER_FLOORS, Floors
from taupovm.unfolding.folds import Folds
from taupovm.unfolding.packed_table import PackedTable
from taupovm.unfolding.plain_table import PlainTable
from taupovm.unfolding.requests import Term, Trial
from taupovm.unfolding.score import expectation, pilot_state
from taupovm.validation import generate, predict, random_model

EVENTS = 5000
BINNING = Binning.in_angle([-1, -0.6, 0.3, 1])
DENSITY = predict(random_model(1), 10.58, BINNING.edges).y / BINNING.uniform_shares[:, None]
WEIGHT = np.random.default_rng(0).normal(1, 1, EVENTS)
LABELS = np.random.default_rng(1).integers(5, size=(2, EVENTS), dtype=np.uint8)
BOTH = {"derivative": True, "spread": True}
TRIALS = {
    "paper": Trial(DENSITY, PAPER_FLOORS, **BOTH),
    "soft": Trial(DENSITY, Floors(0.5), **BOTH),
    "unphysical": Trial(DENSITY * np.r_[1, np.full(15, 3)], Floors(0.3), **BOTH),
    "score": Trial(DENSITY, Floors(0.5), pilot=pilot_state(DENSITY, EVENTS, BINNING), **BOTH),
}


@pytest.fixture(scope="module", params=["pi-pi", "pi-rho"])
def folds(request):
    sample = generate(EVENTS, channel=request.param, model=random_model(1))
    return solve_folds(visible_of(sample)), true_folds(truth_of(sample))


def table_of(kind, seen, true=None, sampled=None):
    return kind.build([(seen, true, np.ones(EVENTS, bool))], EVENTS, BINNING, WEIGHT, sampled)


def assert_close(found, expected):
    assert found == pytest.approx(expected, abs=2e-4 * float(np.abs(expected).max()))


def many_folds():
    """Up to five, with padding, analysers longer than 1, and a second coordinate."""
    rng = np.random.default_rng(1)
    prior = rng.random((5, EVENTS)) * (rng.random((5, EVENTS)) > [[0], [0.2], [0.5], [0.5], [0.9]])
    coordinates, analysers = rng.uniform(-1, 1, (5, 2, EVENTS)), rng.normal(0, 0.5, (5, 2, 3, EVENTS))
    return Folds(coordinates, analysers, prior, np.zeros(EVENTS, np.uint8))


def terms(coordinates):
    return np.array([coordinates[0] ** 2, coordinates[1]])


def test_the_equations_are_the_sums_written_out():
    folds, shape = many_folds(), np.array([0.7, -0.4])
    h, bins, own = (
        products(folds),
        BINNING.index([folds.coordinates[:, 0]]),
        terms(folds.coordinates.swapaxes(0, 1)),
    )
    state = DENSITY * np.r_[1, np.full(15, 0.1)]
    density = np.sum(h * state[bins], axis=-1) * folds.prior * np.exp(np.tensordot(shape, own, 1))
    weights = WEIGHT * density / density.sum(axis=0)
    of_state = np.einsum("fn,fnb,fnc->nbc", weights, np.eye(3)[bins], h).reshape(EVENTS, -1)
    vectors = np.hstack([of_state, np.einsum("fn,tfn->nt", weights, own)])
    table, trial = table_of(PlainTable, folds)[0], Trial(state, Floors(1e-4), shape, spread=True)
    assert_close(table.observables(trial, terms)[0], vectors.sum(axis=0))
    assert_close(table.matrices(trial, terms)["spread"], vectors.T @ vectors)


@pytest.mark.parametrize("name", ["paper", "soft", "score"])
def test_the_derivative_is_that_of_finite_differences(name):
    folds = many_folds()
    table = table_of(PlainTable, replace(folds, analysers=folds.analysers.clip(-0.55, 0.55)))[0]
    trial, step = (
        replace(TRIALS[name], shape=np.array([0.7, -0.4])),
        1e-3 * np.random.default_rng(2).normal(size=50),
    )

    def at(change):
        moved = replace(trial, density=DENSITY + change[:48].reshape(3, 16), shape=trial.shape + change[48:])
        return table.observables(moved, terms)[0]

    difference = (at(step) - at(-step)) / 2
    assert table.matrices(trial, terms)["derivative"] @ step == pytest.approx(
        difference, abs=0.005 * abs(difference).max()
    )


@pytest.mark.parametrize("name", TRIALS)
def test_the_kernels_give_the_equations_sums(folds, name):
    sampled = np.arange(EVENTS) % 3 == 0
    fast, plain = (table_of(kind, folds[0], sampled=sampled)[0] for kind in (PackedTable, PlainTable))
    (total, negative), (expected, expected_negative) = (
        t.observables(TRIALS[name], None) for t in (fast, plain)
    )
    assert_close(total, expected)
    assert negative == pytest.approx(expected_negative, abs=2)
    assert (negative > 100) == (name == "unphysical")
    assert len(fast.subsample) == len(plain.subsample) == sampled.sum()
    for key, matrix in plain.subsample.matrices(TRIALS[name], None).items():
        assert_close(fast.subsample.matrices(TRIALS[name], None)[key], matrix)


def test_the_kernels_give_the_equations_sums_over_a_simulation(folds):
    found = []
    for kind in PackedTable, PlainTable:
        table, order = table_of(kind, *folds)
        seen, true = Term(table.weights()), Term(table.true_densities(DENSITY), true=True)
        sums = (
            table.moments(seen),
            table.moments(true),
            table.outer_moments(seen, true),
            table.outer_moments(true, true),
            *(table.labelled_moments(term, LABELS[:, order], 5) for term in (seen, true)),
            table.visible_densities(DENSITY)[np.argsort(order)],
        )
        found.append([*sums, table.true_bins()[np.argsort(order)]])
    for fast, plain in zip(*found, strict=True):
        assert_close(fast, plain)


def test_labelled_moments_and_visible_densities_are_the_sums_written_out():
    folds = many_folds()
    table, order = table_of(PlainTable, folds)
    h, bins, prior = products(folds), BINNING.index([folds.coordinates[:, 0]]), folds.probabilities
    expected = np.einsum("n,knl,fn,fnb,fnc->klbc", WEIGHT, np.eye(5)[LABELS], prior, np.eye(3)[bins], h)
    assert_close(
        table.labelled_moments(Term(table.weights()), LABELS[:, order], 5), expected.reshape(2, 5, -1)
    )
    assert_close(table.visible_densities(DENSITY), np.einsum("fn,fnc,fnc->n", prior, h, DENSITY[bins])[order])


def test_unphysical_states_give_bounded_weights_that_sum_to_one(folds):
    total = table_of(PackedTable, folds[0])[0].observables(TRIALS["unphysical"], None)[0].reshape(3, 16)
    assert total[:, 0].sum() == pytest.approx(WEIGHT.sum())
    assert np.abs(total).max() < EVENTS


def test_the_fast_table_refuses_what_it_cannot_hold(folds):
    with pytest.raises(InputError, match="longer than 1"):
        table_of(PackedTable, replace(folds[0], analysers=1.2 * folds[0].analysers))
    with pytest.raises(InputError, match="gave 5 folds, but its `most_folds` is 2"):
        table_of(PackedTable, many_folds())


def test_the_fast_table_takes_a_single_fold(folds):
    fast, plain = (table_of(kind, folds[1])[0] for kind in (PackedTable, PlainTable))
    assert_close(fast.observables(TRIALS["soft"], None)[0], plain.observables(TRIALS["soft"], None)[0])
    assert_close(*(table.matrices(TRIALS["soft"], None)["spread"] for table in (fast, plain)))


def test_only_some_blocks_may_have_priors(folds):
    first, second = folds[0].take(slice(2000)), replace(folds[0].take(slice(2000, None)), prior=None)
    parts = second, replace(first, prior=np.tile([[1.0], [3.0]], 2000))
    blocks = [(part, None, np.ones(len(part.status), bool)) for part in parts]
    tables = (kind.build(blocks, EVENTS, BINNING, WEIGHT, None)[0] for kind in (PackedTable, PlainTable))
    assert_close(*(table.observables(TRIALS["soft"], None)[0] for table in tables))


def test_the_fast_table_does_not_pass_over_an_axis_without_a_coordinate(folds):
    binning = Binning(BINNING.axes[0], Axis("mass", [100, 150, 400]))
    with pytest.raises(IndexError):
        PackedTable.build([(folds[0], None, np.ones(EVENTS, bool))], EVENTS, binning, None, None)


@pytest.mark.parametrize("edges", [7, [100, 150, 400]])
def test_the_fast_table_bins_as_the_binning_does(edges):
    binning = Binning(Axis("mass", np.array([100.0, 400.0])).cut(edges), Binning.in_angle(40).axes[0])
    coordinates = np.random.default_rng(2).normal([[250], [0]], [[150], [1]], (1, 2, EVENTS))
    coordinates[0, 0, :4], coordinates[0, 1, 4:45] = [-np.inf, np.inf, 100, 400], binning.axes[1].edges
    true = Folds(coordinates, np.zeros((1, 2, 3, EVENTS)), None, np.zeros(EVENTS, np.uint8))
    table, order = PackedTable.build([(None, true, np.ones(EVENTS, bool))], EVENTS, binning, None, None)
    assert np.array_equal(table.true_bins(), binning.index(coordinates[0])[order])


def test_the_scores_expectation_has_its_closed_forms():
    polarised = np.zeros(16)
    polarised[[0, 3]] = 1, 0.95
    assert expectation(np.eye(16)[:1])[0] == pytest.approx(np.diag(1 / QUBITS.duals), abs=1e-12)
    assert expectation(polarised[None])[0, 0, 0] == pytest.approx(np.arctanh(0.95) / 0.95, rel=1e-5)
