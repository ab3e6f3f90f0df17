"""A run reads the cycle and the steps that it is given, and no other rows."""

import numpy as np
import pytest
import uproot
from whole_runs import distance

import taupovm
from taupovm import Execution, InputError, TomographyProcessor
from taupovm.validation import generate


@pytest.fixture(scope="module")
def sample():
    return generate(6000, seed=5)


@pytest.fixture(scope="module")
def path(sample, tmp_path_factory):
    """`events;1` has the first 2000 rows, and `events;2` and `truth` have all."""
    path = tmp_path_factory.mktemp("cycles") / "cycles.root"
    with uproot.recreate(path) as file:
        for name, rows in ("events", 2000), ("events", 6000), ("truth", 6000):
            tree = file.mktree(name, {key: column.dtype for key, column in sample.columns.items()})
            for start in range(0, rows, 1000):
                tree.extend({key: column[start : start + 1000] for key, column in sample.columns.items()})
    return str(path)


def entry(sample, path, tree="events", steps=None, **metadata):
    listed = {"object_path": tree, "steps": steps} if steps else tree
    return {"files": {path: listed}, "metadata": sample.metadata | metadata}


def assert_is_of_rows(result, sample, rows):
    columns = {name: column[rows] for name, column in sample.columns.items()}
    assert result.events["read"] == len(rows)
    assert distance(result, taupovm.unfold(columns, metadata=sample.metadata, bins=2)) < 0.01


@pytest.mark.parametrize(("tree", "rows"), [("events;1", 2000), ("events;2", 6000), ("/events", 6000)])
def test_a_cycle_is_read_as_named(sample, path, tree, rows):
    assert_is_of_rows(taupovm.unfold({"data": entry(sample, path, tree)}, bins=2), sample, np.arange(rows))


def test_cycles_that_are_missing_or_listed_together(sample, path):
    with pytest.raises(InputError, match=r"no tree 'events;3'.*events;2"):
        taupovm.unfold({"data": entry(sample, path, "events;3")})
    with pytest.raises(InputError, match="listed twice"):
        taupovm.unfold({"a": entry(sample, path, "events;1"), "b": entry(sample, path, "events;2")})


def test_a_generated_tree_under_any_spelling(sample, path):
    def corrected(generated_tree, **options):
        data = entry(other, own)
        simulation = entry(sample, path, role="simulation", generated_tree=generated_tree, **options)
        return taupovm.unfold({"data": data, "simulation": simulation}, bins=2)

    other, own = generate(2000, seed=6), path.replace("cycles.root", "data.root")
    with uproot.recreate(own) as file:
        file["events"] = dict(other.columns)
    np.testing.assert_array_equal(corrected("/truth;1").y, corrected("truth").y)
    with pytest.raises(InputError, match="generated_tree"):
        corrected("events;1")
    with pytest.raises(InputError, match="only a part"):
        corrected("truth", steps=[[0, 3000]])


def test_only_the_rows_of_the_steps_are_read(sample, path):
    seen = []

    class Watching(TomographyProcessor):
        def columns(self, events):
            seen.extend(range(events.metadata["entrystart"], events.metadata["entrystop"]))
            return {}

    fileset = {"data": entry(sample, path, steps=[[500, 1700], [1700, 2100], [4999, 6000]])}
    result = taupovm.unfold(fileset, bins=2, processor=Watching(), execution=Execution(chunk_size=900))
    rows = np.r_[500:2100, 4999:6000]
    assert set(seen) == set(rows)
    assert_is_of_rows(result, sample, rows)


def test_steps_beyond_the_tree_are_refused(sample, path):
    with pytest.raises(InputError, match="6001"):
        taupovm.unfold({"data": entry(sample, path, steps=[[0, 6001]])})


def test_a_checkpoint_knows_its_steps(sample, path, tmp_path, monkeypatch):
    def unfold(steps):
        taupovm.unfold({"data": entry(sample, path, steps=steps)}, bins=2, out=tmp_path)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(taupovm.Result, "save", interrupt)
    for same in [[0, 3000]], [[0, 1000], [1000, 3000]]:
        with pytest.raises(KeyboardInterrupt):
            unfold(same)
    with pytest.raises(InputError, match=r"rows of events was \[\[0, 3000\]\]"):
        unfold([[3000, 6000]])
