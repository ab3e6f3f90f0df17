"""Studies of W pairs. docs/ww.md quotes them.

python benchmarks/ww.py speed --events 1e6        the whole job beside reading its file, and its peak memory
python benchmarks/ww.py pulls --toys 10           pulls off the null, and those of R with the null's range
python benchmarks/ww.py separable --toys 200      how often a separable state claims entanglement
python benchmarks/ww.py reference                 what the unpolarised reference adds to the errors
python benchmarks/ww.py closure DATA [SIMULATION] against the truth in the files, or against --model
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import uproot

from taupovm import Result, unfold
from taupovm.driver.estimation import estimate
from taupovm.driver.groups import Data, Simulation
from taupovm.driver.memory import MemoryPasses
from taupovm.driver.settings import Settings
from taupovm.entanglement.bounds import entanglement_bounds
from taupovm.entanglement.observables import FIDELITY
from taupovm.inputs.ntuple import write_ntuple
from taupovm.processes.ww.models.generator import Generator
from taupovm.processes.ww.models.production import Production
from taupovm.processes.ww.models.theory import parse_model
from taupovm.processes.ww.process import COARSE_EDGES, FINE_EDGES, WPairs
from taupovm.processor import TomographyProcessor
from taupovm.spin.binning import Binning
from taupovm.spin.states import State
from taupovm.unfolding.algebra import outer_sum
from taupovm.unfolding.requests import Reweighting
from taupovm.validation.closure import closure

CENTRAL = (-0.4, 0.4)


def toy_process(seed, size=None, limit_null=True):
    """W pairs with a reference of their own, since its noise is part of the errors that are tested."""

    class Toy(WPairs):
        def reference(self, flat, tallies):
            usual = super().reference(flat, tallies)
            return usual._replace(
                make=lambda events, chunk: usual.make(events, 1000 * seed + chunk), size=size or usual.size
            )

        def guide(self, binning):
            return super().guide(binning) if limit_null else None

    return Toy


def toy(args, seed, **process):
    """The estimate with its total errors, without the checks and the outputs of a whole run."""
    production, processor = Production(parse_model(args.model), **effects(args)), TomographyProcessor()
    metadata = production.metadata | {"process": toy_process(seed, **process)}
    events = Generator(production, args.corrected, truth=False).sample(args.events, 2 * seed)
    inputs = {"data": {"events": events, "metadata": metadata}}
    if args.corrected:
        simulated = Generator(Production(parse_model("sm"), **effects(args)), detector=True)
        events = simulated.sample(6 * args.events, 2 * seed + 1)
        inputs["simulation"] = {"events": events, "metadata": metadata | {"role": "simulation"}}
    binning = Binning.in_angle(COARSE_EDGES if args.coarse or args.corrected else FINE_EDGES)
    with MemoryPasses(inputs, processor) as passes:
        data, rest = Data(passes, processor, passes.datasets[:1], binning, "data"), passes.datasets[1:]
        simulations = {None: Simulation(passes, processor, rest, binning, "simulation")} if rest else {}
        solution = estimate(data, simulations, Settings(binning=binning)).solution
    found = solution.estimate
    found.covariance[:] += outer_sum(list(solution.shifts.values()), found.y.size)
    return found


def effects(args):
    return {"width": args.corrected, "radiation": args.corrected}


def pulls(args):
    rows, truth = [], None
    for seed in range(args.toys):
        found = toy(args, seed)
        truth = truth or Production(parse_model(args.model), **effects(args)).state(found.edges)
        closed = closure(found, truth)
        own, true = (entanglement_bounds(found, [CENTRAL])[0].observables["fidelity"], fidelity(truth))
        rows.append(
            {
                "chi2 / dof": closed.chi2 / closed.dof,
                "pulls off the null": np.concatenate([np.ravel(part) for part in closed.pulls]),
                "pulls of R with the null": (found.R - truth.R) / found.errors.R,
                "the null's worst miss, in its errors": closed.null_miss,
                "pull of the fidelity": (own.value - true) / own.error,
                "error of the fidelity": own.error,
            }
        )
        print(f"After {len(rows)} toys:")
        for name in rows[0]:
            values = np.array([row[name] for row in rows])
            mean, rms = np.nanmean(values), np.sqrt(np.nanmean(values**2))
            print(f"  {name}: mean {mean:.3f}, rms {rms:.3f}", flush=True)


def fidelity(state):
    return float(state.within(CENTRAL).coefficients[0] @ FIDELITY.function)


def separable(args):
    args.model, sigmas = "separable", []
    for seed in range(args.toys):
        region = entanglement_bounds(toy(args, seed, limit_null=False), [CENTRAL])[0]
        value, error, _ = region.observables["fidelity"]
        sigmas.append([(value - 1 / 3) / error, region.fidelity.lower > 1 / 3])
        if len(sigmas) % 20 == 0 or len(sigmas) == args.toys:
            pull, claims = np.transpose(sigmas)
            print(f"{claims.sum():.0f} of {len(sigmas)} toys claim entanglement.", end=" ")
            print(f"The fidelity's pulls have mean {pull.mean():.2f} and width {pull.std():.2f}.", flush=True)


def reference(args):
    """A variance is `a + b / size`, so a second size tells the reference's part."""
    size = WPairs.reference_size
    usual, small = (toy(args, 0, size=own, limit_null=False) for own in (size, size / 3))
    variances = [
        np.append(own.parameter_errors, entanglement_bounds(own, [CENTRAL])[0].observables["fidelity"].error)
        ** 2
        for own in (usual, small)
    ]
    added = np.sqrt(variances[0] / (variances[0] - (variances[1] - variances[0]) / 2)) - 1
    low, middle, high = np.percentile(added, [5, 50, 95])
    print(
        f"It adds {middle:.1%} to the median error ({low:.1%} to {high:.1%}), {added[-1]:.1%} to the fidelity's."
    )


def closes(args):
    inputs = {"data": {"files": [args.files[0]]}}
    if len(args.files) > 1:
        inputs["simulation"] = {"files": args.files[1:], "metadata": {"role": "simulation"}}
    result = unfold(inputs, regions=[CENTRAL], solver=args.solver)
    truth = true_moments(args.files[-1], result) if args.model is None else None
    truth = truth or Production(parse_model(args.model), **effects(args)).state(result.edges)
    print(result, f"Unfolded: {closure(result, truth)}", f"Flat: {closure(result.flat, truth)}", sep="\n")
    print(f"Fidelity {fidelity(result):.3f}; flat {fidelity(result.flat):.3f}; true {fidelity(truth):.3f}")


def true_moments(path, result):
    with uproot.open(path) as file:
        events = file["events"].arrays(library="np")
    metadata = {"process": "ww", "sqrt_s": result.sqrt_s, "role": "simulation"}
    with MemoryPasses({"truth": {"events": events, "metadata": metadata}}, TomographyProcessor()) as passes:
        sums = Simulation(passes, TomographyProcessor(), passes.datasets, result.binning, "truth")(
            Reweighting()
        )
    return State.on(result.binning, sums["true"] / sums["true"][:, 0].sum())


def speed(args):
    with tempfile.TemporaryDirectory() as folder:
        path, production = Path(folder) / "ww.root", Production(parse_model(args.model))
        write_ntuple(path, Generator(production, truth=False).chunks(args.events), production.metadata)
        start = time.process_time()
        with uproot.open(path) as file:
            file["events"].arrays(library="np")
        reading = time.process_time() - start
        command = ["unfold", str(path), "--out", f"{folder}/result", "--region", *map(str, CENTRAL)]
        subprocess.run([sys.executable, "-m", "taupovm", *command], check=True)
        result = Result.load(f"{folder}/result")
    print(closure(result, production.state(result.edges)))
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{args.events:,} W pairs: reading {reading:.2f} s, the whole job {used.ru_utime + used.ru_stime:.0f} s of CPU"
    )
    print(f"peak memory {used.ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    studies = {
        "speed": speed,
        "pulls": pulls,
        "separable": separable,
        "reference": reference,
        "closure": closes,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("files", nargs="*", help="for closure: the data, and any simulation")
    parser.add_argument("--events", type=lambda text: int(float(text)), default=100_000)
    parser.add_argument("--toys", type=int, default=10)
    parser.add_argument("--model", help="sm, unless closure takes the truth of its last file")
    parser.add_argument("--coarse", action="store_true", help="toys in the 8 bins of a corrected run")
    parser.add_argument("--corrected", action="store_true", help="with width, radiation and the detector")
    parser.add_argument("--solver", default="newton", help="for closure")
    arguments = parser.parse_args()
    if arguments.study != "closure":
        arguments.model = arguments.model or "sm"
    studies[arguments.study](arguments)
