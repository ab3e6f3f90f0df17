"""Speed and memory as ratios, side by side in one run. It prints every figure of docs/scaling.md.

    python benchmarks/speed.py SCRATCH_FOLDER [--cases pions rho detector plots busy files tops] [--scale 1]

It needs an idle Linux machine with two cores, and about 8 GB in the folder, where it keeps its ntuples.
W pairs have `ww.py speed`, and leptonic taus `leptons.py speed`.
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, chdir
from functools import partial
from pathlib import Path

import files
import tops
import uproot
from measuring import best_of, measure
from plain_pass import plain_pass
from threadpoolctl import threadpool_limits

from taupovm import Execution, TomographyProcessor
from taupovm.driver.groups import Data
from taupovm.execution.passes import Passes
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.ntuple import write_ntuple
from taupovm.processes.taus.channels import Channel
from taupovm.spin.binning import Binning
from taupovm.unfolding.requests import Trial
from taupovm.validation import Electroweak, Generator, predict

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "taupovm"]
TAUS = {
    "pions": ("`pi-pi`", 1, {}),
    "rho": ("`rho-rho`", 2, {"channel": "rho-rho"}),
    "detector": ("`pi-pi`, corrected", 2, {"detector": "belle2", "radiation": True}),
}
"""Each case's title, the number of files that hold 1e7 events, and its settings of the generator."""
FORECAST_EVENTS, FORECAST_CORES, FORECAST_BYTES_A_SECOND = 1e10, 500, 2e9
ONLY_READ = """
import json, sys, uproot
for path, branches in json.loads(sys.argv[1]):
    for _ in uproot.open({path: "events"}).iterate(branches, step_size=1_000_000, library="np"):
        pass
"""


class Case:
    """Ten files. With a detector, each comes with a simulation a fifth as large."""

    def __init__(self, folder, name, scale):
        self.title, self.parts, self.settings = TAUS[name]
        self.folder, self.size = folder / f"{name}_{scale / self.parts:g}", int(1e7 * scale / self.parts)
        self.repeats = 5 if self.parts == 1 else 2
        self.corrected = "detector" in self.settings
        self.roles = {"data": self.size} | ({"simulation": self.size // 5} if self.corrected else {})

    def file(self, role, index):
        path = self.folder / f"{role}_{index}.root"
        if index >= 2 and not path.exists():
            # Copies cost the same to read and to solve. A new UUID keeps them from being refused as such.
            original = Path(self.file(role, index % 2))
            with uproot.open(original) as file:
                path.write_bytes(original.read_bytes().replace(file.file.uuid.bytes, uuid.uuid4().bytes))
        elif not path.exists():
            generator = Generator(truth=role == "simulation", **self.settings)
            chunks = generator.chunks(self.roles[role], seed=2 * index + (role == "simulation"))
            write_ntuple(path, chunks, generator.metadata | {"role": role})
        return str(path)

    def files(self, count):
        return [self.file(role, index) for role in self.roles for index in range(count)]

    def only_read(self, count):
        hadrons = [hadron.name for hadron in Channel.named(self.settings.get("channel", "pi-pi")).hadrons]
        wanted = [
            (
                path,
                uproot.open({path: "events"}).keys(
                    filter_name=None if "simulation_" in path else [f"{h}_p?" for h in hadrons]
                ),
            )
            for path in self.files(count)
        ]
        return measure([sys.executable, "-c", ONLY_READ, json.dumps(wanted)], cores=1)

    def command(self, count, workers=1):
        # Most files are copies, which would be refused.
        words = ["unfold", *self.files(count), "--no-plots", "--trust-metadata", "--workers", str(workers)]
        return in_new_folder(words, cores=workers)

    def repeated_pass(self):
        """Events a second of a pass over cached folds, through the executor and the processor's histograms."""
        datasets = load_datasets(self.file("data", 0))
        trial = Trial(40 * predict(Electroweak(), 10.58, 40).y)
        with Passes(datasets, Execution()) as passes:
            data = Data(passes, TomographyProcessor(), datasets, Binning.in_angle(40), "benchmark")
            data(trial)
            start = time.perf_counter()
            for _ in range(10):
                data(trial)
            return 10 * self.size / (time.perf_counter() - start)


def in_new_folder(words, cores, **settings):
    with tempfile.TemporaryDirectory() as out:
        return measure([*COMMAND, *words, "--out", out], cores, **settings)


def figures(case, plain_rate):
    """One column of the tables, by the name of each row."""
    size = sum(len(Path(path).read_bytes()) for path in case.files(10))  # Now they are in the system's cache.
    case.command(1)  # Compiles the kernels, if need be.
    count, events = 2 * case.parts, 10 * case.size
    read, whole = best_of(case.repeats, partial(case.only_read, count), partial(case.command, count))
    # Long runs fill much fresh memory, whose cost on a virtual machine varies widely.
    rounds = [(case.command(1), case.command(10), case.command(10, 2)) for _ in range(2)]
    (one, _), (ten, memory), (shared, shared_memory) = map(min, *rounds)
    cost = (ten - one) / (events - case.size)
    start = ten - events * cost
    efficiency = events * cost / (2 * (shared - start))
    rate = None if case.corrected else case.repeated_pass()
    forecast_bytes = FORECAST_EVENTS * size / events
    return {
        f"the whole command on {count * case.size:.0e} events, one core": f"{whole:.1f} s",
        "a process that only reads those branches": f"{read:.1f} s",
        "the command over the reading": f"{whole / read:.2f}",
        "events in one file": f"{case.size:.0e}",
        "the command on one file": f"{one:.1f} s",
        "on ten files": f"{ten:.1f} s",
        "ten files over one": f"{ten / one:.1f}",
        "on ten files with two workers": f"{shared:.1f} s",
        "the gain of two workers": f"{ten / shared:.2f}",
        "peak memory on ten files": f"{memory:.2f} GB",
        "the same for each of two workers": f"{shared_memory:.2f} GB",
        "a pass over cached folds, million events a second": f"{rate / 1e6:.0f}" if rate else "none needed",
        f"over a plain pass that reads and solves pions ({plain_rate / 1e6:.2f})": (
            f"{rate / plain_rate:.0f}" if rate else ""
        ),
        "`start`": f"{start:.1f} s",
        "`cost`": f"{1e6 * cost:.2f} us",
        "`efficiency`": f"{efficiency:.2f}",
        f"the model for {count * case.size:.0e} events": f"{start + count * case.size * cost:.1f} s",
        "file size an event": f"{size / events:.0f} bytes",
        "forecast: computing": f"{start + FORECAST_EVENTS * cost / (FORECAST_CORES * efficiency):.0f} s",
        "forecast: files to read": f"{forecast_bytes / 1e9:.0f} GB",
        "forecast: reading at 2 GB/s": f"{forecast_bytes / FORECAST_BYTES_A_SECOND:.0f} s",
    }


def tau_pairs(folder, names, scale):
    with threadpool_limits(1):
        rate = plain_pass(Case(folder, "pions", scale).file("data", 0), predict(Electroweak(), 10.58, 40).y)
        cases = [Case(folder, name, scale) for name in names]
        columns = {case.title: figures(case, rate) for case in cases}
    print("| |", " | ".join(columns), "|\n|" + " --- |" * (len(columns) + 1))
    for row in columns[cases[0].title]:
        print("|", " | ".join([row, *(column[row] for column in columns.values())]), "|", flush=True)


def readme_job(*flags, cores=2, **settings):
    line = re.search(r"bin/taupovm (unfold .*)", (ROOT / "README.md").read_text(encoding="utf-8"))[1]
    with chdir(ROOT):
        return in_new_folder([*shlex.split(line), *flags], cores, **settings)  # The last --out counts.


def plots(_):
    readme_job()  # Compiles the kernels and finds the fonts, if need be.
    bare, drawn, one_core = best_of(
        3, partial(readme_job, "--no-plots"), readme_job, partial(readme_job, cores=1)
    )
    print(
        f"the README's job with plots: {drawn:.1f} s, {drawn / bare:.2f} times its {bare:.1f} s without; "
        f"held to one core {one_core:.1f} s, {one_core / bare:.2f} times",
        flush=True,
    )


def busy(_):
    """Beside a process that spins for each core. The two threads are what the libraries would choose."""
    job = partial(readme_job, "--no-plots")
    (idle,) = best_of(2, job)
    with ExitStack() as spinning:
        for core in sorted(os.sched_getaffinity(0))[:2]:
            process = spinning.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            spinning.callback(process.kill)
            os.sched_setaffinity(process.pid, [core])
        limited, threaded = best_of(2, job, partial(job, OPENBLAS_NUM_THREADS="2"))
    print(
        f"the README's job without plots on a busy machine: {limited:.1f} s, {limited / idle:.1f} times as long "
        f"as on an idle one; with two threads {threaded:.1f} s, {threaded / limited:.1f} times as long again",
        flush=True,
    )


if __name__ == "__main__":
    others = {"plots": plots, "busy": busy, "files": files.report, "tops": tops.report}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=[*TAUS, *others], default=[*TAUS, *others])
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of tau pairs")
    args = parser.parse_args()
    if names := [name for name in args.cases if name in TAUS]:
        tau_pairs(args.folder, names, args.scale)
    for name in (name for name in args.cases if name in others):
        others[name](args.folder)
