"""Where and how the passes of a run are executed. None of it changes the result."""

import os
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from taupovm.errors import InputError, suggest
from taupovm.inputs.text_files import expand_setting

EXECUTORS = ("iterative", "futures", "dask")
DEFAULT_MEMORY_BUDGET = 600_000_000


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where and how a run does its work. Hand it to `unfold` as `execution`.

    executor: "iterative" (this process), "futures" (processes on this machine) or "dask". By default
        "dask" with a `client`, `scheduler` or `cluster`, else "futures" with several `workers`.
        Or any coffea executor object, which is neither changed nor closed.
    workers: how many worker processes to start; by default one for each core, or one batch job.
    chunk_size: the most rows that are solved at once.
    client: a `distributed.Client`, which is left open.
    scheduler: the address of a running Dask scheduler.
    cluster: a site's dask-jobqueue file, or "slurm" or "htcondor" to use Dask's own configuration.
    worker_timeout: seconds to wait while Dask has no worker.
    memory_budget: bytes of solved events that a process keeps in memory; by default 600 MB, or a third
        of a Dask worker's memory limit if that is less. The rest goes to `cache_dir`.
    cache_dir: a folder on each worker's local disk; by default the temporary folder.
    skip_bad_files: leave out whole files that cannot be read, and record them in the result.
    """

    executor: Any = None
    workers: int | None = None
    chunk_size: int = 2_000_000
    client: Any = None
    scheduler: str | None = None
    cluster: str | os.PathLike[str] | None = None
    worker_timeout: float = 600.0
    memory_budget: float | None = None
    cache_dir: str | os.PathLike[str] | None = None
    skip_bad_files: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            _require_number("workers", self.workers, Integral, 1)
        if self.memory_budget is not None:
            _require_number("memory_budget", self.memory_budget, Real, 0)
        _require_number("chunk_size", self.chunk_size, Integral, 1)
        _require_number("worker_timeout", self.worker_timeout, Real, 1)
        if self.client is not None and not hasattr(self.client, "submit"):
            raise InputError("client must be a distributed.Client; give an address as scheduler instead.")

        remote = [name for name in ("client", "scheduler", "cluster") if getattr(self, name) is not None]
        if len(remote) > 1:
            raise InputError(f"{' and '.join(remote)} each say where the workers are; give only one.")
        if self.cache_dir is not None:
            _check_cache_dir(self.cache_dir, is_here=not remote and isinstance(self.executor, str | None))
        if self.executor is None:
            implied = "dask" if remote else "futures" if (self.workers or 1) > 1 else "iterative"
            object.__setattr__(self, "executor", implied)
        elif not isinstance(self.executor, str):
            _check_object(self.executor, remote + ["workers"] * (self.workers is not None))
        elif self.executor not in EXECUTORS:
            raise InputError(f"unknown executor {self.executor!r}. {suggest(str(self.executor), EXECUTORS)}")
        elif remote and self.executor != "dask":
            raise InputError(
                f"{remote[0]} needs the executor 'dask', not {self.executor!r}; drop one of them."
            )


def _check_object(executor: Any, rivals: list[str]) -> None:
    from coffea.processor.executor import ExecutorBase

    if not isinstance(executor, ExecutorBase):
        raise InputError(f"executor must be a name or an object such as FuturesExecutor(), not {executor!r}.")
    if rivals:
        raise InputError(f"an executor object says itself where its workers are: leave {rivals[0]} out.")


def _check_cache_dir(folder: Any, *, is_here: bool) -> None:
    """Each worker expands the name itself, so it can be tried only for those on this machine."""
    if not isinstance(folder, str | os.PathLike) or "://" in os.fspath(folder):
        raise InputError(f"cache_dir must be a folder on a local disk, not {folder!r}.")
    if is_here:
        expand_setting("cache_dir", os.fspath(folder))


def _require_number(name: str, value: Any, kind: type, least: int) -> None:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    if not (is_number and least <= value < float("inf")):
        words = "a whole number" if kind is Integral else "a number"
        raise InputError(f"{name} must be {words} of at least {least}, not {value!r}.")
