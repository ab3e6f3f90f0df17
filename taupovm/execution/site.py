"""A site's batch system, described in dask-jobqueue's own format and checked before anything is submitted."""

import copy
import os
import re
import shlex
import shutil
import signal
import sys
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import dask.config
import yaml

from taupovm.errors import ExecutionError, InputError, suggest

_CLUSTER_CLASSES = {"slurm": "SLURMCluster", "htcondor": "HTCondorCluster"}
_DEFAULTS = {"cores": 1, "memory": "3GiB", "disk": "10GiB"}
# dask-jobqueue pastes these into the job file unquoted, so they may hold nothing that a shell would act on.
_WORDS = ("name", "queue", "account", "walltime", "interface", "local-directory", "log-directory", "job-mem")
_PLAIN_WORD = re.compile(r"(?:[\w@%+=:,./~-]|\$\w|\$\{\w+\})*")


@dataclass(frozen=True)
class Site:
    system: str
    settings: dict[str, Any]

    def job_script(self, scheduler: str) -> str:
        """What would be submitted for one job."""
        return str(
            self._cluster_class().job_cls(scheduler, name="taupovm", **self._job_options()).job_script()
        )

    def cluster(self) -> Any:
        """A dask-jobqueue cluster with no jobs yet."""
        command = self._cluster_class().job_cls.submit_command
        if shutil.which(command) is None:
            raise ExecutionError(f"{command} is not on the PATH. Run on a node that can submit jobs.")
        scheduler = {
            key.replace("-", "_"): value for key, value in self.settings["scheduler-options"].items()
        }
        return self._cluster_class()(
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0", **scheduler},
            shared_temp_directory=self.settings.get("shared-temp-directory"),
            silence_logs="critical",
            **self._job_options(),
        )

    def _cluster_class(self) -> Any:
        return getattr(_jobqueue(), _CLUSTER_CLASSES[self.system])

    def _job_options(self) -> dict[str, Any]:
        return {
            "job_name" if key == "name" else key.replace("-", "_"): copy.deepcopy(value)
            for key, value in self.settings.items()
            if value is not None and key not in ("scheduler-options", "shared-temp-directory")
        }


def load_site(cluster: str | os.PathLike[str]) -> Site:
    """The file's settings, over Dask's configuration (`~/.config/dask`, `/etc/dask`), over ours."""
    package = resources.files(_jobqueue())
    system, own = (str(cluster), {}) if cluster in _CLUSTER_CLASSES else _read(Path(cluster))
    known = yaml.safe_load((package / "jobqueue.yaml").read_text())["jobqueue"][system]
    settings = {key: dask.config.get(f"jobqueue.{system}.{key}", None) for key in known}
    for written, value in own.items():
        if (key := str(written).replace("_", "-")) not in known:
            raise InputError(f"{cluster}: unknown setting {written!r}. {suggest(key, known)}")
        settings[key] = value
    for key, value in settings.items():
        if value is None:
            settings[key] = _DEFAULTS.get(key, known[key])
    # Solving holds Python's lock for much of its time, so threads would not fill a job's cores.
    settings["processes"] = settings["processes"] or settings["cores"]
    _check(settings, known, str(cluster))
    python = settings["python"]
    settings["python"] = shlex.quote(sys.executable) if python is None else _program(python, str(cluster))

    site = Site(system, settings)
    try:
        site.job_script("tcp://127.0.0.1:8786")
    except (ValueError, TypeError, KeyError, AttributeError, OSError) as error:
        raise InputError(f"{cluster}: these settings make no valid job: {error}") from error
    return site


def _jobqueue() -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError as error:
        raise InputError("batch jobs need dask-jobqueue. Install taupovm[batch].") from error
    # Importing it makes Ctrl-C exit with status 0, which would pass for a finished run.
    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return dask_jobqueue


def _read(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        content = yaml.safe_load(path.expanduser().read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot read the site file {path}: {error.strerror}. Name a YAML file, or slurm or htcondor."
        ) from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    systems = content.get("jobqueue") if isinstance(content, dict) else None
    named = [name for name in _CLUSTER_CLASSES if isinstance(systems, dict) and name in systems]
    if not isinstance(systems, dict) or len(named) != 1 or not isinstance(systems[named[0]] or {}, dict):
        raise InputError(
            f"{path} must hold settings under 'jobqueue:' and then one of 'slurm:' or 'htcondor:'."
        )
    if others := sorted(map(str, content.keys() - {"jobqueue"})):
        raise InputError(
            f"{path}: only 'jobqueue' is read from a site file. Move {others[0]!r} to Dask's own."
        )
    return named[0], systems[named[0]] or {}


def _check(settings: dict[str, Any], known: dict[str, Any], origin: str) -> None:
    for key in ("cores", "processes"):
        if type(settings[key]) is not int or not 1 <= settings[key] <= settings["cores"]:
            raise InputError(f"{origin}: {key} must be a whole number, with 1 <= processes <= cores.")
    for key, example in known.items():
        if isinstance(example, list | dict) and not isinstance(settings[key], type(example)):
            raise InputError(
                f"{origin}: {key} must be a {'list' if isinstance(example, list) else 'mapping'}."
            )
    if not isinstance(settings.get("walltime", ""), str):
        raise InputError(f"{origin}: put walltime in quotes, since YAML reads 1:00:00 as the number 3600.")
    for key in _WORDS:
        if settings.get(key) is not None and not _PLAIN_WORD.fullmatch(str(settings[key])):
            raise InputError(
                f"{origin}: {key} is {settings[key]!r}, which cannot stand in a job file. Use no spaces, "
                "quotes or shell syntax other than $NAME; commands belong in job-script-prologue."
            )


def _program(python: Any, origin: str) -> str:
    if not isinstance(python, str) or not python.isprintable():
        raise InputError(f"{origin}: python must be the path of a program.")
    return python if _PLAIN_WORD.fullmatch(python) else shlex.quote(python)
