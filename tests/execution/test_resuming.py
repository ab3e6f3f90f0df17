"""A stopped run goes on if its numbers are the same, and never lends its passes to another analysis."""

import errno
import fcntl
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from whole_runs import distance

import taupovm
from taupovm import Execution, InputError, Result, TomographyProcessor
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import generate

ROWS = 7000


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    path, sample = tmp_path_factory.mktemp("resuming") / "events.root", generate(ROWS, seed=3)
    write_ntuple(path, [sample.columns | {"row": np.arange(ROWS)}], sample.metadata)
    return path


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results" / "out"


def run(inputs, processor=None, out=None, **options):
    return taupovm.unfold(inputs, bins=2, processor=processor, out=out, **options)


def stop_at_the_end(inputs, processor, out):
    """Every pass is stored, so only judging the processor can prevent a replay of them all."""

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Result, "save", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(inputs, processor, out)


class Cut(TomographyProcessor):
    defaults = {"selection": "kept"}  # noqa: RUF012

    def __init__(self, dropped):
        super().__init__()
        self.dropped, self.evaluated = dropped, []

    def columns(self, events):
        dropped = np.loadtxt(self.dropped) if isinstance(self.dropped, Path) else self.dropped
        return {"kept": ~np.isin(np.asarray(events["row"]), dropped)}

    def evaluate(self, prepared, dataset):
        self.evaluated.append(dataset.name)
        return super().evaluate(prepared, dataset)


def tilt(folds, slope):
    return np.exp(slope * np.asarray(folds.tau_minus.pz))


def list_attribute(value, folder):
    return Cut([ROWS - value])  # One event, near the end of the file.


def file_of_cuts(value, folder):
    (folder / "cuts.txt").write_text(str(ROWS - value))
    return Cut(folder / "cuts.txt")


def partial_argument(value, folder):
    return TomographyProcessor(fold_likelihood=partial(tilt, slope=value / 10))


def notebook_function(value, folder):
    cell = {"tilt": tilt}
    exec(f"def likelihood(folds): return tilt(folds, {value / 10})", cell)
    return TomographyProcessor(fold_likelihood=cell["likelihood"])


@pytest.mark.parametrize("analysis", [list_attribute, file_of_cuts, partial_argument, notebook_function])
def test_a_changed_analysis_gets_its_own_result(events, out, tmp_path, analysis, capsys):
    stop_at_the_end(events, analysis(1, tmp_path), out)
    resumed = run(events, analysis(2, tmp_path), out)
    said = capsys.readouterr().err
    assert "the analysis has changed" in said
    assert "resuming" not in said
    np.testing.assert_array_equal(resumed.y, run(events, analysis(2, tmp_path)).y)


def test_an_edit_that_changes_no_number_resumes(events, out, capsys):
    class Rewritten(Cut):
        defaults = {"selection": "kept & (row >= 0)", "notes": "tidied"}  # noqa: RUF012

    stop_at_the_end(events, Cut([5, 6]), out)
    edited = Rewritten((6, 5, 10**6))
    edited.label = "new"
    resumed = run(events, edited, out, execution=Execution(chunk_size=ROWS // 2))
    assert "resuming" in capsys.readouterr().err
    assert len(edited.evaluated) == 2  # The chunks of the first pass.
    np.testing.assert_array_equal(resumed.y, run(events, Cut([5, 6])).y)
    assert sorted(path.name for path in out.iterdir()) == ["result.json", "result.root"]


@pytest.mark.parametrize("changed", [False, True])
def test_a_simulation_is_judged_too(events, out, tmp_path, changed, capsys):
    path, sample = tmp_path / "simulation.root", generate(2 * ROWS, seed=4)
    write_ntuple(path, [sample.columns | {"row": np.arange(2 * ROWS)}], sample.metadata)
    inputs = {
        "data": {"files": [str(events)], "metadata": sample.metadata},
        "simulation": {"files": [str(path)], "metadata": sample.metadata | {"role": "simulation"}},
    }
    stop_at_the_end(inputs, Cut([ROWS + 1]), out)
    processor = Cut([ROWS + 1 + changed])
    resumed = run(inputs, processor, out, execution=Execution(chunk_size=ROWS))
    assert ("dataset 'simulation' gives other numbers" in capsys.readouterr().err) == changed
    assert distance(resumed, run(inputs, processor)) < 1e-3


@pytest.mark.parametrize("number", [1, 3])
def test_a_released_checkpoint_is_computed_again(events, out, number, capsys):
    shutil.copytree(Path(__file__).parent / f"checkpoint_format_{number}", out / "checkpoint")
    np.testing.assert_array_equal(run(events, out=out).y, run(events).y)
    assert "another version" in capsys.readouterr().err
    assert not (out / "checkpoint").exists()


def test_another_programs_checkpoint_is_left_alone(events, out):
    (out / "checkpoint").mkdir(parents=True)
    (out / "checkpoint" / "checkpoint.json").write_text(json.dumps({"epoch": 3}))
    with pytest.raises(InputError, match="is not taupovm's"):
        run(events, out=out)
    assert [path.read_text() for path in (out / "checkpoint").iterdir()] == ['{"epoch": 3}']


def test_two_runs_cannot_share_a_folder(events, out):
    refusals = []

    class Rival(TomographyProcessor):
        def columns(self, chunk):
            with pytest.raises(InputError, match=r"another run \(process \d+ on .*\) is using") as refusal:
                run(events, out=out)
            refusals.append(refusal)
            return {}

    run(events, Rival(), out)
    assert len(refusals) >= 2  # The first refusal left the lock in place.
    assert run(events, out=out).converged


def test_a_refused_run_leaves_no_folder(events, out):
    with pytest.raises(InputError, match="nowhere"):
        run(events, out=out, metadata={"selection": "nowhere"})
    assert not out.parent.exists()


def test_without_locks_the_run_warns_and_goes_on(events, out, monkeypatch, capsys):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    assert run(events, out=out).converged
    assert "cannot lock" in capsys.readouterr().err
    assert not (out / "checkpoint").exists()
