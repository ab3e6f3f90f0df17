"""Unpolarised tau pairs that are like the data in all but their spin, for the linear estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from taupovm._arrays import FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.frames import on_shell
from taupovm.processes.protocol import Reference
from taupovm.processes.taus.channels import Channel, Side
from taupovm.processes.taus.folds import Currents
from taupovm.processes.taus.metadata import Flight
from taupovm.processes.taus.models.generator import Branches, Generator
from taupovm.processes.taus.models.theory import Model, custom_model
from taupovm.processes.taus.tallies import MASS_BINS, mass_bins
from taupovm.spin.states import State

# In units of the data. At the least size the reference adds about 8% to the errors, and small samples can afford more.
_LEAST_SIZE, _USUAL_EVENTS = 7.0, 500_000
_SPECTRUM_EVENTS = 50_000
# The bins at the ends of a spectrum start from this many events with the ratio 1, which steadies their weights.
_PRIOR_EVENTS = 5.0
_LARGEST_WEIGHT = 5.0
_LARGEST_SPREAD = 5e-3
# Users choose small seeds, and their generated data must not share random numbers with the reference.
_FIRST_SEED = 2**40


@dataclass(frozen=True, kw_only=True)
class _Unpolarised(Generator):
    beams: Mapping[str, list[float]] | None = None
    """Flight lengths depend on the frame, so with them the events are made in that of the data."""
    mass_weights: Mapping[Side, FloatArray] = field(default_factory=dict)
    """For each bin of a side's visible mass."""

    @property
    def _beams(self) -> Mapping[str, list[float]] | None:
        return self.beams

    def mass_bins(self, columns: Branches, side: Side) -> IntArray:
        fours = [
            on_shell(np.array([columns[f"{p.name}_p{axis}"] for axis in "xyz"], float), p.mass)
            for p in side.products
        ]
        return mass_bins(np.sum(fours, axis=0))

    def weights(self, columns: Branches) -> FloatArray:
        factors = [own[self.mass_bins(columns, side)] for side, own in self.mass_weights.items()]
        return np.asarray(np.prod([np.ones(len(columns["taup_E"])), *factors], axis=0))

    def make(self, events: int, seed: int) -> Branches:
        columns = self.sample(events, _FIRST_SEED + 1 + seed).columns
        return columns | {"weight": self.weights(columns)}


def unpolarised_reference(
    flat: State,
    tallies: Mapping[str, FloatArray],
    channel: Channel,
    tau_mass: float,
    currents: Currents,
    flight: Flight | None,
) -> Reference:
    """`flat` is the data's flat average, and `tallies` are their sums of `tally_events`."""
    sqrt_s = _energy(tallies["energy"])
    generator = _Unpolarised(
        model=_smooth_rate(flat),
        channel=channel.name,
        sqrt_s=sqrt_s,
        tau_mass=tau_mass,
        currents=currents,
        flight={name: own or flight.impact_resolution for name, own in flight} if flight else None,
        beams=_beams(tallies["beams"] / tallies["energy"][0]) if flight else None,
    )
    events = tallies["energy"][0] ** 2 / tallies["weight_squared"][0]
    size = max(_LEAST_SIZE, _USUAL_EVENTS / events)
    if resonant := [side for side in channel.sides if len(side.products) > 1]:
        pilot = generator.sample(_SPECTRUM_EVENTS, _FIRST_SEED).columns
        spectra = {
            side: np.bincount(generator.mass_bins(pilot, side), minlength=MASS_BINS) for side in resonant
        }
        weights = {side: _ratio(tallies[f"mass{side.suffix}"], spectra[side], events) for side in resonant}
        generator = replace(generator, mass_weights=weights)
        uneven = generator.weights(pilot)
        size *= np.mean(uneven**2) / np.mean(uneven) ** 2
    metadata = generator.metadata | {"weight": "weight", "flight": flight and flight.model_dump()}
    return Reference(metadata, generator.make, float(size))


def _energy(powers: FloatArray) -> float:
    mean, square = powers[1:] / powers[0]
    if square - mean**2 > (_LARGEST_SPREAD * mean) ** 2:
        raise InputError(
            "the linear estimator needs events of one energy, or else a simulation with the same mixture. "
            "Unfold each energy alone."
        )
    return float(mean)


def _beams(mean: FloatArray) -> dict[str, list[float]]:
    electron, positron = on_shell(mean[:3], 0.0).T.tolist()
    return {"electron": electron, "positron": positron}


def _smooth_rate(flat: State) -> Model:
    """A parabola through the data's rate. The fit sets each bin's level, so this only gives the slope within it."""
    edges, share = flat.edges, flat.y[:, 0]
    parabola = np.polynomial.Polynomial([1, 0, 1])
    if len(share) > 2:
        parabola = np.polynomial.Polynomial.fit(flat.centres, share / np.diff(edges), 2)
    fine = np.linspace(-1, 1, 401)
    rate = parabola((fine[1:] + fine[:-1]) / 2)
    return custom_model({"edges": fine, "R": rate.clip(min=0.2 * rate.max())})


def _ratio(data: FloatArray, model: IntArray, events: float) -> FloatArray:
    observed, expected = (events * own / own.sum() for own in (data.clip(min=0), model))
    return np.asarray(((observed + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)).clip(max=_LARGEST_WEIGHT))
