"""The smooth functions of top pairs."""

import numpy as np
import pytest

from taupovm.processes.tops.smooth import smooth_for


@pytest.mark.parametrize("kind", ["terms", "functions"])
@pytest.mark.parametrize("sqrt_s", [1960, 13000, 100_000])
def test_single_precision_moves_no_mean_by_the_error_of_a_billion_events(kind, sqrt_s):
    rng, events = np.random.default_rng(0), 20_000
    mass = 340 + rng.exponential(130, events).clip(max=1500)
    rapidity = np.abs(rng.normal(0, 0.25, events)) * np.log(sqrt_s / mass)
    single = np.array([mass, rng.random(events), rapidity], np.float32)
    values = getattr(smooth_for(172.5, sqrt_s), kind)
    found = values(single)
    assert found.dtype == np.float32
    assert np.abs((found - values(single.astype(float))).mean(axis=1)).max() < 1e9**-0.5
