"""The two directions of the W+ that the leptons allow, each with its analysers.

The analysers are `a`, the direction of the l+, and `b`, minus that of the l-, each in its W's rest frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taupovm._arrays import FloatArray, IntArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.frames import mass_squared, on_shell, to_centre_of_mass, transform
from taupovm.processes import cones
from taupovm.spin.spaces import QUTRITS
from taupovm.unfolding.folds import Folds, Status

# In the order of the codes that `intersect_cones` gives. The W's width alone leaves an eighth of the events
# without a solution. They keep the nearest direction, since a simulation makes good use of them.
STATUSES = (
    Status("two solutions"),
    Status("cones touch"),
    *(Status(name, exact=False) for name in ("near miss", "cones do not meet", "energy out of range")),
    *(Status(name, used=False, exact=False) for name in ("collinear leptons", "below threshold")),
)

# A pair with less momentum than this share of its energy is at rest but for rounding.
_AT_REST = 1e-6


@dataclass(frozen=True)
class WFolds(Folds):
    """Their one coordinate is cos(theta)."""

    direction: FloatArray
    """Of the W+ in the pair's rest frame, (folds, 3, events)."""

    @classmethod
    def along(
        cls,
        direction: FloatArray,
        leptons: Sequence[FloatArray],
        boosts: Sequence[FloatArray],
        status: IntArray,
    ) -> "WFolds":
        """For the four-momenta of the `leptons`, and the `boosts` (gamma, beta gamma) of their W bosons."""
        analysers = np.empty((len(direction), 2, len(QUTRITS.labels), len(status)), np.float32)
        for fold, axis in enumerate(direction):
            frame = cones.helicity_frame(axis)
            for side, sign in enumerate((1.0, -1.0)):
                at_rest = cones.to_rest_frame(leptons[side], axis, frame, boosts[side], sign)
                unit = at_rest[:3] * (sign / at_rest[3].clip(min=1e-100))
                analysers[fold, side] = QUTRITS.analyse(unit.astype(np.float32))
        return cls(direction[:, 2:], analysers, None, status, direction)

    @property
    def decay_directions(self) -> FloatArray:
        """`a` and `b` in (n, r, k), (folds, 2, 3, events)."""
        return np.asarray(self.analysers[:, :, :3] / np.sqrt(1.5))


def solve_folds(visible: Rows, sqrt_s: float, w_mass: float) -> WFolds:
    """The folds are mirror images, so their priors are equal."""
    leptons = [on_shell(visible.momenta[name], 0.0) for name in ("lp", "lm")]
    energies = np.full(len(visible), sqrt_s, dtype=float)
    directions, status = cones.intersect_cones(leptons[0], leptons[1], energies, w_mass)
    return WFolds.along(directions, leptons, [_boost(energies / 2, w_mass)] * 2, status)


def true_folds(truth: Rows) -> WFolds:
    """The one fold that happened, in the rest frame of the generated pair, with each W at its own mass."""
    bosons = [np.asarray(truth.momenta[name], float) for name in ("wp", "wm")]
    leptons = [on_shell(truth.momenta[name], 0.0) for name in ("gen_lp", "gen_lm")]
    pair = bosons[0] + bosons[1]
    if np.any(np.abs(pair[:3]) > _AT_REST * pair[3]):
        electron = np.array([0.0, 0.0, 1.0, 1.0])[:, None] * pair[3] / 2
        to_pair = to_centre_of_mass(electron, pair - electron)
        bosons, leptons = (
            [np.ascontiguousarray(transform(to_pair, four)) for four in own] for own in (bosons, leptons)
        )
    direction = bosons[0][:3] / np.linalg.norm(bosons[0][:3], axis=0).clip(min=1e-100)
    boosts = [_boost(four[3], np.sqrt(mass_squared(four).clip(min=1e-6))) for four in bosons]
    return WFolds.along(direction[None], leptons, boosts, np.zeros(len(truth), np.uint8))


def _boost(energy: FloatArray, mass: FloatArray | float) -> FloatArray:
    gamma = np.maximum(energy / mass, 1.0)
    return np.array([gamma, np.sqrt(gamma**2 - 1)])
