"""An overriding `process` on many small files: little work for each, and nothing that it could notice."""

import copy
import pickle
from collections import Counter
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from coffea.processor import accumulate
from execution_kit import damage_basket
from whole_runs import distance

import taupovm
from taupovm import Execution, InputError, TomographyProcessor, visit
from taupovm.deferral import LaterSums
from taupovm.execution import kept_events, passes
from taupovm.preparation import Preparation
from taupovm.validation import generate

ROWS, FILES = 1500, 3


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("small"), {"data": [], "simulation": []}
    for seed, role in enumerate(FILES * list(found)):
        row = np.arange(ROWS)
        hits = ak.unflatten(np.arange(np.sum(row % 4)), row % 4)
        columns = generate(ROWS, seed=seed, truth=role == "simulation").columns
        columns |= {"w": 1 + row / ROWS, "hits": hits}
        found[role].append(str(folder / f"{role}_{seed // 2}.root"))
        with uproot.recreate(found[role][-1]) as file:
            types = {name: ak.type(values).content for name, values in columns.items()}
            file.mktree("events", types).extend(columns)
            file["label"] = role
    return found


def run(files, processor, roles=("data",), execution=None):
    metadata = {"sqrt_s": 10.58, "weight": "w"}
    inputs = {role: {"files": files[role], "metadata": metadata | {"role": role}} for role in roles}
    return taupovm.unfold(inputs, bins=2, processor=processor, execution=execution)


def assert_as_file_by_file(files, processor, *more):
    """Without bundles, each file is opened in each pass, and its sums are made at once."""
    result = run(files, processor, *more)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "_BUNDLE_ROWS", 1)
        expected = run(files, processor, *more[:1])
    assert distance(result, expected) < 1e-3
    np.testing.assert_allclose(result.parameter_errors, expected.parameter_errors, rtol=1e-4)
    assert (result.cutflow, result.histograms) == (expected.cutflow, expected.histograms)
    return result


@pytest.fixture
def work(monkeypatch):
    """Counts the tables that are solved and summed, and how often each file's tree is read."""

    def count(owner, method, name):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *a, **k: counts.update([name(*a)]) or original(*a, **k))

    counts = Counter()
    count(visit.Job, "answer", lambda *_: "summed")
    count(Preparation, "_solved", lambda *_: "solved")
    count(uproot.ReadOnlyDirectory, "__getitem__", lambda file, _: file.file_path)
    return counts


def cut(events):
    return events[(ak.sum(events.hits, axis=1) % 5 != 1) & ~(abs(events.pip_py) < 0.1)]


class Cutting(TomographyProcessor):
    def process(self, events):
        output = super().process(cut(events))
        own = output[events.metadata["dataset"]]
        if "w" not in own:
            own["w"] = hist.Hist.new.Regular(2, 1, 2).Double()
        own["w"].fill(events.pip_py)
        own.update(rows=own.get("rows", 0) + len(events))
        own.setdefault("files", set()).add(events.metadata["filename"])
        return output


@pytest.mark.parametrize("roles", [("data",), ("data", "simulation")])
def test_a_cut_adds_no_work_for_a_further_file(files, roles, work):
    run(files, None, roles)
    usual = work.copy()
    work.clear()
    run(files, Cutting, roles)
    # Each dataset's first rows are tried.
    assert work["solved"] == usual["solved"] + len(roles)
    assert work["summed"] <= usual["summed"] + len(roles) + 1
    assert [work[path] for role in roles for path in files[role][1:]] == [2] * (FILES - 1) * len(roles)
    assert assert_as_file_by_file(files, Cutting, roles).cutflow[roles[-1]]["failed selection"] > 500


def test_every_pass_hands_over_the_same_events(files):
    class Looking(TomographyProcessor):
        def process(self, events):
            late = events.pim_pz[:3].tolist() if len(seen) > 2 * FILES else None
            label = str(events.attrs["@events_factory"].file_handle["label"]) if late else None
            found = type(events), str(events.type), events.metadata, copy.deepcopy(events).hits.tolist()
            seen.append((events.metadata["filename"], found, late, label))
            return super().process(events)

    seen = []
    run(files, Looking)
    small, seen = seen, []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "_BUNDLE_ROWS", 1)
        run(files, Looking)
    assert small == seen
    assert seen[-1][-1] == "data"


def read(self, events, process):
    output = process(cut(events))
    assert "cutflow" not in output["data"] or output["data"]["cutflow"]["read"] == len(cut(events))
    return output


def change(self, events, process):
    output = process(events)
    if "spread" in output["data"]:
        output["data"]["spread"] *= 4
    return output


def replace_unseen(self, events, process):
    output = process(events)
    if events.metadata["filename"].endswith("1.root"):
        output["data"]["spread"] = np.eye(32) * 1e3
    return output


def drop(self, events, process):
    output = process(events)
    return {"data": {}} if events.metadata["filename"].endswith("2.root") else output


def drop_the_first(self, events, process):
    process(events[:100])
    return process(cut(events))


def hand_on_nothing(self, events, process):
    return None if events.metadata["filename"].endswith("2.root") else process(events)


def add_halves(self, events, process):
    return accumulate([process(events[:700]), {"data": {"mine": 1}}, process(events[700:])])


def add_in_place(self, events, process):
    return accumulate([{"data": {"mine": 1}}], process(cut(events)))


def scale_in_place(self, events, process):
    weight = np.asarray(events.w)
    weight **= 2
    output = process(events[weight < 3])
    weight[:] = 0
    return output


def spoil_afterwards(self, events, process):
    output = process(events)
    np.asarray(events.w)[:500] = 0
    return output


def set_a_mass(self, events, process):
    self.tau_mass = 1.7 if events.metadata["filename"].endswith("1.root") else None
    return process(events)


def set_a_likelihood(self, events, process):
    odds = 1 + int(events.metadata["filename"][-6])
    self.fold_likelihood = lambda found: np.tile([odds, 1.0], (len(found), 1))
    return process(events)


@pytest.mark.parametrize(
    "override",
    [
        *(read, change, replace_unseen, drop, drop_the_first, hand_on_nothing, add_halves, add_in_place),
        *(scale_in_place, spoil_afterwards, set_a_mass, set_a_likelihood),
    ],
)
def test_whatever_an_override_does_has_its_effect(files, override):
    class Own(TomographyProcessor):
        def process(self, events):
            return override(self, events, super().process)

    assert_as_file_by_file(files, Own)


def test_an_override_may_switch_a_likelihood_off(files):
    class Own(TomographyProcessor):
        def process(self, events):
            self.fold_likelihood = None
            return super().process(events)

    tilted = Own(fold_likelihood=lambda found: np.tile([3.0, 1.0], (len(found), 1)))
    assert distance(run(files, tilted), run(files, None)) < 1e-3


@pytest.mark.parametrize("roles", [("data",), ("data", "simulation")])
def test_an_override_may_look_at_the_sums_now_and_then(files, roles):
    class Logging(TomographyProcessor):
        def process(self, events):
            output = super().process(cut(events))
            calls[name := events.metadata["dataset"]] += 1
            if calls[name] % 5 == 0:
                assert len(output[name])
            return output

    calls = Counter()
    assert_as_file_by_file(files, Logging, roles)


@pytest.mark.parametrize(
    "use",
    [
        *(dict, list, len, repr, bool, copy.copy, copy.deepcopy),
        lambda sums: pickle.loads(pickle.dumps(sums)),
        lambda sums: {**sums},
        lambda sums: (lambda **named: named)(**sums),
        lambda sums: {"first": 0} | sums,
        lambda sums: sums | {"last": 0},
        lambda sums: list(reversed(sums)),
        lambda sums: (list(sums.items()), list(sums.values())),
        lambda sums: sums == {"spread": 1, "totals": 2, "mine": 3},
        lambda sums: sums["totals"],
        lambda sums: sums.get("spread"),
        lambda sums: ("mine" in sums, sums.pop("mine"), sums.get("mine"), "spread" in sums),
        lambda sums: sums.pop("spread"),
        lambda sums: sums.popitem(),
        lambda sums: sums.setdefault("spread", 5),
        lambda sums: sums.update(spread=5),
        lambda sums: sums.__delitem__("spread"),
        lambda sums: sums.clear(),
        lambda sums: type(sums)(other=1),
        lambda sums: accumulate([{"spread": 1}], sums),
        lambda sums: accumulate([{"spread": 1}, sums]),
    ],
)
def test_unmade_sums_are_as_good_as_a_dict(use):
    plain = {"spread": 1, "totals": 2}
    later = LaterSums.made_by(plain.copy().copy)
    plain["mine"] = later["mine"] = 3
    assert use(later) == use(plain)
    assert list(later.items()) == list(plain.items())


def test_a_fault_in_solving_the_joined_events_names_its_file(files, monkeypatch):
    def solved(self, batch, *rest):
        if len(batch.visible) not in (0, ROWS):
            raise InputError("too few or too many.")
        return original(self, batch, *rest)

    class Shortening(TomographyProcessor):
        def process(self, events):
            return super().process(events[:9] if events.metadata["filename"] == files["data"][2] else events)

    original = Preparation._solved
    monkeypatch.setattr(Preparation, "_solved", solved)
    with pytest.raises(InputError, match=r"data_2\.root: too few"):
        run(files, Shortening)


@pytest.mark.parametrize("branch", ["pip_py", "pim_px"])
def test_a_bad_file_is_named_or_skipped(files, branch, tmp_path):
    first, second, *others = files["data"]
    (bad := tmp_path / "bad.root").write_bytes(Path(second).read_bytes())
    damage_basket(bad, 0, branch)
    with pytest.raises(InputError, match=r"bad\.root is damaged"):
        run({"data": [first, str(bad), *others]}, Cutting)
    result = run({"data": [first, str(bad), *others]}, Cutting, execution=Execution(skip_bad_files=True))
    expected = run({"data": [first, *others]}, Cutting)
    np.testing.assert_array_equal(result.y, expected.y)
    assert (result.cutflow, result.histograms) == (expected.cutflow, expected.histograms)


def test_the_sound_rows_of_a_skipped_file_are_left_out_too(files, tmp_path):
    with uproot.open(files["data"][1]) as source, uproot.recreate(bad := tmp_path / "bad.root") as file:
        columns = source["events"].arrays(filter_name=["pi*", "w", "hits"], how=dict)
        tree = file.mktree("events", {name: ak.type(values).content for name, values in columns.items()})
        for basket in slice(700), slice(700, None):
            tree.extend({name: values[basket] for name, values in columns.items()})
    damage_basket(bad, 1, "pim_px")
    sound = dict.fromkeys(files["data"][::2], "events")
    in_steps = {str(bad): {"object_path": "events", "steps": [[0, 600], [800, ROWS]]}}
    result = run({"data": sound | in_steps}, Cutting, execution=Execution(skip_bad_files=True))
    expected = run({"data": sound}, Cutting)
    assert result.cutflow == expected.cutflow
    np.testing.assert_array_equal(result.y, expected.y)


def test_a_file_that_changes_stops_the_run_though_it_is_not_opened(files, monkeypatch):
    answer = TomographyProcessor._evaluate_joined
    monkeypatch.setattr(
        TomographyProcessor, "_evaluate_joined", lambda *a: Path(files["data"][2]).touch() or answer(*a)
    )
    with pytest.raises(InputError, match=r"data_2\.root changed"):
        run(files, Cutting)


def test_branches_that_are_too_large_to_keep_are_read_again(files, work, monkeypatch):
    monkeypatch.setattr(kept_events, "_MOST_BYTES", 1000)
    run(files, Cutting)
    assert work[files["data"][-1]] > 5
    assert_as_file_by_file(files, Cutting)


@pytest.mark.parametrize("folder", ["cache", "/dev/null/cache"])
def test_the_cache_may_be_on_disk_or_nowhere(files, folder, tmp_path):
    assert_as_file_by_file(files, Cutting, ("data",), Execution(memory_budget=0, cache_dir=tmp_path / folder))


def test_a_sum_that_is_not_listed_for_pooling_stops_the_run(files, monkeypatch):
    sums = visit.trial_sums
    monkeypatch.setattr(visit, "trial_sums", lambda *a: sums(*a) | {"novel": np.ones(1)})
    with pytest.raises(LookupError, match=r"\['novel'\] are made but not pooled"):
        run(files, None)
