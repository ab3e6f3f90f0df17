import awkward as ak
import numpy as np
import pytest
from whole_runs import EXAMPLE, assert_closes, distance, entry, unfold_sample

import taupovm
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import Electroweak, generate, predict


@pytest.fixture(scope="module")
def sample():
    return generate(30_000, seed=1, truth=False)


def weighted(sample, weight, **metadata):
    return taupovm.unfold(
        sample.columns | {"w": weight}, metadata=sample.metadata | {"weight": "w"} | metadata, bins=10
    )


def test_chunks_files_and_containers_change_nothing(sample, tmp_path):
    reference = unfold_sample(sample, bins=10)
    paths = [tmp_path / "a.root", tmp_path / "b.root"]
    for path, part in zip(paths, (slice(11_000), slice(11_000, None)), strict=True):
        write_ntuple(path, [{name: values[part] for name, values in sample.columns.items()}], sample.metadata)
    others = [
        taupovm.unfold(paths, bins=10, execution=taupovm.Execution(chunk_size=3000)),
        taupovm.unfold(paths[::-1], bins=10),
        taupovm.unfold(ak.Array(sample.columns), sqrt_s=10.58, bins=10),
    ]
    assert max(distance(reference, other) for other in others) < 1e-3
    assert all(other.events == {"read": 30_000, "used": 30_000} for other in others)


@pytest.mark.parametrize("scale", [1e-25, 7.0, 1e25])
def test_scaling_all_weights_changes_nothing(sample, scale):
    weight = np.random.default_rng(0).normal(1, 1, len(sample))
    first, second = weighted(sample, weight), weighted(sample, weight * scale)
    assert distance(first, second) < 1e-3
    assert second.parameter_errors == pytest.approx(first.parameter_errors, rel=1e-3)
    assert second.p_value == pytest.approx(first.p_value, rel=1e-3)


def test_random_and_negative_weights_go_into_the_errors(sample):
    result = weighted(sample, np.random.default_rng(0).normal(1, 1, len(sample)))
    assert_closes(result, predict(Electroweak(), 10.58, 10))
    assert np.median(
        result.parameter_errors / unfold_sample(sample, bins=10).parameter_errors
    ) == pytest.approx(np.sqrt(2), rel=0.05)
    with pytest.raises(taupovm.InputError, match="positive"):
        weighted(sample, -np.ones(len(sample)))


def test_every_row_is_in_the_cut_flow():
    sample = generate(20_000, detector="belle2", radiation=True, truth=False)
    result = taupovm.unfold({"d": entry(sample, selection="not pip_px > 2")}, bins=4)
    flow = dict(result.cutflow["d"])
    assert flow.pop("read") == sum(flow.values()) == 20_000
    assert all(
        flow[step] for step in ("failed selection", "momenta not finite", "cones do not meet", "near miss")
    )
    assert result.events["used"] == flow["two solutions"] + flow["cones touch"] + flow["near miss"]


def test_energies_are_mixed_only_on_request(sample):
    low = generate(10_000, sqrt_s=4.26, truth=False)
    inputs = {"high": entry(sample), "low": entry(low)}
    with pytest.raises(taupovm.InputError, match=r"different energies.*--mix-energies"):
        taupovm.unfold(inputs, bins=4)
    assert "average over different energies" in taupovm.unfold(inputs, bins=4, mix_energies=True).warnings[-1]
    columns = {name: np.concatenate([values, low.columns[name]]) for name, values in sample.columns.items()}
    with pytest.raises(taupovm.InputError, match="different energies"):
        taupovm.unfold(
            columns | {"E": np.repeat([10.58, 4.26], [30_000, 10_000])}, metadata={"sqrt_s": "E"}, bins=4
        )


def test_an_empty_bin_is_named(sample):
    with pytest.raises(taupovm.InputError, match=r"-1 < cos\(theta\) < -0.8 is empty.*simulation"):
        taupovm.unfold({"d": entry(sample, selection="pip_pz > 2 and pim_pz < -2")}, bins=10)


def test_a_region_off_the_edges_is_moved_and_says_so():
    result = taupovm.unfold(EXAMPLE, bins=4, regions=[(-0.4, 0.4), (0.01, 0.02)])
    assert [region.cos_theta for region in result.regions] == [(-0.5, 0.5), (0.0, 0.5)]
    assert "moved to the bin edges -0.5 and 0.5" in "".join(result.warnings)


def test_the_tau_mass_is_a_setting(pythia_result):
    other = taupovm.unfold(EXAMPLE, bins=10, tau_mass=1.77693)
    assert (pythia_result.tau_mass, other.tau_mass) == (1.77682, 1.77693)
    assert other.cutflow["pythia_pipi"]["cones touch"] > 100
    assert other.events["used"] == 40_000
    assert not other.warnings


def test_a_doubt_about_the_energy_can_be_overruled(sample):
    with pytest.raises(taupovm.InputError, match="--trust-metadata"):
        taupovm.unfold(sample.columns, sqrt_s=10.0, bins=4)
    assert "energy" in taupovm.unfold(sample.columns, sqrt_s=10.0, bins=4, trust_metadata=True).warnings[0]


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"role": "simulation", "channel": "pi-rho"}, "has no data"),
        ({"role": "simulation", "variation": "other"}, "no nominal simulation"),
        ({"role": "background", "flight": {"impact_resolution": 0.02}}, "same `flight`"),
        ({"role": "simulation"}, "taup"),
    ],
)
def test_datasets_that_do_not_belong_together_are_refused(sample, metadata, message):
    with pytest.raises(taupovm.InputError, match=message):
        taupovm.unfold({"data": entry(sample), "other": entry(sample, **metadata)})


def test_one_bin_is_enough(sample):
    result = unfold_sample(sample, bins=1, regions=[(-1, 1)])
    assert result.converged
    assert result.R[0] == pytest.approx(0.5)
    assert "0.500" in str(result)
