"""Passes on worker processes and on Dask, with faults."""

import logging
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import dask.config
import distributed
import execution_kit
import numpy as np
import psutil
import pytest
from execution_kit import Powers, damage_basket, dataset, expected, wait_until, workers_of, write_file
from execution_services import dask_worker, free_ports

from taupovm.errors import ExecutionError, InputError
from taupovm.execution.clusters import Cluster
from taupovm.execution.options import Execution
from taupovm.execution.passes import Passes


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Enough files that the workers open them."""
    folder = tmp_path_factory.mktemp("many")
    paths = [folder / f"{seed}.root" for seed in range(36)]
    return {path: write_file(path, rows=600, seed=seed, baskets=2) for seed, path in enumerate(paths)}


def empty_cluster():
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", scheduler_kwargs=options, silence_logs=logging.CRITICAL
    )


@pytest.fixture(scope="module")
def client():
    """A user's long-lived client, whose one worker has two threads."""
    with (
        empty_cluster() as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        dask_worker(cluster.scheduler_address, "--nthreads", "2"),
    ):
        yield client


def total(passes, processor):
    return passes.run(processor, ["data"], "pass")["data"]["x"]


def open_caches(client):
    def count():
        from taupovm.execution import cache

        return len(cache._caches)

    return sum(client.run(count).values())


@pytest.mark.parametrize("executor", ["futures", "dask"])
def test_a_run_with_every_fault_that_it_must_survive(files, tmp_path, executor, capfd):
    damaged, last = tmp_path / "damaged.root", tmp_path / "last.root"
    write_file(damaged)
    damage_basket(damaged, 3)
    columns = [*files.values(), write_file(last)]
    execution = Execution(
        executor=executor, workers=2, chunk_size=300, memory_budget=2e5, skip_bad_files=True
    )
    children = set(psutil.Process().children())
    log = tmp_path / "log"
    with Passes([dataset([damaged, *files, last])], execution) as passes:
        wait_until(lambda: len(passes._workers.threads()) == 2)
        np.testing.assert_allclose(total(passes, Powers(1, log, pause=0.005)), expected(columns), rtol=1e-12)
        assert [entry["file"] for entry in passes.skipped] == [str(damaged)]
        reads = Powers(log=log).reads()
        assert len({pid for pid, *_ in reads}) == 2

        np.testing.assert_allclose(total(passes, Powers(2, log)), expected(columns, 2), rtol=1e-12)
        assert Powers(log=log).reads() == reads

        killer = Powers(3, log, die_once=tmp_path / "killed")
        np.testing.assert_allclose(total(passes, killer), expected(columns, 3), rtol=1e-12)
        assert killer.die_once.exists()
        assert len(reads) < len(killer.reads()) < 2 * len(reads)

        last.unlink()
        with pytest.raises(InputError, match=r"last\.root vanished"):
            total(passes, Powers(4))
    assert set(workers_of(psutil.Process())) <= children
    assert capfd.readouterr() == ("", "")


def test_a_chunk_that_kills_every_worker_ends_the_run(files, monkeypatch):
    monkeypatch.setattr("taupovm.execution.local.MOST_DEATHS", 1)
    with (
        Passes([dataset(list(files)[:1])], Execution(executor="futures", workers=1)) as passes,
        pytest.raises(ExecutionError, match=r"keep dying.*SIGKILL"),
    ):
        total(passes, Powers(fault="crash"))


def test_dask_workers_that_keep_dying_end_the_run(files):
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Passes([dataset(list(files)[:1])], Execution(executor="dask", workers=1)) as passes,
        pytest.raises(ExecutionError, match="keep dying"),
    ):
        total(passes, Powers(fault="crash"))


@pytest.mark.parametrize(("other", "left"), [(Cluster.tend, 1), (Cluster._stop_processes, 0)])
def test_a_dead_worker_is_replaced_once_though_two_threads_find_it(other, left):
    """One thread watches the cluster, while the run's own looks for the cause of an error, or ends."""

    class Dead:
        def shutdown(self, kill_workers):
            if is_entered.is_set():
                is_entered_again.set()
            is_entered.set()
            is_entered_again.wait(0.2)

    is_entered, is_entered_again, ended = threading.Event(), threading.Event(), Future()
    ended.set_result(None)
    cluster = Cluster(
        SimpleNamespace(
            **vars(Execution()) | {"client": SimpleNamespace(status="running", asynchronous=False)}
        )
    )
    cluster._processes[Dead()] = ended
    cluster._add_worker = lambda: cluster._processes.update({Dead(): Future()})
    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(cluster.tend)
        is_entered.wait()
        other(cluster)
        watching.result()
    assert (cluster._deaths, len(cluster._processes)) == (1, left)


def test_the_last_worker_that_dies_in_mid_pass_ends_the_run(files):
    with empty_cluster() as cluster, dask_worker(cluster.scheduler_address, "--nthreads", "1"):
        wait_until(lambda: cluster.scheduler.workers)
        execution = Execution(scheduler=cluster.scheduler_address, worker_timeout=1)
        with (
            Passes([dataset(list(files)[:1])], execution) as passes,
            pytest.raises(ExecutionError, match="every Dask worker has gone"),
        ):
            total(passes, Powers(fault="crash"))


def test_a_users_client_is_left_open_and_clean(files, client):
    with Passes([dataset(files)], Execution(client=client)) as passes:
        np.testing.assert_allclose(total(passes, Powers()), expected(files.values()))
        assert open_caches(client) == 1
    assert open_caches(client) == 0
    wait_until(lambda: not client.cluster.scheduler.tasks)


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [("setting", InputError, r"^\S+0\.root: no branch 'y'\.$"), ("bug", ExecutionError, "ZeroDivisionError")],
)
def test_errors_on_a_worker_arrive_as_ours(files, client, fault, kind, message):
    execution = Execution(scheduler=client.scheduler.address, skip_bad_files=True)
    with Passes([dataset(list(files)[:1])], execution) as passes, pytest.raises(kind, match=message):
        total(passes, Powers(fault=fault))


_DRIVER = """
import sys, time
from execution_kit import *
from taupovm.execution.options import Execution
from taupovm.execution.passes import Passes

path, address = sys.argv[1:]
with Passes([dataset([path])], Execution(scheduler=address)) as passes:
    passes.run(Powers(), ["data"], "pass")
    print("ready", flush=True)
    time.sleep(600)
"""


def test_a_killed_driver_leaves_no_cache_on_a_shared_cluster(files, client):
    environment = {**os.environ, "PYTHONPATH": str(Path(execution_kit.__file__).parent)}
    command = [sys.executable, "-c", _DRIVER, str(next(iter(files))), client.scheduler.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as driver:
        try:
            assert driver.stdout.readline() == b"ready\n"
            assert open_caches(client) == 1
        finally:
            driver.send_signal(signal.SIGKILL)
    wait_until(lambda: open_caches(client) == 0)


def test_no_scheduler_at_the_address(files):
    execution = Execution(scheduler=f"tcp://127.0.0.1:{free_ports(1)[0]}", worker_timeout=1)
    with (
        pytest.raises(ExecutionError, match="no Dask scheduler answered"),
        Passes([dataset(files)], execution),
    ):
        pass


def test_workers_that_never_start(files):
    with empty_cluster() as cluster:
        execution = Execution(scheduler=cluster.scheduler_address, worker_timeout=1)
        with pytest.raises(ExecutionError, match="no Dask worker started within 1 s"):
            Passes([dataset(files)], execution).__enter__()


def test_missing_files_are_named_before_any_cluster_is_asked(files, tmp_path):
    execution = Execution(scheduler=f"tcp://127.0.0.1:{free_ports(1)[0]}")
    with pytest.raises(InputError, match=r"missing\.root"):
        Passes([dataset([*files, tmp_path / "missing.root"])], execution).__enter__()


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (
            {"__init__.py": "raise ModuleNotFoundError(\"No module named 'taupovm'\")"},
            "cannot import taupovm",
        ),
        ({"__init__.py": "", "_version.py": "__version__ = '0.0.1'"}, r"has taupovm 0\.0\.1"),
    ],
)
def test_a_bad_worker_that_joins_late_is_named(files, client, tmp_path, sources, message):
    (tmp_path / "taupovm").mkdir()
    for name, text in sources.items():
        (tmp_path / "taupovm" / name).write_text(text)
    with ExitStack() as stack:
        passes = stack.enter_context(Passes([dataset(list(files)[:2])], Execution(client=client)))
        total(passes, Powers())
        stack.callback(wait_until, lambda: len(client.nthreads()) == 1)
        stack.enter_context(dask_worker(client.scheduler.address, "--nthreads", "1", cwd=tmp_path))
        wait_until(lambda: len(client.nthreads()) == 2)
        with pytest.raises(ExecutionError, match=message):
            total(passes, Powers())
