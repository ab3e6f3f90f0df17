import os
import resource
import shutil
from contextlib import closing

import numpy as np
import psutil
import pytest

from taupovm.execution.cache import ChunkMemo, FoldCache

ARRAYS = {
    "columns": np.arange(6000, dtype=np.float32).reshape(1000, 6).T,
    "odd": np.arange(3, dtype=np.uint8),
    "scalar": np.array(2.5),
    "empty": np.zeros((4, 0)),
}


@pytest.fixture
def on_disk(tmp_path):
    with closing(FoldCache(0, str(tmp_path))) as cache:
        yield cache


@pytest.mark.parametrize("budget", [0, 30_000, 1e9])
def test_arrays_come_back_alike_from_anywhere(tmp_path, budget):
    with closing(FoldCache(budget, str(tmp_path))) as cache:
        for arrays in [cache.put(1, ARRAYS), cache.put(2, ARRAYS), cache.get(1), cache.get(2)]:
            for name, original in ARRAYS.items():
                np.testing.assert_array_equal(arrays[name], original, strict=True)
                assert arrays[name].flags.c_contiguous
                assert arrays[name].flags.aligned
                assert not arrays[name].flags.writeable
        assert cache.get(3) is None
        assert list(tmp_path.iterdir()) == []


def test_a_large_chunk_outlives_its_cache_for_whoever_still_holds_it():
    values = np.arange(1e6)
    with closing(FoldCache(1e9, None)) as cache:
        kept = cache.put(1, ARRAYS | {"large": values})["large"]
    assert np.array_equal(kept, values)
    assert not kept.flags.writeable


def test_a_flipped_bit_is_noticed_and_mended(on_disk):
    on_disk.put(1, ARRAYS)
    on_disk.put(2, ARRAYS)
    os.pwrite(on_disk._file.fileno(), b"\x01", 500)
    assert on_disk.get(1) is None
    assert on_disk.get(2) is not None
    on_disk.put(1, ARRAYS)
    np.testing.assert_array_equal(on_disk.get(1)["columns"], ARRAYS["columns"])


def test_a_truncated_file_is_noticed(on_disk):
    on_disk.put(1, ARRAYS)
    on_disk._file.truncate(100)
    assert on_disk.get(1) is None


def test_a_write_that_fails_half_way_loses_nothing_earlier(on_disk):
    on_disk.put(1, ARRAYS)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        returned = on_disk.put(2, ARRAYS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    np.testing.assert_array_equal(returned["columns"], ARRAYS["columns"])
    assert on_disk.get(1) is not None
    assert on_disk.get(2) is None
    assert "too large" in on_disk.problem


def test_the_last_of_a_disk_is_left_for_the_result(on_disk, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    on_disk.put(1, ARRAYS)
    assert on_disk.get(1) is None
    assert "nearly full" in on_disk.problem


def test_reading_back_does_not_grow_the_process(on_disk):
    for key in range(20):
        on_disk.put(key, {"x": np.ones(500_000)})
    before = psutil.Process().memory_info().rss
    assert sum(on_disk.get(key)["x"].sum() for key in range(20)) == 10_000_000
    assert psutil.Process().memory_info().rss - before < 20e6


@pytest.mark.parametrize("name", ["$TMPDIR/folds", "~no-such-user/folds"])
def test_a_name_that_does_not_expand_is_no_folder(name, tmp_path, monkeypatch):
    monkeypatch.delenv("TMPDIR", raising=False)
    monkeypatch.chdir(tmp_path)
    with closing(FoldCache(0, name)) as cache:
        np.testing.assert_array_equal(cache.put(1, ARRAYS)["odd"], ARRAYS["odd"])
        assert name in cache.problem
    assert list(tmp_path.iterdir()) == []


def test_a_memo_keeps_what_it_has_seen(on_disk):
    assert not ChunkMemo(on_disk, "chunk").is_filled()
    memo = ChunkMemo(on_disk, "chunk")
    memo.put(0, ARRAYS)
    assert memo.is_filled()
    on_disk.close()
    np.testing.assert_array_equal(memo.get(0)["columns"], ARRAYS["columns"])
