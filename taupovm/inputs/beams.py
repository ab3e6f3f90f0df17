"""The collision energy of each row, and the way from the ntuple's frame to the centre of mass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs import frames
from taupovm.inputs.columns import Columns
from taupovm.inputs.incoming import nominal_beams, recorded_beams, refuse_other_beams
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.metadata_values import FourVector
from taupovm.inputs.momenta import GEV_PER_UNIT


@dataclass(frozen=True)
class Frame:
    """The energy and the beams of a lepton collider."""

    sqrt_s: float | FloatArray
    """The collision energy in GeV, of all rows or of each."""
    beams: FloatArray | None = None
    """Electron and positron in the lab, (2, 4) or (2, 4, rows); None if momenta are in the centre of mass."""

    @classmethod
    def read(cls, columns: Columns, metadata: Metadata) -> "Frame":
        """The energy and the beams that the `metadata` give, as numbers or as branches of the `columns`."""

        def quantity(value: float | str) -> float | FloatArray:
            if isinstance(value, float):
                return value
            return columns.number(value).astype(np.float64) * GEV_PER_UNIT[metadata.units]

        recorded = recorded_beams(columns, metadata)
        if metadata.beams is None:
            if metadata.sqrt_s is None:
                raise InputError("no collision energy: give sqrt_s (or --sqrt-s) in GeV, or beams.")
            energy = quantity(metadata.sqrt_s)
            return cls(energy, None if recorded is None else nominal_beams(recorded, energy))
        other: FourVector | None = metadata.beams.positron or metadata.beams.total
        assert other is not None
        parts = np.array(np.broadcast_arrays(*map(quantity, (*metadata.beams.electron, *other))))
        beams = parts.reshape(2, 4, *parts.shape[1:])
        if metadata.beams.total:
            beams[1] -= beams[0]
        if recorded is not None:
            refuse_other_beams(recorded, beams)
        sqrt_s = np.sqrt(np.maximum(frames.mass_squared(beams.sum(axis=0)), 0))
        return cls(metadata.nominal_sqrt_s or sqrt_s, beams)

    @property
    def finite(self) -> BoolArray | None:
        """Which rows have a finite energy and beams; None if these are fixed numbers."""
        if self.beams is not None and self.beams.ndim == 3:
            return np.asarray(np.isfinite(self.beams).all(axis=(0, 1)))
        return np.isfinite(self.sqrt_s) if isinstance(self.sqrt_s, np.ndarray) else None

    def take(self, rows: slice | IntArray | None) -> "Frame":
        """For some of the `rows`, or all for None."""
        if rows is None:
            return self
        sqrt_s = self.sqrt_s[rows] if isinstance(self.sqrt_s, np.ndarray) else self.sqrt_s
        varying = self.beams is not None and self.beams.ndim == 3
        return Frame(sqrt_s, self.beams[..., rows] if self.beams is not None and varying else self.beams)

    def check(self, metadata: Metadata) -> None:
        """What `Metadata` checks of fixed beams, for those that come from branches.

        metadata: of the dataset.
        """
        if self.beams is not None:
            momentum, energy = np.linalg.norm(self.beams[:, :3], axis=1), self.beams[:, 3]
            if not np.all(abs(momentum - energy) < 0.05 * energy):
                raise InputError(
                    "the beams are not massless particles in every row. Give each as [px, py, pz, E], with "
                    f"numbers in GeV and branches in the ntuple's units ({metadata.units})."
                )
        if np.any(self.sqrt_s <= metadata.threshold):
            raise InputError(
                f"a row has the energy sqrt_s = {np.min(self.sqrt_s):g} GeV, below the {metadata.pair_name} "
                f"threshold of {metadata.threshold:g} GeV. Check the branch (twice the beam energy, in "
                f"{metadata.units}), or leave such rows out with a selection."
            )
        if np.any(self.sqrt_s > metadata.highest_energy):
            raise InputError(
                f'a row has sqrt_s = {np.max(self.sqrt_s):g} GeV. If that is in MeV, set "units": "MeV".'
            )

    @cached_property
    def matrix(self) -> FloatArray | None:
        """The transformation from the lab to the collision's rest frame; None without `beams`."""
        return None if self.beams is None else frames.to_centre_of_mass(*self.beams)

    @property
    def to_lab(self) -> FloatArray | None:
        """The transformation back to the lab."""
        return None if self.matrix is None else frames.inverse(self.matrix)

    def four_vectors(self, vectors: FloatArray) -> FloatArray:
        """The `vectors` (4, events) in the collision's rest frame."""
        return vectors if self.matrix is None else frames.transform(self.matrix, vectors)

    def momentum(self, momentum: FloatArray, mass: float) -> FloatArray:
        """The `momentum` (3, events) of a particle of this `mass`, in the collision's rest frame."""
        return momentum if self.matrix is None else frames.transformed_momentum(self.matrix, momentum, mass)
