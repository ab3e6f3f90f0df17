"""A site's batch system, described in dask-jobqueue's own format and checked before anything is submitted."""

import copy
import os
import signal
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import dask.config
import yaml

from taupovm.errors import InputError, suggest
from taupovm.inputs.site_file import read_site_file
from taupovm.inputs.site_settings import settle
from taupovm.inputs.text_files import expand_setting, within

_CLUSTER_CLASSES = {"slurm": "SLURMCluster", "htcondor": "HTCondorCluster"}
_DEFAULTS = {"cores": 1, "memory": "3GiB", "disk": "10GiB"}
_NOT_FOR_JOBS = ("scheduler-options", "security", "shared-temp-directory")


@dataclass(frozen=True)
class Site:
    system: str
    settings: dict[str, Any]

    def job_script(self, scheduler: str) -> str:
        """What would be submitted for one job."""
        return str(self.cluster_class().job_cls(scheduler, name="taupovm", **self.job_options()).job_script())

    def cluster_class(self) -> Any:
        return getattr(_jobqueue(), _CLUSTER_CLASSES[self.system])

    def job_options(self) -> dict[str, Any]:
        return {
            "job_name" if key == "name" else key.replace("-", "_"): copy.deepcopy(value)
            for key, value in self.settings.items()
            if value is not None and key not in _NOT_FOR_JOBS
        }


def load_site(cluster: str | os.PathLike[str]) -> Site:
    """The file's settings, over Dask's configuration (`~/.config/dask`, `/etc/dask`), over ours."""
    package = resources.files(_jobqueue())
    system, own = _own_settings(cluster)
    known = yaml.safe_load((package / "jobqueue.yaml").read_text())["jobqueue"][system] | {"security": False}
    settings = {key: dask.config.get(f"jobqueue.{system}.{key}", None) for key in known}
    for key in sorted(own.keys() - known.keys()):
        raise InputError(f"{cluster}: unknown setting {key!r}. {suggest(key, known)}")
    settings |= own
    for key, value in settings.items():
        if value is None:
            settings[key] = _DEFAULTS.get(key, known[key])
    # Solving holds Python's lock for much of its time, so threads would not fill a job's cores.
    settings["processes"] = settings["processes"] or settings["cores"]
    with within(str(cluster)):
        settle(settings, known)

    site = Site(system, settings)
    try:
        site.job_script("tcp://127.0.0.1:8786")
    except (ValueError, TypeError, KeyError, AttributeError, OSError) as error:
        raise InputError(f"{cluster}: these settings make no valid job: {error}") from error
    return site


def _own_settings(name: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    if isinstance(name, str) and name.lower() in _CLUSTER_CLASSES:
        return name.lower(), {}
    return read_site_file(Path(expand_setting("the site file", os.fspath(name))), _CLUSTER_CLASSES)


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
