"""Behind a detector the null shows a little, and a correction that keeps it fixed must allow for that."""

import numpy as np
import pytest
from ww_samples import METADATA, generated, production, simulated

import taupovm
from taupovm.driver import estimation
from taupovm.processes.ww.folds import true_folds
from taupovm.spin.spaces import QUTRITS
from taupovm.unfolding.algebra import outer_sum, without
from taupovm.unfolding.combination import information
from taupovm.unfolding.equations import products
from taupovm.unfolding.null_limits import is_leak

EDGES = np.array([-1, -0.85, -0.4, 0.4, 1])
EVENTS = 50_000


def events():
    return generated(EVENTS, 0, "separable", detector=True)


def inputs(weights, channel="ll"):
    metadata = METADATA | {"channel": channel}
    return {
        f"{channel} data": {"events": events() | {"w": weights}, "metadata": metadata | {"weight": "w"}},
        f"{channel} mc": {"events": events(), "metadata": metadata | {"role": "simulation"}},
    }


def unfold(datasets):
    return taupovm.unfold(datasets, edges=EDGES, trust_metadata=True)


def leaks(result):
    return [shift for name, shift in result.systematics.items() if is_leak(name)]


@pytest.fixture(scope="module")
def plain():
    """The result for data that are the simulation's own events, and its `Leak`."""
    found, held = [], estimation.held_by_positivity
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimation, "held_by_positivity", lambda *given: found.extend(given) or held(*given))
        return unfold(inputs(np.ones(EVENTS))), found[-1]


@pytest.mark.parametrize("direction", [0, 5])
def test_a_null_that_the_simulation_lacks_moves_the_result_as_predicted(plain, direction):
    (before, leak), state = plain, production("separable").state(EDGES)
    folds = true_folds(simulated(events()).generated)
    h, bins = products(*folds.analysers[0].transpose(0, 2, 1)), state.binning.index(folds.coordinates[0])
    added = before.null_shifts[direction]
    weights = 1 + np.vecdot(h, added[bins]) / np.vecdot(h, state.y[bins]).clip(min=0.1 * state.y[bins, 0])
    inside = bins == np.arange(state.bins)[:, None]
    true_change = inside * (weights / weights.sum() - 1 / EVENTS) @ h * QUTRITS.duals

    after = unfold(inputs(weights))
    miss = without(after.null, after.y - before.y - true_change).ravel()
    sizes = np.linalg.lstsq(leak.null.reshape(11, -1).T, true_change.ravel())[0]
    predicted = sizes @ leak.effects.reshape(11, -1)
    along = information(before.statistical) @ predicted
    assert along @ miss == pytest.approx(along @ predicted, rel=0.2)
    assert 0.5 < along @ miss / np.sqrt(along @ outer_sum(leaks(after), miss.size) @ along) < 1.1


def test_channels_share_the_leak_so_that_it_does_not_average_away(plain):
    alone, weights = plain[0], np.ones(EVENTS)
    both = unfold(inputs(weights, "ee") | inputs(weights, "emu"))
    assert np.linalg.norm(leaks(both)) == pytest.approx(np.linalg.norm(leaks(alone)), rel=0.05)
    halved = np.trace(both.statistical.covariance) / np.trace(alone.statistical.covariance)
    assert halved == pytest.approx(0.5, rel=0.01)


def test_the_leak_is_saved_and_shown_with_the_null_s_range(plain, tmp_path):
    result = plain[0]
    result.save(tmp_path)
    again = taupovm.Result.load(tmp_path)
    np.testing.assert_allclose(leaks(again), leaks(result))
    assert (len(leaks(again)), len(again.null_shifts)) == (12, 11)
    assert "The errors include: the null's range." in " ".join(str(again).split())
    assert not any(own.held for own in again.regions[0].observables.values())
