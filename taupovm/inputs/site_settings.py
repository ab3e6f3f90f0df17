"""Checking a site's settings, and expanding the names in them that no shell will see."""

import logging
import os
import re
import shlex
import sys
from typing import Any

from taupovm.errors import InputError
from taupovm.inputs.text_files import expand_setting, has_unit, parse_size

# HTCondor's own macros, such as $(Cluster), $$(Name) and $ENV(HOME), are no variables.
_VARIABLE = re.compile(r"(?<!\$)\$(?:\{(?P<braced>\w+)\}|(?P<bare>[A-Za-z_]\w*)\b(?!\())")
# The batch system takes these literally, whereas the job's shell expands the others on its own machine.
_EXPANDED_HERE = ("name", "queue", "account", "walltime", "log-directory", "job-mem")
_EXPANDED_BY_JOB = ("interface", "local-directory")
# dask-jobqueue pastes all of them into the job file unquoted, so they may hold nothing that a shell would act on.
_PLAIN_WORD = re.compile(r"(?:[\w@%+=:,./~-]|\$\w|\$\{\w+\})*")
# A bare number below this was meant in the batch system's own unit, MB or kB.
_FEWEST_BARE_BYTES = 100_000_000


def settle(settings: dict[str, Any], examples: dict[str, Any]) -> None:
    """Make the settings, in place, what dask-jobqueue is to be given."""
    _check_types(settings, examples)
    for key in settings.keys() & {"memory", "disk"}:
        settings[key] = _size(key, expand_setting(key, str(settings[key])))
    for key in _EXPANDED_HERE + _EXPANDED_BY_JOB:
        if settings.get(key) is not None:
            settings[key] = _word(key, settings[key])
    if settings["security"]:
        settings["shared-temp-directory"] = _folder_for_keys(settings["shared-temp-directory"])
    settings["python"] = _program(settings["python"])
    settings["scheduler-options"] = {
        key.replace("-", "_"): expand_setting(key, value) if isinstance(value, str) else value
        for key, value in settings["scheduler-options"].items()
    }
    directives = settings["job-extra-directives"]
    if isinstance(directives, list):
        settings["job-extra-directives"] = [_directive(line) for line in directives]
    else:
        settings["job-extra-directives"] = {key: _directive(value) for key, value in directives.items()}
        if not settings["log-directory"]:  # HTCondor's job then has no such lines, and skipping one fails.
            skipped = settings["job-directives-skip"]
            settings["job-directives-skip"] = [
                name for name in skipped if not str(name).startswith("Stream_")
            ]


def _check_types(settings: dict[str, Any], examples: dict[str, Any]) -> None:
    for key in ("cores", "processes"):
        if type(settings[key]) is not int or not 1 <= settings[key] <= settings["cores"]:
            raise InputError(f"{key} must be a whole number, with 1 <= processes <= cores.")
    for key, example in examples.items():
        words = {list: "a list", dict: "a mapping", bool: "true or false"}.get(type(example))
        if words and not isinstance(settings[key], type(example)):
            raise InputError(f"{key} must be {words}.")
    if not isinstance(settings.get("walltime", ""), str):
        raise InputError("put walltime in quotes, since Dask reads 1:00:00 as the number 3600.")


def _size(key: str, text: str) -> str:
    size = parse_size(text)
    if not size or (size < _FEWEST_BARE_BYTES and not has_unit(text)):
        raise InputError(f"{key} is {text!r}. Give a size with its unit, such as 4000MB or 12GiB.")
    return text


def _word(key: str, value: Any) -> str:
    if key in ("account", "queue") and isinstance(value, int | float):
        _warn(f"Dask's configuration gives {key} as the number {value}. Put it in quotes there.")
    word = _expand_home(str(value)) if key in _EXPANDED_BY_JOB else expand_setting(key, str(value))
    return _require_plain(key, word)


def _require_plain(key: str, word: str) -> str:
    if not _PLAIN_WORD.fullmatch(word):
        raise InputError(
            f"{key} is {word!r}, which cannot stand in a job file. Use no spaces, "
            "quotes or shell syntax other than $NAME; commands belong in job-script-prologue."
        )
    return word


def _folder_for_keys(folder: Any) -> str:
    if not folder:
        raise InputError(
            "security needs a shared-temp-directory for the run's keys. "
            "Name a folder that the jobs can read and other users cannot."
        )
    return _word("shared-temp-directory", folder)


def _directive(line: Any) -> Any:
    if not isinstance(line, str):
        return line
    for variable in _VARIABLE.finditer(line):
        value = _require_plain(f"{variable[0]} in job-extra-directives", expand_variables(variable[0]))
        if value == variable[0]:
            _warn(f"{value} in job-extra-directives is not set here, and the job will not expand it.")
    return expand_variables(re.sub(r"(?<![^\s=])~[\w-]*(?=/)", lambda home: _expand_home(home[0]), line))


def _program(python: Any) -> str:
    if python is None:
        return shlex.quote(sys.executable)
    if not isinstance(python, str) or not python.isprintable():
        raise InputError("python must be the path of a program.")
    path = _expand_home(python)
    return path if _PLAIN_WORD.fullmatch(path) else shlex.quote(expand_variables(path))


def expand_variables(text: str) -> str:
    """Those that are unset or empty stay as they are."""
    return _VARIABLE.sub(lambda match: os.environ.get(match["braced"] or match["bare"]) or match[0], text)


def _expand_home(text: str) -> str:
    return os.path.expanduser(text)  # noqa: PTH111 (Path raises on an unknown user)


def _warn(message: str) -> None:
    logging.getLogger("taupovm").warning("taupovm: warning: %s", message)
