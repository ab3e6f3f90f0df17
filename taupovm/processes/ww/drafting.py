"""What `inspect` guesses of W pairs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.drafting import Draft, take_recorded_energy
from taupovm.inputs.frames import mass_squared
from taupovm.inputs.momenta import four_momentum_of
from taupovm.processes.bosons import W_MASS
from taupovm.processes.dileptons import drafting as guess
from taupovm.processes.ww.reading import BOSONS
from taupovm.processes.ww.standards import delphes_collections, edm4hep_collections

_BOSONS = (rf"w{guess.PLUS}", rf"w{guess.MINUS}")
# In percent. Most pairs radiate nearly nothing, and the few highest have gained from the beams' spread.
_UNRADIATED = 80


class WDrafter(guess.LeptonDrafter):
    def layout(self, columns: Columns, sources: Mapping[str, bool]) -> dict[str, Any]:
        singles, lists = guess.split(sources)
        collections = edm4hep_collections(columns) or delphes_collections(columns)
        layout = guess.with_leptons(columns, singles, collections or guess.lepton_lists(columns, lists))
        if "truth" not in layout.get("collections", {}):
            layout["branches"] |= guess.true_pair(singles, BOSONS, _BOSONS) or {}
        return {key: value for key, value in layout.items() if value}

    def complete(self, draft: Draft, rows: TreeRows, columns: Columns) -> None:
        super().complete(draft, rows, columns)
        lists = draft.metadata.get("collections", {})
        energy = _largest_pair_energy(
            columns.mapped(draft.metadata.get("branches", {}), draft.metadata.get("units", "GeV"))
        )
        if energy or "truth" in lists:
            draft.remarks.append(guess.HAS_TRUTH)
        if lists and "tracks" not in lists:
            draft.note("No tracks were found, so events with jets pass: add that collection, or a selection.")
        if take_recorded_energy(draft, columns):
            return
        if energy:
            draft.metadata["sqrt_s"] = energy
            draft.note("sqrt_s is estimated from the true W bosons: replace it by the true one.")
        draft.note("The momenta are taken to be in the centre-of-mass frame, with the electron along +z.")


DRAFTER = WDrafter()


def _largest_pair_energy(columns: Columns) -> float | None:
    try:
        plus, minus = (four_momentum_of(columns, name, W_MASS).astype(float) for name in BOSONS)
    except InputError:
        return None
    squares = mass_squared(plus + minus)
    squares = squares[squares > 0]
    return float(f"{np.percentile(squares, _UNRADIATED) ** 0.5:.4g}") if len(squares) else None
