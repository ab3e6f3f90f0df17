import numpy as np
import pytest
from gaussian_toys import NULL, Toys, random_coefficients
from scipy import stats

from taupovm.entanglement.confidence import SharedNull, chi_radius, gaussian_radius
from taupovm.spin.binning import uniform_edges
from taupovm.spin.states import State


@pytest.mark.parametrize("sigmas", [0.0, 1.645, 5.0, 20.0])
def test_radii_are_quantiles(sigmas):
    probability = 0.3 * stats.norm.sf(sigmas)
    assert gaussian_radius(np.array(sigmas), 0.3) == pytest.approx(stats.norm.isf(probability))
    assert chi_radius(np.array(sigmas), 0.3, 15) == pytest.approx(stats.chi.isf(probability, 15))


def test_the_far_tail_errs_on_the_safe_side():
    exact = stats.chi.isf(stats.norm.sf(35), 15)
    assert exact <= chi_radius(np.array(35.0), 1.0, 15) <= exact + 0.2


def test_the_range_of_the_null_holds_the_truth_and_shrinks_to_it():
    truth = State(uniform_edges(5), random_coefficients(np.random.default_rng(0), 5, rank=2) / 5)
    sigmas = np.array(1.645)
    widths = []
    for events in (1e4, 1e6, 1e10):
        low, high = SharedNull(Toys(truth, events).draw(), sigmas).limits(sigmas)[:, 0]
        assert low < (truth.y @ NULL).mean() / 2 < high
        widths.append(high - low)
    assert widths[0] > widths[1] > 50 * widths[2]
