import numpy as np
import pytest
from whole_runs import assert_closes, assert_fails, distance, entry, stepwise, unfold_sample

import taupovm
from taupovm.processes.taus.channels import HADRONIC_CHANNELS
from taupovm.processes.taus.currents import kuhn_santamaria
from taupovm.unfolding.algebra import normalised_covariance
from taupovm.unfolding.combination import combine
from taupovm.validation import DIPOLE_BENCHMARK, generate, predict, random_model

BINS = 4
MODEL = stepwise(random_model(4), BINS)
TRUTH = predict(MODEL, 10.58, BINS)


@pytest.fixture(scope="module")
def together():
    samples = [
        generate(20_000, seed=i, model=MODEL, channel=c, truth=False) for i, c in enumerate(HADRONIC_CHANNELS)
    ]
    return taupovm.unfold({str(i): entry(sample) for i, sample in enumerate(samples)}, bins=BINS)


def test_each_channel_closes_and_so_does_the_combination(together):
    assert sorted(together.channels) == sorted(HADRONIC_CHANNELS)
    for part in together.channels.values():
        assert part.passes <= 6
        assert_closes(part, TRUTH)
        assert np.all(together.parameter_errors < part.parameter_errors)
    assert_closes(together, TRUTH)
    assert_fails(together.flat, TRUTH)
    assert not len(together.null)
    assert together.agreement.dof == 8 * 63 - 1
    assert abs(together.agreement.chi2 - together.agreement.dof) < 100
    assert not together.warnings


def test_a_combination_is_saved_whole(together, tmp_path):
    together.save(tmp_path)
    loaded = taupovm.Result.load(tmp_path)
    assert loaded.agreement == together.agreement
    assert np.array_equal(loaded.channels["pi-pi"].null, together.channels["pi-pi"].null)
    assert "Agreement of the channels" in str(loaded)


def test_channels_that_see_different_bins_combine(together):
    whole, other = together.channels["rho-rho"], together.channels["pi-rho"]
    seen = np.array([False, True, True, True])
    share = other.y[seen, 0].sum()
    y, scale = other.y * seen[:, None] / share, np.repeat(seen, 16) / share
    part = taupovm.Estimate(
        other.edges, y, normalised_covariance(y, other.covariance * np.outer(scale, scale)), other.null
    )
    combination = combine([whole, part], [{}, {}])
    assert_closes(combination.estimate, TRUTH)
    assert combination.dof == 47
    assert combination.chi2 < 80


def test_channels_of_different_states_are_said_to_disagree():
    first, second = generate(20_000, model=MODEL), generate(20_000, channel="pi-rho")
    result = taupovm.unfold({"a": entry(first), "b": entry(second)}, bins=BINS)
    assert "channels disagree" in result.warnings[-1]


def test_a_rho_measures_the_dipoles_null_direction():
    whole = unfold_sample(
        generate(200_000, channel="pi-rho", model=DIPOLE_BENCHMARK, truth=False), bins=10
    ).merged(1)
    true = predict(DIPOLE_BENCHMARK, 10.58, 1).function("C_nr - C_rn")
    error = whole.function_errors("C_nr - C_rn")
    assert abs(whole.function("C_nr - C_rn") - true) < 3 * error < abs(true)


def test_flight_information_shrinks_the_errors():
    sample = generate(40_000, model=MODEL, channel="a1-pi", flight=0.02, truth=False)
    informed = unfold_sample(sample, bins=BINS)
    blind = taupovm.unfold(sample.columns, metadata=sample.metadata | {"flight": None}, bins=BINS)
    assert_closes(informed, TRUTH)
    assert informed.parameter_errors.mean() < 0.93 * blind.parameter_errors.mean()


def test_a_fold_likelihood_that_knows_the_truth_gives_the_true_moments():
    from tau_samples import true_moments

    def nearest(events):
        miss = sum((getattr(events.tau_plus, axis) - events[f"taup_p{axis}"]) ** 2 for axis in "xyz")
        miss = np.asarray(miss)
        return miss == miss.min(axis=1, keepdims=True)

    sample = generate(20_000, model=MODEL)
    metadata = sample.metadata | {"columns": ["taup_px", "taup_py", "taup_pz"]}
    result = taupovm.unfold(
        sample.columns,
        metadata=metadata,
        bins=BINS,
        processor=taupovm.TomographyProcessor(fold_likelihood=nearest),
    )
    assert distance(result, taupovm.State(result.edges, true_moments(sample, BINS)[0])) < 0.01
    for wrong, message in (
        (lambda events: np.ones(len(events)), "shape"),
        (lambda events: -1.0 * nearest(events), "negative"),
    ):
        with pytest.raises(taupovm.InputError, match=message):
            taupovm.unfold(
                sample.columns,
                metadata=metadata,
                bins=BINS,
                processor=taupovm.TomographyProcessor(fold_likelihood=wrong),
            )


def test_a_users_current_is_used():
    currents = {"a1": kuhn_santamaria}
    sample = generate(20_000, model=MODEL, channel="a1-pi", currents=currents, truth=False)
    own = unfold_sample(sample, bins=BINS, processor=taupovm.TomographyProcessor(currents=currents))
    assert_closes(own, TRUTH)
    assert distance(own, unfold_sample(sample, bins=BINS)) > 0.3
