import numpy as np
import pytest
from whole_runs import unfold_sample

from taupovm import find_null
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.null import describe
from taupovm.validation import custom_model, generate

ONLY_THROUGH_THE_NULL = custom_model({"C": [[0, 0.8, 0], [-0.8, 0, 0], [0, 0, -0.8]]})


def null_of(bins=8, **settings):
    sample = generate(12_000, truth=False, **settings)
    return find_null(sample.columns, bins=bins, **sample.metadata)


@pytest.mark.parametrize(("sqrt_s", "bins"), [(3.7, 8), (10.58, 1), (10.58, 20), (91.1876, 8), (365.0, 8)])
def test_pions_have_the_papers_null_and_no_other(sqrt_s, bins):
    space = null_of(bins, sqrt_s=sqrt_s)
    assert space.dimension == 1
    assert space.null[0] == pytest.approx(
        np.tile(QUBITS.functions["C_nr - C_rn"], (bins, 1)) / np.sqrt(2 * bins), abs=2e-4
    )
    assert describe(space.null[0]) == "C_nr - C_rn"


def test_the_weak_directions_are_named():
    space = null_of()
    assert 0.03 < space.information[1] < 0.05
    assert "C_nr - C_rn, with 1 sign change over" in str(space)


@pytest.mark.parametrize(
    "settings",
    [{"channel": "pi-rho"}, {"channel": "rho-rho"}, {"channel": "a1-pi"}, {"flight": 0.02}],
    ids=str,
)
def test_a_rho_an_a1_or_impact_parameters_lift_the_null(settings):
    space = null_of(**settings)
    assert space.dimension == 0
    assert space.information[0] > 0.1


def test_entanglement_through_the_null_is_hidden_from_pions_and_found_with_a_rho():
    bounds = {
        channel: unfold_sample(
            generate(60_000, model=ONLY_THROUGH_THE_NULL, channel=channel, truth=False),
            bins=4,
            regions=[(-1, 1)],
        )
        .regions[0]
        .concurrence
        for channel in ("pi-pi", "pi-rho")
    }
    assert bounds["pi-pi"].lower == 0
    assert bounds["pi-pi"].upper >= 0.7
    assert 0.55 < bounds["pi-rho"].lower <= 0.7 <= bounds["pi-rho"].upper
