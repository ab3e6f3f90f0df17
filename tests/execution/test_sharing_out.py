"""How rows are cut into reads and chunks, and shared among workers."""

import itertools

from coffea.processor import IterativeExecutor
from execution_kit import dataset
from hypothesis import given, settings
from hypothesis import strategies as st

from taupovm.execution.inventory import Inventory
from taupovm.execution.trees import Span, Stamp, join_baskets
from taupovm.execution.workers import Workers


def spans_of(baskets, rows, size, workers=1):
    whole = Span("data", "a.root", "events", 0, rows, bytes(16), stamp=Stamp(0, "", ""))
    found = {("data", "a.root", "events"): (whole, join_baskets(baskets, rows, size))}
    return Inventory([dataset(["a.root"])], found).spans("data", size, workers)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 400)), st.integers(0, 300), st.integers(1, 350), st.integers(1, 9))
def test_chunks_hold_each_row_once(baskets, rows, size, workers):
    chunks = [chunk for span in spans_of(baskets, rows, size, workers) for chunk in span.cut(size)]
    assert [row for chunk in chunks for row in range(chunk.entrystart, chunk.entrystop)] == list(range(rows))
    assert all(0 < len(chunk) <= size for chunk in chunks)


def test_reads_end_where_baskets_end_unless_a_worker_would_idle():
    spans = spans_of([0, 30, 60, 90, 120, 500, 510], 520, 100)
    assert [span.entrystop for span in spans] == [90, 120, 500, 520]
    assert [span.entrystop for span in spans_of([0], 520, 100, workers=2)] == [260, 520]


def test_the_number_of_tasks_does_not_grow_with_the_spans():
    spans = spans_of(range(20_000), 20_000, 1)
    workers = Workers(IterativeExecutor(), 2, print)
    shares = workers.sum(lambda items, host: {"shares": [items]}, spans)["shares"]
    assert list(itertools.chain(*shares)) == spans
    assert len(shares) <= 16
    assert max(map(len, shares)) - min(map(len, shares)) <= 1
