"""Less usual subclasses, and programs written for the first release."""

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema
from coffea.processor import IterativeExecutor, Runner, accumulate
from whole_runs import distance, entry, rows, unfold_sample

import taupovm
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.inputs.ntuple import write_ntuple
from taupovm.plugin import Binning
from taupovm.processes.taus.process import Taus
from taupovm.validation import generate, predict


@pytest.fixture(scope="module")
def sample():
    return generate(8000, seed=1)


@pytest.fixture(scope="module")
def corrected():
    data, simulation = (generate(size, seed=size, detector="belle2") for size in (15_000, 30_000))
    return {"data": entry(data), "mc": entry(simulation, role="simulation")}


def angles(folds, storage="Weight"):
    solutions = ak.flatten(folds.folds)
    histogram = getattr(hist.Hist.new.Regular(2, -1, 1), storage)()
    return histogram.fill(solutions.cos_theta, weight=solutions.weight)


class Observing(taupovm.TomographyProcessor):
    def __init__(self):
        """It does not call that of its base."""

    def observe(self, folds):
        return {"angle": angles(folds)}


class Cutting(taupovm.TomographyProcessor):
    def process(self, events):
        return super().process(events[~(abs(events.pip_py) < 0.3)])


def test_the_sums_of_two_calls_may_be_added(corrected):
    class Halves(taupovm.TomographyProcessor):
        def process(self, events):
            up = events.pip_py > 0
            return accumulate([super().process(events[up]), super().process(events[~up])])

    whole, halves = (taupovm.unfold(corrected, bins=2, processor=own) for own in (None, Halves))
    assert halves.cutflow == whole.cutflow
    assert distance(whole, halves) < 1e-3


def test_the_sums_of_a_call_may_be_left_out(sample):
    class Peeking(Cutting):
        def process(self, events):
            output = super().process(events)
            super().process(events[:500])
            return output

    cut, peeked = (unfold_sample(sample, bins=2, processor=own) for own in (Cutting, Peeking))
    assert peeked.cutflow == cut.cutflow
    assert peeked.events["read"] == len(sample)


def test_a_cut_leaves_the_generated_tree_alone(corrected, tmp_path):
    data, simulation = (corrected[name]["events"] for name in ("data", "mc"))
    seen = np.isfinite(simulation["pip_px"] + simulation["pim_px"])
    with uproot.recreate(tmp_path / "mc.root") as file:
        for tree, keep in ("events", seen), ("all", slice(None)):
            columns = {k: v[keep] for k, v in simulation.items() if tree == "events" or k[:2] != "pi"}
            file.mktree(tree, {name: values.dtype for name, values in columns.items()}).extend(columns)
    write_ntuple(tmp_path / "data.root", [data], {})
    files = {
        name: {"files": {str(tmp_path / f"{name}.root"): "events"}, "metadata": own["metadata"] | more}
        for (name, own), more in zip(corrected.items(), ({}, {"generated_tree": "all"}), strict=True)
    }
    one_tree, two_trees = (taupovm.unfold(own, bins=2, processor=Cutting) for own in (corrected, files))
    assert distance(one_tree, two_trees) < 0.01


def test_a_cut_simulation_cannot_use_a_branch_that_process_adds(corrected):
    class Both(Cutting):
        def process(self, events):
            return super().process(ak.with_field(events, np.ones(len(events)), "w"))

    with pytest.raises(taupovm.InputError, match="Derive branches in `columns`"):
        taupovm.unfold(corrected, bins=2, processor=Both, metadata={"weight": "w"})


def test_histograms_of_process_are_of_the_data_less_backgrounds(sample):
    class Counting(taupovm.TomographyProcessor):
        def process(self, events):
            output, count = super().process(events), hist.Hist.new.Regular(1, -9, 9).Double()
            output[events.metadata["dataset"]]["inside"] = count.fill(events.pip_px)
            return output | {"outside": count.copy()}

    other = entry(generate(1000, seed=2), role="background", normalisation=0.5)
    result = taupovm.unfold({"data": entry(sample), "other": other}, bins=2, processor=Counting)
    assert {name: own.sum() for name, own in result.histograms.items()} == {"inside": 7500, "outside": 7500}


def test_histograms_hold_all_channels_and_no_simulation(sample, corrected):
    channels = {"pions": entry(sample), "rhos": entry(generate(4000, seed=3, channel="pi-rho"))}
    for inputs in channels, corrected:
        result = taupovm.unfold(inputs, bins=2, processor=Observing)
        assert result.histograms["angle"].sum().value == pytest.approx(result.events["used"])


class Varied(taupovm.TomographyProcessor):
    def observe(self, folds):
        new, own = hist.Hist.new, ak.flatten(folds.folds)
        four = new.Regular(2, -1, 1).Regular(2, -1, 1).Regular(2, -1, 1).Variable([-1, 0.5, 1]).Weight()
        spin = own.analyser_plus
        return {
            "count": hist.Hist.new.Regular(3, -9, 9).Int64().fill(folds.pip.px),
            "mean": hist.Hist.new.Regular(2, -1, 1)
            .WeightedMean()
            .fill(own.cos_theta, sample=spin.z, weight=own.weight),
            "plain mean": hist.Hist.new.Regular(2, -9, 9).Mean().fill(folds.pip.px, sample=folds.pip.pt),
            "four": four.fill(own.cos_theta, spin.x, spin.y, spin.z, weight=own.weight),
        }


def test_any_histogram_is_saved_and_loaded(sample, tmp_path):
    result = unfold_sample(sample, bins=2, processor=Varied, out=tmp_path)
    assert result.histograms["count"].sum() == len(sample)
    for name, loaded in taupovm.Result.load(tmp_path).histograms.items():
        np.testing.assert_allclose(loaded.values(), result.histograms[name].values())
        np.testing.assert_allclose(loaded.variances(), result.histograms[name].variances())
    assert len(taupovm.Result.load(tmp_path).histograms) == 4


def test_what_cannot_be_subtracted_is_refused_before_the_first_pass(sample):
    class Unreached(Varied):
        def evaluate(self, prepared, dataset):
            raise AssertionError

    inputs = {"data": entry(sample), "other": entry(generate(500, seed=2), role="background")}
    with pytest.raises(taupovm.InputError, match="'count' cannot be scaled"):
        taupovm.unfold(inputs, bins=2, processor=Unreached)


def test_a_histogram_that_is_filled_again_is_refused(sample):
    class Keeping(taupovm.TomographyProcessor):
        kept = hist.Hist.new.Regular(2, -9, 9).Double()

        def observe(self, folds):
            return {"px": self.kept.fill(folds.pip.px)}

    with pytest.raises(taupovm.InputError, match="fills the same histogram 'px' again"):
        unfold_sample(sample, bins=2, processor=Keeping)


def test_observe_works_in_a_users_runner(sample, tmp_path):
    class AtState(taupovm.TomographyProcessor):
        observe = Observing.observe

    write_ntuple(tmp_path / "a.root", [sample.columns], {})
    fileset = {"a": {"files": {str(tmp_path / "a.root"): "events"}, "metadata": sample.metadata}}
    runner = Runner(IterativeExecutor(status=False), schema=BaseSchema, chunksize=3000, metadata_cache={})
    output = runner(fileset, AtState(predict("sm", 10.58, [-1, 0, 0.5, 1])))["a"]
    rate = output["observables"][:, "R"].values()
    assert output["histograms"]["angle"].values() == pytest.approx([rate[0], rate[1:].sum()], rel=1e-5)


def test_the_halves_of_process_work_alone(sample):
    processor, dataset = (
        taupovm.TomographyProcessor(bins=2),
        Dataset("a", (), Metadata.parse(sample.metadata)),
    )
    events = ak.Array(sample.columns)
    sums = processor.evaluate(processor.prepare(events, dataset), dataset)
    assert set(sums) == {"observables", "cutflow", "totals", "controls", "negative"}
    assert sums["observables"][:, "R"].sum() == pytest.approx(len(sample))
    assert len(processor.read(events, dataset.metadata).visible) == len(sample)


def test_the_fingerprint_tells_states_apart():
    states = None, taupovm.State.unpolarised(2), predict("sm", 10.58, 2)
    assert len({taupovm.TomographyProcessor(state).fingerprint() for state in states}) == 3


@pytest.mark.parametrize(("count", "cut"), [(0, {}), (5, {"selection": "pip_px > 99"}), (5, {"sqrt_s": 4})])
def test_find_folds_without_any_fold(sample, count, cut):
    events, state = rows(sample, slice(count)).columns, predict("sm", 10.58, 4)
    found = taupovm.find_folds(events, state=state, **sample.metadata | cut)
    assert ak.num(found.folds.weight).tolist() == [0] * count


def test_a_fold_likelihood_multiplies_the_weights_of_a_state(sample):
    events, state = rows(sample, slice(200)).columns, predict("sm", 10.58, 1)
    tilted = taupovm.TomographyProcessor(fold_likelihood=lambda found: np.tile([3.0, 1.0], (len(found), 1)))
    plain, weighted = (
        taupovm.find_folds(events, state=state, processor=own, **sample.metadata).folds.weight
        for own in (None, tilted)
    )
    expected = 3 * plain[:, 0] / (3 * plain[:, 0] + plain[:, 1])
    assert np.median(abs(weighted[:, 0] - expected)) < 1e-5


def test_find_folds_refuses_an_array_as_its_state(sample):
    with pytest.raises(taupovm.InputError, match="must be a Result or a State"):
        taupovm.find_folds(sample.columns, state=np.ones((2, 16)), **sample.metadata)


@pytest.mark.parametrize("order", [1, -1])
def test_a_simulation_chooses_the_default_bins_wherever_it_is_listed(corrected, order):
    class Coarser(Taus):
        def binning(self):
            return Binning.in_angle(2 if self.metadata.role == "simulation" else 4)

    assert taupovm.unfold(dict(list(corrected.items())[::order]), process=Coarser).bins == 2


def test_observe_is_spared_a_chunk_without_used_events(sample):
    class Sorted(Observing):
        def process(self, events):
            return super().process(events[events.pip_py < 0])

        def observe(self, folds):
            assert len(folds)
            return super().observe(folds)

    order = np.argsort(sample.columns["pip_py"])
    events = {name: values[order] for name, values in sample.columns.items()}
    execution = taupovm.Execution(chunk_size=1000)
    result = taupovm.unfold(events, sqrt_s=10.58, bins=2, processor=Sorted, execution=execution)
    assert result.histograms["angle"].sum().value == pytest.approx(np.sum(events["pip_py"] < 0))


@pytest.mark.parametrize(("key", "value"), [("channel", "rho-rho"), ("process", "tops")])
def test_a_choice_that_no_dataset_takes_is_reported(sample, key, value):
    events = {"data": entry(sample, process="taus", channel="pi-pi")}
    (warning,) = set(taupovm.unfold(events, bins=2, **{key: value}).warnings) - set(
        taupovm.unfold(events, bins=2, process="taus", channel="pi-pi").warnings
    )
    assert f"the {key} {value} was not used" in warning
