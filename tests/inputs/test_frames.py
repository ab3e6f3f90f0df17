import numpy as np
import pytest
import vector
from hypothesis import given, settings
from hypothesis import strategies as st
from ntuple_kit import boosted

from taupovm.inputs import frames

speeds = st.floats(-0.5, 0.5)
angles = st.floats(0, np.pi)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.tuples(speeds, speeds, speeds), angles, angles)
def test_any_beams_end_head_on_with_the_electron_along_z(velocity, theta, phi):
    axis = np.array([np.sin(theta) * np.cos(2 * phi), np.sin(theta) * np.sin(2 * phi), np.cos(theta)])
    electron, positron = boosted(5 * np.array([[*axis, 1], [*-axis, 1]]).T, velocity).T
    matrix = frames.to_centre_of_mass(electron, positron)
    np.testing.assert_allclose(frames.transform(matrix, electron), [0, 0, 5, 5], atol=1e-12)
    np.testing.assert_allclose(frames.transform(matrix, positron), [0, 0, -5, 5], atol=1e-12)
    np.testing.assert_allclose(frames.inverse(matrix) @ matrix, np.eye(4), atol=1e-12)
    assert np.linalg.det(matrix) > 0  # A reflection would flip every P-odd coefficient.


def test_the_boost_is_that_of_the_vector_package():
    total, probe = vector.obj(px=0.3, py=-1, pz=3, E=11), vector.obj(px=1, py=2, pz=-0.5, E=3)
    expected = probe.boostCM_of_p4(total)
    found = frames.transform(frames.to_rest_frame([0.3, -1, 3, 11]), [1, 2, -0.5, 3])
    np.testing.assert_allclose(found, [expected.px, expected.py, expected.pz, expected.E])


def test_beams_for_each_event_give_each_its_own_matrix():
    electrons = np.array([[0, 0, 7, 7], [0, 3, -4, 5], [0, 0, 2, 2], [0, 0, 9, 9]], float).T
    matrices = frames.to_centre_of_mass(electrons, [4, 0, 0, 4])
    for event in range(4):
        single = frames.to_centre_of_mass(electrons[:, event], [4, 0, 0, 4])
        np.testing.assert_allclose(matrices[..., event], single, atol=1e-14)
        np.testing.assert_allclose(frames.inverse(matrices)[..., event], np.linalg.inv(single), atol=1e-12)
    np.testing.assert_allclose(frames.transform(matrices, electrons)[:2], 0, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_matrix_moves_momenta_as_a_matrix_for_each_event_does(dtype):
    momenta = np.random.default_rng(0).normal(size=(50, 3)).astype(dtype).T
    matrix = frames.to_centre_of_mass([0.3, 0, 7, 7.01], [0.2, 0, -4, 4.01])
    once, each = (
        frames.transformed_momentum(own, momenta, 0.14) for own in (matrix, np.tile(matrix[..., None], 50))
    )
    assert once.dtype == each.dtype == dtype
    np.testing.assert_allclose(once, each, rtol=0, atol=8 * np.finfo(dtype).eps)
