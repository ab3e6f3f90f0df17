"""Compare the output that a page shows with what was printed, and bring it up to date.

A page shows excerpts, in the order in which they were printed. Words must be the same. Numbers may differ
as much as another CPU or library could move them, and spaces and line breaks do not count.
"""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher, unified_diff

# Such as 224,990 or -0.492(13) or 1.5e-07. The digits in a name such as chi2 belong to the word.
_NUMBER = re.compile(r"(?<![\w.])([-+]?\d+(?:,\d{3})*(?:\.(\d+))?(e[-+]?\d+)?)(?:\((\d+)\))?")
_RELATIVE_TOLERANCE = 0.01
_TOLERANCE_IN_ERRORS = 0.2
_ZERO = 1e-6  # A p-value under this may as well be printed as 0.
_EXACT_UNDER = 20  # Smaller whole numbers count bins, passes or branches.


def differences(excerpts: Sequence[str], printed: str) -> list[str]:
    """What is wrong with these excerpts of the printed text. A warning may not be left out."""
    words, position, shown = printed.split(), 0, set[int]()
    problems = []
    for excerpt, fresh in zip(excerpts, refreshed(excerpts, printed), strict=True):
        wanted = excerpt.split()
        starts = range(position, len(words) - len(wanted) + 1)
        start = next((s for s in starts if all(map(_same_word, wanted, words[s : s + len(wanted)]))), None)
        if start is None or not wanted:
            lines = unified_diff(excerpt.splitlines(), fresh.splitlines(), "shown", "printed", lineterm="")
            problems.append("\n".join(lines) or f"this is not printed here:\n{excerpt}")
            continue
        position = start + len(wanted)
        shown.update(range(start, position))
    hidden = [i for i, word in enumerate(words) if word.endswith(("WARNING:", "Warning:")) and i not in shown]
    return problems or [f"the page does not show {' '.join(words[i : i + 20])} ..." for i in hidden]


def refreshed(excerpts: Sequence[str], printed: str) -> list[str]:
    """Each excerpt anew, between the printed lines most like its first and last. An empty one takes the rest."""
    lines, fresh = printed.splitlines(), []
    for excerpt in excerpts:
        old = excerpt.strip("\n").splitlines()
        first, last = 0, len(lines) - 1
        if old and lines:
            first = _most_alike(old[0], lines, near=0)
            last = first + _most_alike(old[-1], lines[first:], near=len(old) - 1)
            # An indented line goes on with the one above.
            while last + 1 < len(lines) and lines[last + 1].startswith("    "):
                last += 1
        fresh.append("\n".join(line.rstrip() for line in lines[first : last + 1]).strip("\n"))
        lines = lines[last + 1 :]
    return fresh


def _most_alike(line: str, lines: Sequence[str], near: int) -> int:
    """Rows of a table can differ only in their numbers. Of such lines, take the one nearest to this index."""

    def likeness(index: int) -> tuple[float, int]:
        words = SequenceMatcher(None, _without_numbers(line), _without_numbers(lines[index]))
        return words.ratio(), -abs(index - near)

    return max(range(len(lines)), key=likeness)


def _without_numbers(text: str) -> str:
    return " ".join(_NUMBER.sub("#", text).split())


def _same_word(shown: str, printed: str) -> bool:
    return _without_numbers(shown) == _without_numbers(printed) and all(
        map(_same_number, _NUMBER.finditer(shown), _NUMBER.finditer(printed))
    )


def _same_number(shown: re.Match[str], printed: re.Match[str]) -> bool:
    (value, error, last_digit), (new_value, new_error, _) = _read(shown), _read(printed)
    if error:
        tolerance = max(_TOLERANCE_IN_ERRORS * error, 1.5 * last_digit)
        return abs(new_value - value) <= tolerance and abs(new_error - error) <= tolerance
    is_exact = last_digit == 1 and abs(value) < _EXACT_UNDER
    tolerance = _ZERO if is_exact else max(_RELATIVE_TOLERANCE * abs(value), 1.5 * last_digit, _ZERO)
    return not new_error and abs(new_value - value) <= tolerance


def _read(number: re.Match[str]) -> tuple[float, float, float]:
    """The value, its error, and one unit of its last digit."""
    text, decimals, exponent, error = number.groups(default="")
    last_digit = float(f"1{exponent}") / 10 ** len(decimals)
    return float(text.replace(",", "")), int(error or 0) * last_digit, last_digit
