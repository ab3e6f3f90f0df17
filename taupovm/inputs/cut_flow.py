"""Counting the rows that give no event, each under the first reason that applies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.inputs.batch import READ_LOSSES, Rows, finite_rows
from taupovm.inputs.metadata import Metadata


@dataclass(frozen=True)
class PickedRows(Rows):
    """Measured rows that a process has cut on."""

    passed: Mapping[str, BoolArray] = field(default_factory=dict)
    """The rows that pass each cut, by the metadata's `own_losses` and in their order."""


def losses_of(metadata: Metadata) -> tuple[str, ...]:
    """Why a row of this process gives no event, in the order in which the reasons apply."""
    place = READ_LOSSES.index("particles not found")
    before, (not_found, *after) = READ_LOSSES[:place], READ_LOSSES[place:]
    return tuple(dict.fromkeys((*before, *metadata.own_losses, not_found, metadata.lost_rows, *after)))


class CutFlow:
    def __init__(self, metadata: Metadata) -> None:
        self.losses = dict.fromkeys(losses_of(metadata), 0)
        self._lost_rows = metadata.lost_rows
        self._kept: BoolArray | None = None

    def require(self, passed: BoolArray | None, reason: str) -> None:
        if passed is None or passed.all():
            return
        failed = ~passed if self._kept is None else self._kept & ~passed
        self.losses[reason] += int(np.count_nonzero(failed))
        self._kept = passed if self._kept is None else self._kept & passed

    def require_particles(self, measured: Rows) -> None:
        for reason, passed in measured.passed.items() if isinstance(measured, PickedRows) else ():
            self.require(passed, reason)
        self.require(measured.found, "particles not found")
        if self._lost_rows not in READ_LOSSES:
            self.require(_has_a_particle(measured), self._lost_rows)
        self._require_finite(measured.momenta.values(), "momenta not finite")
        self.require(measured.frame.finite if measured.frame else None, "momenta not finite")
        self._require_finite(measured.columns.values(), "columns not finite")

    def rows(self) -> IntArray | None:
        """Those that are left; None for all."""
        return None if self._kept is None else np.flatnonzero(self._kept)

    def _require_finite(self, arrays: Iterable[FloatArray], reason: str) -> None:
        for values in arrays:
            if not np.isfinite(values).all():
                self.require(finite_rows(values), reason)


def _has_a_particle(measured: Rows) -> BoolArray:
    """A missing momentum has only two components, and a placeholder of zero in them looks like a measurement."""
    particles = [values for values in measured.momenta.values() if len(values) > 2]
    return np.asarray(np.any([finite_rows(values) for values in particles], axis=0))
