from dataclasses import astuple

import numpy as np
import pytest
from ww_samples import METADATA, PYTHIA, generated, production

import taupovm
from taupovm.entanglement.observables import FIDELITY
from taupovm.processes.ww.process import COARSE_EDGES
from taupovm.unfolding.null_limits import hold
from taupovm.validation.closure import closure

EDGES = [-1, -0.85, -0.4, 0.4, 1]
REAL = {"width": True, "radiation": True}


def fidelity(state):
    return state.within((-0.4, 0.4)).coefficients[0] @ FIDELITY.function


@pytest.fixture(scope="module")
def result():
    return taupovm.unfold(PYTHIA, edges=COARSE_EDGES, regions=[(-0.4, 0.4), (0, 1)])


def test_pythia_closes_where_the_flat_average_fails(result):
    truth = production().state(result.edges)
    assert (result.method, result.failed_checks, len(result.null)) == ("linear", (), 11)
    closed = closure(result.merged(EDGES), truth.merged(EDGES))
    assert closed.chi2 < 1.2 * closed.dof
    assert closure(result.flat.merged(EDGES), truth.merged(EDGES)).chi2 > 5 * closed.dof
    central = result.regions[0]
    assert central.observables["fidelity"].value == pytest.approx(
        0.588, abs=2 * central.observables["fidelity"].error
    )
    assert 1 / 3 < central.fidelity.lower < 0.588 < central.fidelity.upper


def test_what_the_null_moves_is_marked_and_has_its_range_in_its_error(result):
    central, forward = (region.observables for region in result.regions[:2])
    assert not any(own.held for own in central.values())
    assert all(own.held for own in forward.values())
    share, shift = forward["share"], result.systematics["null"][result.centres > 0, 0].sum()
    assert share.error**2 == pytest.approx(result.statistical.within((0, 1)).covariance[0, 0] + shift**2)
    assert abs(shift) > 1e-4
    assert share.value == pytest.approx(production().state(np.array([-1, 0, 1])).y[1, 0], abs=3 * share.error)


def test_a_saved_result_has_the_same_bounds(result, tmp_path):
    result.save(tmp_path)
    again = taupovm.Result.load(tmp_path).with_bounds()
    assert again.null_is_bounded
    assert astuple(again.regions[1].fidelity) == pytest.approx(astuple(result.regions[1].fidelity), rel=1e-4)


def test_the_paper_s_iteration_agrees(result):
    plain = taupovm.unfold(PYTHIA, edges=EDGES, solver="plain")
    assert (plain.converged, plain.null_is_bounded) == (True, True)
    assert fidelity(plain) == pytest.approx(
        fidelity(result), abs=result.regions[0].observables["fidelity"].error
    )
    assert any("varies too much within a bin" in warning for warning in plain.warnings)
    assert "the fixed point's floor biases the emptiest bins" in plain.failed_checks


@pytest.mark.parametrize("effect", REAL)
def test_width_or_radiation_without_a_simulation_claims_nothing(effect):
    events = generated(5000, **{effect: True})
    uncorrected = taupovm.unfold(events, metadata=METADATA, edges=[-0.4, 0.4], regions=[(-0.4, 0.4)])
    assert "Supply a simulation" in uncorrected.warnings[0]
    assert astuple(uncorrected.regions[0].fidelity) == (0, 1, 0, 0)


def test_a_simulation_corrects_data_with_a_coupling_that_it_lacks():
    data, simulation = (
        generated(events, seed, model, detector=True, **REAL)
        for events, seed, model in ((30_000, 1, "kappa:1.3"), (70_000, 2, "sm"))
    )
    corrected = taupovm.unfold(
        {
            "data": {"events": data, "metadata": METADATA},
            "simulation": {"events": simulation, "metadata": METADATA | {"role": "simulation"}},
        }
    )
    assert (tuple(corrected.edges), corrected.failed_checks) == (COARSE_EDGES, ())
    truth, standard = (production(model, **REAL).state(corrected.edges) for model in ("kappa:1.3", "sm"))
    closed = closure(corrected, truth)
    assert closed.chi2 < 1.2 * closed.dof
    assert min(closure(corrected, standard).chi2, closure(corrected.flat, truth).chi2) > 2 * closed.dof


def entry(events, seed, **keys):
    return {"events": generated(events, seed), "metadata": METADATA | keys}


def test_wide_bins_are_not_taken_for_a_detector():
    wide = taupovm.unfold(PYTHIA, edges=[-0.4, 0.4])
    assert wide.failed_checks[0] == "the goodness of fit is poor in these wide bins"
    assert not any("detector" in warning for warning in wide.warnings)


def test_a_combination_limits_the_null_by_positivity_too():
    channels = {name: entry(8000, seed, channel=name) for seed, name in enumerate(("ee", "emu"))}
    both = taupovm.unfold(channels, edges=EDGES, solver="plain")
    together, alone = (np.linalg.norm(own.null_shifts) for own in (both, both.channels["ee"]))
    assert 0.3 * alone < together < alone
    assert closure(both, production().state(both.edges)).null_miss < 3


def test_a_systematic_loosens_the_limits_on_the_null(result):
    estimate, guide = result.statistical.merged(EDGES), production().state(np.array(EDGES, float))
    shift = np.random.default_rng(0).normal(0, 0.1, estimate.y.shape)
    tight, loose = (hold(estimate, own, guide).estimate.null_shifts for own in ({}, {"detector": shift}))
    assert np.linalg.norm(loose) > np.linalg.norm(tight)


def test_an_unmeasured_bin_leaves_the_central_fidelity_free_of_the_null():
    simulation = entry(20_000, 1, role="simulation", true_cos_theta=[-0.85, 1])
    seen = taupovm.unfold({"data": entry(8000, 0), "mc": simulation}, edges=EDGES, solver="plain")
    central = seen.regions[0].observables
    assert (central["share"].held, central["fidelity"].held) == (True, False)
    assert seen.covariance[::81, ::81].sum() == pytest.approx(0, abs=1e-14)
    assert any("the solver that was asked for is not used" in text for text in seen.warnings)


def test_the_score_corrects_another_coupling_more_precisely():
    data, simulation = (
        generated(40_000, 0, "kappa:1.2", True, **REAL),
        generated(120_000, 1, "sm", True, **REAL),
    )
    inputs = {"data": {"events": data}, "mc": {"events": simulation, "metadata": {"role": "simulation"}}}
    moments, score = (
        taupovm.unfold(inputs, metadata=METADATA, edges=EDGES, estimator=e) for e in (None, "score")
    )
    truth = production("kappa:1.2", **REAL).state(score.edges)
    assert closure(score, truth).p_value > 1e-3
    assert not score.failed_checks
    assert closure(score.flat, truth).p_value < 1e-9
    assert np.median(score.statistical.parameter_errors / moments.statistical.parameter_errors) < 1


def test_two_energies_and_a_variation_called_null_are_refused():
    higher = {"events": generated(8000, sqrt_s=250.0), "metadata": METADATA | {"sqrt_s": 250.0}}
    with pytest.raises(taupovm.InputError, match="another null"):
        taupovm.unfold({"a": entry(8000, 0), "b": higher}, mix_energies=True)
    simulations = {
        "mc": entry(20_000, 1, role="simulation"),
        "b": entry(8000, 1, role="simulation", variation="null"),
    }
    with pytest.raises(taupovm.InputError, match="Rename"):
        taupovm.unfold({"a": entry(8000, 0), **simulations})
