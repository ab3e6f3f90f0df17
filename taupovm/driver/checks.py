"""What stops a run before its passes: datasets that do not belong together, or events that belie their metadata."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from taupovm._arrays import BoolArray
from taupovm.driver.sources import PassRunner
from taupovm.errors import InputError, UnusableEvents
from taupovm.inputs.datasets import Dataset
from taupovm.inputs.diagnosis import diagnose
from taupovm.physics.states import uniform_edges
from taupovm.processor import TomographyProcessor

# Relative. The state changes by about as much, which the largest samples begin to resolve.
SAME_ENERGY = 2e-3
_HEAD_ROWS = 5000


def by_channel(datasets: Sequence[Dataset]) -> dict[str, list[Dataset]]:
    """The datasets of each channel, in a fixed order, once their roles make sense together."""
    channels: dict[str, list[Dataset]] = {}
    for dataset in sorted(datasets, key=lambda dataset: dataset.metadata.channel):
        channels.setdefault(dataset.metadata.channel, []).append(dataset)
    for channel, own in channels.items():
        if not any(dataset.metadata.role == "data" for dataset in own):
            raise InputError(
                f"the channel {channel} has no data, only {', '.join(repr(d.name) for d in own)}. "
                'Add a dataset with "role": "data", or remove these.'
            )
        variations = {d.metadata.variation for d in own if d.metadata.role == "simulation"}
        if variations and None not in variations:
            raise InputError(f"the channel {channel} has variations but no nominal simulation: add one.")
        if len({d.metadata.flight for d in own}) > 1 and any(d.metadata.role != "data" for d in own):
            raise InputError(
                f"in the channel {channel}, give data, simulation and backgrounds the same `flight`."
            )
    simulations = [d for d in datasets if d.metadata.role == "simulation"]
    windows = {(d.metadata.true_mass, d.metadata.true_cos_theta) for d in simulations}
    if len(windows) > 1:
        raise InputError(
            "the simulations ask for different states: give all the same true_mass and true_cos_theta."
        )
    return channels


def angle_window(datasets: Sequence[Dataset], bins: int) -> BoolArray:
    """The bins inside the simulations' `true_cos_theta`."""
    edges = uniform_edges(bins)
    low, high = next((d.metadata.true_cos_theta for d in datasets if d.metadata.true_cos_theta), (-1, 1))
    nearest = [float(edges[np.abs(edges - end).argmin()]) for end in (low, high)]
    if not np.allclose(nearest, (low, high), atol=1e-5):
        raise InputError(
            f"true_cos_theta {[low, high]} does not lie on the edges of {bins} bins. The nearest are {nearest}."
        )
    return np.asarray((edges[:-1] >= nearest[0]) & (edges[1:] <= nearest[1]))


def check_heads(
    passes: PassRunner, processor: TomographyProcessor, datasets: Sequence[Dataset], trust_metadata: bool
) -> list[str]:
    """Read the first rows of each dataset, so that a wrong branch, unit, energy or frame shows at once.

    Returns as warnings the doubts that `trust_metadata` overrules.
    """
    doubts = []
    for dataset in datasets:
        if not passes.rows[dataset.name]:
            raise InputError(f"dataset {dataset.name!r} has no events: it is empty.")
        with passes.head(dataset.name, _HEAD_ROWS) as events:
            visible = processor.read(events, dataset.metadata).visible
        # Backgrounds and feed-across are no tau pairs of this channel, so they need not look like any.
        genuine = dataset.metadata.role != "background" and dataset.metadata.true_channel is None
        if genuine and len(visible) and (cause := diagnose(visible, processor._tau_mass(dataset.metadata))):
            doubts.append(f"dataset {dataset.name!r}: {cause}")
            if not trust_metadata:
                raise InputError(f"{doubts[0]} If the metadata are right, pass --trust-metadata.")
    return doubts


def mixed_energies(energies: Mapping[str, float], allowed: bool) -> str | None:
    """A warning if the named energies differ and that is allowed; an error if it is not."""
    if not energies or math.isclose(min(energies.values()), max(energies.values()), rel_tol=SAME_ENERGY):
        return None
    listed = ", ".join(f"{name} at {energy:.5g} GeV" for name, energy in energies.items())
    if not allowed:
        raise UnusableEvents(
            f"the datasets have different energies ({listed}), and the state depends on the energy. "
            "Unfold each energy alone, or pass --mix-energies for their average."
        )
    return f"The state is an average over different energies: {listed}."
