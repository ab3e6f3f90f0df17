"""The visible distributions of W pairs.

On a perfect detector and without width, four have a shape that no state can change, because a spin 1 shows in no
harmonic above the second.
"""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.inputs.batch import Rows
from taupovm.processes.ww.folds import WFolds
from taupovm.unfolding.controls import CONTROL_EDGES, Variable

_POWERS = [np.diff(CONTROL_EDGES**power) for power in (1, 2, 3)]
_HARMONICS = [_POWERS[0], *(np.diff(np.sin(order * np.pi * (CONTROL_EDGES + 1) / 2)) for order in (1, 2))]

CONTROLS = (
    Variable("decay angle, W+", r"$a_k$ (energy of the $\ell^+$)", _POWERS),
    Variable("decay angle, W-", r"$b_k$ (energy of the $\ell^-$)", _POWERS),
    Variable("angle between the decay planes", r"$2|\Delta\phi^*|/\pi - 1$", _HARMONICS),
    Variable("azimuth, l+", r"$\phi_+/\pi$", _POWERS[:1]),
    Variable("polar angle, l+", r"$2\theta_+/\pi - 1$", is_polar_angle=True),
    Variable("polar angle, l-", r"$2\theta_-/\pi - 1$", is_polar_angle=True),
)


def control_values(visible: Rows, folds: WFolds) -> FloatArray:
    """Of the `CONTROLS`, (controls, events). Either fold gives the same."""
    (a, b), leptons = folds.decay_directions[0], [visible.momenta[name] for name in ("lp", "lm")]
    between = np.arctan2(np.abs(a[0] * b[1] - a[1] * b[0]), a[0] * b[0] + a[1] * b[1])
    polar = [np.arctan2(np.hypot(x, y), z) * (2 / np.pi) - 1 for x, y, z in leptons]
    azimuth = np.arctan2(leptons[0][1], leptons[0][0]) / np.pi
    return np.array([a[2], b[2], between * (2 / np.pi) - 1, azimuth, *polar], np.float32)
