"""Events as the physics sees them, whatever file they came from.

Momenta are in GeV, in the beams' centre-of-mass frame with the electron along +z. Components come first:
a three-vector column has shape (3, events) and a four-vector column (4, events), as (px, py, pz, E).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from taupovm._arrays import FloatArray, IntArray, last_axis
from taupovm.inputs.batch import UNKNOWN_KINDS
from taupovm.processes.taus.channels import TRUE_CHANNELS, Channel

# What a simulated event really was. Only those of a channel can be reweighted.
TRUE_KINDS = (*TRUE_CHANNELS, *UNKNOWN_KINDS)
NO_POLARIMETER, NO_TRUTH = len(TRUE_CHANNELS), len(TRUE_CHANNELS) + 1


@dataclass(frozen=True)
class Visible:
    """The measured decay products of some events. All numbers are finite."""

    channel: Channel
    momenta: Mapping[str, FloatArray]
    """Three-momenta by name, float32 or float64."""
    sqrt_s: float | FloatArray
    to_lab: FloatArray | None = None
    """Lorentz matrix (4, 4) or (4, 4, events) into the ntuple's frame; None where that is this frame."""
    columns: Mapping[str, FloatArray] = field(default_factory=dict)
    """Further numbers per event, as the ntuple has them, for a fold likelihood."""

    def __len__(self) -> int:
        return int(next(iter(self.momenta.values())).shape[1])

    def take(self, events: slice | IntArray) -> "Visible":
        sqrt_s, to_lab = self.sqrt_s, self.to_lab
        return Visible(
            self.channel,
            {name: last_axis(momentum, events) for name, momentum in self.momenta.items()},
            sqrt_s[events] if isinstance(sqrt_s, np.ndarray) and sqrt_s.ndim else sqrt_s,
            to_lab[..., events] if to_lab is not None and to_lab.ndim == 3 else to_lab,
            {name: values[events] for name, values in self.columns.items()},
        )


@dataclass(frozen=True)
class Truth:
    """The generated taus, just before they decay, and the three-momenta of their visible products."""

    channel: Channel
    tau_plus: FloatArray
    tau_minus: FloatArray
    momenta: Mapping[str, FloatArray]
    kind: IntArray | None = None
    """Of each event, as an index into `TRUE_KINDS`; None where all are of the `channel`.

    Momenta that an event of its kind does not have may be NaN.
    """

    def __len__(self) -> int:
        return int(self.tau_plus.shape[1])

    @property
    def kinds(self) -> IntArray:
        own = TRUE_KINDS.index(self.channel.name)
        return np.full(len(self), own, np.int8) if self.kind is None else self.kind

    def take(self, events: slice | IntArray) -> "Truth":
        return Truth(
            self.channel,
            self.tau_plus[:, events],
            self.tau_minus[:, events],
            {name: momentum[:, events] for name, momentum in self.momenta.items()},
            None if self.kind is None else self.kind[events],
        )
