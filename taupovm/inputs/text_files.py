"""Files that people type: JSON with comments and trailing commas, YAML, and paths with `~` and variables."""

import gzip
import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from taupovm.errors import InputError

JSON_SUFFIXES, YAML_SUFFIXES = (".json", ".jsonc", ".json5"), (".yaml", ".yml")
_STRING = r'("(?:[^"\\\n]|\\.)*")'
# Strings come first in each pattern, so that what they hold is left alone.
_COMMENT = re.compile(_STRING + r"|(?://|#)[^\n]*|/\*[\s\S]*?\*/|[\xa0\u200b\u202f\ufeff]")
_TRAILING_COMMA = re.compile(_STRING + r"|,(?=\s*[\]}])")
_VARIABLE = re.compile(r"\$(?:\{([A-Za-z_]\w*)\}|([A-Za-z_]\w*))", re.ASCII)


def read_typed(path: Path) -> Any:
    """The value in a JSON or YAML file. Without a suffix that tells, a bracket at the start means JSON."""
    text, suffix = read_text(path), plain_suffix(path)
    try:
        if suffix in JSON_SUFFIXES or (suffix not in YAML_SUFFIXES and looks_like_json(text)):
            return _parse_json(text, path)
        from taupovm.inputs._yaml import parse_yaml

        return parse_yaml(text, path)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {error}.") from None


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark or gzip. Lines end in a newline."""
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path} is not Unicode text (line {line}). Save it as UTF-8.") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def plain_suffix(path: Path) -> str:
    """The suffix in lower case, less that of gzip."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def looks_like_json(text: str) -> bool:
    return re.match(r'\s*(\{|\[\s*["\[\]{\d])', _blank(_COMMENT, text)) is not None


def expand_path(name: str) -> str:
    """Replace `~`, `$NAME` and `${NAME}` as a shell would, but refuse a variable that has no value."""

    def value(match: re.Match[str]) -> str:
        variable = match[1] or match[2]
        if not os.environ.get(variable):
            raise InputError(
                f"{name} uses the environment variable {variable}, which is not set. "
                f"Set it, as in `export {variable}=/some/folder`, or write the path out."
            )
        return os.environ[variable]

    return os.path.expanduser(_VARIABLE.sub(value, name))  # noqa: PTH111 (Path raises on an unknown user)


def expand_setting(setting: str, text: str) -> str:
    with within(setting):
        if (expanded := expand_path(text)).startswith("~"):
            raise InputError(f"{text} starts with a home folder that is not known here. Write the path out.")
    return expanded


def parse_size(text: str) -> int | None:
    """The bytes in 500MB, 2GiB, 12G or 1e9, or None if this is no size."""
    from dask.utils import parse_bytes

    try:
        return parse_bytes(text) if re.match(r"\s*\+?\.?\d", text) else None
    except (ValueError, OverflowError):
        return None


def has_unit(size: str) -> bool:
    return size.rstrip()[-1:].isalpha()


def unique_keys(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"{key!r} is listed twice, and only the last would count. Remove one")
        mapping[key] = value
    return mapping


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the input a fault lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _parse_json(text: str, path: Path) -> Any:
    try:
        return json.loads(_blank(_TRAILING_COMMA, _blank(_COMMENT, text)), object_pairs_hook=unique_keys)
    except json.JSONDecodeError as error:
        quote = text[error.pos : error.pos + 1] in tuple("'\u2018\u2019\u201c\u201d\u201e")
        cure = ' Put text between straight double quotes (").' if quote else ""
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{path} is not valid JSON: {error.msg} at {place}.{cure}") from None


def _blank(pattern: re.Pattern[str], text: str) -> str:
    """Spaces take the place of each match, so that an error keeps its line and column."""
    return pattern.sub(lambda match: match[1] or re.sub(r"[^\n]", " ", match[0]), text)
