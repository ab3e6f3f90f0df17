"""The true leptons of a simulation's rows, and the particles that they came from."""

from typing import NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.batch import Rows, finite_rows
from taupovm.inputs.columns import Columns
from taupovm.inputs.frames import on_shell
from taupovm.inputs.momenta import momentum_of
from taupovm.inputs.particle_lists import end_to_end, laid_out, places, read_four_momenta
from taupovm.processes.dileptons.codes import W
from taupovm.processes.dileptons.decays import Decays, IsSignal, leptonic_decays
from taupovm.processes.dileptons.metadata import LEPTONS, TRUE_LEPTONS, LeptonMetadata, LinkedRecord

# The places in `kinds_of` a process that has one channel.
_SIGNAL, _NO_POLARIMETER, _NO_TRUTH = range(3)


class TrueSide(NamedTuple):
    """(4, rows) each, and NaN in the rows that lack the two decays."""

    lepton: FloatArray
    boson: FloatArray
    origin: FloatArray


def flat_true_leptons(
    columns: Columns, metadata: LeptonMetadata, measured: Rows | None, parent: FloatArray
) -> dict[str, FloatArray]:
    """`gen_lp` and `gen_lm`. An ntuple without them has no detector, so that its measured ones are true.

    parent: the true momentum of one of the pair, which tells the rows that were generated.
    """
    if any(name.startswith(TRUE_LEPTONS) for name in (*metadata.branches, *columns.names)):
        return {name: momentum_of(columns, name) for name in TRUE_LEPTONS}
    if measured is None:
        return {f"gen_{name}": momentum_of(columns, name) for name in LEPTONS}
    if metadata.collections.has_leptons or np.any(finite_rows(parent) & ~finite_rows(measured.momenta["lp"])):
        raise InputError(
            "the simulation has no true leptons (gen_lp_px, ...), so the decays of its lost events are unknown. "
            "Map gen_lp and gen_lm under `branches`, or describe its generator record as the collection `truth`."
        )
    return {f"gen_{name}": measured.momenta[name] for name in LEPTONS}


def pick_truth(
    columns: Columns, source: LinkedRecord, is_signal: IsSignal, code: int
) -> tuple[TrueSide, TrueSide, IntArray]:
    """The positive side, the negative one, and the kinds of the rows. `code` is that of the process's pair."""
    assert source.pdg is not None
    pdg, counts = end_to_end(columns, source.pdg)
    pdg, mother, stops = (
        pdg.astype(np.int32, copy=False),
        _mothers(columns, source, counts),
        np.cumsum(counts),
    )
    if source.where:  # The links count all entries, so the others stay, as no particle.
        pdg = np.where(laid_out(columns.value(source.where), counts, source.where, source), pdg, 0)

    def row_of(entries: IntArray) -> IntArray:
        return np.searchsorted(stops, entries, side="right")

    def count(entries: IntArray) -> IntArray:
        return np.bincount(row_of(entries), minlength=columns.rows)

    sides = [leptonic_decays(pdg, mother, charge, is_signal) for charge in (1, -1)]
    found = (count(sides[0].lepton) == 1) & (count(sides[1].lepton) == 1)
    sides = [Decays(*(entries[found[row_of(side.lepton)]] for entries in side)) for side in sides]
    plus, minus = _momenta(columns, source, pdg, sides, found)
    has_pair = (count(np.flatnonzero(pdg == code)) > 0) & (count(np.flatnonzero(pdg == -code)) > 0)
    found &= finite_rows(np.array([plus[:2], minus[:2]]))
    return plus, minus, np.where(found, _SIGNAL, np.where(has_pair, _NO_POLARIMETER, _NO_TRUTH))


def _mothers(columns: Columns, source: LinkedRecord, counts: IntArray) -> IntArray:
    def listed(text: str) -> IntArray:
        return np.asarray(laid_out(columns.value(text), counts, text, source))

    if isinstance(source.mother, str):
        return places(listed(source.mother), counts, counts)
    begin, end = map(listed, source.mother[:2])
    table, lengths = end_to_end(columns, source.mother[2])
    first = np.where(begin < end, places(begin, counts, lengths), -1)
    return np.append(places(table, lengths, counts), -1)[first]


def _momenta(
    columns: Columns, source: LinkedRecord, pdg: IntArray, sides: list[Decays], found: BoolArray
) -> list[TrueSide]:
    """A record has thousands of entries an event, so only those of the decays are gathered."""
    needed = np.zeros(len(pdg), bool)
    needed[np.array(sides)] = True
    entries = np.flatnonzero(needed)
    values = read_four_momenta(
        columns, source.model_copy(update={"where": None}), columns.units, needed
    ).values

    def spread(chosen: FloatArray) -> FloatArray:
        rows = np.full((4, columns.rows), np.nan)
        rows[:, found] = chosen
        return rows

    def true_side(side: Decays) -> TrueSide:
        lepton, neutrino, parent, origin = (values[:, np.searchsorted(entries, own)] for own in side)
        summed = on_shell(lepton[:3], 0) + on_shell(neutrino[:3], 0)
        boson = np.where(abs(pdg[side.parent]) == W, parent, summed)
        return TrueSide(spread(lepton), spread(boson), spread(np.where(side.origin >= 0, origin, np.nan)))

    return [true_side(side) for side in sides]
