"""Small files are solved together, and datasets are summed together, without a change in any result."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import hist
import numpy as np
import pytest
import top_samples
import uproot
import ww_samples
from execution_kit import damage_basket
from toy_process import Sectors
from whole_runs import distance

import taupovm
from taupovm import Execution, InputError, TomographyProcessor
from taupovm.driver import groups
from taupovm.driver.memory import MemoryPasses
from taupovm.execution.checkpoint import Checkpoint
from taupovm.inputs.batch import Batch, Rows
from taupovm.inputs.datasets import Metadata
from taupovm.inputs.ntuple import write_ntuple
from taupovm.joining import joined
from taupovm.plugin import Binning, State
from taupovm.preparation import Preparation
from taupovm.validation import generate
from taupovm.visit import Job

ROWS, FILES = 12_000, 6
METADATA = {"sqrt_s": 10.58, "weight": "w", "selection": "row % 7 != 0"}


def parts_of(columns, count):
    rows = len(next(iter(columns.values())))
    return [{n: v[part] for n, v in columns.items()} for part in np.array_split(np.arange(rows), count)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """For each role, one whole file and then its parts."""
    folder, found = tmp_path_factory.mktemp("many"), {}
    for seed, role in enumerate(("data", "simulation", "background")):
        row = np.arange(ROWS)
        columns = generate(ROWS, seed=seed).columns | {"row": row, "w": 1 + row / ROWS * 4}
        found[role] = [str(folder / f"{role}_{number}.root") for number in range(FILES + 1)]
        for path, part in zip(found[role], [columns, *parts_of(columns, FILES)], strict=True):
            write_ntuple(path, [part], {})
    return found


def listed(files, role, split, **keys):
    """As one `file`, as `files` of one dataset, or as `datasets` of a file each."""
    whole, *parts = files[role]
    lists = {"file": [[whole]], "files": [parts], "datasets": [[part] for part in parts]}[split]
    metadata = METADATA | {"role": role} | keys
    return {f"{role} {n}": {"files": own, "metadata": dict(metadata)} for n, own in enumerate(lists)}


def run(inputs, bins=2, **options):
    return taupovm.unfold(inputs, bins=bins, **options)


def assert_same(result, expected):
    assert distance(result, expected) < 1e-3
    np.testing.assert_allclose(result.parameter_errors, expected.parameter_errors, rtol=1e-4)
    counts = [sum(map(Counter, own.cutflow.values()), Counter()) for own in (result, expected)]
    assert counts[0] == counts[1]


@pytest.fixture
def kept_checkpoints(monkeypatch):
    monkeypatch.setattr(Checkpoint, "remove", lambda self: None)


@pytest.mark.parametrize("other", ["simulation", "background"])
def test_the_result_does_not_depend_on_the_split(files, other):
    whole, *split = (
        run(listed(files, "data", how) | listed(files, other, how, normalisation=0.2))
        for how in ("file", "files", "datasets")
    )
    for result in split:
        assert_same(result, whole)
    assert len(split[1].cutflow) == 2 * FILES


def test_more_files_add_no_sums_and_few_openings(files, monkeypatch):
    def counted(split):
        calls = Counter()
        with monkeypatch.context() as patch:
            patch.setattr(uproot, "open", lambda *a, **k: calls.update(list(a[0])) or opened(*a, **k))
            patch.setattr(Job, "answer", lambda *a: calls.update(["sums"]) or answer(*a))
            run(listed(files, "data", split))
        return calls

    opened, answer = uproot.open, Job.answer
    one, many = counted("file"), counted("files")
    assert many["sums"] == one["sums"] > 3
    # For the name of its tree, for its rows, and for its events. Some also show their metadata and first rows.
    assert min(many[path] for path in files["data"][1:]) == 3


def test_user_code_sees_each_file(files):
    class Columns(TomographyProcessor):
        def columns(self, events):
            seen[events.metadata["filename"]] = int(events.row[0]), events.metadata["entrystart"]
            return {}

        def observe(self, folds):
            return {"used": hist.Hist(hist.axis.Regular(1, 0, 2)).fill(np.ones(len(folds)))}

    seen = {}
    result = run(listed(files, "data", "files"), processor=Columns)
    assert seen == {path: (n * ROWS // FILES, 0) for n, path in enumerate(files["data"][1:])}
    assert result.histograms["used"].sum() == result.events["used"]


def test_postprocess_sees_the_sums_of_each_dataset(files):
    class Looking(TomographyProcessor):
        def postprocess(self, accumulator):
            seen.append({name: set(own) for name, own in accumulator.items()})

    seen, inputs = [], listed(files, "data", "datasets", normalisation=3)
    assert_same(run(inputs, processor=Looking), run(inputs))
    assert list(seen[0]) == list(inputs)
    assert all({"observables", "spread"} <= names for names in seen[0].values())


@pytest.mark.parametrize("other", ["simulation", "background"])
def test_arrays_of_the_users_own_need_not_add_across_datasets(files, other):
    class Counting(TomographyProcessor):
        def process(self, events):
            output = super().process(events)
            (name,) = output
            output[name]["mine"] = np.ones(2 + int(name[-1]))
            return output

    inputs = listed(files, "data", "file") | listed(files, other, "datasets", normalisation=0.2)
    assert_same(run(inputs, processor=Counting), run(inputs))


def test_a_bad_file_among_small_ones_is_named_or_skipped(files, tmp_path):
    inputs, bad = listed(files, "data", "files"), tmp_path / "bad.root"
    bad.write_bytes(Path(inputs["data 0"]["files"].pop(2)).read_bytes())
    expected = run(inputs)
    damage_basket(bad, 0, "pip_px")
    inputs["data 0"]["files"].insert(2, str(bad))
    with pytest.raises(InputError, match=r"bad\.root is damaged"):
        run(inputs)
    result = run(inputs, execution=Execution(skip_bad_files=True))
    assert [entry["file"] for entry in result.skipped] == [str(bad)]
    assert_same(result, expected)


def test_a_fault_in_solving_names_its_file(files):
    def likelihood(folds):
        if np.any(folds.row == ROWS - 1):
            raise InputError("no likelihood here.")
        return np.ones_like(folds.tau_minus.pz)

    with pytest.raises(InputError, match=rf"data_{FILES}\.root: .*no likelihood"):
        run(
            listed(files, "data", "files", columns=["row"]),
            processor=TomographyProcessor(fold_likelihood=likelihood),
        )


def test_a_cached_small_file_that_changes_stops_the_run(files, monkeypatch):
    answer = Job.answer
    monkeypatch.setattr(Job, "answer", lambda *a: Path(files["data"][3]).touch() or answer(*a))
    with pytest.raises(InputError, match=r"data_3\.root changed"):
        run(listed(files, "data", "files"))


@pytest.mark.parametrize("role", ["data", "simulation", "background"])
@pytest.mark.usefixtures("kept_checkpoints")
def test_the_checkpoint_does_not_grow_with_the_datasets(files, role, tmp_path):
    def size(split):
        inputs = {} if role == "data" else listed(files, "data", "file")
        run(inputs | listed(files, role, split, normalisation=0.1), bins=10, out=tmp_path / split)
        return sum(path.stat().st_size for path in (tmp_path / split / "checkpoint").iterdir())

    assert size("datasets") < 1.1 * size("files")


@pytest.mark.parametrize("key", ["normalisation", "normalisation_uncertainty"])
@pytest.mark.usefixtures("kept_checkpoints")
def test_a_changed_normalisation_is_not_replayed(files, key, tmp_path):
    inputs = listed(files, "data", "file") | listed(files, "background", "datasets", normalisation=0.1)
    run(inputs, out=tmp_path)
    inputs["background 3"]["metadata"][key] = 0.4
    np.testing.assert_array_equal(run(inputs, out=tmp_path).covariance, run(inputs).covariance)


@pytest.mark.usefixtures("kept_checkpoints")
def test_repeats_between_datasets_are_found_on_resuming(files, tmp_path, capsys):
    inputs = listed(files, "data", "datasets") | {"again": listed(files, "data", "file")["data 0"]}
    first, resumed = (run(inputs, out=tmp_path, trust_metadata=True) for _ in range(2))
    assert "resuming" in capsys.readouterr().err
    assert resumed.warnings == first.warnings
    assert sum("stand twice, in the datasets" in text for text in resumed.warnings) == FILES


def test_each_subsample_is_scaled_up_by_itself(monkeypatch):
    monkeypatch.setattr(groups, "SUBSAMPLE_EVENTS", 1000)
    entries = {
        name: {
            "events": generate(rows, seed=rows).columns,
            "metadata": {"sqrt_s": 10.58, "normalisation": size},
        }
        for name, rows, size in (("a", 9000, 1), ("b", 3000, 2))
    }
    processor = TomographyProcessor()
    with MemoryPasses(entries, processor) as passes:

        def spread(datasets):
            data = groups.Data(passes, processor, datasets, Binning.in_angle(2), "test")
            first, later = data.flat(), data.flat()
            assert first.sampled_share < 0.4
            np.testing.assert_allclose(first.spread, later.spread, rtol=1e-12)
            return first.spread * data.total("weight") ** 2

        a, b = passes.datasets
        np.testing.assert_allclose(spread([a, b]), spread([a]) + spread([b]), rtol=1e-9, atol=1e-6)


def tau_pairs():
    sample = generate(300, channel="pi-rho", detector="belle2")
    return sample.columns, sample.metadata


SAMPLES = {
    "taus": tau_pairs,
    "tops": lambda: (top_samples.sample(300), top_samples.METADATA),
    "ww": lambda: (ww_samples.generated(300), ww_samples.METADATA),
    "own": lambda: (Sectors.generate(UNPOLARISED, 300, 0), {"process": Sectors}),
}
UNPOLARISED = State.unpolarised(Sectors(Metadata.parse({"process": Sectors})).binning(), Sectors.space)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_batches_of_any_process_join(name):
    columns, keys = SAMPLES[name]()
    metadata = Metadata.parse(keys | {"role": "simulation"})
    physics = metadata.process(metadata)
    (batch,) = joined([replace(physics.read(part, {}), row=None) for part in parts_of(columns, 3)])
    found, expected = (
        Preparation(physics, physics.binning()).simulation(own) for own in (batch, physics.read(columns, {}))
    )
    assert found.keys() == expected.keys()
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-6, err_msg=key)


def test_unlike_batches_stay_apart():
    class Opaque:
        def take(self, events):
            return Opaque()

    def batch(dtype):
        return Batch(2, {}, Rows({"x": np.ones((3, 2), dtype)}))

    assert [own.rows for own in joined([batch("f4"), batch("f4"), batch("f8"), batch("f8")])] == [4, 4]
    assert len(joined([Batch(2, {}, Opaque()), Batch(2, {}, Opaque())])) == 2
