"""From generator records to an ntuple with truth."""

import itertools
import math
import os
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._destinations import destination
from taupovm.errors import InputError
from taupovm.inputs.companions import companion
from taupovm.inputs.decay_tree import Four, Record, mass, total
from taupovm.inputs.metadata import Metadata, process_of
from taupovm.inputs.ntuple import write_ntuple
from taupovm.inputs.records import read_records

_ELECTRON, _PROTON = 11, 2212
_PARTONS = {1, 2, 3, 4, 5, 21, 22}
_PARTS = ("px", "py", "pz", "E")
_BEAM_BRANCHES = {beam: [f"{beam}_{part}" for part in _PARTS] for beam in ("electron", "positron")}
_CHUNK_ROWS = 20_000
_EVENTS_TO_GUESS_FROM = 1000
_ENERGY_TOLERANCE = 1e-3
# In GeV: above the rounding of a record, and far below the width of a W or a top.
_SAME_MASS = 0.02
_AVERAGED = "the beams change from event to event, and their mean is stored"
_RESTORED = "the incoming e+ and e- have radiated, so the beams have the energies of the LHE header"
# To find repeats in little memory, all of a run's first events are remembered, and a share of the rest.
_ALL_REMEMBERED, _ONE_REMEMBERED_IN = 1000, 32


@dataclass(frozen=True)
class Converter:
    """What a process tells `convert`, as `CONVERTER` in the module `conversion` beside its own.

    pick: from a record to its channel and its particles by name, each (px, py, pz) or (px, py, pz, E); or else
        to why it has no channel, as in `with another decay`, and no particles.
    pair: the names of the two particles whose spins are measured. They have an energy.
    code: their PDG code, without its sign.
    plural: the word for them in messages.
    lepton_beams: whether the beams are e+ and e-, and are written for each event as they fix its frame. Otherwise
        they are protons or antiprotons.
    one_energy: whether the metadata must give the same beams for all events, which are then the mean ones.
    masses: from an event's particles to the masses that the folds assume, by their metadata keys. Those that are
        the same in all events are stored.
    """

    pick: Callable[[Record], tuple[str, dict[str, Four]]]
    pair: tuple[str, str]
    code: int
    plural: str
    lepton_beams: bool
    one_energy: bool = False
    masses: Callable[[dict[str, Four]], dict[str, float]] | None = None


@dataclass(frozen=True)
class Conversion:
    written: int
    left_out: dict[str, int]
    """Events by the reason."""
    metadata: dict[str, Any]


@dataclass(frozen=True)
class _Event:
    kind: str
    """The channel, or why there is none."""
    particles: dict[str, Four]
    """The process's particles and any lepton beams; empty without a channel."""
    weight: float
    beams_restored: bool
    sqrt_s: float | None

    @property
    def beams(self) -> Four:
        """The electron's four numbers and then the positron's; none at a hadron collider."""
        return self.particles.get("electron", ()) + self.particles.get("positron", ())


def convert(
    sources: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    channel: str | None = None,
    sqrt_s: float | None = None,
    process: Any = None,
) -> Conversion:
    """Write one channel's events.

    sources: HepMC or LHE files.
    out: the ROOT file to write.
    channel: by default the records' only channel, or else the process's default.
    sqrt_s: in GeV, for records without beams, which must be in the centre-of-mass frame.
    process: a name or a subclass of `Process`; by default the default process.
    """
    paths = [Path(os.path.expanduser(source)) for source in sources]  # noqa: PTH111 (Path's own can raise)
    target = destination(out)
    _check_paths(paths, target)
    chosen = process_of({}, {"process": process})
    energy = chosen.metadata_type.stand_in_energy if sqrt_s is None else sqrt_s
    asked = Metadata.parse({"process": chosen, "channel": channel or None, "sqrt_s": energy})
    converter = companion(asked.process, "conversion", "CONVERTER")
    if converter is None:
        raise InputError(f"the process {asked.process.name} cannot convert generator records.")
    events = _Pairs(converter, sqrt_s).events(paths)
    first = list(itertools.islice(events, _EVENTS_TO_GUESS_FROM))
    channels = {event.kind for event in first if event.particles}
    name = channels.pop() if len(channels) == 1 and not channel else asked.channel
    table = _Table(asked.process, name, converter)
    table.metadata |= _fixed_masses(converter, first)
    written = write_ntuple(target, table.chunks(itertools.chain(first, events)), table.metadata)
    return Conversion(written, dict(table.left_out.most_common()), table.metadata)


def _check_paths(paths: Sequence[Path], out: Path) -> None:
    resolved = [path.resolve() for path in paths]
    if out.resolve() in resolved:
        raise InputError(f"the output {out} is also an input. Choose another name.")
    for path, times in Counter(resolved).items():
        if times > 1:
            raise InputError(f"{path} is listed twice, so its events would count twice. List it once.")
    for path in paths:
        if not path.exists():  # Found now, and not after the files before it are read.
            raise InputError(f"cannot read {path}: No such file or directory.")


def _fixed_masses(converter: Converter, events: Sequence[_Event]) -> dict[str, float]:
    """Events without widths are solved exactly, but only with their generator's own masses."""
    found = [converter.masses(event.particles) for event in events if event.particles and converter.masses]
    by_key = {key: [masses[key] for masses in found] for key in found[0]} if len(found) > 2 else {}
    return {
        key: round(statistics.median(masses), 3)
        for key, masses in by_key.items()
        if np.subtract(*np.percentile(masses, [90, 10])) < _SAME_MASS
    }


class _Pairs:
    """The pairs of several runs, which must share one energy and no event."""

    def __init__(self, converter: Converter, sqrt_s: float | None) -> None:
        self._converter, self._sqrt_s = converter, sqrt_s
        self._energies = None if sqrt_s is None else (sqrt_s, sqrt_s)
        self._seen: dict[int, Path] = {}

    def events(self, paths: Sequence[Path]) -> Iterator[_Event]:
        for path in paths:
            for _, records in itertools.groupby(read_records(path), key=lambda record: record.run):
                yield from self._run(records, path)

    def _run(self, records: Iterable[Record], path: Path) -> Iterator[_Event]:
        lowest, highest = math.inf, 0.0
        beamless: list[float] = []
        for number, record in enumerate(records):
            beams, energy = _own_beams(record, self._converter, path), self._sqrt_s
            kind, particles = self._converter.pick(record)
            if beams:
                energy = mass(total(*beams.values()))
                lowest, highest = min(lowest, energy), max(highest, energy)
            elif particles and self._converter.lepton_beams:
                if len(beamless) < _EVENTS_TO_GUESS_FROM:
                    beamless.append(_least_energy(*(particles[name] for name in self._converter.pair)))
                    if len(beamless) == _EVENTS_TO_GUESS_FROM:
                        self._check_given_energy(beamless, path)
                beams = self._given_beams(path, beamless[0])
            elif particles and energy is None:
                raise InputError(f"the events of {path} have no beams. Give their energy with --sqrt-s.")
            if particles:
                particles |= beams if self._converter.lepton_beams else {}
                self._check_new(particles, path, number)
            yield _Event(kind, particles, record.weight, record.beams_restored, energy)
        if beamless:
            self._check_given_energy(beamless, path)
        if highest:
            self._check_same_energy(lowest, highest, path)

    def _given_beams(self, path: Path, guess: float) -> dict[str, Four]:
        if self._sqrt_s is None:
            raise InputError(
                f"the events of {path} have no beams. If they are in the centre-of-mass frame, with the "
                f"electron along +z, give the energy with --sqrt-s "
                f"(the {self._converter.plural} suggest {guess:.5g} GeV)."
            )
        half = self._sqrt_s / 2
        return {"electron": (0.0, 0.0, half, half), "positron": (0.0, 0.0, -half, half)}

    def _check_given_energy(self, needed: list[float], path: Path) -> None:
        given, typical = self._sqrt_s or 0, statistics.median(needed)
        if typical > (1 + _ENERGY_TOLERANCE) * given or max(needed) < (1 - _ENERGY_TOLERANCE) * given:
            raise InputError(
                f"the {self._converter.plural} of {path} do not fit --sqrt-s {given:g}: they need {typical:.5g} GeV. "
                "Correct the energy; or, if they are not in the centre-of-mass frame, write the records with "
                "their beams."
            )

    def _check_same_energy(self, lowest: float, highest: float, path: Path) -> None:
        low, high = self._energies = self._energies or (lowest, highest)
        if lowest > (1 + _ENERGY_TOLERANCE) * high or highest < (1 - _ENERGY_TOLERANCE) * low:
            other = (
                f"earlier ones {high:.5g} GeV. Convert each energy on its own."
                if self._sqrt_s is None
                else f"--sqrt-s is {high:g}. Leave it out: it is for records without beams."
            )
            raise InputError(f"events in {path} have beams of sqrt_s = {highest:.5g} GeV, and {other}")

    def _check_new(self, particles: dict[str, Four], path: Path, number: int) -> None:
        fingerprint = hash(tuple(particles.values()))
        if earlier := self._seen.get(fingerprint):
            raise InputError(
                f"{path} repeats an event of {'its own' if earlier == path else earlier}, which would count "
                "twice. Leave out the copy, or give each of the generator's runs its own seed."
            )
        if number < _ALL_REMEMBERED or fingerprint % _ONE_REMEMBERED_IN == 0:
            self._seen[fingerprint] = path


def _own_beams(record: Record, converter: Converter, path: Path) -> dict[str, Four]:
    beams = dict(record.beams)
    # A program that only decays the pair marks it as its beams.
    if beams.keys() <= {converter.code, -converter.code}:
        return {}
    if not converter.lepton_beams and set(map(abs, beams)) <= _PARTONS:
        return {}
    if not converter.lepton_beams and set(map(abs, beams)) == {_PROTON}:
        return {f"beam {number}": momentum for number, (_, momentum) in enumerate(record.beams)}
    if not converter.lepton_beams or beams.keys() != {_ELECTRON, -_ELECTRON}:
        needed = "e+e- (11 and -11)" if converter.lepton_beams else "protons (2212 or -2212)"
        raise InputError(
            f"the beams in {path} have the PDG codes {[pdg for pdg, _ in record.beams]}; taupovm needs {needed} "
            f"for {converter.plural}. For other pairs, see --process."
        )
    return {"electron": beams[_ELECTRON], "positron": beams[-_ELECTRON]}


def _least_energy(*pair: Four) -> float:
    """That of the pair and of one photon that would balance it."""
    *momentum, energy = total(*pair)
    return energy + math.hypot(*momentum)


class _Table:
    """The rows of one channel, and what there is to say of them."""

    def __init__(self, process: Any, channel: str, converter: Converter) -> None:
        self._process, self.channel, self._converter = process, channel, converter
        self.left_out: Counter[str] = Counter()
        self.metadata: dict[str, Any] = {"channel": channel}
        if process is not process_of({}):
            self.metadata["process"] = process.name
        self._first: _Event | None = None
        self._beams_vary = False
        self._summed_beams, self._count = np.zeros(2 * len(_PARTS)), 0

    def chunks(self, events: Iterable[_Event]) -> Iterator[dict[str, NDArray[Any]]]:
        """The metadata are complete once this is exhausted."""
        rows = self._rows(events)
        while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
            doubles = {"weight", *itertools.chain(*_BEAM_BRANCHES.values())}
            yield {
                name: np.array([row[name] for row in chunk], "f8" if name in doubles else "f4")
                for name in chunk[0]
            }
        if self._first is None:
            seen = (
                ", ".join(f"{count} {reason}" for reason, count in self.left_out.most_common()) or "nothing"
            )
            flags = "--process" if self.channel == self._process.name else "--channel and --process"
            raise InputError(f"no {self.channel} events; the records hold: {seen}. See {flags}.")
        self.metadata |= self._frame(self._first)
        if self.left_out:
            self.metadata.setdefault("notes", {})["left out"] = dict(self.left_out)
        Metadata.parse(self.metadata, {"process": self._process})

    def _rows(self, events: Iterable[_Event]) -> Iterator[dict[str, float]]:
        for event in events:
            if event.kind != self.channel:
                self.left_out[event.kind] += 1
                continue
            self._first = self._first or event
            self._beams_vary |= math.dist(event.beams, self._first.beams) > 1e-6
            if self._converter.one_energy:
                self._summed_beams += event.beams
                self._count += 1
            if event.beams_restored:
                self.metadata["notes"] = {"beams": _RESTORED}
            if event.weight != 1:
                self.metadata["weight"] = "weight"
            yield {"weight": event.weight} | {
                f"{name}_{part}": value
                for name, momentum in event.particles.items()
                for part, value in zip(_PARTS, momentum, strict=False)
            }

    def _frame(self, first: _Event) -> dict[str, Any]:
        if not first.beams:
            return {} if first.sqrt_s is None else {"sqrt_s": round(first.sqrt_s, 7)}
        electron, positron = first.beams[:4], first.beams[4:]
        if self._beams_vary and not self._converter.one_energy:
            return {"beams": _BEAM_BRANCHES}
        if self._beams_vary:
            electron, positron = map(
                tuple, (self._summed_beams / self._count).round(7).reshape(2, -1).tolist()
            )
            self.metadata.setdefault("notes", {}).setdefault("beams", _AVERAGED)
        (x, y, z, _), both = electron, total(electron, positron)
        if z > 0 and math.hypot(x, y, *both[:3]) < 1e-7 * both[3]:
            return {"sqrt_s": round(mass(both), 7)}
        return {"beams": {"electron": list(electron), "positron": list(positron)}}
