"""The command under each fault. Every run that finishes must agree with the plain single-process one."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import uproot
from execution_kit import damage_basket, wait_until, workers_of
from execution_runs import EXAMPLE, assert_agrees, load, single_process_result, unfold, words
from execution_services import xrootd

from taupovm.execution.cache import FoldCache

# An analysis in a file of the user's, which runs the Python in $FAULT once two passes are stored.
_FAULTY = """
import os, signal, time
from pathlib import Path
from taupovm import TomographyProcessor

class Faulty(TomographyProcessor):
    def evaluate(self, prepared, dataset):
        folder = Path(os.environ.get("FAULT_FOLDER", os.devnull))
        if (folder / "out" / "checkpoint" / "pass-00002.npz").exists():
            try:
                (folder / "struck").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                {fault}
        return super().evaluate(prepared, dataset)
"""


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def strike(tmp_path, monkeypatch):
    """Gives the flags of a run in which a statement is executed once, in the middle of the third pass."""

    def flags(fault):
        monkeypatch.setenv("FAULT_FOLDER", str(tmp_path))
        (tmp_path / "faulty.py").write_text(_FAULTY.format(fault=fault))
        return "--processor", tmp_path / "faulty.py", "--chunk-size", 5000

    return flags


def write_part(path, start, stop):
    with uproot.open(EXAMPLE) as file:
        columns = file["events"].arrays(entry_start=start, entry_stop=stop, library="np")
        metadata = str(file["metadata"])
    with uproot.recreate(path) as file:
        file["metadata"] = metadata
        tree = file.mktree("events", dict.fromkeys(columns, "f4"))
        for rows in np.array_split(np.arange(len(columns["pip_px"])), 4):
            tree.extend({name: values[rows] for name, values in columns.items()})
    return path


@pytest.fixture
def halves(tmp_path):
    return [write_part(tmp_path / "a.root", 0, 15_000), write_part(tmp_path / "b.root", 15_000, None)]


def test_chunks_file_order_and_the_disk_cache(halves, out):
    assert unfold(halves[::-1], out, "--chunk-size", 3001, "--memory-budget", "200kB") == 0
    assert_agrees(out)


@pytest.mark.parametrize("executor", ["futures", "dask"])
def test_a_worker_killed_in_mid_pass(out, strike, executor, tmp_path, capfd):
    flags = strike("os.kill(os.getpid(), signal.SIGKILL)")
    assert unfold([EXAMPLE], out, *flags, "--executor", executor, "--workers", 2) == 0
    assert (tmp_path / "struck").exists()
    assert capfd.readouterr().err == ""
    assert_agrees(out)


def test_files_on_an_xrootd_server(out):
    with xrootd() as (folder, url):
        shutil.copy(EXAMPLE, folder)
        assert unfold([f"{url}/{EXAMPLE.name}"], out, "--chunk-size", 15_000) == 0
    assert_agrees(out)


def test_a_cache_that_is_damaged_again_and_again(out, monkeypatch):
    get, damaged = FoldCache.get, []

    def damage_and_get(cache, chunk):
        if chunk[0].entrystart == 0 and (spilled := cache._on_disk.get(chunk)):
            os.pwrite(cache._file.fileno(), b"\x7f" * 4000, spilled.offset + spilled.layout.itemsize // 2)
            damaged.append(chunk)
        return get(cache, chunk)

    monkeypatch.setattr(FoldCache, "get", damage_and_get)
    assert unfold([EXAMPLE], out, "--chunk-size", 10_000, "--memory-budget", 0) == 0
    assert len(damaged) >= 2
    assert_agrees(out)


def test_a_file_that_vanishes_stops_the_run_until_it_is_back(halves, out, strike, tmp_path, capsys):
    flags = strike("(folder / 'b.root').rename(folder / 'elsewhere')")
    assert unfold(halves, out, *flags, "--skip-bad-files") == 2
    assert "b.root vanished" in capsys.readouterr().err
    assert not (out / "result.json").exists()
    (tmp_path / "elsewhere").rename(halves[1])
    assert unfold(halves, out, *flags) == 0
    assert "resuming" in capsys.readouterr().err
    assert_agrees(out)


def test_a_file_that_changes_stops_the_run_and_its_checkpoint_is_refused(
    halves, out, strike, tmp_path, capsys
):
    write_part(tmp_path / "other.root", 20_000, None)
    flags = strike("(folder / 'other.root').replace(folder / 'b.root')")
    assert unfold(halves, out, *flags) == 2
    assert "b.root changed" in capsys.readouterr().err
    assert unfold(halves, out, *flags) == 2
    assert "b.root > UUID was" in capsys.readouterr().err


@pytest.mark.parametrize("basket", [0, 3])
def test_bad_files_stop_the_run_unless_they_are_skipped(halves, out, tmp_path, basket, capsys):
    damaged = write_part(tmp_path / "damaged.root", 0, None)
    damage_basket(damaged, basket, "pim_py")
    assert unfold([damaged, *halves], out, "--chunk-size", 10_000) == 2
    assert "damaged.root is damaged" in capsys.readouterr().err
    assert unfold([damaged, *halves], out, "--chunk-size", 10_000, "--skip-bad-files") == 0
    assert [entry["file"] for entry in load(out)["skipped"]] == [str(damaged)]
    assert_agrees(out)


@pytest.mark.parametrize("listed_in", ["command", "datasets.json"])
def test_files_that_do_not_open_are_skipped(out, tmp_path, listed_in):
    bad = [tmp_path / name for name in ("missing.root", "text.root", "truncated.root")]
    bad[1].write_text("not ROOT")
    bad[2].write_bytes(EXAMPLE.read_bytes()[:100_000])
    inputs = [*bad, EXAMPLE]
    if listed_in == "datasets.json":
        with uproot.open(EXAMPLE) as file:
            entry = {"files": list(map(str, inputs)), "metadata": json.loads(str(file["metadata"]))}
        inputs = [tmp_path / listed_in]
        inputs[0].write_text(json.dumps({"run": entry}))
    assert unfold(inputs, out) == 2
    assert unfold(inputs, out, "--skip-bad-files") == 0
    assert [entry["file"] for entry in load(out)["skipped"]] == list(map(str, bad))
    assert_agrees(out)


def test_a_full_disk_keeps_the_earlier_result_and_passes(out, strike, capsys):
    single_process_result()
    out.mkdir()
    earlier = (EXAMPLE.parents[1] / "tests" / "data" / "result_format_1.json").read_text()
    (out / "result.json").write_text(earlier)
    flags = strike(
        "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (20_000, r.getrlimit(r.RLIMIT_FSIZE)[1]))"
    )
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        assert unfold([EXAMPLE], out, *flags) == 1
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in capsys.readouterr().err
    assert (out / "result.json").read_text() == earlier
    assert unfold([EXAMPLE], out, *flags) == 0
    assert "resuming" in capsys.readouterr().err
    assert_agrees(out)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("executor", "sent", "status"),
    [("futures", signal.SIGKILL, -9), ("dask", signal.SIGINT, 130)],
)
def test_a_stopped_driver_resumes(out, strike, tmp_path, executor, sent, status, capsys):
    flags = strike("time.sleep(600)")
    command = [
        sys.executable,
        "-m",
        "taupovm",
        *words([EXAMPLE], out, *flags, "--executor", executor, "--workers", 1),
    ]
    # A shell starts its background jobs with SIGINT ignored, and children inherit that, but not a handler.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        driver = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    finally:
        signal.signal(signal.SIGINT, inherited)
    with driver:
        try:
            wait_until((tmp_path / "struck").exists, 120)
            workers = workers_of(psutil.Process(driver.pid))
            os.killpg(driver.pid, sent)  # As a terminal does.
            said = driver.communicate(timeout=60)[1]
        finally:
            driver.kill()
    assert (driver.returncode, said) == (status, "taupovm: interrupted.\n" if status == 130 else "")
    assert len(workers) == 1
    wait_until(lambda: all(map(is_gone, workers)))

    assert unfold([EXAMPLE], out, *flags, "--bins", 8) == 2
    assert "bins was 10 and is now 8" in capsys.readouterr().err
    assert unfold([EXAMPLE], out, *flags, "--chunk-size", 7000) == 0
    assert "resuming" in capsys.readouterr().err
    assert_agrees(out)
