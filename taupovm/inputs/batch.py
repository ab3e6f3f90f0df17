"""What a chunk of rows holds, whatever file it came from and whatever its process."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from taupovm._arrays import FloatArray, IntArray

# Why a row of an ntuple gives no event, in the order in which the reasons apply.
READ_LOSSES = (
    "failed selection",
    "other candidate",
    "particles not found",
    "momenta not finite",
    "columns not finite",
    "no truth",
)
# What a simulated event may be, after the channels of its process. Neither can be reweighted.
UNKNOWN_KINDS = ("no polarimeter", "no truth")


@dataclass(frozen=True)
class Batch:
    """`visible`, `truth` and `generated` are of the process's own types, which have a length and `take`."""

    rows: int
    losses: Mapping[str, int]
    """Rows that gave no event, by their reason in `READ_LOSSES`: rows = len(visible) + their sum."""
    visible: Any
    row: IntArray | None = None
    """The chunk's row of each visible event, ascending; None where every row gave one."""
    weight: FloatArray | None = None
    """One for each visible event; None where all are 1."""
    truth: Any = None
    """In a simulation, the truth of each visible event."""
    kinds: IntArray | None = None
    """In a simulation, what each visible event truly is, as an index into `kinds_of` the process."""
    generated: Any = None
    """In a simulation, the generated events that these rows stand for, reconstructed or not.

    Over all chunks of a dataset each comes once. With a generator-level tree they come from that tree's
    chunks, which have no visible events and count no rows.
    """
    generated_weight: FloatArray | None = None


def kinds_of(process: Any) -> tuple[str, ...]:
    """All that a simulated event of a process can be: its channels, then the `UNKNOWN_KINDS`."""
    return (*(process.true_kinds or [process.metadata.channel]), *UNKNOWN_KINDS)
