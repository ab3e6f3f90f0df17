"""Ways to a Dask cluster: the user's client, a scheduler's address, batch jobs, or processes here."""

import asyncio
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
import distributed

from taupovm.errors import ExecutionError, InputError
from taupovm.execution.options import Execution
from taupovm.execution.pools import MOST_DEATHS, keeps_dying, start_process, usable_cores
from taupovm.execution.privacy import NO_DASHBOARD, NO_PAGES, private_scratch
from taupovm.execution.site import load_site

_LONGEST_CONNECT = 30.0


class Cluster:
    """A client, and whatever was started for it. The user's own client and workers are left running."""

    def __init__(self, execution: Execution) -> None:
        self.expected = execution.workers or 1
        self.advice = "Start workers on the scheduler, or raise --worker-timeout."
        self.is_shared = execution.client is not None or execution.scheduler is not None
        self._processes: dict[Any, Any] = {}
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
        for process in [process for process, serving in self._processes.items() if serving.done()]:
            process.shutdown(kill_workers=True)
            del self._processes[process]
            self._deaths += 1
            if self._deaths > MOST_DEATHS * self.expected:
                raise keeps_dying("on this machine")
            self._add_worker()

    def close(self) -> None:
        self._resources.close()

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
        self._dask_settings = NO_PAGES | self._resources.enter_context(private_scratch())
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
                scheduler_kwargs=NO_DASHBOARD,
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
        while self._processes:
            self._processes.popitem()[0].shutdown(kill_workers=True)

    def _submit_jobs(self, execution: Execution) -> None:
        assert execution.cluster is not None
        site = load_site(execution.cluster)
        try:
            with dask.config.set(self._resources.enter_context(private_scratch())):
                cluster = site.cluster()
        except ExecutionError:
            raise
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
        options: dict[str, Any] = NO_DASHBOARD | {
            "host": "127.0.0.1",
            "protocol": "tls",
            "security": security,
        }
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
