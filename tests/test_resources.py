"""Threads, the decompressor and the second core: each is used, and each is left as it was found."""

import errno
import json
import os
import subprocess
import sys

import deflate
import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (Its BLAS must be loaded to be given two threads.)
import uproot
from threadpoolctl import threadpool_info, threadpool_limits
from whole_runs import EXAMPLE

import taupovm
from taupovm._arrays import kernel
from taupovm._kernel_cache import _TRIED_RELEASES
from taupovm._resources import _BLAS_VARIABLES, one_thread
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.rootfile import open_tree

needs_second_core = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="the program forks only then"
)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads(monkeypatch):
    for name in "OMP_NUM_THREADS", *_BLAS_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield


def in_program(script, *arguments):
    start = "from taupovm._resources import take_over_process; take_over_process()\n"
    words = [sys.executable, "-c", start + script, *arguments]
    return subprocess.run(words, capture_output=True, text=True, timeout=60, check=False)


@pytest.mark.usefixtures("two_threads")
def test_the_driver_inverts_in_one_thread_and_restores_the_users_two(monkeypatch):
    seen, invert = set(), np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda matrix: seen.update(blas_threads()) or invert(matrix))
    taupovm.unfold(EXAMPLE, bins=2)
    assert (seen, blas_threads()) == ({1}, {2})
    monkeypatch.setattr(np.linalg, "inv", lambda matrix: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        taupovm.unfold(EXAMPLE, bins=2)
    assert blas_threads() == {2}


@pytest.mark.usefixtures("two_threads")
def test_runs_may_end_in_any_order():
    first, second = one_thread(), one_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


@pytest.mark.usefixtures("two_threads")
def test_a_number_in_the_environment_is_respected(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with one_thread():
        assert blas_threads() == {2}


@pytest.mark.usefixtures("two_threads")
def test_the_program_starts_with_one_thread():
    script = "import json, scipy.linalg, threadpoolctl; print(json.dumps(threadpoolctl.threadpool_info()))"
    pools = json.loads(in_program(script).stdout)
    assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {1}


DEEP_LOOPS = """
import resource
from taupovm._resources import on_roomy_stack
def loops(depth=600):
    for _ in range(200):
        (lambda: 0)()
    return depth and loops(depth - 1)
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
on_roomy_stack(loops)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it counts Linux's page faults")
def test_no_depth_of_the_programs_stack_makes_each_call_take_a_fresh_page():
    assert int(in_program(DEEP_LOOPS).stdout) < 200


def test_only_our_own_reading_goes_through_libdeflate(tmp_path, monkeypatch):
    values, calls, inflate = np.arange(5000.0), [], deflate.zlib_decompress
    with uproot.recreate(tmp_path / "events.root", compression=uproot.ZLIB(1)) as file:
        file.mktree("events", {"x": float}).extend({"x": values})
    monkeypatch.setattr(deflate, "zlib_decompress", lambda *given: calls.append(1) or inflate(*given))
    with uproot.open(tmp_path / "events.root", array_cache=None) as file:
        assert np.array_equal(Columns(TreeRows(file["events"], 0, 5000)).number("x"), values)
        assert len(calls) == 1
        assert np.array_equal(file["events"]["x"].array(), values)
        assert len(calls) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such names")
@pytest.mark.parametrize("name", ["a::b.root", "file:a.root", "data:a.root", "a*.root", "a b.root:events"])
def test_a_local_name_means_that_file_and_no_other(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for value, own in enumerate(["a.root", name]):
        with (tmp_path / own).open("w+b") as stream, uproot.recreate(stream) as file:
            file.mktree("events", {"x": int}).extend({"x": [value]})
    with open_tree(name, "events") as tree:
        assert tree["x"].array().tolist() == [1]


TWIN = """
import os, sys, threading, time
from taupovm._twin import Twin
program = os.getpid()
def task(argument):
    if os.getpid() != program and sys.argv[1] == "fails":
        raise ValueError
    if sys.argv[1] == "killed at work":
        os.kill(program, 9)
        time.sleep(20)
    print("here" if os.getpid() == program else "twin")
if sys.argv[1] == "threads":
    threading.Thread(target=threading.Event().wait, daemon=True).start()
with Twin(task) as twin:
    if sys.argv[1] == "killed":
        os.kill(program, 9)
    twin.begin((lambda: 0) if sys.argv[1] == "unpicklable" else 1)
    twin.finish()
"""


@needs_second_core
@pytest.mark.parametrize(
    ("case", "printed"),
    [
        ("works", "twin\n"),
        *((case, "here\n") for case in ("fails", "unpicklable", "threads")),
        *((case, "") for case in ("killed", "killed at work")),
    ],
)
def test_a_twins_task_is_done_once_and_no_twin_outlives_the_program(case, printed):
    done = in_program(TWIN, case)  # It returns only once no process holds the output open.
    assert (done.stdout, done.stderr) == (printed, "")


KERNELS = """
import sys, numpy as np
from taupovm._arrays import kernel
@kernel
def doubled(values):
    return 2 * values
print(doubled(np.ones(1))[0], sum(doubled.stats.cache_hits.values()))
print(doubled(np.ones(1, sys.argv[1]))[0])
"""


def test_a_cached_kernel_loads_and_can_still_be_compiled_for_another_type(tmp_path):
    (script := tmp_path / "kernels.py").write_text(KERNELS)
    printed = [
        subprocess.check_output([sys.executable, script, kind], text=True).split() for kind in ("f8", "i8")
    ]
    assert printed == [["2.0", "0", "2.0"], ["2.0", "1", "2"]]


needs_quick_cache = pytest.mark.skipif(
    numba.version_info.short not in _TRIED_RELEASES, reason="this release of numba keeps its own cache"
)


def halved(value):
    return value / 2


@needs_quick_cache
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again_and_mended(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel(halved)(1.0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    for hits in 0, 1:
        compiled = kernel(halved)
        assert (compiled(3.0), compiled.stats.cache_hits.total()) == (1.5, hits)


@needs_quick_cache
def test_a_full_disk_stops_no_kernel_and_leaves_no_index_without_its_code(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", fail)
    assert kernel(halved)(3.0) == 1.5
    assert not list(tmp_path.rglob("*.nbi"))
