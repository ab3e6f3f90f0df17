"""Sizes and names as people type them in flags and site files."""

import os
import re

from taupovm.errors import InputError
from taupovm.inputs.text_files import expand_path, within

# HTCondor's own macros, such as $(Cluster), $$(Name) and $ENV(HOME), are no variables.
VARIABLE = re.compile(r"(?<!\$)\$(?:\{(?P<braced>\w+)\}|(?P<bare>[A-Za-z_]\w*)\b(?!\())")


def parse_size(text: str) -> int | None:
    """The bytes in 500MB, 2GiB, 12G or 1e9, or None if this is no size."""
    from dask.utils import parse_bytes

    try:
        return parse_bytes(text) if re.match(r"\s*\+?\.?\d", text) else None
    except (ValueError, OverflowError):
        return None


def has_unit(size: str) -> bool:
    return size.rstrip()[-1:].isalpha()


def expand_home(text: str) -> str:
    return os.path.expanduser(text)  # noqa: PTH111 (Path raises on an unknown user)


def expand_variables(text: str) -> str:
    """Those that are unset or empty stay as they are."""
    return VARIABLE.sub(lambda match: os.environ.get(match["braced"] or match["bare"]) or match[0], text)


def expand_fully(setting: str, text: str) -> str:
    with within(setting):
        if (expanded := expand_path(text)).startswith("~"):
            raise InputError(f"{text} starts with a home folder that is not known here. Write the path out.")
    return expanded
