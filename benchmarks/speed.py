"""Speed and memory as ratios, side by side in one run. docs/scaling.md has the results.

    python benchmarks/speed.py SCRATCH_FOLDER [--cases pions rho detector] [--scale 1]

It needs an idle Linux machine with two cores, and about 10 GB in the folder, where it keeps its ntuples.
Top pairs have `tops.py job`, W pairs `ww.py speed`, and leptonic taus `leptons.py speed`.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import psutil
import uproot
from plain_pass import plain_pass

from taupovm import Execution, TomographyProcessor
from taupovm.driver.groups import Data
from taupovm.execution.passes import Passes
from taupovm.inputs.datasets import load_datasets
from taupovm.inputs.ntuple import write_ntuple
from taupovm.processes.taus.channels import Channel
from taupovm.spin.binning import Binning
from taupovm.unfolding.requests import Trial
from taupovm.validation import Electroweak, Generator, predict

CASES = {
    "pions": {},
    "rho": {"channel": "rho-rho"},
    "detector": {"detector": "belle2", "radiation": True},
}
ONLY_READ = """
import json, sys, uproot
for path, branches in json.loads(sys.argv[1]):
    for _ in uproot.open({path: "events"}).iterate(branches, step_size=1_000_000, library="np"):
        pass
"""


class Case:
    """Ten files of ten million events. With a detector, each comes with a simulation a fifth as large."""

    def __init__(self, folder, name, scale):
        self.folder, self.settings, self.size = folder / f"{name}_{scale:g}", CASES[name], int(1e7 * scale)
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
        out = tempfile.mkdtemp(dir=self.folder)
        words = ["unfold", *self.files(count), "--out", out, "--no-plots", "--workers", str(workers)]
        words.append("--trust-metadata")  # Most files are copies, which would be refused.
        try:
            return measure([sys.executable, "-m", "taupovm", *words], cores=workers)
        finally:
            shutil.rmtree(out)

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


def measure(words, cores):
    """The wall time in seconds, and the largest resident memory of any one process in GB."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen(
            words, stdout=log, stderr=log, preexec_fn=lambda: os.sched_setaffinity(0, allowed)
        )
        while True:
            for member in (process, *process.children(recursive=True)):
                peak = max(peak, high_water_mark(member.pid))
            try:
                status = process.wait(timeout=0.2)
                break
            except psutil.TimeoutExpired:
                continue
        if status:
            log.seek(0)
            raise subprocess.CalledProcessError(status, words, log.read())
    return time.perf_counter() - start, peak / 1e9


def high_water_mark(pid):
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return 0
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def report(name, case, baseline):
    case.files(10)
    case.command(1)  # Compiles the kernels, if need be.
    if not case.corrected:
        rate = case.repeated_pass()
        print(f"{name}: repeated pass {rate / 1e6:.0f} M/s, {rate / baseline:.0f} times the baseline")
    # The second reading finds the files in the system's cache, as the command does.
    (read, _), (two, _) = min(case.only_read(2), case.only_read(2)), case.command(2)
    print(
        f"{name}: {2 * case.size:.0e} events in {two:.1f} s, {two / read:.2f} times the {read:.1f} s of reading"
    )
    (one, _), (ten, memory) = case.command(1), case.command(10)
    print(
        f"{name}: {case.size:.0e} events in {one:.1f} s, ten times as many in {ten:.1f} s, ratio {ten / one:.2f}"
    )
    shared, shared_memory = case.command(10, workers=2)
    print(f"{name}: two workers {shared:.1f} s, {ten / shared:.2f} times as fast")
    print(f"{name}: peak memory {memory:.2f} GB, and {shared_memory:.2f} GB a worker", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of events")
    args = parser.parse_args()
    cases = {name: Case(args.folder, name, args.scale) for name in args.cases}
    rate = plain_pass(
        Case(args.folder, "pions", args.scale).file("data", 0), predict(Electroweak(), 10.58, 40).y
    )
    print(f"baseline pass: {rate / 1e6:.2f} M/s", flush=True)
    for name, case in cases.items():
        report(name, case, rate)
