"""Reading a site file. Each value stays the text that was typed, unless its setting takes something else."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from taupovm.errors import InputError
from taupovm.execution.progress import note
from taupovm.inputs.text_files import read_text

_COUNTS = ("cores", "processes", "job-cpu")
_TYPED_BY_YAML = ("scheduler-options", "security")


class _Scalar(str):
    """Text such as 0123, 1:00:00 or NO, with the number or flag that YAML takes it for."""

    meaning: Any


class _Loader(yaml.SafeLoader):
    def construct_text(self, node: yaml.ScalarNode) -> _Scalar:
        scalar = _Scalar(node.value)
        try:
            scalar.meaning = yaml.SafeLoader.yaml_constructors[node.tag](self, node)
        except ValueError:  # It only looks like a date.
            scalar.meaning = node.value
        return scalar

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if (name := setting_name(key.value)) in seen:
                line = key.start_mark.line + 1
                note(f"warning: the site file gives {name} again in line {line}. Only the last one counts.")
            seen.add(name)
        return node


for _kind in "int", "float", "bool", "timestamp":
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", _Loader.construct_text)


def setting_name(written: Any) -> str:
    return str(written).replace("_", "-")


def read_site_file(path: Path, systems: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The batch system that the file names, and its settings."""
    if not os.path.exists(path):  # noqa: PTH110 (Path's own raises without permission)
        raise InputError(
            f"cannot read the site file {path}. Name a YAML file that exists, or slurm or htcondor."
        )
    try:
        content = yaml.load(read_text(path), _Loader)
    except yaml.YAMLError as error:
        raise InputError(
            f"{path} is not valid YAML: {' '.join(str(error).split())}. Use plain spaces, and no tabs."
        ) from error
    found = content.get("jobqueue") if isinstance(content, dict) else None
    named = [name for name in systems if isinstance(found, dict) and name in found]
    if not isinstance(found, dict) or len(named) != 1 or not isinstance(found[named[0]] or {}, dict):
        raise InputError(
            f"{path} must hold settings under 'jobqueue:' and then one of 'slurm:' or 'htcondor:'."
        )
    if others := sorted(map(str, content.keys() - {"jobqueue"})):
        raise InputError(
            f"{path}: only 'jobqueue' is read from a site file. Move {others[0]!r} to Dask's own."
        )
    own = found[named[0]] or {}
    return named[0], {str(key): _setting(setting_name(key), value) for key, value in own.items()}


def _setting(name: str, value: Any) -> Any:
    if name in _COUNTS and isinstance(value, str) and re.fullmatch(r"\+?[0-9]+", value):
        return int(value)
    if name in ("job-extra", "job-extra-directives") and isinstance(value, dict):
        return {str(key): _directive(str(key), each) for key, each in value.items()}
    return _plain(value, as_text=name not in _COUNTS + _TYPED_BY_YAML)


def _directive(name: str, value: Any) -> Any:
    """HTCondor's flags are true or false, but this one command wants YES or NO."""
    is_flag = isinstance(getattr(value, "meaning", None), bool) and name.lower() != "should_transfer_files"
    return _plain(value, as_text=not is_flag)


def _plain(value: Any, *, as_text: bool) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(each, as_text=as_text) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each, as_text=as_text) for each in value]
    if isinstance(value, _Scalar):
        return str(value) if as_text else value.meaning
    return value
