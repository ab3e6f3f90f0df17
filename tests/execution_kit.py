"""Small files and a stand-in processor for the tests of the execution layer."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import hist
import numpy as np
import uproot

from taupovm.errors import InputError
from taupovm.inputs.datasets import Dataset, Metadata

EDGES = np.linspace(0, 1, 11)


def write_file(path, rows=1000, seed=0, baskets=4, trees=("events",)):
    """Write branch `x` and return it. Few distinct values, so that the baskets are compressed."""
    x = np.random.default_rng(seed).integers(0, 1000, rows) / 1000 + 0.0005
    with uproot.recreate(path) as file:
        for name in trees:
            tree = file.mktree(name, {"x": "f8"})
            for part in np.array_split(x, baskets) if rows else []:
                tree.extend({"x": part})
    return x


def damage_basket(path, basket, branch="x", tree="events"):
    with uproot.open(path) as file:
        found = file[tree][branch]
        middle = int(found.member("fBasketSeek")[basket]) + int(found.member("fBasketBytes")[basket]) // 2
    with Path(path).open("r+b") as stream:
        stream.seek(middle)
        stream.write(b"\xff" * 40)


def dataset(paths, name="data", **metadata):
    files = tuple((str(path), "events") for path in paths)
    return Dataset(name, files, Metadata.parse({"sqrt_s": 10.58, **metadata}))


def expected(columns, power=1):
    x = np.concatenate(list(columns))
    return np.histogram(x, EDGES, weights=x**power)[0]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def workers_of(process):
    """Its children, without those that only track semaphores until it ends."""
    return [child for child in process.children(True) if "resource_tracker" not in " ".join(child.cmdline())]


@dataclass
class Powers:
    """Histograms x with the weight x**power, and logs each chunk that it reads."""

    power: int = 1
    log: Path | None = None
    die_once: Path | None = None
    """The worker that manages to create this file is killed in mid-pass."""
    fault: str = ""
    pause: float = 0

    _needs_events = _joins_chunks = False

    def _sees(self, tree, dataset):
        return False

    def _visit_chunk(self, events, dataset, memo):
        prepared = memo.get(0) or memo.put(0, self.prepare(events, dataset))
        return {dataset.name: self.evaluate(prepared, dataset)}

    def _finished(self, output):
        return self.postprocess(output) or output

    def postprocess(self, output):
        return output

    def prepare(self, events, dataset):
        assert dataset.files == ()
        where = events.metadata
        assert len(events) == where["entrystop"] - where["entrystart"]
        if self.fault == "setting":
            raise InputError("no branch 'y'.")
        if self.fault == "bug":
            raise ZeroDivisionError("a bug")
        if self.fault == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        x = np.asarray(events["x"])
        if self.log:
            with self.log.open("a") as log:
                print(
                    os.getpid(),
                    Path(where["filename"]).name,
                    where["treename"],
                    where["entrystart"],
                    file=log,
                )
        time.sleep(self.pause)
        return {"x": x, "strided": np.stack([x, x], axis=1).T, "count": np.array(len(x))}

    def evaluate(self, prepared, dataset):
        for array in prepared.values():
            assert (array.flags.c_contiguous, array.flags.aligned, array.flags.writeable) == (
                True,
                True,
                False,
            )
        if self.die_once and prepared["x"][0] > 0.5:
            try:
                self.die_once.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        x = prepared["strided"][1]
        return {"x": hist.Hist(hist.axis.Variable(EDGES)).fill(x, weight=x**self.power)}

    def fingerprint(self):
        return str(self.power)

    def reads(self):
        return [line.split() for line in self.log.read_text().splitlines()] if self.log.exists() else []
