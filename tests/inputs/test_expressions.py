import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.momenta import read_particle

TABLE = {
    "a": np.array([1.0, -2.0, np.nan]),
    "n": np.array([0, 5, 2], np.uint8),
    "Track/Track.PT": ak.Array([[1.0, 3.0], [], [2.0]]),
    "odd name-1": np.array([7, 8, 9]),
    "bits": ak.values_astype(ak.Array([[5, 6], [], [4]]), np.uint64),
    "pions": ak.Array([[{"px": 1.0}, {"px": 4.0}], [], [{"px": 2.0}]]),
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
        ("n & ~4", [0, 1, 2]),
        ("n & ~(1 | 1 << 1) & ~8", [0, 4, 0]),
        ("~n & 4", [4, 0, 4]),
        ("n >> 2 & 1", [0, 1, 0]),
        ("(a < 0) & (n & 4)", [0, 1, 0]),
        ("(a > 0) & ~n", [1, 0, 0]),
        ("n & !(a < 0)", [0, 0, 1]),
        ("~n", [1, 0, 0]),
        ("!4", [0, 0, 0]),
        ("~(a < 0) & ~n", [1, 0, 0]),
        ("sum(bits & ~4)", [3, 0, 0]),
        ("pions[1].px", [4, np.nan, np.nan]),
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
        ("(a > 0) & 4", "no bits"),
        ("pions[0] > 1", "name a member"),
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


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 127), st.integers(0, 127), st.sampled_from(["u1", "i1", "i4", "u8"]))
def test_masks_mean_what_they_do_in_c(flags, mask, kind):
    columns = Columns({"flags": np.array([flags], kind), "mask": np.array([mask], kind)})
    for text in (f"flags & ~{mask}", f"~{mask} & flags", "flags & ~mask"):
        assert columns.number(text).tolist() == [flags & ~mask]


@pytest.mark.parametrize("split", [False, True])
def test_one_of_a_list_of_vectors(split):
    parts = {axis: ak.Array([[1.0, 2.0], [3.0]]) * size for size, axis in enumerate(("px", "py", "pz"), 1)}
    events = (
        {f"pions/pions.{axis}": part for axis, part in parts.items()} if split else {"pions": ak.zip(parts)}
    )
    momentum = read_particle(Columns(events), "pim", {"pim": "pions[1]"}, "GeV")
    np.testing.assert_array_equal(momentum.T, [[2, 4, 6], [np.nan] * 3])
