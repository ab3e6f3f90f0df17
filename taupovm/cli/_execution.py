"""The flags that say where the passes run."""

import argparse

from taupovm.execution.options import DEFAULT_MEMORY_BUDGET, EXECUTORS, Execution
from taupovm.inputs.text_files import has_unit, parse_size

_MEGABYTE = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("execution (does not change the result)")
    group.add_argument(
        "--executor",
        choices=EXECUTORS,
        help="the executor (default: iterative; futures with --workers; dask with --scheduler or --cluster)",
    )
    group.add_argument("--workers", type=int, metavar="N", help="how many worker processes to start")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of a running Dask scheduler")
    group.add_argument(
        "--cluster",
        metavar="SITE",
        help="submit workers as batch jobs: give a dask-jobqueue file, or slurm or htcondor",
    )
    group.add_argument(
        "--worker-timeout",
        type=float,
        default=Execution.worker_timeout,
        metavar="SECONDS",
        help="give up when Dask has no worker for this long (default: %(default).0f)",
    )
    group.add_argument(
        "--chunk-size",
        type=int,
        default=Execution.chunk_size,
        metavar="ROWS",
        help="the most rows solved at once (default: %(default)s)",
    )
    group.add_argument(
        "--memory-budget",
        type=_size,
        metavar="SIZE",
        help="the size, such as 2GB, of the solved events that each process keeps in memory "
        f"(default: {DEFAULT_MEMORY_BUDGET // _MEGABYTE}MB)",
    )
    group.add_argument(
        "--cache-dir",
        metavar="DIR",
        help="a folder on a local disk for the solved events that do not fit in memory (default: the temporary folder)",
    )
    parser.add_argument(
        "--skip-bad-files", action="store_true", help="leave out files that cannot be read, and record them"
    )


def from_arguments(args: argparse.Namespace) -> Execution:
    return Execution(
        executor=args.executor,
        workers=args.workers,
        chunk_size=args.chunk_size,
        scheduler=args.scheduler,
        cluster=args.cluster,
        worker_timeout=args.worker_timeout,
        memory_budget=args.memory_budget,
        cache_dir=args.cache_dir,
        skip_bad_files=args.skip_bad_files,
    )


def _size(text: str) -> int:
    size = parse_size(text)
    if size is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GiB")
    if not has_unit(text) and float(text.replace(" ", "")) > 0 and size < _MEGABYTE:
        from taupovm.execution.progress import note

        note(
            f"warning: --memory-budget {text} means {size} bytes, so all solved events go to disk. "
            f"Add a unit, as in {text}MB or {text}GB."
        )
    return size
