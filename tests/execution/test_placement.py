import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from taupovm.execution.placement import plan
from taupovm.execution.trees import Stamp, TreeInfo, cut, span_edges

SOURCE = TreeInfo("a.root", "events", "uuid", 0, Stamp(0, "", ""))


def chunks_of(count, dataset="data"):
    return list(cut(dataset, SOURCE, range(0, 10 * count + 1, 10), 10))


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 400)), st.integers(0, 300), st.integers(1, 350))
def test_chunks_hold_each_row_once(boundaries, rows, size):
    chunks = list(cut("data", SOURCE, span_edges(boundaries, rows, size), size))
    assert [row for chunk in chunks for row in range(chunk.start, chunk.stop)] == list(range(rows))
    assert all(0 < chunk.rows <= size for chunk in chunks)
    assert all(chunk.span[0] <= chunk.start < chunk.stop <= chunk.span[1] for chunk in chunks)


def test_reads_end_where_baskets_end():
    assert span_edges([0, 30, 60, 90, 120, 500, 510], 520, 100) == [0, 90, 120, 500, 520]


def test_the_number_of_bundles_does_not_grow_with_the_chunks():
    threads = {"a": 1, "b": 1}
    for count in (100, 100_000):
        chunks = chunks_of(count)
        bundles = [bundle for _, bundle in plan(chunks, {}, threads, 2)]
        assert list(itertools.chain(*bundles)) == chunks
        assert len(bundles) <= 16
        loads = [0, 0]
        for bundle in bundles:
            loads[loads.index(min(loads))] += len(bundle)
        assert max(loads) <= 0.52 * count


def test_chunks_return_to_living_holders_only():
    chunks = chunks_of(12)
    holders = dict(zip(chunks, itertools.cycle(["a", "b", "dead"]), strict=False))
    bundles = plan(chunks, holders, {"a": 1, "b": 2}, 3)
    assert [worker for worker, _ in bundles if worker] == ["a", "b", "b"]
    assert all(holders[chunk] == (worker or "dead") for worker, bundle in bundles for chunk in bundle)
    assert sum(len(bundle) for _, bundle in bundles) == 12
