"""What `convert` writes of tau pairs."""

from collections.abc import Mapping
from typing import Any

from taupovm.inputs.conversion import Converter
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.codes import TAU
from taupovm.processes.taus.decays_by_links import tau_pair

CONVERTER = Converter(tau_pair, pair=("taup", "taum"), code=TAU, plural="taus", lepton_beams=True)


def has_first_layout(branches: list[str], metadata: Mapping[str, Any]) -> bool:
    """The first release left no title, so its files are known by the order of their branches and keys."""
    if branches[:2] == ["weight", "taup_px"]:
        return branches[-1] == "positron_E" and next(iter(metadata)) == "channel"
    hadrons = Channel.named(metadata["channel"]).products
    momenta = [f"{hadron.name}_{axis}" for hadron in hadrons for axis in ("px", "py", "pz")]
    return branches[: len(momenta)] == momenta and list(metadata)[:3:2] == ["channel", "tau_mass"]
