"""The visible distributions of tau pairs.

On a perfect detector four have a shape that no state can change, because a spin one half shows in no harmonic
above the first.
"""

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.folds import arcs_of, at_rest, four_momenta, side_totals
from taupovm.processes.taus.particles import Visible
from taupovm.unfolding.controls import CONTROL_BINS, CONTROL_EDGES, Variable

_FLAT, _LINEAR = np.ones(CONTROL_BINS), np.diff(CONTROL_EDGES**2)
_COSINE = np.diff(np.cos(CONTROL_EDGES * np.pi / 2))

_HADRONIC = (
    Variable("decay angle, tau+", r"$\cos\theta^*_+$ (visible energy of the $\tau^+$)", (_FLAT, _LINEAR)),
    Variable("decay angle, tau-", r"$\cos\theta^*_-$ (visible energy of the $\tau^-$)", (_FLAT, _LINEAR)),
    Variable("angle between the decay planes", r"$2|\Delta\phi^*|/\pi - 1$", (_FLAT, _COSINE)),
    Variable("azimuth, tau+ side", r"$\phi_+/\pi$", (_FLAT,)),
    Variable("polar angle, tau+ side", r"$2\theta_+/\pi - 1$", is_polar_angle=True),
    Variable("polar angle, tau- side", r"$2\theta_-/\pi - 1$", is_polar_angle=True),
)


def controls_of(channel: Channel) -> tuple[Variable, ...]:
    """A lepton has no decay angle that all folds agree on. Its stand-ins are only compared with a simulation."""
    if channel.leptonic_side is None:
        return _HADRONIC
    return (
        _HADRONIC[channel.plus.is_leptonic],
        Variable("energy of the lepton", r"$4E_\ell/\sqrt{s} - 1$"),
        Variable("length of the arc", r"$2\phi_\mathrm{max}/\pi - 1$"),
        *_HADRONIC[3:],
    )


def control_values(visible: Visible, direction: FloatArray, tau_mass: float) -> FloatArray:
    """For `controls_of` the channel, (controls, events). Any fold's `direction` gives the same."""
    plus, minus = side_totals(four_momenta(visible.channel, visible.momenta))
    sqrt_s = np.full(len(visible), visible.sqrt_s, dtype=float)
    (first,), (second,) = at_rest([[plus], [minus]], np.ascontiguousarray(direction), sqrt_s, tau_mass)
    if (channel := visible.channel).leptonic_side:
        hadrons, lepton = (second, plus) if channel.plus.is_leptonic else (first, minus)
        half_width = arcs_of(channel, (plus, minus), sqrt_s, tau_mass).half_width
        of_decays = _cosine(hadrons), 4 * lepton[3] / sqrt_s - 1, half_width * (2 / np.pi) - 1
    else:
        cross, dot = first[0] * second[1] - first[1] * second[0], first[0] * second[0] + first[1] * second[1]
        between = np.arctan2(np.abs(cross), dot, dtype=np.float32) * (2 / np.pi) - 1
        of_decays = _cosine(first), _cosine(second), between
    values = (
        *of_decays,
        np.arctan2(plus[1], plus[0], dtype=np.float32) / np.pi,
        *(np.arccos(_cosine(side).astype(np.float32)) * (2 / np.pi) - 1 for side in (plus, minus)),
    )
    return np.array(values, np.float32)


def _cosine(four: FloatArray) -> FloatArray:
    return np.asarray(four[2] / np.sqrt(np.einsum("in,in->n", four[:3], four[:3]) + 1e-100))
