"""A state that is too large is refused before anything of its size is made."""

from types import SimpleNamespace

import numpy as np
import pytest
from toy_process import Sectors

import taupovm
from taupovm import InputError, TomographyProcessor
from taupovm.driver.limits import require_few_bins
from taupovm.plugin import Axis, Binning

COLUMNS = dict.fromkeys(("size", "height", "place", "a_k", "b_k", "b_phi"), np.full(10, 0.5))


@pytest.mark.parametrize(
    "options",
    [
        {"bins": 10**12},
        {"edges": 10**12},
        {"edges": np.linspace(-1, 1, 102)},
        {"edges": {"mass": 10**6, "cos_theta": 10**6}},
        {"mass_edges": 10**12},
        {"mass_edges": range(350, 1000, 50), "bins": 10},
        {"processor": TomographyProcessor(bins=101)},
    ],
)
def test_too_many_bins_are_refused_before_a_file_is_looked_for(options):
    with pytest.raises(InputError, match=r"limit is 1 to 100.*Use fewer"):
        taupovm.unfold("nowhere.root", **options)


def test_edges_that_stand_for_the_ends_are_no_bins():
    assert require_few_bins(10, None, [0, *range(340, 450, 10), np.inf]) is None


def test_a_runner_of_ones_own_has_a_limit_too():
    with pytest.raises(InputError, match="limit is 5000"):
        TomographyProcessor(bins=10**12)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"binning": lambda self: Binning(Axis("size", range(32)))}, "31 bins: the limit is 1 to 30"),
        ({"functions": staticmethod(lambda x: np.ones((31, *x.shape[1:])))}, "31 smooth functions"),
        ({"production": SimpleNamespace(size=10**6)}, "1000000 terms"),
    ],
)
def test_a_process_cannot_ask_for_more(members, message):
    with pytest.raises(InputError, match=f"{message}.*Use fewer"):
        taupovm.unfold(COLUMNS, process=type("Large", (Sectors,), members))
