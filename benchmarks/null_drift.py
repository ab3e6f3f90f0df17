"""Where the paper's long iterations end, from the speed of their drift along the null. See docs/paper.md.

Every other mode soon dies, and then one iteration only adds `speed(d_null)` to `d_null`. A few passes give that
speed at one point, so some hundred passes stand in for thousands.
"""

import argparse
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from taupovm._arrays import FloatArray
from taupovm.cli._options import count
from taupovm.driver.groups import Data
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import State
from taupovm.unfolding.algebra import constrained_inverse
from taupovm.unfolding.equations import PAPER_FLOORS, Floors
from taupovm.validation.closure import NULL_FUNCTION
from taupovm.validation.generated import paper_map
from taupovm.validation.paper.common import BINS, events_of, truth_of
from taupovm.validation.paper.family import d_null, starting_states

# These span the six starts, and the middle is where no density is near the floor.
POINTS, MIDDLE = np.linspace(-0.25, 0.3, 23), 0.035
_NEWTON_STEPS = 3


class Held(NamedTuple):
    y: FloatArray
    """A state that an iteration moves only along the null."""
    speed: float
    """By how much that changes `d_null`."""
    noise: float
    """The statistical error of the speed."""


@dataclass(frozen=True)
class Sample:
    """The paper's map on some dipole events."""

    data: Data
    truth: State
    floors: Floors = PAPER_FLOORS

    @classmethod
    def generate(cls, events: int, seed: int, bins: int = BINS) -> "Sample":
        return cls(events_of("dipole", events, seed, bins), truth_of("dipole", bins))

    def d_null(self, y: FloatArray) -> FloatArray:
        return d_null(State(self.truth.edges, y), self.truth)

    def iterated(self, y: FloatArray, iterations: int) -> FloatArray:
        for _ in range(iterations):
            y = paper_map(self.data, y, self.floors)
        return y

    def held_at(self, point: float) -> Held:
        null = np.tile(QUBITS.functions[NULL_FUNCTION], self.truth.bins)
        null = null / self.d_null(self.truth.y + null.reshape(self.truth.y.shape)).mean()
        y, unknowns = self.truth.y + point * null.reshape(self.truth.y.shape), self.data.unknowns
        trial = unknowns.trial(y.ravel(), floors=self.floors, observables=False, derivative=True, spread=True)
        means = self.data(trial)
        stiffness = np.eye(y.size) - unknowns.by_state(means.derivative, y)
        inverse = constrained_inverse(stiffness, null[None] / np.linalg.norm(null))
        for _ in range(_NEWTON_STEPS):
            change = (self.iterated(y, 1) - y).ravel()
            y = y + (inverse @ change).reshape(y.shape)
        # The part of a change that Newton's step leaves, in units of the null.
        left = (null - null @ stiffness @ inverse) / (null @ null)
        variance = left @ means.spread @ left - (left @ y.ravel()) ** 2 / means.events
        return Held(y, float(left @ change), float(np.sqrt(variance)))


class Drift:
    """The held states and their speeds, as smooth functions of the mean `d_null`."""

    def __init__(self, sample: Sample, points: FloatArray = POINTS) -> None:
        states, speeds, _ = zip(*map(sample.held_at, points), strict=True)
        reached = [sample.d_null(y).mean() for y in states]
        self.state = CubicSpline(reached, states, extrapolate=False)
        self.speed = CubicSpline(reached, speeds, extrapolate=False)

    def integrated(self, start: float, iterations: int) -> float:
        """The mean `d_null` after these iterations, or NaN if it leaves the measured points."""
        for _ in range(iterations):
            start += float(self.speed(start))
        return start


def print_pushes(args: argparse.Namespace) -> None:
    seeds = range(args.seed, args.seed + args.samples)
    held = [Sample.generate(args.events, seed, args.bins).held_at(MIDDLE) for seed in seeds]
    pushes, noise = 1e5 * np.array([one.speed for one in held]), 1e5 * np.mean([one.noise for one in held])
    print(f"1e5 x speed at d_null = {MIDDLE}:", *(f"{value:.2f}" for value in pushes))
    print(f"rms {np.sqrt(np.mean(pushes**2)):.2f}, where noise alone gives {noise:.2f}")
    print(f"mean {pushes.mean():.2f} +- {noise / np.sqrt(args.samples):.2f}")


def print_ends(args: argparse.Namespace) -> None:
    floors = replace(PAPER_FLOORS, fold_floor=args.floor)
    sample = replace(Sample.generate(args.events, args.seed, args.bins), floors=floors)
    drift = Drift(sample)
    print("d_null, 1e5 x speed:", *(f"{d:.3f} {1e5 * drift.speed(d):.2f};" for d in POINTS[1:-1]))
    print("fixed points:", *(f"{root:.4f}" for root in drift.speed.roots()))
    print(f"{'start':<18} {args.direct:>8} {args.iterations:>8} {'spread':>8} {10 * args.iterations:>8}")
    for name, start in starting_states(sample.truth).items():
        y = sample.iterated(start.y, args.direct)
        early = sample.d_null(y).mean()
        end, late = (drift.integrated(early, n * args.iterations - args.direct) for n in (1, 10))
        spread = np.nan if np.isnan(end) else sample.d_null(drift.state(end)).std()
        print(f"{name:<18} {early:>8.4f} {end:>8.4f} {spread:>8.4f} {late:>8.4f}", flush=True)
        if name in args.check:
            further = args.check_until - args.direct
            direct = sample.d_null(sample.iterated(y, further)).mean()
            integrated = drift.integrated(early, further)
            print(f"  after {args.check_until}: {direct:.5f} run directly, {integrated:.5f} integrated")


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    pushes = commands.add_parser("push", help="the speed where the floor does not act, over several samples")
    pushes.add_argument("--samples", type=count, default=10)
    ends = commands.add_parser("ends", help="the mean d_null of the six starts")
    ends.add_argument("--iterations", type=count, default=4000)
    ends.add_argument(
        "--direct", type=count, default=20, help="so many of them are run, and the rest integrated"
    )
    ends.add_argument("--floor", type=float, default=PAPER_FLOORS.fold_floor, help="on a fold's density")
    starts = list(starting_states(truth_of("dipole")))
    ends.add_argument("--check", nargs="+", choices=starts, default=[], help="starts that are run further")
    ends.add_argument("--check-until", type=count, default=200, metavar="ITERATION")
    for command, run in (pushes, print_pushes), (ends, print_ends):
        command.add_argument("--events", type=count, default=2_000_000)
        command.add_argument("--seed", type=int, default=0)
        command.add_argument("--bins", type=count, default=BINS)
        command.set_defaults(run=run)
    args = parser.parse_args(words)
    if args.run is print_ends:
        stages = [args.direct, *[args.check_until] * bool(args.check), args.iterations]
        if stages != sorted(stages):
            parser.error("need --direct <= --check-until <= --iterations")
    args.run(args)


if __name__ == "__main__":
    main()
