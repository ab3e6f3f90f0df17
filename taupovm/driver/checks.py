"""What stops a run before its passes: datasets that do not belong together, or events that belie their metadata."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.driver.groups import PassRunner, Simulation
from taupovm.driver.limits import require_few_functions
from taupovm.errors import InputError, UnusableEvents
from taupovm.inputs.columns import Columns
from taupovm.inputs.datasets import Dataset
from taupovm.inputs.mistakes import repeated_candidates
from taupovm.inputs.unfilled import require_filled
from taupovm.processor import TomographyProcessor
from taupovm.spin.binning import Binning
from taupovm.unfolding.controls import has_beam_hole

# Relative. The state changes by about as much, which the largest samples begin to resolve.
SAME_ENERGY = 2e-3
_HEAD_ROWS = 5000
# The beams' own spread is well under this share of their energy.
_LARGEST_SPREAD = 5e-3
_MOST_UNEVENNESS = 0.02


class Energy(NamedTuple):
    """The collision energy of a dataset's events, in GeV."""

    mean: float
    spread: float = 0.0

    @property
    def varies(self) -> bool:
        return self.spread > _LARGEST_SPREAD * self.mean

    def __str__(self) -> str:
        return f"{self.mean:.5g} GeV" + f" on average, with a spread of {self.spread:.3g} GeV" * self.varies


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
        for key in own[0].metadata.alike_in_a_channel if any(d.metadata.role != "data" for d in own) else ():
            if len(values := {getattr(dataset.metadata, key): dataset.name for dataset in own}) > 1:
                found = ", and ".join(f"{name!r} has {value}" for value, name in values.items())
                raise InputError(
                    f"in the channel {channel}, give data, simulation and backgrounds the same `{key}`: {found}. "
                    "It says how the events are solved, which must be alike for all, however they were made."
                )
    _require_one_question(datasets)
    return channels


def _require_one_question(datasets: Sequence[Dataset]) -> None:
    if len(processes := {dataset.metadata.process.name for dataset in datasets}) > 1:
        raise InputError(
            f"the datasets are of different processes ({', '.join(sorted(processes))}): unfold each alone."
        )
    simulations = [d.metadata for d in datasets if d.metadata.role == "simulation"]
    windows = [
        metadata.process(metadata).windows | {"true_cos_theta": metadata.true_cos_theta}
        for metadata in simulations
    ]
    if any(window != windows[0] for window in windows):
        keys = " and ".join(dict.fromkeys(key for window in windows for key in window))
        raise InputError(f"the simulations ask for different states: give all the same {keys}.")


def angle_window(datasets: Sequence[Dataset], binning: Binning) -> BoolArray:
    """The bins inside the simulations' `true_cos_theta`."""
    window = next((d.metadata.true_cos_theta for d in datasets if d.metadata.true_cos_theta), None)
    if window is None:
        return np.ones(binning.bins, bool)
    if not (axis := binning["cos_theta"]).has_edges(window):
        raise InputError(
            f"true_cos_theta {list(window)} does not lie on the edges of {axis.bins} bins. "
            f"The nearest are {axis.edges[axis.nearest_edges(window)].tolist()}."
        )
    return binning.inside({"cos_theta": window})


def declared_energies(datasets: Sequence[Dataset]) -> dict[str, Energy]:
    return {
        dataset.name: Energy(energy) for dataset in datasets if (energy := dataset.metadata.nominal_sqrt_s)
    }


def check_heads(
    passes: PassRunner,
    processor: TomographyProcessor,
    datasets: Sequence[Dataset],
    binning: Binning,
    trust_metadata: bool,
) -> list[str]:
    """Read the first rows of each dataset, so that a wrong branch, unit, energy or frame shows at once.

    Returns as warnings the doubts that `trust_metadata` overrules.
    """
    doubts = []
    for dataset in datasets:
        if not passes.rows[dataset.name]:
            raise InputError(f"dataset {dataset.name!r} has no events: it is empty.")
        with passes.head(dataset.name, _HEAD_ROWS) as rows:
            events = processor._as_handed_on(rows, dataset, binning)
            visible = processor.read(events, dataset.metadata).visible
            causes = [
                _unfilled_cut(Columns(events, processor.columns(events)), dataset),
                repeated_candidates(visible),
            ]
        require_few_functions(processor._physics(dataset.metadata), visible)
        # Backgrounds and feed-across are no pairs of this channel, so they need not look like any.
        if dataset.metadata.role != "background" and dataset.metadata.true_channel is None and len(visible):
            causes += processor._physics(dataset.metadata).mistakes(visible)
        causes += dataset.contradictions
        doubts += overrule(
            [f"dataset {dataset.name!r}: {cause}" for cause in causes if cause], trust_metadata
        )
    return doubts


def _unfilled_cut(columns: Columns, dataset: Dataset) -> str | None:
    try:
        require_filled(columns, dataset.metadata)
    except InputError as error:
        return str(error)
    return None


def lost_events(simulation: Simulation, unevenness: float, controls: FloatArray | None) -> Iterator[str]:
    """The doubt that a simulation lists only the events that its detector saw."""
    generated, reconstructed = sum(sums["generated_rows"] for sums in simulation.first.values())  # type: ignore[misc]
    if unevenness > _MOST_UNEVENNESS:
        sign = "its generated decays are not spread as any spin state spreads them"
    elif (
        controls is not None
        and reconstructed > 0.999 * generated
        and has_beam_hole(simulation.physics.controls, controls)
    ):
        sign = "it loses no event, though its particles avoid the beams"
    else:
        return
    yield (
        f"the simulation {', '.join(repr(d.name) for d in simulation.datasets)} lacks its lost events: {sign}. "
        "Acceptance can only be corrected from all generated events. Keep a row for each, or name their tree "
        "as `generated_tree`, and do not cut at generator level."
    )


def overrule(doubts: Sequence[str], trust_metadata: bool) -> list[str]:
    """The doubts as warnings, if the user trusts the metadata; otherwise the first stops the run."""
    if doubts and not trust_metadata:
        raise UnusableEvents(f"{doubts[0]} If the metadata are right, pass --trust-metadata.")
    return list(doubts)


def mixed_energies(energies: Mapping[str, Energy], allowed: bool) -> list[str]:
    """A warning if the named energies differ and that is allowed; an error if it is not."""
    means = [energy.mean for energy in energies.values()] or [0.0]
    varying = any(energy.varies for energy in energies.values())
    if not varying and math.isclose(min(means), max(means), rel_tol=SAME_ENERGY):
        return []
    listed = ", ".join(f"{name} at {energy}" for name, energy in energies.items())
    if not allowed:
        raise UnusableEvents(
            f"the datasets have different energies ({listed}), and the state depends on the energy. "
            "Unfold each energy alone, or pass --mix-energies for their average."
        )
    return [f"The state is an average over different energies: {listed}."]
