"""Workers as jobs of a real Slurm."""

from contextlib import closing

import pytest
import yaml
from execution_kit import Powers, dataset, wait_until, write_file
from execution_runs import EXAMPLE, assert_agrees, unfold
from execution_services import assert_refuses_strangers, slurm, slurm_jobs

from taupovm.errors import ExecutionError
from taupovm.execution.clusters import Cluster
from taupovm.execution.options import Execution
from taupovm.execution.passes import Passes


@pytest.fixture(scope="module", autouse=True)
def _slurm():
    with slurm():
        yield


def site_file(folder, **settings):
    loopback = {
        "scheduler-options": {"host": "127.0.0.1"},
        "worker-extra-args": ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        "log-directory": str(folder / "logs"),
    }
    (folder / "site.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": loopback | settings}}))
    return folder / "site.yaml"


def test_the_command_agrees_with_one_process(tmp_path, capfd):
    site = site_file(tmp_path)
    assert unfold([EXAMPLE], tmp_path / "out", "--cluster", site, "--workers", 2, "--chunk-size", 5000) == 0
    assert_agrees(tmp_path / "out")
    assert list((tmp_path / "logs").glob("*.err"))
    wait_until(lambda: not slurm_jobs())
    assert "Traceback" not in capfd.readouterr().err


def test_a_job_with_tls_and_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SCRATCH", str(tmp_path / "of_the_submitter"))
    monkeypatch.chdir(tmp_path)
    settings = {
        "security": True,
        "shared-temp-directory": "~/keys",
        "log-directory": "$HOME/logs",
        "local-directory": "$SCRATCH",
        "job-script-prologue": ["export SCRATCH=$HOME/of_the_job"],
    }
    with closing(Cluster(Execution(cluster=site_file(tmp_path, **settings)))) as cluster:
        wait_until(cluster.client.nthreads)
        ((worker, folder),) = cluster.client.run(lambda dask_worker: dask_worker.local_directory).items()
        assert folder.startswith(str(tmp_path / "of_the_job"))
        for address in cluster.client.scheduler.address, worker:
            assert_refuses_strangers(address)
        assert {key.stat().st_mode & 0o777 for key in (tmp_path / "keys").iterdir()} == {0o600}
    assert not list((tmp_path / "keys").iterdir())
    assert list((tmp_path / "logs").glob("*.err"))
    assert not (tmp_path / "$HOME").exists()
    wait_until(lambda: not slurm_jobs())


@pytest.mark.parametrize(
    ("queue", "message"),
    [("closed", "no Dask worker started within 1 s.*still queued"), ("absent", "refused the job.*partition")],
)
def test_jobs_that_never_run(tmp_path, queue, message, capfd):
    write_file(tmp_path / "a.root")
    execution = Execution(cluster=site_file(tmp_path, queue=queue), worker_timeout=1)
    with (
        pytest.raises(ExecutionError, match=message),
        Passes([dataset([tmp_path / "a.root"])], execution) as p,
    ):
        p.run(Powers(), ["data"], "pass")
    wait_until(lambda: not slurm_jobs())
    assert capfd.readouterr() == ("", "")
