"""Tau pairs with one leptonic decay. docs/channels.md has the results.

python benchmarks/leptons.py pulls|detector|noise|speed [--toys N] [--events N] [--channels mu-pi rho-e]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from toys import SQRT_S, Pulls

import taupovm
from taupovm.inputs.ntuple import write_ntuple
from taupovm.processes.taus import reference
from taupovm.validation import DIPOLE_BENCHMARK, Generator, closure, generate, predict, true_state

ONLY_READ = "import sys, uproot; uproot.open({sys.argv[1]: 'events'}).arrays(library='np')"


def other_reference(number):
    """Each toy gets a reference of its own, so that the pulls hold its noise."""
    return mock.patch.object(reference, "_FIRST_SEED", reference._FIRST_SEED + 1000 * number)


def pulls(args, channel):
    """On a perfect detector, with the default estimator and bins."""
    own, failed, flat, errors = Pulls(), 0, [], []
    for seed in range(args.seed, args.seed + args.toys):
        with other_reference(seed):
            result = taupovm.unfold(generate(args.events, seed, model=DIPOLE_BENCHMARK, channel=channel))
        truth = predict(DIPOLE_BENCHMARK, SQRT_S, result.edges)
        own.add(result, truth)
        failed += bool(result.failed_checks)
        flat.append(closure(result.flat, truth).chi2 / own.closures[-1].dof)
        errors.append(result.parameter_errors[:, 1:] ** 2 * result.y[:, :1] * args.events)
    print(
        f"{channel}: {own}\n  error x sqrt(n) {np.sqrt(np.mean(errors)):.2f}; "
        f"flat average chi2/dof {np.mean(flat):.2f}; {failed} fail a check"
    )


def detector(args, channel):
    """With radiation too. Each toy has its own Standard Model simulation, three times the size."""
    real, own, failed = {"channel": channel, "detector": "belle2", "radiation": True}, Pulls(), 0
    truth = true_state(DIPOLE_BENCHMARK, SQRT_S, 20, radiation=True)
    for seed in range(args.seed, args.seed + args.toys):
        data = generate(args.events, 2 * seed, model=DIPOLE_BENCHMARK, truth=False, **real)
        simulation = generate(3 * args.events, 2 * seed + 1, **real).columns
        inputs = {
            "data": {"events": data.columns},
            "simulation": {"events": simulation, "metadata": {"role": "simulation"}},
        }
        result = taupovm.unfold(inputs, metadata=data.metadata)
        own.add(result, truth)
        failed += bool(result.failed_checks)
    plain = taupovm.unfold(data)
    uncorrected = closure(plain, truth)
    print(
        f"{channel}: {own}\n  {failed} fail a check; uncorrected chi2 {uncorrected.chi2:.0f} for "
        f"{uncorrected.dof}, which fails {plain.failed_checks}"
    )


def noise(args, channel):
    """What the reference adds to the errors, from the same data against two references."""
    data, results = generate(args.events, channel=channel, truth=False), []
    for number in range(2):
        with other_reference(number):
            results.append(taupovm.unfold(data, estimator="linear"))
    share = (
        np.nanmean(((results[0].parameters - results[1].parameters) / results[0].parameter_errors) ** 2) / 2
    )
    print(f"{channel}: the reference adds {1 / np.sqrt(1 - share) - 1:.1%} to the errors")


def speed(args, channel):
    """The whole command beside reading its file."""
    with tempfile.TemporaryDirectory() as folder:
        path, generator = Path(folder) / "data.root", Generator(channel=channel, truth=False)
        write_ntuple(path, generator.chunks(args.events), generator.metadata)
        read, _ = cost("-c", ONLY_READ, path)
        whole, memory = cost("-m", "taupovm", "unfold", path, "--out", Path(folder) / "out", "--no-plots")
        warnings = taupovm.Result.load(Path(folder) / "out").warnings
    print(
        f"{channel}: {args.events} events in {whole:.1f} s of CPU, {whole / read:.0f} times the {read:.1f} s of "
        f"reading; peak memory {memory:.2f} GB; warnings {warnings}"
    )


def cost(*words):
    """Of a Python command on one core: its CPU seconds, and its peak memory in GB."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    child = subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, env=os.environ | threads)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, words)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    studies = {study.__name__: study for study in (pulls, detector, noise, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--toys", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0, help="of the first toy")
    parser.add_argument("--events", type=lambda text: int(float(text)), default=100_000)
    parser.add_argument("--channels", nargs="+", default=["mu-pi", "rho-e"])
    arguments = parser.parse_args()
    for name in arguments.channels:
        studies[arguments.study](arguments, name)
        sys.stdout.flush()
