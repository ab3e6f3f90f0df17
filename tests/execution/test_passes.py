"""Passes in one process: the sample, the cache, bad files and checkpoints."""

import json
import os
import shutil

import numpy as np
import pytest
import uproot
from execution_kit import Powers, damage_basket, dataset, expected, write_file
from execution_services import xrootd

from taupovm.errors import InputError
from taupovm.execution import cache
from taupovm.execution.options import Execution
from taupovm.execution.passes import Passes


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / f"{name}.root" for name in "abc"]
    return {path: write_file(path, seed=seed) for seed, path in enumerate(paths)}


def passes_over(paths, **options):
    return Passes([dataset(paths)], Execution(**{"chunk_size": 500, **options}), progress=True)


def total(passes, processor, name="data"):
    return passes.run(processor, [name], "pass")[name]["x"]


@pytest.mark.parametrize("options", [{"chunk_size": 70}, {"chunk_size": 10**6}, {"memory_budget": 20_000}])
def test_each_event_is_read_once(files, tmp_path, options, capfd):
    with passes_over(files, **options) as passes:
        assert passes.rows == {"data": 3000}
        for power in (1, 2, 3):
            processor = Powers(power, tmp_path / "log")
            np.testing.assert_allclose(total(passes, processor), expected(files.values(), power), rtol=1e-12)
    reads = list(map(tuple, processor.reads()))
    assert len(reads) == len(set(reads))
    assert passes._run not in cache._caches
    assert capfd.readouterr() == ("", "")


def test_a_damaged_cache_is_rebuilt(files, tmp_path):
    processor = Powers(log=tmp_path / "log")
    with passes_over(files, memory_budget=0) as passes:
        first = total(passes, processor)
        os.pwrite(cache._caches[passes._run]._file.fileno(), b"damage", 5000)
        for _ in range(2):
            np.testing.assert_array_equal(total(passes, processor), first)
    assert len(processor.reads()) == 6 + 1


def test_an_unusable_cache_is_bypassed_with_one_warning(files, capsys):
    with passes_over(files, memory_budget=0, cache_dir=next(iter(files)) / "folder") as passes:
        for _ in range(2):
            np.testing.assert_allclose(total(passes, Powers()), expected(files.values()))
    assert capsys.readouterr().err.count("cannot cache") == 1


def test_rntuples_empty_trees_and_generated_trees(tmp_path):
    empty, both, rntuple = (tmp_path / name for name in ("empty.root", "both.root", "rntuple.root"))
    write_file(empty, rows=0, trees=("events", "truth"))
    x = write_file(both, trees=("events", "truth"))
    with uproot.recreate(rntuple) as file:
        file["events"] = {"x": x}
    datasets = [dataset([empty, both], "sim", role="simulation", generated_tree="truth"), dataset([rntuple])]
    with Passes(datasets, Execution(chunk_size=300)) as passes:
        assert passes.rows == {"sim": 1000, "data": 1000}
        with passes.head("sim", 5) as events:
            assert events.x.tolist() == x[:5].tolist()
        sums = passes.run(Powers(), ["sim", "data"], "pass")
    np.testing.assert_allclose(sums["sim"]["x"], expected([x, x]))
    np.testing.assert_allclose(sums["data"]["x"], expected([x]))


def test_a_copy_counts_as_listed_twice(files, tmp_path):
    copy = shutil.copy(next(iter(files)), tmp_path / "copy.root")
    with pytest.raises(InputError, match=r"listed twice.*copy\.root.*a\.root"), passes_over([*files, copy]):
        pass
    with Passes([dataset(files), dataset([copy], "sim", role="simulation")], Execution()) as passes:
        assert passes.rows == {"data": 3000, "sim": 1000}


def replace_in_disguise(path):
    """Another UUID, with the size and time of the original."""
    status, content = path.stat(), bytearray(path.read_bytes())
    with uproot.open(path) as file:
        content[content.index(file.file.uuid.bytes)] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize(
    ("fault", "word"),
    [
        (os.remove, "vanished"),
        (lambda path: write_file(path, seed=9), "changed"),
        (replace_in_disguise, "changed"),
    ],
)
def test_a_cached_file_that_goes_or_changes_stops_the_run(files, tmp_path, fault, word, skip):
    with passes_over(files, skip_bad_files=skip) as passes:
        total(passes, Powers())
        fault(tmp_path / "b.root")
        with pytest.raises(InputError, match=rf"b\.root {word}"):
            total(passes, Powers(2))


def test_a_damaged_basket_is_named(files, tmp_path):
    damage_basket(tmp_path / "b.root", 3)
    with passes_over(files) as passes, pytest.raises(InputError, match=r"b\.root is damaged in rows 500 to"):
        total(passes, Powers())


@pytest.mark.parametrize("basket", [0, 3])
def test_skipping_drops_whole_files_from_every_pass(files, tmp_path, basket):
    damage_basket(tmp_path / "a.root", basket)
    (tmp_path / "b.root").write_text("not ROOT")
    with passes_over([*files, tmp_path / "missing.root"], skip_bad_files=True) as passes:
        with passes.head("data", 10) as events:
            assert len(events.x.to_numpy()) == 10
        for power in (1, 2):
            good = expected([files[tmp_path / "c.root"]], power)
            np.testing.assert_allclose(total(passes, Powers(power)), good)
            write_file(tmp_path / "a.root")
        skipped = json.loads(json.dumps(passes.skipped))
    assert [entry["file"] for entry in skipped] == [
        str(tmp_path / f"{n}.root") for n in ("a", "b", "missing")
    ]
    assert "damaged" in skipped[0]["reason"]


def test_a_dataset_first_read_in_a_later_pass_may_still_skip(files):
    a, b, c = files
    damage_basket(c, 3)
    datasets = [dataset([a]), dataset([b, c], "sim", role="simulation")]
    with Passes(datasets, Execution(chunk_size=500, skip_bad_files=True)) as passes:
        total(passes, Powers())
        np.testing.assert_allclose(total(passes, Powers(), "sim"), expected([files[b]]))


def test_skipping_every_file_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no file of dataset 'data'"):
        passes_over([tmp_path / "missing.root"], skip_bad_files=True).__enter__()


def test_mistakes_of_the_processor_are_never_skipped(files):
    with passes_over(files, skip_bad_files=True) as passes:
        with pytest.raises(InputError, match=r"a\.root: no branch 'y'"):
            total(passes, Powers(fault="setting"))
        with pytest.raises(ZeroDivisionError):
            total(passes, Powers(fault="bug"))
        assert passes.skipped == []


def test_files_on_an_xrootd_server():
    with xrootd() as (folder, url):
        columns = [write_file(folder / f"{name}.root", seed=seed) for seed, name in enumerate("ab")]
        with passes_over([f"{url}/{name}.root" for name in "abc"], skip_bad_files=True) as passes:
            np.testing.assert_allclose(total(passes, Powers()), expected(columns))
            assert [entry["file"] for entry in passes.skipped] == [f"{url}/c.root"]
            write_file(folder / "b.root", rows=2000)
            with pytest.raises(InputError, match=r"root://.*b\.root changed"):
                total(passes, Powers())
            (folder / "a.root").unlink()
            with pytest.raises(InputError, match=r"root://.*a\.root vanished"):
                total(passes, Powers())


class TestResume:
    @pytest.fixture(autouse=True)
    def _places(self, files, tmp_path):
        self.files, self.folder, self.log = files, tmp_path / "checkpoint", tmp_path / "log"

    def run(self, powers, settings=None, good=None, **options):
        """Run some passes without finishing, check them, and say which had to be computed."""
        computed = []
        with passes_over(self.files, memory_budget=0, cache_dir=os.devnull, **options) as self.passes:
            self.passes.resume_from(self.folder, settings or {"bins": 10})
            for power in powers:
                self.log.unlink(missing_ok=True)
                sums = total(self.passes, Powers(power, self.log))
                np.testing.assert_allclose(sums, expected(good or self.files.values(), power))
                computed += [power] if self.log.exists() else []
        return computed

    def test_finished_passes_are_replayed(self, capsys):
        assert self.run([1, 2]) == [1, 2]
        assert "resuming" not in capsys.readouterr().err
        assert self.run([1, 2, 3], chunk_size=333) == [1, 3]
        assert capsys.readouterr().err.count("resuming") == 1
        self.passes.finish()
        assert not self.folder.exists()

    def test_another_request_drops_the_passes_from_there_on(self):
        self.run([1, 2, 3])
        assert self.run([1, 4]) == [1, 4]
        assert self.run([1, 4, 3]) == [1, 3]

    @pytest.mark.parametrize("name", ["pass-00002.npz", "checkpoint.json"])
    @pytest.mark.parametrize("fault", ["truncate", "flip"])
    def test_damage_is_recomputed(self, name, fault):
        self.run([1, 2, 3])
        content = bytearray((self.folder / name).read_bytes())
        if fault == "flip":
            content[content.rindex(b"NUMPY") + 150 if name.endswith("npz") else content.index(b"10}")] ^= 2
        (self.folder / name).write_bytes(content if fault == "flip" else content[:200])
        assert self.run([1, 2, 3]) == [1, 2, 3]

    def test_other_settings_are_refused(self):
        self.run([1, 2])
        with pytest.raises(InputError, match=r"bins was 10 and is now 20.*delete .*checkpoint\.json"):
            self.run([1], settings={"bins": 20})
        assert self.run([1, 2]) == [1]

    def test_other_inputs_are_refused(self, tmp_path):
        self.run([1])
        other = Passes([dataset(self.files, sqrt_s=4.26)], Execution())
        with other as passes, pytest.raises(InputError, match=r"sqrt_s was 10\.58 and is now 4\.26"):
            passes.resume_from(self.folder, {"bins": 10})
        del self.files[tmp_path / "c.root"]
        with pytest.raises(InputError, match=r"c\.root is gone"):
            self.run([1])
        write_file(tmp_path / "a.root")
        with pytest.raises(InputError, match=r"a\.root > UUID was"):
            self.run([1])

    def test_another_process_is_refused(self):
        self.run([1, 2])
        twin = type("Twin", (dataset([]).metadata.process,), {"name": "twin"})
        other = Passes([dataset(self.files, process=twin)], Execution())
        with other as passes, pytest.raises(InputError, match="process was taus and is now twin"):
            passes.resume_from(self.folder, {"bins": 10})

    def test_a_skipped_file_stays_skipped(self):
        a, b, c = self.files
        damage_basket(a, 3)
        b.unlink()
        self.run([1], good=[self.files[c]], skip_bad_files=True)
        rows = self.passes.rows
        write_file(a, rows=700)
        write_file(b)
        assert self.run([1, 2], good=[self.files[c]], skip_bad_files=True) == [1, 2]
        assert len(self.passes.skipped) == 2
        assert self.passes.rows == rows
        with pytest.raises(InputError, match="--skip-bad-files"):
            self.run([1])

    def test_a_full_disk_loses_no_earlier_pass(self, monkeypatch, capsys):
        def full(descriptor):
            raise OSError(28, "No space left on device")

        self.run([1, 2])
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            assert self.run([1, 2, 3, 4]) == [1, 3, 4]
        assert capsys.readouterr().err.count("No space left") == 1
        stored = sorted(path.name for path in self.folder.iterdir())
        assert stored == ["checkpoint.json", "pass-00001.npz", "pass-00002.npz"]
        assert self.run([1, 2, 3]) == [1, 3]
