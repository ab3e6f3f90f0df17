"""The exceptions that users may catch."""

import difflib
from collections.abc import Iterable


class TaupovmError(Exception):
    """The base of taupovm's errors. The message names the cause and the cure, and is printed as it is."""


class InputError(TaupovmError, ValueError):
    """A file, a setting or the events themselves cannot be used. It is also a `ValueError`."""


class UnusableEvents(InputError):
    """All events were read, and they cannot give a result with these settings."""


class ExecutionError(TaupovmError, RuntimeError):
    """The input is fine but the work could not run: workers failed, or a disk is full."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that lists the near matches of a misspelt word, or else what there is."""
    names = sorted(known)
    if near := difflib.get_close_matches(word, names, n=5, cutoff=0.6):
        return f"Near matches: {', '.join(near)}."
    if not names:
        return "There are none."
    return f"Available: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"
