"""What the unpolarised reference needs to know of the data: their energy, frame and visible masses."""

import numpy as np

from taupovm._arrays import FloatArray, IntArray
from taupovm.inputs.frames import mass_squared, transform
from taupovm.processes.taus.folds import four_momenta, side_totals
from taupovm.processes.taus.particles import Visible

MASS_BINS, _MASS_STEP = 45, 0.04


def mass_bins(four: FloatArray) -> IntArray:
    return np.asarray(np.sqrt(abs(mass_squared(four))) / _MASS_STEP).clip(0, MASS_BINS - 1).astype(np.intp)


def tally_events(visible: Visible, weight: FloatArray | None, with_beams: bool) -> dict[str, FloatArray]:
    weight = np.ones(len(visible)) if weight is None else weight
    sqrt_s = np.full(len(visible), visible.sqrt_s, dtype=float)
    tallies = {
        "energy": np.array([weight.sum(), weight @ sqrt_s, weight @ sqrt_s**2]),
        "weight_squared": np.array([weight @ weight]),
    }
    if len(visible.channel.products) > 2:
        totals = side_totals(four_momenta(visible.channel, visible.momenta))
        for side, total in zip(visible.channel.sides, totals, strict=True):
            tallies[f"mass{side.suffix}"] = np.bincount(mass_bins(total), weight, MASS_BINS).astype(float)
    if with_beams:
        beams = [np.outer([0, 0, sign, 1], sqrt_s / 2) for sign in (1, -1)]
        in_lab = [beam if visible.to_lab is None else transform(visible.to_lab, beam) for beam in beams]
        tallies["beams"] = np.stack([beam @ weight for beam in in_lab], axis=1)
    return tallies
