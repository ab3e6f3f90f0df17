"""What a chunk of rows holds, whatever file it came from and whatever its process."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray, last_axis
from taupovm.inputs.beams import Frame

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
class Rows:
    """The particles of some rows, measured or true. Every array has the rows last.

    momenta: arrays of any shape by name. A row with a number that is not finite gives no event, or has no truth.
    columns: further numbers by name, which the cut flow counts apart.
    found: the rows that have the particles; None for all.
    kinds: for the truth, what each row is, as an index into `kinds_of` the process. With None, a row is of the
        dataset's channel if it is `usable`, and else has `no truth`.
    frame: at a lepton collider, the energy and the beams, from `Frame.read`.
    """

    momenta: Mapping[str, FloatArray]
    columns: Mapping[str, FloatArray] = field(default_factory=dict)
    found: BoolArray | None = None
    kinds: IntArray | None = None
    frame: Frame | None = None

    def __len__(self) -> int:
        return int(next(iter(self.momenta.values())).shape[-1])

    def take(self, rows: slice | IntArray | None) -> "Rows":
        """Some of the `rows`, or all for None."""
        if rows is None:
            return self
        return Rows(
            {name: last_axis(values, rows) for name, values in self.momenta.items()},
            {name: last_axis(values, rows) for name, values in self.columns.items()},
            None if self.found is None else last_axis(self.found, rows),
            None if self.kinds is None else last_axis(self.kinds, rows),
            self.frame and self.frame.take(rows),
        )

    @property
    def usable(self) -> BoolArray:
        """The rows that were found, and whose numbers are all finite."""
        usable = np.ones(len(self), bool) if self.found is None else self.found.copy()
        for values in (*self.momenta.values(), *self.columns.values()):
            usable &= finite_rows(values)
        return usable

    def without_gaps(self) -> "Rows":
        """The rows that are not `usable` keep their kind, and borrow the numbers of one that is.

        If none is, they hold ones.
        """
        usable = self.usable
        if usable.all():
            return self

        def filled(values: FloatArray) -> FloatArray:
            return np.where(usable, values, values[..., usable.argmax(), None] if usable.any() else 1)

        momenta = {name: filled(values) for name, values in self.momenta.items()}
        return replace(self, momenta=momenta, columns={n: filled(v) for n, v in self.columns.items()})


def finite_rows(values: FloatArray) -> BoolArray:
    return np.asarray(np.isfinite(values).all(axis=tuple(range(values.ndim - 1))))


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
