"""Branches that hold a list of particles in each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.momenta import GEV_PER_UNIT, components


@dataclass(frozen=True)
class ParticleList:
    """A collection laid end to end. `values` holds the momentum, then whatever else travels with it."""

    rows: int
    row: Any
    values: FloatArray
    charge: Any
    pdg: Any

    def count(self, chosen: BoolArray) -> Any:
        return np.bincount(self.row[chosen], minlength=self.rows)

    def exactly(self, number: int, chosen: BoolArray) -> tuple[list[FloatArray], BoolArray]:
        """The chosen particles of the rows that have just this many, NaN in the others."""
        found = self.count(chosen) == number
        picked = np.full((len(self.values), self.rows, number), np.nan)
        shape = (len(self.values), found.sum(), number)
        picked[:, found] = self.values[:, chosen & found[self.row]].reshape(shape)
        return [picked[..., i] for i in range(number)], found

    def of_kind(self, charge: int, pdg: int) -> BoolArray:
        chosen = np.ones(len(self.row), bool)
        if self.charge is not None:
            chosen &= np.sign(self.charge) == charge
        if self.pdg is not None:
            chosen &= self.pdg == pdg if self.charge is None else abs(self.pdg) == abs(pdg)
        return chosen


def read_list(columns: Columns, collection: Collection, units: str, energy: bool = False) -> ParticleList:
    momentum = components(columns, collection.momentum, energy)
    if momentum[0].ndim != 2:
        raise InputError(f"the collection {collection.momentum!r} has no list of particles in each row.")
    counts = ak.to_numpy(ak.num(momentum[0]))

    def laid_out(values: Any, text: object) -> Any:
        if values.ndim != 2 or not np.array_equal(ak.to_numpy(ak.num(values)), counts):
            raise InputError(
                f"{text!r} does not have one entry for each particle of {collection.momentum!r}."
            )
        return ak.to_numpy(ak.flatten(values))

    def branch(text: str) -> Any:
        return laid_out(columns.value(text), text)

    kept = branch(collection.where) != 0 if collection.where else slice(None)
    scale = np.float64(GEV_PER_UNIT[units])
    values = [scale * laid_out(part, collection.momentum) for part in momentum]
    if not energy:
        values += [branch(text) for text in collection.impact or ()]
    return ParticleList(
        rows=columns.rows,
        row=np.repeat(np.arange(columns.rows), counts)[kept],
        values=np.stack(values)[:, kept],
        charge=branch(collection.charge)[kept] if collection.charge else None,
        pdg=branch(collection.pdg)[kept] if collection.pdg else None,
    )


def leading_particles(
    columns: Columns, source: Collection, units: str, codes: Sequence[int], entries: int
) -> list[FloatArray]:
    """For each code, the momentum of its first particle among a row's first entries, or else NaN."""
    particles = read_list(columns, source, units)
    early = np.arange(len(particles.row)) - np.searchsorted(particles.row, particles.row) < entries
    momenta = []
    for code in codes:
        index = np.flatnonzero(early & (particles.pdg == code))
        rows, first = np.unique(particles.row[index], return_index=True)
        momenta.append(np.full((3, columns.rows), np.nan))
        momenta[-1][:, rows] = particles.values[:3, index[first]]
    return momenta
