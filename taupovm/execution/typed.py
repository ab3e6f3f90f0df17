"""Sizes and names as people type them in flags and site files."""

import os
import re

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
    """Those that are unset or empty stay, for `unknown_name` to find."""
    return VARIABLE.sub(lambda match: os.environ.get(match["braced"] or match["bare"]) or match[0], text)


def expand(text: str) -> str:
    return expand_variables(expand_home(text))


def unknown_name(expanded: str) -> str | None:
    """The first `~user` or `$NAME` that could not be expanded."""
    left = re.match(r"~[^/]*", expanded) or VARIABLE.search(expanded)
    return left[0] if left else None
