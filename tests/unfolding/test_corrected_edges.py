"""The correction by simulation with few events, clashing names and changed truth."""

from collections import Counter

import numpy as np
import pytest
from whole_runs import distance, entry, rows

import taupovm
from taupovm.execution.checkpoint import Checkpoint
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import Electroweak, closure, generate, true_state
from taupovm.visit import Job

REAL = {"detector": "belle2", "radiation": True}


@pytest.fixture(scope="module")
def data():
    return generate(20_000, seed=1, truth=False, **REAL)


@pytest.fixture(scope="module")
def simulation():
    return generate(20_000, seed=2, **REAL)


def test_the_scores_errors_hold_as_well_as_the_moments_in_thin_bins(data, simulation):
    def mean_chi2(estimator):
        found = []
        for start in range(0, 6000, 500):
            inputs = {
                "data": entry(rows(data, slice(start, start + 500))),
                "mc": entry(simulation, role="simulation"),
            }
            closed = closure(taupovm.unfold(inputs, bins=6, estimator=estimator), truth)
            found.append(closed.chi2 / closed.dof)
        return np.mean(found)

    truth = true_state(Electroweak(), 10.58, 6, radiation=True)
    assert mean_chi2("score") < 1.07 * mean_chi2(None)


def test_the_score_makes_no_sum_twice_or_in_vain(data, simulation, monkeypatch):
    def recorded(job, *arguments):
        sums = plain(job, *arguments)
        names.update(sums.keys())
        return sums

    names, plain = Counter(), Job._sums
    monkeypatch.setattr(Job, "_sums", recorded)
    taupovm.unfold(
        {"data": entry(data), "mc": entry(simulation, role="simulation")}, bins=4, estimator="score"
    )
    assert (names["seen"], names["own"], names["own_by_mass"]) == (2, 1, 1)
    # One for the data, and one for the simulation.
    assert names["control_spread"] == 2


def test_a_variation_does_not_replace_a_systematic_of_its_name(data, simulation):
    inputs = {"data": entry(data), "mc": entry(rows(simulation, slice(10_000)), role="simulation")}
    varied = entry(rows(simulation, slice(10_000, None)), role="simulation", variation="radiative pairs")
    plain, both = (taupovm.unfold(inputs | more, bins=4).systematics for more in ({}, {"varied": varied}))
    assert both.keys() == {*plain, "radiative pairs (variation)"}
    np.testing.assert_array_equal(both["radiative pairs"], plain["radiative pairs"])


def test_resuming_the_score_notices_truth_that_belongs_to_other_events(
    data, simulation, tmp_path, monkeypatch, capsys
):
    class Swapping(taupovm.TomographyProcessor):
        def columns(self, events):
            order = np.arange(len(events))
            order[:swapped] = order[:swapped][::-1]
            return {f"own_{name}": np.asarray(events[name])[order] for name in true}

    def run(out):
        return taupovm.unfold(inputs, bins=4, estimator="score", processor=Swapping, out=out)

    monkeypatch.setattr(Checkpoint, "remove", lambda self: None)
    true = [name for name in simulation.columns if name not in data.columns]
    inputs = {}
    for role, columns in ("data", simulation.columns | data.columns), ("simulation", simulation.columns):
        write_ntuple(tmp_path / f"{role}.root", [columns], {})
        metadata = simulation.metadata | {"role": role, "branches": {name: f"own_{name}" for name in true}}
        inputs[role] = {"files": [str(tmp_path / f"{role}.root")], "metadata": metadata}
    swapped = 0
    first, resumed = run(tmp_path / "out"), run(tmp_path / "out")
    np.testing.assert_array_equal(resumed.y, first.y)
    assert "has changed" not in capsys.readouterr().err
    swapped = 100
    changed = run(tmp_path / "out")
    assert "has changed" in capsys.readouterr().err
    assert distance(changed, run(None)) < 1e-3 < distance(changed, first)
