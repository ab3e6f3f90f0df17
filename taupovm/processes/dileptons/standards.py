"""The leptons and the generator record in Delphes files, for both processes."""

from typing import Any

from taupovm.inputs.columns import Columns

DELPHES_TRUTH = {"momentum": "Particle", "pdg": "Particle.PID", "mother": "Particle.M1"}


def delphes_leptons(columns: Columns | None) -> dict[str, Any]:
    """The isolated ones and the truth, as far as this file has them. Without a file, all."""
    lists = {"electrons": "Electron", "muons": "Muon"}
    leptons = {key: {"momentum": name, "charge": f"{name}.Charge"} for key, name in lists.items()}
    kept = {key: own for key, own in leptons.items() if not columns or columns.has(own["charge"])}
    return kept | ({"truth": DELPHES_TRUTH} if not columns or columns.has("Particle.M1") else {})
