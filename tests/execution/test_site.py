"""Site files, and the job files made from them."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from execution_services import require

from taupovm.errors import ExecutionError, InputError
from taupovm.execution.clusters import Cluster
from taupovm.execution.options import Execution
from taupovm.inputs.site import load_site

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


@pytest.fixture
def typed(tmp_path, monkeypatch):
    """The job file for settings as they are typed, by a user whose home is `tmp_path`."""
    require(modules=["dask_jobqueue"])
    monkeypatch.setenv("HOME", str(tmp_path))

    def script(system, *lines):
        (tmp_path / "site.yaml").write_text("\n    ".join([f"jobqueue:\n  {system}:", *lines]))
        return load_site("$HOME/site.yaml").job_script(SCHEDULER)

    return script


@pytest.mark.parametrize(
    ("setting", "line"),
    [
        *[(f"account: {text}", f"-A {text}") for text in ("0123", "1_000", "0x1F", "1.10", "2026-13-01")],
        ("queue: no", "-p no"),
        ("walltime: 1:30:00", "-t 1:30:00"),
        ("cores: 010", "--cpus-per-task=10"),
        ("memory: 12884901888", "--mem=12G"),
        ("job-mem: 12000", "--mem=12000"),
        ("log-directory: ~/logs", "-o {home}/logs/dask-worker-%J.out"),
        ("log-directory: ${HOME}/logs", "-o {home}/logs/dask-worker-%J.out"),
        ("job-extra-directives: [--chdir=~/run -e $HOME/%j]", "--chdir={home}/run -e {home}/%j"),
    ],
)
def test_slurm_is_told_what_was_meant(typed, tmp_path, setting, line):
    assert f"#SBATCH {line.format(home=tmp_path)}" in typed("slurm", setting).splitlines()


def test_htcondor_keeps_its_own_words(typed, tmp_path, caplog):
    lines = typed(
        "htcondor",
        "job-directives-skip: [Stream_Output]",
        "job-extra-directives:",
        "  should_transfer_files: YES",
        "  getenv: yes",
        "  accounting_group: 0123",
        "  x509userproxy: ~/proxy",
        "  output: $ENV(HOME)/$(Cluster).$$(Name)",
    ).splitlines()
    assert {
        *("should_transfer_files = YES", "getenv = True", "accounting_group = 0123"),
        *(f"x509userproxy = {tmp_path}/proxy", "output = $ENV(HOME)/$(Cluster).$$(Name)"),
    } <= set(lines)
    assert caplog.text == ""
    with pytest.raises(InputError, match=r"disk is '10000000'.*unit"):
        typed("htcondor", "disk: 10000000")


@pytest.mark.parametrize("setting", ["queue: $WORDS", "job-extra-directives: [--comment=$WORDS]"])
def test_a_variable_adds_no_line_to_the_job(typed, monkeypatch, setting):
    monkeypatch.setenv("WORDS", "short\necho hello")
    with pytest.raises(InputError, match="cannot stand in a job file"):
        typed("slurm", setting)


def test_a_repeated_setting_is_pointed_out(typed, caplog):
    assert "#SBATCH -p long" in typed("slurm", "queue: short", "queue: long")
    assert "queue again in line 4" in caplog.text


def test_the_example_for_cern_is_submitted_as_cern_wants(tmp_path, monkeypatch):
    monkeypatch.setenv("CONDOR_CONFIG", "ONLY_ENV")
    require(modules=["dask_jobqueue", "htcondor2"])
    import htcondor2

    manual = (Path(__file__).parents[2] / "docs" / "cluster.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```yaml\n(jobqueue:\n  htcondor:.*?)```", manual, re.S)
    assert "port: 8786" in example
    (tmp_path / "cern.yaml").write_text(example.replace("port: 8786", "host: 127.0.0.1"))
    mocks = {
        "condor_submit": 'echo "$1" > flag; cp "$2" job; echo "1 job(s) submitted to cluster 7."',
        "condor_rm": 'echo "$1" > removed',
    }
    for name, commands in mocks.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{commands}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with closing(Cluster(Execution(cluster="cern.yaml"))):
        job = htcondor2.Submit((tmp_path / "job").read_text())
        assert Path(re.search(r"--tls-key ([^ ']+)", job["Arguments"])[1]).is_file()
    assert not list((tmp_path / "private" / "taupovm").iterdir())
    assert [(tmp_path / name).read_text() for name in ("flag", "removed")] == ["-spool\n", "7.0\n"]
    assert not [key for key in job if key.lower().startswith("stream")]
    assert "dask_worker tls://127.0.0.1:" in job["Arguments"]
    assert "--worker-port 10000:10100" in job["Arguments"]
    assert (job["MY.JobFlavour"], job["transfer_output_files"]) == ('"longlunch"', '""')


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
    with dask.config.set({"jobqueue.slurm.walltime": 3600}), pytest.raises(InputError, match="in quotes"):
        load_site("slurm")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"queu": "main"}, "Near matches: queue"),
        ({"queue": "main\necho hello"}, "cannot stand in a job file"),
        ({"local-directory": "$(date)"}, "cannot stand in a job file"),
        ({"log-directory": "$NO_SUCH_NAME/logs"}, "NO_SUCH_NAME, which is not set"),
        ({"log-directory": "~no-such-user/logs"}, "~no-such-user"),
        ({"security": True}, "needs a shared-temp-directory"),
        ({"security": "tls"}, "true or false"),
        ({"memory": 12000}, "with its unit"),
        ({"memory": "1,5GB"}, "with its unit"),
        ({"cores": "four"}, "cores must be"),
        ({"memory": "plenty"}, "with its unit"),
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
        Cluster(Execution(cluster="htcondor"))


def test_ctrl_c_still_interrupts_once_a_site_is_loaded(site):
    script = """
import signal
from taupovm.inputs.site import load_site
signal.signal(signal.SIGINT, signal.default_int_handler)
load_site("slurm")
signal.raise_signal(signal.SIGINT)
"""
    assert b"KeyboardInterrupt" in subprocess.run([sys.executable, "-c", script], capture_output=True).stderr
