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


def shifts(name, found, key):
    """From the stored run, in its errors."""
    stored = PINNED["runs"][name]
    return np.abs(np.subtract(found[key], stored[key])) / stored["errors"]


@pytest.mark.parametrize("name", [name for name in pinned_runs.RUNS if name != "corrected"])
def test_the_stored_results_are_reproduced(name):
    stored, found = PINNED["runs"][name], pinned_runs.numbers(pinned_runs.RUNS[name]())
    for key in "parameters", "errors", "flat":
        assert shifts(name, found, key).max() <= 0.01, key
    # Behind a simulation, the first release's p-value left out what the fit uses up.
    for key in ("bounds", "eigenvalues") + (() if name.startswith("corrected") else ("p_value",)):
        assert found[key] == pytest.approx(stored[key], abs=1e-3), key
    for key in "passes", "systematics", "cutflow":
        assert found[key] == stored[key]


def test_corrected_pions_with_radiation_differ_only_by_what_was_mended():
    """The first release imposed the simulation's change with mass, and let the null widen the errors."""
    stored, found = PINNED["runs"]["corrected"], pinned_runs.numbers(pinned_runs.corrected())
    assert shifts("corrected", found, "flat").max() <= 0.01
    assert shifts("corrected", found, "parameters").max() < 0.2
    assert np.median(shifts("corrected", found, "errors")) < 0.02
    assert found["bounds"] == pytest.approx(stored["bounds"], abs=0.01)
    assert found["systematics"] == sorted([*stored["systematics"], "number of radiative pairs"])
    assert (found["passes"], found["cutflow"]) == (stored["passes"], stored["cutflow"])
