"""A user's processor on each kind of coffea executor, through `taupovm.unfold`."""

import concurrent.futures
import subprocess
import sys
from functools import partial

import awkward as ak
import distributed
import hist
import loky
import numpy as np
import pytest
from coffea.processor import DaskExecutor, FuturesExecutor, IterativeExecutor, Runner
from execution_kit import Powers, dataset, expected, write_file
from whole_runs import distance

import taupovm
from taupovm import Execution, ExecutionError, InputError, TomographyProcessor
from taupovm.execution.passes import Passes
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import generate

ROWS, KEPT = 4000, 3000


class Analysis(TomographyProcessor):
    def process(self, events):
        output = super().process(events[events.row < KEPT])
        axis = hist.axis.Regular(1, 0, ROWS)
        output["rows"] = hist.Hist(axis).fill(events.row, weight=events.metadata["xsec"])
        return output

    def observe(self, folds):
        weights = ak.flatten(folds.folds.weight)
        return {"weights": hist.Hist(hist.axis.Regular(1, 0, 2)).fill(weights, weight=weights)}


@pytest.fixture(scope="module")
def sample():
    return generate(ROWS, seed=8)


@pytest.fixture(scope="module")
def fileset(sample, tmp_path_factory):
    path = tmp_path_factory.mktemp("objects") / "events.root"
    write_ntuple(path, [sample.columns | {"row": np.arange(ROWS)}], sample.metadata)
    return {"data": {"files": [str(path)], "metadata": sample.metadata | {"xsec": 0.5}}}


@pytest.fixture(params=["iterative", "futures", "own pool", "kind of pool", "dask", "own client"])
def executor(request):
    if request.param == "own pool":
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            yield FuturesExecutor(pool=pool, workers=2)
            assert pool.submit(abs, -1).result() == 1
    elif request.param == "own client":
        options = {"processes": False, "n_workers": 1, "dashboard_address": None, "set_as_default": False}
        with distributed.Client(host="127.0.0.1", protocol="tcp", **options) as client:
            yield DaskExecutor(client=client)
            assert client.submit(abs, -1).result() == 1
    else:
        yield {
            "iterative": IterativeExecutor(),
            "futures": FuturesExecutor(workers=2),
            "kind of pool": FuturesExecutor(pool=concurrent.futures.ThreadPoolExecutor, workers=2),
            "dask": DaskExecutor(),
        }[request.param]


def test_process_and_observe_count_on_any_executor(sample, fileset, executor, capfd, monkeypatch):
    monkeypatch.setattr("taupovm.execution.clusters.usable_cores", lambda: 1)
    before = dict(vars(executor))
    execution = Execution(executor=executor, chunk_size=1500)
    result = taupovm.unfold(fileset, bins=2, processor=Analysis(), execution=execution)
    kept = {name: column[:KEPT] for name, column in sample.columns.items()}
    assert distance(result, taupovm.unfold(kept, metadata=sample.metadata, bins=2)) < 0.01
    assert result.histograms["rows"].values() == [0.5 * ROWS]
    np.testing.assert_allclose(result.histograms["weights"].values(), result.events["used"], rtol=1e-5)
    assert vars(executor) == before
    assert capfd.readouterr().out == ""


def test_each_pass_is_a_run_of_coffeas_and_opens_no_cached_file(tmp_path, monkeypatch):
    calls, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda *args, **options: calls.append("run") or run(*args, **options))
    monkeypatch.setattr(Powers, "postprocess", lambda *_: calls.append("postprocess"))
    x = write_file(tmp_path / "a.root")
    with Passes([dataset([tmp_path / "a.root"])], Execution(chunk_size=100)) as passes:
        passes.run(Powers(), ["data"], "pass")
        monkeypatch.delattr("uproot.open")
        np.testing.assert_allclose(passes.run(Powers(2), ["data"], "pass")["data"]["x"], expected([x], 2))
    assert calls == ["run", "postprocess"] * 2


@pytest.mark.parametrize("kind", [FuturesExecutor, DaskExecutor])
def test_an_executor_runs_with_its_own_settings(tmp_path, kind, monkeypatch):
    calls, call = [], kind.__call__
    monkeypatch.setattr(kind, "__call__", lambda self, *args: calls.append(self) or call(self, *args))
    monkeypatch.setattr("taupovm.execution.clusters.usable_cores", lambda: 1)
    own = {"workers": 2, "merging": True} if kind is FuturesExecutor else {"treereduction": 2, "priority": 5}
    executor, x = kind(compression=3, **own), write_file(tmp_path / "a.root")
    with Passes([dataset([tmp_path / "a.root"])], Execution(executor=executor, chunk_size=250)) as passes:
        np.testing.assert_allclose(passes.run(Powers(), ["data"], "pass")["data"]["x"], expected([x]))
    (used,) = calls
    assert all(getattr(used, name) == getattr(executor, name) for name in ["compression", *own])


def test_a_users_pool_that_breaks_is_named(tmp_path):
    write_file(tmp_path / "a.root")
    executor = FuturesExecutor(pool=partial(loky.ProcessPoolExecutor))
    with (
        Passes([dataset([tmp_path / "a.root"])], Execution(executor=executor)) as passes,
        pytest.raises(ExecutionError, match="your executor's pool"),
    ):
        passes.run(Powers(fault="crash"), ["data"], "pass")


def test_a_script_needs_no_main_guard(fileset, tmp_path):
    (tmp_path / "script.py").write_text(
        "import taupovm\nprint('once')\n"
        f"taupovm.unfold({fileset!r}, bins=2, execution=taupovm.Execution(executor='futures', workers=1))"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True
    )
    assert done.stdout == "once\n"


@pytest.mark.parametrize(
    "options", [{"executor": FuturesExecutor}, {"executor": FuturesExecutor(), "workers": 2}]
)
def test_a_class_or_a_second_count_of_workers_is_refused(options):
    with pytest.raises(InputError, match="executor"):
        Execution(**options)
