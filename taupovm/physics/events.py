"""Events as the physics sees them, whatever file they came from.

Momenta are in GeV, in the beams' centre-of-mass frame with the electron along +z. Components come first:
a three-vector column has shape (3, events) and a four-vector column (4, events), as (px, py, pz, E).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from taupovm._arrays import FloatArray, IntArray
from taupovm.physics.channels import Channel

# Why a row of an ntuple gives no event, in the order in which the reasons apply.
READ_LOSSES = (
    "failed selection",
    "other candidate",
    "particles not found",
    "momenta not finite",
    "columns not finite",
    "no truth",
)


@dataclass(frozen=True)
class Visible:
    """The measured hadrons of some events. All numbers are finite."""

    channel: Channel
    momenta: Mapping[str, FloatArray]
    """Three-momenta by hadron name, float32 or float64."""
    sqrt_s: float | FloatArray
    to_lab: FloatArray | None = None
    """Lorentz matrix (4, 4) or (4, 4, events) into the ntuple's frame; None where that is this frame."""
    columns: Mapping[str, FloatArray] = field(default_factory=dict)
    """Further numbers per event, as the ntuple has them, for a fold likelihood."""

    def __len__(self) -> int:
        return int(next(iter(self.momenta.values())).shape[1])


@dataclass(frozen=True)
class Truth:
    """The generated taus, just before they decay, and the three-momenta of their hadrons."""

    channel: Channel
    tau_plus: FloatArray
    tau_minus: FloatArray
    momenta: Mapping[str, FloatArray]

    def __len__(self) -> int:
        return int(self.tau_plus.shape[1])


@dataclass(frozen=True)
class Batch:
    """What a chunk of rows holds."""

    rows: int
    losses: Mapping[str, int]
    """Rows that gave no event, by their reason in `READ_LOSSES`: rows = len(visible) + their sum."""
    visible: Visible
    row: IntArray | None = None
    """The chunk's row of each visible event, ascending; None where every row gave one."""
    weight: FloatArray | None = None
    """One for each visible event; None where all are 1."""
    truth: Truth | None = None
    """In a simulation, the truth of each visible event."""
    generated: Truth | None = None
    """In a simulation, the generated events that these rows stand for, reconstructed or not.

    Over all chunks of a dataset each comes once. With a generator-level tree they come from that tree's
    chunks, which have no visible events and count no rows.
    """
    generated_weight: FloatArray | None = None
