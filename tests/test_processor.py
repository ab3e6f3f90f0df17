import numpy as np
import pytest
from coffea.nanoevents import BaseSchema
from coffea.processor import IterativeExecutor, Runner
from plain_pass import PlainPass

from taupovm import InputError, State, TomographyProcessor, unfold
from taupovm.inputs.ntuple import write_ntuple
from taupovm.validation import generate, predict, random_model


@pytest.fixture(scope="module")
def fileset(tmp_path_factory):
    path, sample = tmp_path_factory.mktemp("runner") / "events.root", generate(6000, model=random_model(1))
    write_ntuple(path, [sample.columns], sample.metadata)
    return {"toy": {"files": {str(path): "events"}, "metadata": sample.metadata}}


def run(fileset, processor):
    runner = Runner(
        IterativeExecutor(status=False),
        schema=BaseSchema,
        chunksize=3000,
        savemetrics=True,
        metadata_cache={},
    )
    return runner(fileset, processor)


def test_it_runs_in_a_users_runner_and_agrees_with_the_papers_formulas(fileset):
    state = predict(random_model(1), 10.58, 5)
    output, metrics = run(fileset, TomographyProcessor(state))
    sums = output["toy"]["observables"]
    assert sums.values() == pytest.approx(run(fileset, PlainPass(state.y))[0].values(), abs=0.1)
    assert sums.axes.name == ("cos_theta", "component")
    assert sums[:, "R"].sum() == pytest.approx(6000)
    assert sums.variances() is None
    assert output["toy"]["cutflow"]["read"] == 6000
    assert {column.split("-")[0] for column in metrics["columns"]} == {
        f"{p}_p{a}" for p in ("pip", "pim") for a in "xyz"
    }


def test_without_a_state_it_gives_the_flat_average(fileset):
    flat = np.tile(np.eye(16)[0], (5, 1))
    sums = run(fileset, TomographyProcessor(bins=5))[0]["toy"]["observables"]
    assert sums.values() == pytest.approx(run(fileset, PlainPass(flat))[0].values(), abs=0.1)


def test_unfold_uses_the_processors_bins_and_takes_a_class(fileset):
    class Coarse(TomographyProcessor):
        def __init__(self):
            super().__init__(bins=3)

    expected = unfold(fileset, bins=3).y
    np.testing.assert_array_equal(unfold(fileset, processor=Coarse).y, expected)
    np.testing.assert_array_equal(unfold(fileset, processor=Coarse(), bins=3).y, expected)


class Needy(TomographyProcessor):
    def __init__(self, threshold):
        super().__init__()


@pytest.mark.parametrize(
    ("processor", "message"),
    [
        (TomographyProcessor(bins=5), "bins=5, but the run asks for 4"),
        (TomographyProcessor(softness=5), "leave `softness` out"),
        (TomographyProcessor(State.unpolarised(4)), "leave `state` out"),
        (Needy, r"threshold.*Needy\(\.\.\.\)"),
        ("analysis.py", "must be a TomographyProcessor"),
    ],
)
def test_unfold_refuses_what_it_would_ignore(fileset, processor, message):
    with pytest.raises(InputError, match=message):
        unfold(fileset, bins=4, processor=processor)


def test_a_state_and_other_bins_are_refused():
    with pytest.raises(InputError, match="has 4 bins, not 5"):
        TomographyProcessor(State.unpolarised(4), bins=5)
