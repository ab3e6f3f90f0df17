"""What many small files and many datasets cost. docs/scaling.md has the results.

    python benchmarks/files.py SCRATCH_FOLDER [--parts files datasets limit] [--cpu-time]

The cost of a further file is the slope of the whole command's time against the number of files, in 40 bins on one core.
It is compared with opening such a file with uproot and reading its branches. The folder needs 1 GB.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import uproot
from measuring import measure

from taupovm.inputs.ntuple import write_ntuple
from taupovm.processes.ww.models.generator import Generator as WPairs
from taupovm.processes.ww.models.production import Production
from taupovm.processes.ww.models.theory import parse_model
from taupovm.validation import Generator

FILE_COUNTS = {1000: (100, 500), 10_000: (50, 250)}
"""By the events in a file, the two numbers of files between which the slope is taken."""
CUT_FILE_COUNTS = 30, 150
"""The same for a processor that cuts in `process`. Its files cost more, so fewer show the slope as well."""
DATASETS = 100
# The command, but it leaves its checkpoint behind to be weighed.
COMMAND = """
import runpy
from taupovm.execution.checkpoint import Checkpoint
Checkpoint.remove = lambda self: None
runpy.run_module("taupovm", run_name="__main__")
"""
CUTTING = """
import taupovm

class Cutting(taupovm.TomographyProcessor):
    def process(self, events):
        return super().process(events[abs(events.pip_pz) < 4])
"""


class Bench:
    def __init__(self, folder, cpu_time=False):
        self.folder, self.cpu_time = Path(folder).resolve() / "small_files", cpu_time
        self.folder.mkdir(parents=True, exist_ok=True)

    def files(self, role, events, count):
        generator = Generator(truth=role == "simulation")
        paths = [self.folder / f"{role}_{events}_{index}.root" for index in range(count)]
        for index, path in enumerate(paths):
            if not path.exists():
                seed = 3 * (events + index) + ("data", "simulation", "background").index(role)
                write_ntuple(path, generator.chunks(events, seed=seed), generator.metadata | {"role": role})
        return list(map(str, paths))

    def listed(self, **datasets):
        """A datasets.json of lists of files, or of whole entries."""
        path = self.folder / "datasets.json"
        entries = {name: {"files": own} if isinstance(own, list) else own for name, own in datasets.items()}
        path.write_text(json.dumps(entries))
        return [str(path)]

    def command(self, inputs, *options):
        """Its time in seconds, its peak memory in GB, and its last checkpoint in MB."""
        with tempfile.TemporaryDirectory(dir=self.folder) as out:
            words = [sys.executable, "-c", COMMAND, "unfold", *inputs, "--out", out, "--no-plots", *options]
            before = sum(os.times()[2:4])
            seconds, memory = measure(words, cores=1)
            seconds = sum(os.times()[2:4]) - before if self.cpu_time else seconds
            return seconds, memory, sum(path.stat().st_size for path in Path(out).glob("checkpoint/*")) / 1e6

    def reading(self, paths):
        """Seconds a file, the best of three."""
        clock, times = time.process_time if self.cpu_time else time.perf_counter, []
        for _ in range(3):
            start = clock()
            for path in paths:
                with uproot.open({path: "events"}) as tree:
                    tree.arrays(library="np")
            times.append(clock() - start)
        return min(times) / len(paths)


def further_files(bench):
    data = bench.files("data", 200_000, 1)
    listings = {
        "in one dataset": ("data", lambda paths: bench.listed(data=paths)),
        "given bare": ("data", lambda paths: paths),
        "of a simulation": ("simulation", lambda paths: bench.listed(data=data, simulation=paths)),
    }
    bench.command(data + bench.files("simulation", 200_000, 1))  # These compile the kernels, if need be.
    bench.command(data)
    (cutting := bench.folder / "cutting.py").write_text(CUTTING)
    for events, counts in FILE_COUNTS.items():
        for name, (role, inputs) in listings.items():
            further_file(bench, name, role, inputs, events, counts)
        for name in "in one dataset", "of a simulation":
            case = f"{name}, cut in `process`", *listings[name], events, CUT_FILE_COUNTS
            further_file(bench, *case, "--processor", str(cutting))


def further_file(bench, name, role, inputs, events, counts, *options):
    paths = bench.files(role, events, counts[1])
    read = bench.reading(paths[:30])
    few, many = (bench.command(inputs(paths[:count]), *options)[0] for count in counts)
    slope = (many - few) / (counts[1] - counts[0])
    print(
        f"a further file of {events} events, {name}: {1e3 * slope:.1f} ms, "
        f"{slope / read:.1f} times the {1e3 * read:.1f} ms of reading it",
        flush=True,
    )


def many_datasets(bench):
    """The same files as one dataset, and as a dataset each with a normalisation of its own."""
    data = bench.files("data", 200_000, 1)
    for role, events in ("data", 10_000), ("simulation", 10_000), ("background", 1000):
        paths, beside = bench.files(role, events, DATASETS), {} if role == "data" else {"data": data}
        metadata = {"normalisation": 0.1} | (
            {"normalisation_uncertainty": 0.1} if role == "background" else {}
        )
        each = {
            f"{role} {n}": {"files": [path], "metadata": metadata | {"normalisation": 0.1 + 1e-4 * n}}
            for n, path in enumerate(paths)
        }
        one = bench.command(bench.listed(**beside, whole={"files": paths, "metadata": metadata}))
        many = bench.command(bench.listed(**beside, **each))
        print(
            f"{DATASETS} datasets of {role}: {many[0]:.1f} s, {many[1]:.2f} GB, checkpoint {many[2]:.1f} MB; "
            f"as one: {one[0]:.1f} s, {one[1]:.2f} GB, {one[2]:.1f} MB",
            flush=True,
        )


def at_the_limit(bench):
    """The largest states, corrected by a simulation. It takes minutes, and so is no part of `report`."""
    pions = [bench.files(role, 1_000_000, 1)[0] for role in ("data", "simulation")]
    pairs = [str(bench.folder / f"ww_{role}.root") for role in ("data", "simulation")]
    for seed, (path, role) in enumerate(zip(pairs, ("data", "simulation"), strict=True)):
        sample = WPairs(Production(parse_model("sm")), False).sample(200_000, seed)
        write_ntuple(path, [sample], {"process": "ww", "sqrt_s": 240.0, "role": role})
    for name, inputs, bins in ("pions", pions, 100), ("W pairs", pairs, 30):
        for kind, own in ("alone", inputs[:1]), ("corrected", inputs):
            seconds, memory, stored = bench.command(own, "--bins", str(bins))
            print(
                f"{name} in {bins} bins, {kind}: {seconds:.0f} s, {memory:.2f} GB, checkpoint {stored:.0f} MB"
            )


def report(folder):
    bench = Bench(folder)
    further_files(bench)
    many_datasets(bench)


if __name__ == "__main__":
    PARTS = {"files": further_files, "datasets": many_datasets, "limit": at_the_limit}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["files", "datasets"])
    parser.add_argument(
        "--cpu-time", action="store_true", help="in place of the wall time, on a busy machine"
    )
    args = parser.parse_args()
    for part in args.parts:
        PARTS[part](Bench(args.folder, args.cpu_time))
