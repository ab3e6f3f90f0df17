"""What the first release gave and offered, every later one gives and offers."""

import json

import numpy as np
import pinned_runs
import pytest
from whole_runs import ROOT

PINNED = json.loads((ROOT / "tests" / "data" / "pinned.json").read_text())


def test_every_released_name_argument_and_flag_is_still_there():
    assert set(PINNED["names"]) - set(pinned_runs.public_names()) == set()
    assert set(PINNED["flags"]) - set(pinned_runs.flags()) == set()


@pytest.mark.parametrize("name", pinned_runs.RUNS)
def test_the_stored_results_are_reproduced(name):
    stored, found = PINNED["runs"][name], pinned_runs.numbers(pinned_runs.RUNS[name]())
    for key in "parameters", "errors", "flat":
        assert np.all(np.abs(np.subtract(found[key], stored[key])) <= 0.01 * np.array(stored["errors"])), key
    if name == "corrected":  # The first release left variations out of the goodness of fit.
        assert found["p_value"] > stored["p_value"]
        found["p_value"] = pinned_runs.corrected(with_variation=False).p_value
    for key in "bounds", "eigenvalues", "p_value":
        assert found[key] == pytest.approx(stored[key], abs=1e-3), key
    for key in "passes", "systematics", "cutflow":
        assert found[key] == stored[key]
