"""The engine on a process that it has never heard of."""

import inspect
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
import toy_process
from toy_process import Sectors
from whole_runs import assert_closes, assert_fails, distance

import taupovm
from taupovm.inputs.ntuple import write_ntuple
from taupovm.plugin import QUTRITS, Axis, Binning, Metadata, State
from taupovm.spin.spaces import expectations

BINNING = Sectors(Metadata.parse({"process": Sectors})).binning()


def random_state(seed):
    """In each bin, a random pure state in white noise."""
    rng = np.random.default_rng(seed)
    vectors = rng.normal(size=(BINNING.bins, 9, 2)) @ [1, 1j]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    matrices = 0.5 * vectors[:, :, None] * vectors[:, None].conj() + 0.5 * np.eye(9) / 9
    shares = BINNING.uniform_shares * rng.uniform(0.6, 1.4, BINNING.bins)
    return State.on(BINNING, expectations(matrices) * (shares / shares.sum())[:, None])


TRUTH = random_state(1)


@pytest.fixture(scope="module")
def events():
    return Sectors.generate(TRUTH, 80_000, seed=1)


@pytest.fixture(scope="module")
def result(events):
    return taupovm.unfold(events, process=Sectors, regions=[{"size": (0, 1)}])


def test_the_toy_is_short():
    assert len(inspect.getsource(toy_process).splitlines()) < 150


def test_the_fixed_point_closes_where_the_flat_average_fails(result):
    assert (result.converged, result.failed_checks, len(result.null)) == (True, (), 0)
    assert_closes(result, TRUTH)
    assert_fails(result.flat, TRUTH)
    share = result.regions[0].observables["share"]
    assert share.value == pytest.approx(TRUTH.y[:2, 0].sum(), abs=3 * share.error)


def test_the_score_closes(events, result):
    score = taupovm.unfold(events, process=Sectors, estimator="score")
    assert_closes(score, TRUTH)
    assert np.median(score.parameter_errors / result.parameter_errors) < 1


def test_the_linear_estimator_closes_against_the_processs_own_reference(events):
    linear = taupovm.unfold(events, process=Sectors, estimator="linear")
    assert linear.method == "linear"
    assert_closes(linear, TRUTH)


def test_a_simulation_of_another_state_corrects_a_cut(events):
    cut = {"process": Sectors, "selection": "b_k > -0.9 or size > 2"}
    simulation = {
        "events": Sectors.generate(random_state(2), 160_000, seed=2),
        "metadata": {"role": "simulation"},
    }
    inputs = {"data": {"events": events}, "mc": simulation}
    for estimator in "moments", "score":
        assert_closes(taupovm.unfold(inputs, metadata=cut, estimator=estimator), TRUTH)
    assert_fails(taupovm.unfold(events, metadata=cut), TRUTH)


def test_files_workers_and_saving_change_nothing(events, result, tmp_path):
    write_ntuple(tmp_path / "toy.root", [events], {})
    execution = taupovm.Execution(workers=2, chunk_size=30_000)
    taupovm.unfold(tmp_path / "toy.root", process=Sectors, out=tmp_path / "out", execution=execution)
    loaded = taupovm.Result.load(tmp_path / "out")
    assert loaded.binning.same_as(BINNING)
    assert distance(result, loaded) < 0.01


def test_weighted_folds_give_back_the_state(events, result):
    folds = ak.flatten(taupovm.find_folds(events, state=result, process=Sectors).folds)
    bins = BINNING.index([folds["size"].to_numpy(), folds["height"].to_numpy()])
    assert np.bincount(bins, folds.weight) / 80_000 == pytest.approx(result.y[:, 0], abs=2e-5)


class Symmetric(Sectors):
    """Equal sectors hide every harmonic of the azimuth: six of the first particle's nine functions."""

    widths, shifts = np.full(3, 1 / 3), np.zeros(3)


HIDDEN = np.repeat([label not in ("1", "k", "kk") for label in ("1", *QUTRITS.labels)], 9)


class Known(Symmetric):
    def null(self, binning):
        return np.eye(81 * binning.bins)[np.tile(HIDDEN, binning.bins)].reshape(-1, binning.bins, 81)


@pytest.mark.parametrize("estimator", ["moments", "linear"])
@pytest.mark.parametrize("process", [Symmetric, Known])
def test_a_large_null_is_found_or_given(process, estimator):
    found = taupovm.unfold(process.generate(TRUTH, 20_000, seed=3), process=process, estimator=estimator)
    assert len(found.null) == 54 * BINNING.bins
    assert np.abs(found.y[:, HIDDEN]).max() < 1e-4
    assert_closes(found, TRUTH)


def test_other_edges_along_any_axis(events):
    result = taupovm.unfold(events, process=Sectors, edges={"size": [1, 2]}, max_passes=1)
    assert result.binning.same_as(Binning(Axis("size", [0, 1, 2, 3]), BINNING["height"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau_mass": 1.777}, "means nothing for the process sectors"),
        ({"mass_edges": [400]}, "no bins in pair mass"),
        ({"edges": {"sise": [1]}}, "Near matches: size"),
        ({"bins": 20}, "limit is 1 to 30"),
        ({"edges": [0.5, 0]}, "ascending"),
    ],
)
def test_settings_that_do_not_fit_the_process_are_refused(events, options, message):
    with pytest.raises(taupovm.InputError, match=message):
        taupovm.unfold(events, process=Sectors, **options)


def test_a_process_that_breaks_its_contract_is_told(events):
    class Undefined(Sectors):
        widths = np.array([0.7, np.nan, 0.1])

    with pytest.raises(taupovm.InputError, match="no positive prior"):
        taupovm.unfold(events, process=Undefined)


def test_a_status_that_the_process_does_not_list_is_refused(events):
    class Unlisted(Sectors):
        def solve(self, visible):
            folds = super().solve(visible)
            return replace(folds, status=folds.status + 5)

    with pytest.raises(taupovm.InputError, match="not among its `statuses`"):
        taupovm.unfold(events, process=Unlisted)
