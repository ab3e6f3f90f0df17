"""The general table's compiled sums against the paper's equations."""

import numpy as np
import pytest

from taupovm.spin.binning import Binning
from taupovm.unfolding import equations
from taupovm.unfolding.equations import Block, Floors
from taupovm.unfolding.folds import Folds
from taupovm.unfolding.plain_table import PlainTable, reshaped_prior
from taupovm.unfolding.requests import Term, Trial

EVENTS, BINNING, SHAPE = 300, Binning.in_angle(3), np.array([0.7, -0.4])


def smooth(coordinates):
    return np.array([coordinates[0] ** 2, coordinates[1]])


def assert_close(found, expected):
    assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(("count", "functions"), [(16, 3), (3, 8)])
def test_the_sums_are_those_of_the_equations(count, functions):
    rng, size = np.random.default_rng(0), (functions + 1) ** 2
    coordinates = rng.uniform(-1, 1, (count, 2, EVENTS))
    prior = rng.random((count, EVENTS)) * np.r_[np.ones((1, EVENTS)), rng.random((count - 1, EVENTS)) > 0.2]
    folds = Folds(
        coordinates, rng.normal(0, 0.5, (count, 2, functions, EVENTS)), prior, np.zeros(EVENTS, "u1")
    )
    weight, state = rng.normal(1, 1, EVENTS), np.eye(size)[0] + rng.normal(0, 0.3, (3, size))
    table = PlainTable.build([(folds, None, np.ones(EVENTS, bool))], EVENTS, BINNING, weight, None)[0]

    terms = smooth(coordinates.transpose(1, 2, 0)).transpose(1, 2, 0)
    h = equations.products(*folds.analysers.transpose(1, 3, 0, 2))
    block = Block(h, np.eye(3)[BINNING.index([coordinates[:, 0].T])], folds.probabilities.T)
    for own, place in (None, block.place), (smooth, terms):
        sums = equations.fold_sums(block._replace(place=place), weight[:, None] * block.prior)
        term, vectors = Term(table.weights(), functions=own), sums.reshape(EVENTS, -1)
        assert_close(table.moments(term), sums.sum(axis=0))
        assert_close(table.outer_moments(term, term), vectors.T @ vectors)

    floors, f, df = Floors(0.5), equations.densities(block, state), equations.in_bins(block)
    prior = reshaped_prior(block.prior, terms, SHAPE)
    centred = terms - np.einsum("nf,nft->nt", prior, terms)[:, None]
    observed = weight[:, None, None] * np.concatenate([df, terms], axis=-1)
    by_state = equations.weight_derivatives(prior, f, floors, df)
    by_shape = equations.weight_derivatives(prior, f, floors, 0 * terms, centred)
    trial = Trial(state, floors, SHAPE, derivative=True)
    assert (f < floors.fold_floor).any()
    assert_close(
        table.observables(trial, smooth)[0],
        np.einsum("nf,nfc->c", equations.fold_weights(prior, f, floors), observed),
    )
    assert_close(
        table.matrices(trial, smooth)["derivative"],
        np.tensordot(observed, np.concatenate([by_state, by_shape], axis=-1), axes=((0, 1), (0, 1))),
    )


def test_the_true_folds_on_smooth_functions_are_those_of_the_equations():
    rng = np.random.default_rng(1)
    coordinates, analysers = rng.uniform(-1, 1, (1, 2, EVENTS)), rng.normal(0, 0.5, (1, 2, 3, EVENTS))
    true, state = Folds(coordinates, analysers, None, np.zeros(EVENTS, "u1")), rng.normal(size=(2, 16))
    table, order = PlainTable.build([(None, true, np.ones(EVENTS, bool))], EVENTS, BINNING, None, None)
    h = equations.products(*analysers.transpose(1, 3, 0, 2))
    block = Block(h, smooth(coordinates[0]).T[:, None], np.ones((EVENTS, 1)))
    assert_close(table.true_densities(state, smooth), equations.densities(block, state)[order, 0])
    assert_close(
        table.moments(Term(table.weights(), True, smooth)),
        equations.fold_sums(block, block.prior).sum(axis=0),
    )
