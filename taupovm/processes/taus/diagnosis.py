"""Telling a wrong unit, energy or frame from the events themselves.

Radiation, acceptance and backgrounds also leave events without a solution, so their share proves nothing.
A declaration is called wrong only if another one solves many more events and spoils almost none.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.inputs.frames import to_rest_frame, transform
from taupovm.processes.cones import NEAR_MISS, intersect_cones
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.folds import arcs_of, four_momenta, side_totals
from taupovm.processes.taus.particles import Visible

_MOST_EVENTS = 4000
# Momenta in units of the beam energy are near 0.4; a wrong unit moves them a thousandfold.
_USUAL_MOMENTA = (0.002, 100.0)
# Energies this near the declared one count as declared, for the sake of resolution and beam spread.
_ENERGY_TOLERANCE = 0.025
_LEAST_GAIN = 0.02
_GAINED_PER_SPOILT = 6
_SIGMAS = 5


@dataclass(frozen=True)
class Kinematics:
    """The visible four-momenta of the two taus under one assumption about energy and frame."""

    plus: FloatArray
    minus: FloatArray
    sqrt_s: FloatArray
    tau_mass: float
    channel: Channel

    @classmethod
    def of(cls, visible: Visible, tau_mass: float) -> "Kinematics":
        momenta = {name: momentum[:, :_MOST_EVENTS] for name, momentum in visible.momenta.items()}
        sqrt_s = np.full(len(visible), visible.sqrt_s, dtype=float)[:_MOST_EVENTS]
        return cls(*side_totals(four_momenta(visible.channel, momenta)), sqrt_s, tau_mass, visible.channel)

    def solved(self, energy_factor: float = 1.0) -> BoolArray:
        sqrt_s = self.sqrt_s * energy_factor
        if self.channel.leptonic_side:
            status = arcs_of(self.channel, (self.plus, self.minus), sqrt_s, self.tau_mass).status
        else:
            status = intersect_cones(self.plus, self.minus, sqrt_s, self.tau_mass)[1]
        return np.asarray(status <= NEAR_MISS)

    def transformed(self, matrix: FloatArray) -> "Kinematics":
        plus, minus = (np.ascontiguousarray(transform(matrix, side)) for side in (self.plus, self.minus))
        return replace(self, plus=plus, minus=minus)

    def seen_from(self, velocity: FloatArray) -> "Kinematics":
        return self.transformed(to_rest_frame([*velocity, 1.0]))

    @property
    def mean_velocity(self) -> FloatArray:
        total = (self.plus + self.minus).sum(axis=1)
        return np.asarray(total[:3] / total[3])

    def needed_energy(self) -> FloatArray:
        """The least sqrt_s that can give each event, over the assumed one: E + p cannot exceed the tau's."""
        reach = np.max(
            [side[3] + np.linalg.norm(side[:3], axis=0) for side in (self.plus, self.minus)], axis=0
        )
        reach = np.maximum(reach, self.tau_mass)
        return np.asarray((reach + self.tau_mass**2 / reach) / self.sqrt_s)

    def best_energy_factor(self) -> float:
        """The end point of the spectrum: of its upper quantiles, the one at which most events solve."""
        factors = np.quantile(self.needed_energy(), [1, 0.998, 0.995, 0.99, 0.98, 0.95, 0.9, 0.8])
        return float(max(factors, key=lambda factor: self.solved(factor).sum()))

    def best_velocity(self) -> FloatArray:
        """The frame in which most events solve, searched from the mean momentum, which acceptance biases."""

        def score(velocity: FloatArray) -> int:
            return int(self.seen_from(velocity).solved().sum()) if velocity @ velocity < 0.9 else -1

        best = max((np.zeros(3), self.mean_velocity), key=score)
        highest = score(best)
        for step, axis, sign in itertools.product((0.1, 0.03, 0.01, 0.003), np.eye(3)[::-1], (1, -1)):
            while (higher := score(best + sign * step * axis)) > highest:
                best, highest = best + sign * step * axis, higher
        return best


def diagnose(visible: Visible, tau_mass: float) -> str | None:
    """The likely mistake in a dataset's metadata and its cure, or None if the events show none.

    It is meant for tau pairs, with or without some background, and not for a sample of pure background.
    """
    if not len(visible):
        return None
    declared = Kinematics.of(visible, tau_mass)
    to_lab = visible.to_lab
    as_stored = declared
    if to_lab is not None:
        as_stored = declared.transformed(to_lab if to_lab.ndim == 2 else to_lab[..., :_MOST_EVENTS])
    if cause := _wrong_units(as_stored):
        return cause
    solved = declared.solved()
    if solved.mean() > 1 - _LEAST_GAIN:
        return None
    start = f"{1 - solved.mean():.0%} of the events have no solution"

    velocity, factor = declared.best_velocity(), declared.best_energy_factor()
    boosted, rescaled = declared.seen_from(velocity).solved(), declared.solved(factor)
    unboosted = as_stored.solved()
    if to_lab is not None and is_better(unboosted, solved) and not is_better(boosted, unboosted):
        return (
            f"{start}, but most of those solve without the boost to the beams' rest frame. The momenta seem "
            "to be in the centre-of-mass frame already: give sqrt_s in place of beams."
        )
    nearest = declared.solved(float(np.clip(factor, 1 - _ENERGY_TOLERANCE, 1 + _ENERGY_TOLERANCE)))
    # A higher energy also solves events with a lost hadron, so it needs events beyond the end point.
    has_reason = factor < 1 or np.mean(declared.needed_energy() > 1 + _ENERGY_TOLERANCE) > _LEAST_GAIN
    # It also solves muon pairs, which a lower one cannot, so a lower one may spoil more.
    ratio = _GAINED_PER_SPOILT / (2 if factor < 1 else 1)
    energy_helps = has_reason and all(is_better(rescaled, other, ratio) for other in (solved, nearest))
    if is_better(boosted, solved) and not (energy_helps and rescaled.sum() > boosted.sum()):
        cure = (
            "The momenta seem to be in the lab frame: give beams in place of sqrt_s."
            if to_lab is None
            else "The beams do not describe the frame of these momenta: check their directions and energies."
        )
        moving = ", ".join(f"{part:.2f}" for part in velocity.round(2) + 0.0)
        return f"{start}, but only {1 - boosted.mean():.0%} in a frame with velocity ({moving}) c. {cure}"
    if energy_helps:
        sqrt_s = float(np.median(declared.sqrt_s))
        return (
            f"{start} at the declared energy, sqrt_s = {sqrt_s:.5g} GeV. The momentum spectrum ends where "
            f"that of about {factor * sqrt_s:.3g} GeV would, and there {1 - rescaled.mean():.0%} have none. "
            f"Correct {'sqrt_s' if to_lab is None else 'the beams'}."
        )
    return None


def is_better(other: BoolArray, declared: BoolArray, ratio: float = _GAINED_PER_SPOILT) -> bool:
    """Whether another assumption solves most events, and clearly more than the declared one."""
    gained, spoilt = int(np.sum(other & ~declared)), int(np.sum(declared & ~other))
    least = max(_LEAST_GAIN * len(declared), _SIGMAS * (gained + spoilt) ** 0.5)
    return gained - spoilt > least and gained > ratio * spoilt and bool(other.mean() > 0.5)


def _wrong_units(stored: Kinematics) -> str | None:
    sizes = np.linalg.norm(np.hstack([stored.plus, stored.minus])[:3], axis=0)
    momentum, sqrt_s = float(np.median(sizes)), float(np.median(stored.sqrt_s))
    if _USUAL_MOMENTA[0] < 2 * momentum / sqrt_s < _USUAL_MOMENTA[1]:
        return None
    start = f"a typical visible momentum reads as {momentum:.3g} GeV at sqrt_s = {sqrt_s:.5g} GeV."
    if momentum > sqrt_s:
        return f'{start} The momenta seem to be in MeV: set "units": "MeV".'
    if momentum == 0:
        return f"{start} Check that the momentum branches are filled."
    if momentum > 0.1:
        return f"{start} sqrt_s seems to be in MeV: give it in GeV."
    return f'{start} The momenta seem to be in GeV though declared as MeV: set "units": "GeV".'
