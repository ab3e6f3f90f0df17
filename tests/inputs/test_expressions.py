import awkward as ak
import numpy as np
import pytest

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns

TABLE = {
    "a": np.array([1.0, -2.0, np.nan]),
    "n": np.array([0, 5, 2], np.uint8),
    "Track/Track.PT": ak.Array([[1.0, 3.0], [], [2.0]]),
    "odd name-1": np.array([7, 8, 9]),
    "p4": np.arange(12.0).reshape(3, 4),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a > 0 || n == 5", [1, 1, 0]),
        ("!(a > 0) && n != 2", [0, 1, 0]),
        ("(a > 0) | (n > 4)", [1, 1, 0]),
        ("not n", [1, 0, 0]),
        ("0 < n <= 2", [0, 0, 1]),
        ("(n & 4) != 0", [0, 1, 0]),
        ("n - 3", [-3, 2, -1]),
        ("n ** 4", [0, 625, 16]),
        ("(a > 0) + (n < 9)", [2, 1, 1]),
        ("sqrt(abs(a)) / 2", [0.5, 0.5**0.5, np.nan]),
        ("where(isfinite(a), a, 0)", [1, -2, 0]),
        ("`odd name-1` % 2", [1, 0, 1]),
        ("odd name-1", [7, 8, 9]),
        ("Track.PT[1]", [3, np.nan, np.nan]),
        ("sum(Track.PT > 1.5) + len(Track.PT)", [3, 0, 2]),
        ("any(Track.PT > 2.5)", [1, 0, 0]),
        ("p4[2]", [2, 6, 10]),
        ("2.5", [2.5] * 3),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(Columns(TABLE).number(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a > 1 & n < 2", "add brackets"),
        ("a ^ 2", r"\*\*"),
        ("a = 1", "cannot understand"),
        ("sqr(a)", "Near matches: sqrt"),
        ("a.sum()", "not allowed"),
        ("[x for x in a]", "not allowed"),
        ("a == 'text'", "not allowed"),
        ("a.__class__", "no branch"),
        ("Track.Pt > 1", "Near matches: Track.PT"),
        ("Track.PT > 1", "several entries"),
        ("a[0]", "takes no index"),
        ("+".join("a" * 1500), "too involved"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Columns(TABLE).number(text)


def test_python_is_never_run(tmp_path):
    with pytest.raises(InputError):
        Columns(TABLE).number(f"open({str(tmp_path / 'made')!r}, 'w')")
    assert not list(tmp_path.iterdir())


def test_a_tower_of_powers_overflows_instead_of_hanging():
    assert np.isinf(Columns(TABLE).number("9 ** 9 ** 9 ** 9")).all()
