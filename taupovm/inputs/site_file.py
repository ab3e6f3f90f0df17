"""Reading a site file. Each value stays the text that was typed, unless its setting takes something else.

`read_typed` would not do: it takes the account 1.10 for a number, and refuses a repeated key.
"""

import logging
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from taupovm.errors import InputError
from taupovm.inputs.text_files import read_text

_COUNTS = ("cores", "processes", "job-cpu")
_TYPED_BY_YAML = ("scheduler-options", "security")
_DIRECTIVES = ("job-extra", "job-extra-directives")
_TAG = "tag:yaml.org,2002:"


def read_site_file(path: Path, systems: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The batch system that the file names, and its settings."""
    if not os.path.exists(path):  # noqa: PTH110 (Path's own raises without permission)
        raise InputError(
            f"cannot read the site file {path}. Name a YAML file that exists, or slurm or htcondor."
        )
    try:
        content = _parse(read_text(path))
    except (yaml.YAMLError, RecursionError) as error:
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
    own = {_setting_name(key): value for key, value in (found[named[0]] or {}).items()}
    counts = [key for key in _COUNTS if re.fullmatch(r"\+?[0-9]+", str(own.get(key)))]
    return named[0], own | {key: int(own[key]) for key in counts}


def _parse(text: str) -> Any:
    if (document := yaml.compose(text, yaml.SafeLoader)) is None:
        return None
    _keep_as_text(document)
    return yaml.SafeLoader("").construct_document(document)


def _keep_as_text(node: yaml.Node, may_be_flag: bool = False) -> None:
    """YAML would take 0123, 1:00:00 and NO for numbers and flags."""
    if isinstance(node, yaml.SequenceNode):
        for each in node.value:
            _keep_as_text(each)
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if (name := _setting_name(key.value)) in seen:
                message = (
                    "taupovm: warning: the site file gives %s again in line %d. Only the last one counts."
                )
                logging.getLogger("taupovm").warning(message, name, key.start_mark.line + 1)
            seen.add(name)
            _keep_as_text(key)
            # HTCondor's flags are true or false, but this one command wants YES or NO.
            is_directive = may_be_flag and name.lower() != "should-transfer-files"
            if name not in _TYPED_BY_YAML:
                _keep_as_text(value, is_directive or name in _DIRECTIVES)
    elif node.tag.removeprefix(_TAG) in ("int", "float", "timestamp", "" if may_be_flag else "bool"):
        node.tag = _TAG + "str"


def _setting_name(written: Any) -> str:
    return str(written).replace("_", "-")
