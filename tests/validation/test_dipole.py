from dataclasses import replace

import numpy as np
import pytest
from gaussian_toys import Toys
from numpy.testing import assert_allclose

from taupovm.errors import InputError
from taupovm.processes.taus.models.dipole import fit_dipoles
from taupovm.processes.taus.models.generator import true_state
from taupovm.processes.taus.models.theory import DIPOLE_BENCHMARK, predict, werner
from taupovm.spin.states import State

BENCHMARK = [0.01, -0.02, -0.05, 0.03]
TRUTH = predict(DIPOLE_BENCHMARK, 10.58, 5)


@pytest.mark.parametrize("null", [True, False])
def test_pulls_over_gaussian_toys(null):
    toys = Toys(TRUTH, 1e5, null=null)
    fits = [fit_dipoles(toys.draw(), 10.58) for _ in range(300)]
    pulls = np.array([(fit.values - BENCHMARK) / fit.errors for fit in fits])
    assert all(fit.converged for fit in fits)
    assert_allclose(pulls.mean(axis=0), 0, atol=3 / np.sqrt(300))
    assert_allclose(pulls.std(axis=0), 1, atol=3 / np.sqrt(600))
    assert fits[0].dof == 80 - 1 - null - 4
    assert np.mean([fit.chi2 for fit in fits]) == pytest.approx(fits[0].dof, abs=3 * np.sqrt(150 / 300))


def test_the_null_does_not_move_the_fit():
    estimate = Toys(TRUTH, 1e6).draw()
    held, shifted = (
        fit_dipoles(replace(estimate, y=estimate.y + x * estimate.null[0]), 10.58) for x in (0, 0.1)
    )
    assert_allclose((shifted.values - held.values) / held.errors, 0, atol=1e-3)
    assert shifted.chi2 == pytest.approx(held.chi2)


def test_unmeasured_bins_and_merged_regions():
    y = TRUTH.y * np.array([0, 1, 1, 0, 1])[:, None]
    holes = fit_dipoles(Toys(State(TRUTH.edges, y / y[:, 0].sum()), 1e6).exact, 10.58)
    region = fit_dipoles(Toys(TRUTH, 1e6).exact.merged([-0.6, 0.2, 0.6]), 10.58)
    assert (holes.dof, region.dof) == (48 - 6, 32 - 6)
    for fit in holes, region:
        assert_allclose((fit.values - BENCHMARK) / fit.errors, 0, atol=0.03)


def test_a_state_averaged_over_radiation_needs_that_prediction():
    options = {"radiation": True, "mass_window": (5.0, 11.0)}
    estimate = Toys(true_state(DIPOLE_BENCHMARK, 10.58, 5, **options), 1e7).exact
    fit = fit_dipoles(estimate, 10.58, **options)
    assert (fit.a, fit.d) == pytest.approx((DIPOLE_BENCHMARK.a, DIPOLE_BENCHMARK.d), abs=1e-5)
    assert abs(fit_dipoles(estimate, 10.58).a - fit.a) > 5 * fit.errors[0]


def test_a_state_that_no_coupling_describes_gets_a_warning():
    assert "do not describe" in str(fit_dipoles(Toys(predict(werner(0.5), 10.58, 5), 1e5).exact, 10.58))
    assert "WARNING" not in str(fit_dipoles(Toys(TRUTH, 1e5).exact, 10.58))


def test_a_singular_covariance_is_refused():
    estimate = Toys(TRUTH, 1e5).exact
    with pytest.raises(InputError, match="singular"):
        fit_dipoles(replace(estimate, covariance=0 * estimate.covariance), 10.58)
