"""Finding W -> e nu and W -> mu nu in generator records, by the links from particles to their mothers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, IntArray
from taupovm.inputs.decay_tree import Record
from taupovm.processes.dileptons.codes import ELECTRON, MUON, TOP, W

# A damaged record may have a circle of mothers. No shower copies a W this often.
_MOST_COPIES = 200


class Decays(NamedTuple):
    """Places in the records, one for each decay."""

    lepton: IntArray
    """As it leaves the decay, before it radiates."""
    neutrino: IntArray
    parent: IntArray
    """The copy of the W that decays. Where a generator leaves the W out, it is the `origin`."""
    origin: IntArray
    """What the W came from, or -1."""


IsSignal = Callable[[IntArray, IntArray, int], BoolArray]
"""Which decays belong to a process, from the codes of their parents and origins (0 for none), and their charge."""


def leptonic_decays(pdg: IntArray, mother: IntArray, charge: int, is_signal: IsSignal) -> Decays:
    """The leptons of this `charge` that share their mother with their own neutrino.

    pdg: the codes of the particles of any number of events, end to end.
    mother: the place of each one's mother among them, or -1.
    """

    def family(offset: int, sign: int) -> tuple[IntArray, IntArray]:
        members = np.flatnonzero((pdg == sign * (ELECTRON + offset)) | (pdg == sign * (MUON + offset)))
        members = members[mother[members] >= 0]
        return members, 2 * mother[members] + (abs(pdg[members]) >= MUON)

    (leptons, lepton_keys), (neutrinos, neutrino_keys) = family(0, -charge), family(1, charge)
    # The first of each, since Photos appends copies of them.
    _, first, second = np.intersect1d(lepton_keys, neutrino_keys, return_indices=True)
    parent = origin = mother[leptons[first]]
    for _ in range(_MOST_COPIES):
        if not (is_copy := (origin >= 0) & (pdg[origin] == charge * W)).any():
            break
        origin = np.where(is_copy, mother[origin], origin)
    kept = is_signal(pdg[parent], np.where(origin >= 0, pdg[origin], 0), charge)
    return Decays(leptons[first][kept], neutrinos[second][kept], parent[kept], origin[kept])


def both_decays(record: Record, is_signal: IsSignal) -> list[tuple[int, int, int, int]] | None:
    """The places of `Decays` for the positive and the negative lepton, if the event has just one of each."""
    mothers = [-1] * len(record.pdg)
    for parent, children in enumerate(record.children):
        for child in children:
            # Of several mothers, a top or a W takes its own earlier copy, and all else takes the first.
            code = record.pdg[child]
            if mothers[child] < 0 or (record.pdg[parent] == code and abs(code) in (TOP, W)):
                mothers[child] = parent
    pdg, mother, sides = np.array(record.pdg, int), np.array(mothers, int), []
    for charge in (1, -1):
        found = leptonic_decays(pdg, mother, charge, is_signal)
        if len(found.lepton) != 1:
            return None
        sides.append(
            (int(found.lepton[0]), int(found.neutrino[0]), int(found.parent[0]), int(found.origin[0]))
        )
    return sides


def last_copy(record: Record, index: int) -> int:
    """The particle after all its radiation and recoil."""
    seen = {index}
    while copies := [
        i for i in record.products(index) if record.pdg[i] == record.pdg[index] and i not in seen
    ]:
        seen.add(index := copies[0])
    return index


def why_left_out(record: Record, code: int, name: str) -> str:
    """For an event without the two decays, where `name` is the word for the particles of this `code`."""
    if not {code, -code} <= set(record.pdg):
        return f"without a {name} pair"
    return (
        "with another decay"
        if record.decaying(code) and record.decaying(-code)
        else f"with an undecayed {name}"
    )
