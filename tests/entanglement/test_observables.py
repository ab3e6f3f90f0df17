from dataclasses import astuple, replace

import numpy as np
import pytest
from gaussian_toys import (
    MASS_AND_ANGLE,
    UNEQUAL,
    along,
    measured,
    random_coefficients,
    singlets,
    spin_one_pairs,
)

from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.entanglement.measures import chsh, concurrence
from taupovm.entanglement.observables import FIDELITY
from taupovm.spin.binning import Binning
from taupovm.spin.spaces import density_matrix
from taupovm.spin.states import State


def test_the_fidelity_is_the_projector_on_its_state():
    vector = np.array([0, 1, 0, 1, 0, 0, 0, 0, 1j]) / np.sqrt(3)
    assert 9 * density_matrix(FIDELITY.function) == pytest.approx(np.outer(vector, vector.conj()))


def test_a_region_of_two_axes_has_the_values_of_its_merged_bin():
    estimate = measured(singlets(MASS_AND_ANGLE, np.repeat([0.7, 0.5, 0.2, 0.1], 3)), 1e6)
    light, central = entanglement_bounds(estimate, [{"mass": (0, 400)}, (0, 0.4)])
    assert light.ranges == {"mass": (340, 400), "cos_theta": (0, 1)}
    assert (central.cos_theta, central.ranges["mass"]) == ((0, 0.4), (340, 1000))
    assert light.observables["share"] == pytest.approx((0.5, 0.0005, False))
    assert light.observables["D"].value == pytest.approx(-0.6)
    merged = estimate.within(light.ranges)
    assert light.observables["C_nn"][:2] == pytest.approx((merged.C[0, 0, 0], merged.errors.C[0, 0, 0]))
    assert light.D.upper == pytest.approx(-0.6 + 1.644854 * light.observables["D"].error)
    assert light.concurrence.lower < 0.4 < light.concurrence.upper
    assert light.fidelity is None


@pytest.mark.parametrize(
    ("truth", "name"),
    [(singlets(Binning.in_angle(2), 1 / 3), "D"), (spin_one_pairs(Binning.in_angle(2), 1 / 4), "fidelity")],
)
def test_a_state_at_the_threshold_is_claimed_in_one_toy_of_twenty(truth, name):
    toys = (entanglement_bounds(measured(truth, 1e4, seed=seed), [(0, 1)], 0.8)[0] for seed in range(150))
    significances = np.array([getattr(toy, name).significance for toy in toys])
    assert np.mean(significances > 1.645) == pytest.approx(0.05, abs=0.04)
    assert np.mean(significances > 0) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("name", ["R", "C_k,k"])
def test_what_the_null_moves_is_flagged_and_not_bounded(name):
    truth = spin_one_pairs(UNEQUAL, 0.7)
    estimate = measured(truth, 1e6, [along(truth, name, [0, 0, 1, -1, 0]), along(truth, "C_n,r")])
    even, odd = entanglement_bounds(estimate, [(-0.4, 0.4), (0, 0.4)])
    assert (even.concurrence, even.chsh, even.D) == (None, None, None)
    assert 0.72 < even.fidelity.lower < 0.7 + 0.3 / 9 < even.fidelity.upper < 0.75
    assert not any(observable.held for observable in even.observables.values())
    assert (odd.observables["fidelity"].held, odd.observables["share"].held) == (True, name == "R")
    (withheld,) = entanglement_bounds(replace(estimate, withheld=True), [(-0.4, 0.4)])
    assert astuple(odd.fidelity) == astuple(withheld.fidelity) == (0, 1, 0, 0)


def test_several_null_directions_leave_the_bounds_that_they_do_not_touch():
    truth = singlets(UNEQUAL, 0.9)
    null = [along(truth, name) for name in ("C_nr", "C_nk", "B+_n")]
    (region,) = entanglement_bounds(measured(truth, 1e6, null, seed=0), [(-1, 1)])
    assert 0.83 < region.concurrence.lower < 0.85
    assert 2.5 < region.chsh.lower < 0.9 * np.sqrt(8)
    assert {name for name, own in region.observables.items() if own.held} == {"C_nr", "C_nk", "B_plus_n"}


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_bounds_hold_whatever_several_null_directions_hide(rank):
    rng = np.random.default_rng(rank)
    coefficients = random_coefficients(rng, 20, rank)
    truth = State.on(Binning.in_angle(20), coefficients / 20)
    null = rng.normal(size=(2, 20, 16)) * (np.arange(16) > 0)
    bounds = entanglement_bounds(measured(truth, 1e12, null), [*map(truth.binning.cell, range(20))])
    for name, true in ("concurrence", concurrence(coefficients)), ("chsh", chsh(coefficients)):
        lower, upper, _, _ = np.transpose([astuple(getattr(own, name)) for own in bounds])
        assert np.all((lower <= true) & (true <= upper))
