"""A real Slurm and a real XRootD server on loopback, and Dask workers, for as long as a test needs them."""

import asyncio
import http.client
import importlib.util
import os
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest
from execution_kit import wait_until

_SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
_SLURM_CONF = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES
PartitionName=closed Nodes=ALL State=DOWN
"""


def require(programs=(), modules=(), root=False):
    missing = [name for name in programs if shutil.which(name, path=_SEARCH_PATH) is None]
    missing += [name for name in modules if importlib.util.find_spec(name) is None]
    missing += ["root rights"] if root and os.geteuid() != 0 else []
    if missing:
        stop = pytest.fail if os.environ.get("TAUPOVM_REQUIRE_SERVICES") == "1" else pytest.skip
        stop(f"needs {', '.join(missing)}")


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


@contextmanager
def running(program, *arguments, log=os.devnull, **options):
    with Path(log).open("ab") as output:
        command = [shutil.which(program, path=_SEARCH_PATH), *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def dask_worker(address, *arguments, **options):
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = ["-m", "distributed.cli.dask_worker", address, "--no-nanny", *loopback, *arguments]
    return running(sys.executable, *command, **options)


def http_status(port, page):
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", f"/{page}")
        return connection.getresponse().status


def assert_refuses_strangers(address):
    """A Dask server answers neither without TLS, nor to a peer who trusts it but has no key of the run."""
    from distributed import Security
    from distributed.comm import CommClosedError, connect

    assert address.startswith("tls://127.0.0.1:")
    stranger = Security.temporary().get_connection_args("client")
    stranger["ssl_context"].verify_mode = ssl.CERT_NONE
    for target, options in (address.replace("tls:", "tcp:"), {}), (address, stranger):
        with pytest.raises(CommClosedError):
            asyncio.run(connect(target, timeout=5, **options))


def slurm_jobs():
    return subprocess.run(
        ["squeue", "--noheader"], capture_output=True, text=True, check=True
    ).stdout.splitlines()


@contextmanager
def slurm():
    """One node of two cores, with the partitions `main` and `closed`."""
    require(["munged", "slurmctld", "slurmd", "sbatch"], ["dask_jobqueue"], root=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "key").write_bytes(os.urandom(1024))
        (folder / "key").chmod(0o600)
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(_SLURM_CONF.format(host=host, folder=folder, ports=free_ports(2)))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(folder / "slurm.conf"))

        files = {
            "key-file": "key",
            "socket": "munge.sock",
            "pid-file": "munge.pid",
            "seed-file": "munge.seed",
        }
        stack.enter_context(running("munged", "-F", "-f", *(f"--{k}={folder / v}" for k, v in files.items())))
        wait_until((folder / "munge.sock").exists)
        stack.enter_context(running("slurmctld", "-D", cwd=folder))
        stack.enter_context(running("slurmd", "-D", cwd=folder))
        state = ["sinfo", "--noheader", "--partition=main", "--format=%t"]
        wait_until(lambda: subprocess.run(state, capture_output=True, text=True).stdout.strip() == "idle")
        try:
            yield
        finally:
            subprocess.run(["scancel", "--me"], check=False)
            wait_until(lambda: not slurm_jobs())


@contextmanager
def xrootd():
    """Yields the folder that is served, and its URL."""
    require(["xrootd"], ["XRootD", "fsspec_xrootd"])
    with tempfile.TemporaryDirectory(prefix="xrootd") as name:
        folder = Path(name)
        folder.chmod(0o755)
        data, admin = folder / "data", folder / "admin"
        data.mkdir(mode=0o755)
        admin.mkdir()
        user = []
        if os.geteuid() == 0:  # The server refuses to run as root.
            shutil.chown(admin, "nobody")
            user = ["-R", "nobody"]
        (folder / "config").write_text(f"all.export {data} r/o\nxrd.allow host localhost\n")
        (port,) = free_ports(1)

        def is_listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        options = ["-p", port, "-a", admin, "-s", admin / "pid", "-c", folder / "config"]
        with running("xrootd", *user, *options, cwd=admin):
            wait_until(is_listening)
            yield data, f"root://127.0.0.1:{port}/{data}"
