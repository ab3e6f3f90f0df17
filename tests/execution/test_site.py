"""Site files, and the job files made from them."""

import shlex
import subprocess
import sys

import pytest
import yaml
from execution_services import require

from taupovm.errors import ExecutionError, InputError
from taupovm.execution.site import load_site

SCHEDULER = "tcp://127.0.0.1:8786"
RESOURCES = ("DaskWorkerCores", "DaskWorkerMemory", "DaskWorkerDisk")


@pytest.fixture
def site(tmp_path):
    require(modules=["dask_jobqueue"])

    def load(system, **settings):
        (tmp_path / "site.yaml").write_text(yaml.safe_dump({"jobqueue": {system: settings}}))
        return load_site(tmp_path / "site.yaml")

    return load


def test_htcondor_accepts_the_submit_description(site, monkeypatch):
    monkeypatch.setenv("CONDOR_CONFIG", "ONLY_ENV")
    require(modules=["htcondor2"])
    import classad2
    import htcondor2

    extra = {"+JobFlavour": '"longlunch"'}
    script = site("htcondor", cores=4, memory="8GiB", job_extra_directives=extra).job_script(SCHEDULER)
    description = htcondor2.Submit(script)
    assert description["MY.JobFlavour"] == '"longlunch"'
    assert description["Executable"] == "/bin/sh"
    assert f"dask_worker {SCHEDULER} " in description["Arguments"]
    assert "--nthreads 1 --memory-limit 2.00GiB --nworkers 4" in description["Arguments"]
    job = classad2.ClassAd({key[3:]: int(description[key]) for key in description if key[3:] in RESOURCES})
    requests = [classad2.ExprTree(description[f"Request{name}"]) for name in ("Cpus", "Memory", "Disk")]
    assert [request.eval(job) for request in requests] == [4, 8 * 1024, 10 * 1024**2]


def test_the_path_of_python_stays_one_word(site):
    python = "/my envs/$(date);'x'/python"
    script = site("slurm", python=python, local_directory="$TMPDIR/dask").job_script(SCHEDULER)
    command = shlex.split(script.strip().splitlines()[-1])
    assert command[:2] == [python, "-m"]
    assert command[-2:] == ["--local-directory", "$TMPDIR/dask"]


def test_dasks_own_configuration_is_used(site):
    import dask.config

    with dask.config.set({"jobqueue.slurm.queue": "short", "jobqueue.slurm.account": "belle"}):
        assert "#SBATCH -p short" in load_site("slurm").job_script(SCHEDULER)
        script = site("slurm", queue="long").job_script(SCHEDULER)
    assert "#SBATCH -p long" in script
    assert "#SBATCH -A belle" in script


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"queu": "main"}, "Near matches: queue"),
        ({"queue": "main\necho hello"}, "cannot stand in a job file"),
        ({"local-directory": "$(date)"}, "cannot stand in a job file"),
        ({"walltime": 3600}, "in quotes"),
        ({"cores": "four"}, "cores must be"),
        ({"memory": "plenty"}, "no valid job"),
        ({"job-script-prologue": "source setup.sh"}, "must be a list"),
    ],
)
def test_bad_settings_are_named(site, settings, message):
    with pytest.raises(InputError, match=message):
        site("slurm", **settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ("a: [", "not valid YAML"),
        ("", "under 'jobqueue:'"),
        ("jobqueue: {pbs: {}}", "slurm"),
    ],
)
def test_bad_files_are_named(site, tmp_path, text, message):
    if text is not None:
        (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_site(tmp_path / "bad.yaml")


def test_a_node_that_cannot_submit(site, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ExecutionError, match="condor_submit is not on the PATH"):
        site("htcondor").cluster()


def test_ctrl_c_still_interrupts_once_a_site_is_loaded(site):
    script = """
import signal
from taupovm.execution.site import load_site
signal.signal(signal.SIGINT, signal.default_int_handler)
load_site("slurm")
signal.raise_signal(signal.SIGINT)
"""
    assert b"KeyboardInterrupt" in subprocess.run([sys.executable, "-c", script], capture_output=True).stderr
