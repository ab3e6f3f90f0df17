"""Branches that hold a list of particles in each row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.momenta import GEV_PER_UNIT, components, mass_beside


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


def read_list(
    columns: Columns,
    collection: Collection,
    units: str,
    energy: bool = False,
    among: BoolArray | None = None,
    further: Sequence[str] = (),
) -> ParticleList:
    """The entries that pass the collection's `where`.

    energy: whether to add it, if the list has it, in place of any impact parameter.
    among: the only entries to take, for the lists laid end to end.
    further: branches or expressions whose values follow those.
    """
    momentum = components(columns, collection.momentum, energy)
    if momentum[0].ndim != 2:
        raise InputError(f"the collection {collection.momentum!r} has no list of particles in each row.")
    counts = ak.to_numpy(ak.num(momentum[0]))

    def branch(text: str) -> Any:
        return laid_out(columns.value(text), counts, text, collection)

    if among is not None and len(among) != counts.sum():
        raise InputError(f"the branches of the collection {collection.momentum!r} differ in length.")
    if collection.where:
        among = (branch(collection.where) != 0) & (True if among is None else among)
    kept = slice(None) if among is None else np.flatnonzero(among)
    scale = np.float64(GEV_PER_UNIT[units])
    values = [scale * laid_out(part, counts, collection.momentum, collection)[kept] for part in momentum]
    values += [branch(text)[kept] for text in (*(() if energy else collection.impact or ()), *further)]
    return ParticleList(
        rows=columns.rows,
        row=np.repeat(np.arange(columns.rows), counts)[kept],
        values=np.stack(values),
        charge=branch(collection.charge)[kept] if collection.charge else None,
        pdg=branch(collection.pdg)[kept] if collection.pdg else None,
    )


def read_four_momenta(
    columns: Columns,
    collection: Collection,
    units: str,
    among: BoolArray | None = None,
    further: Sequence[str] = (),
) -> ParticleList:
    """As `read_list`, with the energy of the list, or else that of its mass."""
    mass = mass_beside(columns, collection.momentum)
    listed = read_list(columns, collection, units, True, among, (*further, mass) if mass else further)
    values = listed.values[:-1] if mass else listed.values
    if len(values) == 4 + len(further):
        return replace(listed, values=values)
    if mass is None:
        raise InputError(
            f"the collection {collection.momentum!r} has no energy and no mass. Give its `momentum` an "
            'expression for each component, with "E" or "mass" among them.'
        )
    energy = np.hypot(np.linalg.norm(values[:3], axis=0), GEV_PER_UNIT[units] * listed.values[-1])
    return replace(listed, values=np.insert(values, 3, energy, axis=0))


def laid_out(values: Any, counts: IntArray, text: object, collection: Collection) -> Any:
    """The `values` of the branch `text` end to end, for a `collection` with these `counts` in its rows."""
    if values.ndim != 2 or not np.array_equal(ak.to_numpy(ak.num(values)), counts):
        raise InputError(f"{text!r} does not have one entry for each particle of {collection.momentum!r}.")
    return ak.to_numpy(ak.flatten(values))


def end_to_end(columns: Columns, text: str) -> tuple[Any, IntArray]:
    """The entries of a branch of lists, and how many each row has."""
    values = columns.value(text)
    if values.ndim != 2:
        raise InputError(f"{text!r} has no list in each row.")
    return ak.to_numpy(ak.flatten(values)), ak.to_numpy(ak.num(values))


def places(index: Any, counts: IntArray, targets: IntArray) -> IntArray:
    """Indices into each row's own list, as places in those lists end to end; -1 for one that points nowhere.

    counts: of the indices in each row.
    targets: the lengths of the lists that they point into.
    """
    valid = (index >= 0) & (index < np.repeat(targets, counts))
    return np.where(valid, index.astype(np.int64) + np.repeat(np.cumsum(targets) - targets, counts), -1)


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
