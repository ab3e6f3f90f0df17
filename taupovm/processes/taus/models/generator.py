"""A fast, seeded generator of tau pairs, for closure tests and forecasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError, suggest
from taupovm.inputs.frames import inverse, to_centre_of_mass, transform
from taupovm.processes.taus.channels import Channel, check_currents
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.flight import across, check_resolution, flight_columns, has_vertex
from taupovm.processes.taus.models.decays import decay
from taupovm.processes.taus.models.detector import DETECTORS, Detector, decay_vertices, fake_neutral_pions
from taupovm.processes.taus.models.production import require_model, tabulate, to_beam_frame, true_state
from taupovm.processes.taus.models.theory import STANDARD_MODEL, Model, check_energy
from taupovm.processes.taus.polarimeters import Current

__all__ = ["Generator", "Sample", "generate", "true_state"]

# Events are made in blocks that fit the processor's cache. The size is part of what a seed means.
_BLOCK = 1 << 14
CHUNK_EVENTS = 16 * _BLOCK

Branches = dict[str, FloatArray]


@dataclass(frozen=True)
class Sample:
    """Generated events in memory."""

    columns: Branches
    """The events, as float32 arrays by branch name."""
    metadata: dict[str, Any]
    """Their metadata, as for a `datasets.json`."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


@dataclass(frozen=True, kw_only=True)
class Generator:
    """The settings of a sample. A seed gives the same true events whatever is done to reconstruct them.

    model: the `Model` of the pair's production.
    channel: the decays, such as `pi-rho`.
    sqrt_s, tau_mass: the collision energy and the tau's mass, in GeV.
    truth: whether to add the columns of the true particles.
    """

    model: Model = STANDARD_MODEL
    channel: str = "pi-pi"
    sqrt_s: float = 10.58
    tau_mass: float = TAU_MASS
    radiation: bool = False
    """Whether to add one initial-state photon along either beam."""
    detector: Detector | str | None = None
    """A `Detector` or its name. With one, momenta are in the lab, and those of an event that it loses are NaN."""
    reconstruct_as: str | None = None
    """A mistaken channel: a track is taken for another kind, or a neutral pion is missed or faked."""
    flight: float | Mapping[str, float] | None = None
    """Adds flight columns: one resolution in mm, or `impact_resolution` and `vertex_resolution`."""
    currents: Mapping[str, Current] = field(default_factory=dict)
    """Hadronic currents by decay, each with its line shape, in place of the built-in ones."""
    truth: bool = True

    def __post_init__(self) -> None:
        require_model(self.model)
        for name in "sqrt_s", "tau_mass":
            if not isinstance(getattr(self, name), Real):
                raise InputError(f"{name} must be a number of GeV, not {getattr(self, name)!r:.60}.")
        check_energy(self.sqrt_s, self.tau_mass)
        for true, seen in zip(self._true.sides, self._seen.sides, strict=True):
            if has_vertex(true) != has_vertex(seen):
                raise InputError(
                    f"cannot reconstruct {self.channel} as {self.reconstruct_as}: only pi and rho are "
                    "mistaken for each other, and either for a lepton or the reverse."
                )
        if not isinstance(self.detector, Detector | None) and str(self.detector) not in DETECTORS:
            raise InputError(f"unknown detector {self.detector!r}. {suggest(str(self.detector), DETECTORS)}")
        if not isinstance(self.flight, Real | Mapping | None):
            raise InputError(f"flight must be a resolution in mm, such as 0.02, not {self.flight!r:.60}.")
        check_currents(self.currents)
        self._resolutions()

    @property
    def _true(self) -> Channel:
        return Channel.named(self.channel)

    @property
    def _seen(self) -> Channel:
        return Channel.measurable(self.reconstruct_as or self.channel)

    @property
    def _detector(self) -> Detector | None:
        return DETECTORS[self.detector] if isinstance(self.detector, str) else self.detector

    @property
    def _beams(self) -> Mapping[str, list[float]] | None:
        return self._detector.beams(self.sqrt_s) if self._detector else None

    def _resolutions(self) -> dict[str, float]:
        if self.flight is None:
            return {}
        names = ("impact_resolution", "vertex_resolution")
        given = self.flight if isinstance(self.flight, Mapping) else dict.fromkeys(names, self.flight)
        return {name: float(check_resolution(given.get(name), name)) for name in names}

    @property
    def metadata(self) -> dict[str, Any]:
        """The metadata that describe these events to `unfold`."""
        frame = {"beams": self._beams} if self._beams else {"sqrt_s": self.sqrt_s}
        metadata = {"channel": self._seen.name, **frame, "tau_mass": self.tau_mass}
        if self._seen != self._true:
            metadata["true_channel"] = self._true.name
        if self.flight is not None:
            metadata["flight"] = self._resolutions()
        return metadata

    def sample(self, events: float, seed: int = 0) -> Sample:
        """The columns and metadata of a sample in memory.

        events: how many pairs to make.
        seed: the seed of the random numbers.
        """
        return Sample(self._columns(_count(events), _streams(seed)), self.metadata)

    def chunks(self, events: float, seed: int = 0) -> Iterator[Branches]:
        """The events of `sample`, in pieces that are small enough for memory.

        events: how many pairs to make.
        seed: the seed of the random numbers.
        """
        count, streams, size = _count(events), _streams(seed), CHUNK_EVENTS
        return (self._columns(min(size, count - start), streams) for start in range(0, count, size))

    def _columns(self, events: int, streams: list[np.random.Generator]) -> Branches:
        columns: Branches = {}
        to_lab = inverse(to_centre_of_mass(**self.metadata["beams"])) if self._beams else None
        for start in range(0, events, _BLOCK):
            true = self._generate(min(_BLOCK, events - start), streams[0])
            if to_lab is not None:
                true = {name: transform(to_lab, momentum) for name, momentum in true.items()}
            for name, values in self._record(true, *streams[1:]).items():
                if name not in columns:
                    columns[name] = np.empty(events, np.float32)
                columns[name][start : start + _BLOCK] = values
        return columns

    def _generate(self, events: int, rng: np.random.Generator) -> Branches:
        """Four-momenta by particle, in the beams' centre-of-mass frame."""
        pairs = tabulate(self.model, self.sqrt_s, self.tau_mass, self.radiation).draw(rng, events)
        particles = {}
        for tau, side, analyser in zip(("taup", "taum"), self._true.sides, pairs.analysers, strict=True):
            products = decay(side, analyser, self.tau_mass, self.currents.get(side.decay), rng)
            for product, at_rest in zip(side.products, products, strict=True):
                particles[product.name] = to_beam_frame(
                    pairs, side.charge, at_rest, product.mass, self.tau_mass
                )
            if self.truth or self.flight is not None:
                at_rest = np.zeros((3, events))
                particles[tau] = to_beam_frame(pairs, side.charge, at_rest, self.tau_mass, self.tau_mass)
        return particles

    def _record(self, true: Branches, rng: np.random.Generator, flight_rng: np.random.Generator) -> Branches:
        """The ntuple's columns of these true particles."""
        events, detector = next(iter(true.values())).shape[1], self._detector
        seen, measured = np.ones(events, bool), {}
        columns: Branches = {}
        sides = zip(self._seen.sides, self._true.sides, strict=True)
        tracks = {taken.products[0].name: own.products[0].name for taken, own in sides}
        for product in self._seen.products:
            name = tracks.get(product.name, product.name)
            momentum = true[name][:3] if name in true else fake_neutral_pions(rng, events)
            if detector:
                momentum, accepted = detector.measure(product, momentum, rng)
                seen &= accepted
            measured[product.name] = momentum
            columns |= _components(product.name, momentum)
        if self.flight is not None:
            columns |= self._flight(true, measured, flight_rng)
        if detector:
            lost = np.where(seen, 0.0, np.nan)
            columns = {name: values + lost for name, values in columns.items()}
        if self.truth:
            columns |= _components("taup", true["taup"]) | _components("taum", true["taum"])
            if detector or self._seen != self._true:
                for product in self._true.products:
                    columns |= _components(f"gen_{product.name}", true[product.name][:3])
        return columns

    def _flight(self, true: Branches, measured: Branches, rng: np.random.Generator) -> Branches:
        columns: Branches = {}
        for tau, side in zip(("taup", "taum"), self._seen.sides, strict=True):
            resolution = self._resolutions()["vertex_resolution" if has_vertex(side) else "impact_resolution"]
            position = decay_vertices(true[tau][:3], self.tau_mass, rng)
            position += rng.normal(0, resolution, position.shape)
            if not has_vertex(side):
                position = across(position, measured[side.products[0].name])
            columns.update(zip(flight_columns(side), position, strict=True))
        return columns


def _components(particle: str, momentum: FloatArray) -> Branches:
    return {f"{particle}_{axis}": row for axis, row in zip(("px", "py", "pz", "E"), momentum, strict=False)}


def _count(events: float) -> int:
    if not (isinstance(events, Real) and events >= 1 and float(events).is_integer()):
        raise InputError(f"the number of events must be a positive whole number, not {events!r}.")
    return int(events)


def _streams(seed: int) -> list[np.random.Generator]:
    """Independent random numbers for the true events, the detector and the flight."""
    if not isinstance(seed, int | np.integer):
        raise InputError(f"a seed must be a whole number, not {seed!r:.60}. Give the settings by name.")
    if seed < 0:
        raise InputError(f"a seed cannot be negative: {seed}.")
    return np.random.default_rng(seed).spawn(3)


def generate(events: float, seed: int = 0, **settings: Any) -> Sample:
    """Generate tau pairs, and return them as a `Sample`. `settings` are the fields of `Generator`.

    events: how many pairs to make.
    seed: the seed of the random numbers.
    """
    known = [setting.name for setting in fields(Generator)]
    for name in settings.keys() - known:
        raise InputError(f"unknown setting {name!r}. {suggest(name, known)}")
    return Generator(**settings).sample(events, seed)
