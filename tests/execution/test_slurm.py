"""Workers as jobs of a real Slurm."""

import pytest
import yaml
from execution_kit import Powers, dataset, wait_until, write_file
from execution_runs import EXAMPLE, assert_agrees, unfold
from execution_services import slurm, slurm_jobs

from taupovm.errors import ExecutionError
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
