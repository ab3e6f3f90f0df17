"""A subclass's own `process` and `observe`, the weights of `find_folds`, and unequal bins."""

import awkward as ak
import hist
import numpy as np
import pytest
from whole_runs import assert_closes, assert_fails, distance, entry, joined, rows, unfold_sample

import taupovm
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import DIPOLE_BENCHMARK, custom_model, generate, predict, random_model

CUT = "not abs(pip_py) < 0.3"


@pytest.fixture(scope="module")
def sample():
    return generate(60_000, seed=1)


@pytest.fixture(scope="module", params=["memory", "files"])
def listed(request, tmp_path_factory):
    """Turns samples and their metadata into inputs."""
    folder = tmp_path_factory.mktemp("own")

    def inputs(**entries):
        if request.param == "memory":
            return entries
        for name, own in entries.items():
            write_ntuple(folder / f"{name}.root", [own["events"]], {})
        return {
            name: {"files": [folder / f"{name}.root"], "metadata": own["metadata"]}
            for name, own in entries.items()
        }

    return inputs


class Cutting(taupovm.TomographyProcessor):
    def process(self, events):
        return super().process(events[~(abs(events.pip_py) < 0.3)])


class Observing(taupovm.TomographyProcessor):
    def observe(self, folds):
        solutions = ak.flatten(folds.folds)
        angle = hist.Hist.new.Regular(10, -1, 1).Weight().fill(solutions.cos_theta, weight=solutions.weight)
        pt = hist.Hist.new.Regular(10, 0, 5).Weight().fill(solutions.tau_plus.pt, weight=solutions.weight)
        return {"angle": angle, "pt": pt}


def test_a_cut_in_process_is_a_selection_also_of_a_simulation(listed):
    data = generate(40_000, seed=2, model=DIPOLE_BENCHMARK, detector="belle2")
    inputs = listed(
        data=entry(data), mc=entry(generate(60_000, seed=3, detector="belle2"), role="simulation")
    )
    execution = taupovm.Execution(chunk_size=25_000)
    cut = taupovm.unfold(inputs, bins=4, processor=Cutting, execution=execution)
    selected = taupovm.unfold(inputs, bins=4, metadata={"selection": CUT})
    assert cut.cutflow == selected.cutflow
    assert cut.cutflow["mc"]["failed selection"] > 1000
    assert distance(selected, cut) < 1e-3


def test_process_may_add_branches_read_metadata_and_fill_histograms(listed, sample):
    class Extending(taupovm.TomographyProcessor):
        def process(self, events):
            output = super().process(ak.with_field(events, 0 * events.pip_px + events.metadata["xsec"], "w"))
            output["mine"] = hist.Hist.new.Regular(1, -9, 9).Double().fill(events.pip_px)
            return output

    result = taupovm.unfold(listed(data=entry(sample, weight="w", xsec=0.9)), bins=4, processor=Extending)
    assert distance(unfold_sample(sample, bins=4), result) < 1e-3
    assert list(result.histograms) == ["mine"]
    assert result.histograms["mine"].sum() == len(sample)


def test_a_process_that_keeps_the_sums_to_itself_is_refused(sample):
    class Silent(taupovm.TomographyProcessor):
        def process(self, events):
            return {"sums": super().process(events)}

    with pytest.raises(taupovm.InputError, match=r"Silent\.process must return"):
        unfold_sample(sample, bins=4, processor=Silent)


def test_histograms_show_the_true_taus_where_the_flat_average_does_not(listed, sample, tmp_path):
    taupovm.unfold(listed(data=entry(sample)), bins=10, processor=Observing, out=tmp_path)
    result = taupovm.Result.load(tmp_path)
    assert result.histograms["angle"].values() / len(sample) == pytest.approx(result.y[:, 0], abs=2e-5)
    true = np.histogram(np.hypot(sample.columns["taup_px"], sample.columns["taup_py"]), 10, (0, 5))[0]
    flat = Observing().observe(taupovm.find_folds(sample.columns, **sample.metadata))["pt"].values()
    assert (
        np.sum((result.histograms["pt"].values() - true) ** 2 / true) < 25 < np.sum((flat - true) ** 2 / true)
    )


def test_histograms_are_of_the_weighted_data_less_backgrounds(sample):
    hidden, background = (generate(size, seed=size, model=random_model(1)) for size in (6000, 12_000))
    data = entry(joined(sample, hidden), weight=3)
    inputs = {"data": data, "other": entry(background, role="background", normalisation=1.5)}
    result = taupovm.unfold(inputs, bins=10, processor=Observing)
    assert result.histograms["angle"].values() == pytest.approx(3 * len(sample) * result.y[:, 0], rel=1e-3)


def test_observe_must_return_histograms(sample):
    class Wrong(taupovm.TomographyProcessor):
        def observe(self, folds):
            return {"count": len(folds)}

    with pytest.raises(taupovm.InputError, match=r"Wrong\.observe must return histograms"):
        unfold_sample(rows(sample, slice(3000)), bins=2, processor=Wrong)


def test_the_weights_of_find_folds_are_the_probabilities_of_the_true_fold(sample):
    columns = sample.columns | {"i": np.arange(len(sample))}
    found = taupovm.find_folds(columns, state=predict("sm", 10.58, 40), selection="i > 0", **sample.metadata)
    assert (found.status[0], len(found.folds[0])) == ("not selected", 0)
    assert found.pip.px[1] == sample.columns["pip_px"][1]
    folds = found.folds[1:]
    np.testing.assert_allclose(ak.sum(folds.weight, axis=1), 1)
    first_is_true = ak.to_numpy(ak.argmin(abs(folds.tau_plus.pz - columns["taup_pz"][1:]), axis=1) == 0)
    weight = ak.to_numpy(folds.weight[:, 0])
    for low, high in (-1, 0.3), (0.3, 0.7), (0.7, 2):
        group = (low < weight) & (weight < high)
        assert first_is_true[group].mean() == pytest.approx(weight[group].mean(), abs=0.015)


@pytest.mark.parametrize("corrected", [False, True])
def test_unequal_bins_close(corrected):
    edges = [-1, -0.9, -0.4, 0.4, 0.5, 1]
    truth = predict(random_model(1), 10.58, edges)
    settings = {"detector": "belle2"} if corrected else {}
    inputs = {"data": entry(generate(100_000, seed=4, model=custom_model(truth), **settings))}
    if corrected:
        other = custom_model(predict(DIPOLE_BENCHMARK, 10.58, edges))
        inputs["mc"] = entry(generate(200_000, seed=5, model=other, **settings), role="simulation")
    result = taupovm.unfold(inputs, edges=edges[1:-1], regions=[(-0.4, 0.4)])
    assert result.edges.tolist() == edges
    assert_closes(result, truth)
    assert_fails(result.flat, truth)
