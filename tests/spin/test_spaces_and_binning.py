import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import QUBITS, QUTRITS, density_matrix, expectations
from taupovm.spin.states import Estimate
from taupovm.unfolding.score import expectation


@pytest.mark.parametrize("space", [QUBITS, QUTRITS])
def test_operators_are_orthogonal_and_duals_invert_the_functions(space):
    traces = np.einsum("aij,bji->ab", space.operators, space.operators)
    np.testing.assert_allclose(traces, space.dimension * np.eye(len(traces)), atol=1e-12)
    np.testing.assert_allclose(expectation(np.eye(space.size)[:1])[0], np.diag(1 / space.duals), atol=1e-12)
    y = np.random.default_rng(0).normal(size=space.size)
    np.testing.assert_allclose(expectations(density_matrix(y)), y)
    assert pickle.loads(pickle.dumps(space)) is space


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(0, np.pi), st.floats(0, 2 * np.pi), st.sampled_from([QUBITS, QUTRITS]))
def test_the_functions_are_those_of_the_highest_spin_along_the_analyser(theta, phi, space):
    direction = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    highest = np.linalg.eigh(np.tensordot(direction, space.operators[1:4], 1))[1][:, -1]
    np.testing.assert_allclose(
        space.analyse(direction), (highest.conj() @ space.operators[1:] @ highest).real, atol=1e-9
    )


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-99, 99), min_size=1, max_size=6, unique=True), st.integers(1, 5))
def test_points_fall_in_the_bins_that_numpy_gives(inner, equal):
    binning = Binning(Axis("mass", [300, 900], per_unit=False), Axis("c", [-1, 1]))
    binning = binning.cut({"mass": equal, "c": np.sort(inner) / 100})
    points = np.random.default_rng(0).uniform([300, -1], [900, 1], (500, 2))
    expected = np.histogramdd(points, [axis.edges for axis in binning.axes])[0].ravel()
    np.testing.assert_array_equal(np.bincount(binning.index(points.T), minlength=binning.bins), expected)


def test_a_region_adds_its_bins_with_their_covariance():
    binning = Binning(Axis("mass", [345, 400, 500, 13000], per_unit=False), Axis("c", [0, 0.4, 1]))
    rng = np.random.default_rng(0)
    y, root = rng.random((6, 16)), rng.normal(size=(96, 96))
    region = Estimate.on(binning, y, root @ root.T, np.zeros((0, 6, 16))).within({"mass": (400, np.inf)})
    added = root.reshape(6, 16, 96)[2:].sum(axis=0)
    np.testing.assert_allclose(region.y[0], y[2:].sum(axis=0))
    np.testing.assert_allclose(region.covariance, added @ added.T)
    assert binning.ranges({"mass": (0, 400)}) == {"mass": (345, 400), "c": (0, 1)}
