"""Ways to a Dask cluster: the user's client, a scheduler's address, batch jobs, or processes here."""

import asyncio
import logging
import math
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.config
import distributed

from taupovm._homeless import private_folder
from taupovm.errors import ExecutionError, InputError
from taupovm.execution.local import start_process, usable_cores
from taupovm.execution.options import Execution
from taupovm.execution.workers import MOST_DEATHS, keeps_dying
from taupovm.inputs.site import Site, load_site
from taupovm.inputs.site_settings import expand_variables

_LONGEST_CONNECT = 30.0
_NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
# Dask always listens for HTTP, and asks nobody for credentials there.
_NO_PAGES: dict[str, Any] = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}


class Cluster:
    """A client, and whatever was started for it. The user's own client and workers are left running."""

    def __init__(self, execution: Execution) -> None:
        self.expected = execution.workers or 1
        self.advice = "Start workers on the scheduler, or raise --worker-timeout."
        self.is_shared = execution.client is not None or execution.scheduler is not None
        self._processes: dict[Any, Any] = {}
        # The thread that watches a pass and the run's own may find the same dead process.
        self._processes_lock = threading.Lock()
        self._deaths = 0
        self._patience = min(execution.worker_timeout, _LONGEST_CONNECT)
        with ExitStack() as self._resources:
            if execution.client is not None:
                self.client = execution.client
                if self.client.status != "running" or self.client.asynchronous:
                    raise InputError(
                        "the Dask client is closed or asynchronous. Give a running, ordinary one."
                    )
            else:
                self._resources.enter_context(_quiet())
                if execution.scheduler is not None:
                    self._connect(execution.scheduler)
                elif execution.cluster is not None:
                    self._submit_jobs(execution)
                else:
                    self._start_here(execution.workers or usable_cores())
            self._resources = self._resources.pop_all()

    def tend(self) -> None:
        """Replace local workers that have died."""
        with self._processes_lock:
            for process in [process for process, serving in self._processes.items() if serving.done()]:
                process.shutdown(kill_workers=True)
                del self._processes[process]
                self._deaths += 1
                if self._deaths > MOST_DEATHS * self.expected:
                    raise keeps_dying("on this machine")
                self._add_worker()

    def close(self) -> None:
        self._resources.close()

    def _private_scratch(self) -> dict[str, Any]:
        """Dask's setting for its scratch folder. It imports from there, and by default all users share one."""
        folder = private_folder() or self._resources.enter_context(
            tempfile.TemporaryDirectory(prefix="taupovm-")
        )
        return {"temporary-directory": str(folder)}

    def _connect(self, address: str, security: distributed.Security | None = None) -> None:
        try:
            client = distributed.Client(
                address, timeout=self._patience, security=security, set_as_default=False
            )
        except ValueError as error:
            raise InputError(
                f"{address!r} is not a scheduler's address, as tcp://host:8786: {error}"
            ) from error
        except OSError as error:
            raise ExecutionError(
                f"no Dask scheduler answered at {address} within {self._patience:g} s. Check the address."
            ) from error
        self.client = client
        self._resources.callback(client.close)

    def _start_here(self, workers: int) -> None:
        self._dask_settings = _NO_PAGES | self._private_scratch()
        # Any user of this machine can reach its ports. The keys go to the workers through their pipes.
        security = distributed.Security.temporary()
        # Our own processes stand in for Dask's nannies, which would run the user's script again.
        with dask.config.set(self._dask_settings):
            scheduler = distributed.LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                security=security,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs=_NO_DASHBOARD,
            )
        self._resources.callback(scheduler.close)
        self._resources.callback(self._stop_processes)
        self._connect(scheduler.scheduler_address, security)
        self.expected = workers
        self.advice = "This machine may be overloaded; raise --worker-timeout."
        for _ in range(workers):
            self._add_worker()

    def _add_worker(self) -> None:
        process = start_process()
        call = _serve_dask, self.client.scheduler.address, self.client.security, self._dask_settings
        self._processes[process] = process.submit(*call)

    def _stop_processes(self) -> None:
        with self._processes_lock:
            while self._processes:
                self._processes.popitem()[0].shutdown(kill_workers=True)

    def _submit_jobs(self, execution: Execution) -> None:
        assert execution.cluster is not None
        site = load_site(execution.cluster)
        if shutil.which(command := site.cluster_class().job_cls.submit_command) is None:
            raise ExecutionError(f"{command} is not on the PATH. Run on a node that can submit jobs.")
        try:
            with dask.config.set(self._private_scratch()):
                cluster = _cluster_at(site)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            raise InputError(f"{execution.cluster}: cannot start the scheduler: {error}") from error
        self._resources.callback(cluster.close)
        jobs = math.ceil(self.expected / site.settings["processes"])
        self.expected = jobs * site.settings["processes"]
        try:
            cluster.sync(_scale, cluster, jobs)
        except (RuntimeError, ValueError, OSError) as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            raise ExecutionError(f"{site.system} refused the job: {reason}") from error
        self._connect(cluster.scheduler_address, cluster.security)
        logs = site.settings["log-directory"] or "the site file's log-directory"
        self.advice = (
            f"If the {site.system} jobs are still queued, raise --worker-timeout. If they have ended, "
            f"read their logs in {logs}: they need {site.settings['python']} with taupovm, "
            f"and a route to {cluster.scheduler_address}."
        )


def _cluster_at(site: Site) -> Any:
    """A dask-jobqueue cluster with no jobs yet."""
    settings = site.settings
    scheduler = _NO_DASHBOARD | settings["scheduler-options"]
    if settings["interface"] and not scheduler.keys() & {"host", "interface"}:
        scheduler["interface"] = expand_variables(settings["interface"])
    options = site.job_options() | {"scheduler_options": scheduler, "silence_logs": "critical"}
    if settings["security"]:
        (keys := Path(settings["shared-temp-directory"])).mkdir(mode=0o700, parents=True, exist_ok=True)
        options |= {"security": True, "shared_temp_directory": str(keys.absolute())}
    wants_pages = scheduler["dashboard"] or "dashboard_address" in settings["scheduler-options"]
    with dask.config.set({} if wants_pages else _NO_PAGES):
        return site.cluster_class()(**options)


async def _scale(cluster: Any, jobs: int) -> None:
    """Submit and wait for the answer, which `scale` alone would only log."""
    cluster.scale(jobs=jobs)
    try:
        await cluster
    except Exception:
        for job in cluster.workers.values():  # Closing the cluster asserts that none is left starting.
            job.status = distributed.Status.failed
        raise


def _serve_dask(address: str, security: distributed.Security, settings: dict[str, Any]) -> None:
    async def serve() -> None:
        options: Any = _NO_DASHBOARD | {"host": "127.0.0.1", "protocol": "tls", "security": security}
        async with distributed.Worker(address, nthreads=1, memory_limit=0, **options) as worker:
            await worker.finished()

    with _quiet(), dask.config.set(settings | {"distributed.worker.profile.enabled": False}):
        asyncio.run(serve())


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs each lost worker with tracebacks; what matters of that reaches the user as our errors."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers += [logging.getLogger(f"distributed.{name}") for name in ("client", "scheduler", "worker")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="distributed")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
