"""How often hadrons picked from lists go to the right tau, on generated events with no detector."""

import awkward as ak
import numpy as np

from taupovm.inputs.datasets import Metadata
from taupovm.inputs.reader import read_batch
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.models.generator import generate

EVENTS = 20_000
AXES = ("px", "py", "pz")


def share_right(channel: Channel, sqrt_s: float) -> float:
    columns = generate(EVENTS, seed=1, channel=channel.name, sqrt_s=sqrt_s).columns
    lists = {
        axis: ak.from_regular(np.stack([columns[f"{h.name}_{axis}"] for h in channel.products], axis=1))
        for axis in AXES
    }
    lists["q"] = np.tile([hadron.charge for hadron in channel.products], (EVENTS, 1))
    particles = {"momentum": "{}", "charge": "q"}
    collections = {"tracks": particles, "pi0s": particles}
    batch = read_batch(
        lists, Metadata.parse({"channel": channel.name, "sqrt_s": sqrt_s, "collections": collections})
    )
    picked = sum(batch.visible.momenta[hadron.name][0] for hadron in channel.plus.products)
    true = sum(columns[f"{hadron.name}_px"].astype(float) for hadron in channel.plus.products)
    return float(np.sum(abs(picked - (true if batch.row is None else true[batch.row])) < 1e-9)) / EVENTS


if __name__ == "__main__":
    for name in ("pi-rho", "rho-rho", "a1-pi", "a1-rho", "a1-a1"):
        print(
            name,
            *(
                f"{energy} GeV: {share_right(Channel.named(name), energy):.1%}"
                for energy in (4.26, 10.58, 91.19)
            ),
        )
