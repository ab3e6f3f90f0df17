"""From generator records to an ntuple with truth."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm.errors import InputError
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.ntuple import write_ntuple
from taupovm.inputs.records import Four, Record, read_records
from taupovm.physics.channels import DECAYS, Channel, Side

_TAU_MINUS, _TAU_NEUTRINO, _PHOTON = 15, 16, 22
_PION_CHARGES = {211: 1, -211: -1, 111: 0}
# Kaons, the eta and the omega may end in pions, but not through the currents of our channels.
_FOREIGN = {130, 221, 223, 310, 311, 321}
_PARTS = ("px", "py", "pz", "E")
_BEAM_BRANCHES = {beam: [f"{beam}_{part}" for part in _PARTS] for beam in ("electron", "positron")}
_CHUNK_ROWS = 20_000
_EVENTS_TO_GUESS_FROM = 1000


@dataclass(frozen=True)
class Conversion:
    written: int
    left_out: dict[str, int]
    """Events by the reason."""
    metadata: dict[str, Any]


def convert(
    sources: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str], channel: str | None = None
) -> Conversion:
    """Write one channel's events. Unless it is named, it is the records' only channel, or else pi-pi."""
    paths = [Path(source) for source in sources]
    resolved = [path.resolve() for path in paths]
    if Path(out).resolve() in resolved:
        raise InputError(f"the output {out} is also an input. Choose another name.")
    for path, times in Counter(resolved).items():
        if times > 1:
            raise InputError(f"{path} is listed twice, so its events would count twice. List it once.")
    converter = _Converter(Channel.named(channel or _usual_channel(paths[0])).name)
    written = write_ntuple(out, converter.chunks(paths), converter.metadata)
    return Conversion(written, dict(converter.left_out.most_common()), converter.metadata)


class _Converter:
    def __init__(self, channel: str) -> None:
        self.channel = channel
        self.left_out: Counter[str] = Counter()
        self.metadata: dict[str, Any] = {"channel": channel}
        self._first: Record | None = None
        self._beams_vary = False

    def chunks(self, paths: Sequence[Path]) -> Iterator[dict[str, NDArray[Any]]]:
        """The metadata are complete once this is exhausted."""
        rows = self._rows(paths)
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
            raise InputError(f"no {self.channel} events; the records hold: {seen}. See --channel.")
        self.metadata |= self._frame(self._first)
        if self.left_out:
            self.metadata["notes"] = {"left out": dict(self.left_out)}
        Metadata.parse(self.metadata)

    def _rows(self, paths: Sequence[Path]) -> Iterator[dict[str, float]]:
        earlier: tuple[float, float] | None = None
        for path in paths:
            lowest, highest = math.inf, 0.0
            for record in read_records(path):
                energy = _sqrt_s(record)
                lowest, highest = min(lowest, energy), max(highest, energy)
                kind, particles = _tau_pair(record)
                if kind != self.channel:
                    self.left_out[kind] += 1
                    continue
                first = self._first = self._first or record
                self._beams_vary |= (
                    math.dist(record.electron + record.positron, first.electron + first.positron) > 1e-6
                )
                if record.weight != 1:
                    self.metadata["weight"] = "weight"
                particles |= {"electron": record.electron, "positron": record.positron}
                yield {"weight": record.weight} | {
                    f"{name}_{part}": value
                    for name, momentum in particles.items()
                    for part, value in zip(_PARTS, momentum, strict=False)
                }
            if highest:
                earlier = earlier or (lowest, highest)
                if lowest > 1.001 * earlier[1] or highest < 0.999 * earlier[0]:
                    raise InputError(
                        f"{path} has sqrt_s = {highest:.5g} GeV, and earlier files {earlier[1]:.5g} GeV. "
                        "Convert each energy on its own."
                    )

    def _frame(self, record: Record) -> dict[str, Any]:
        if self._beams_vary:
            return {"beams": _BEAM_BRANCHES}
        (x, y, z, _), total = record.electron, np.add(record.electron, record.positron)
        if z > 0 and math.hypot(x, y, *total[:3]) < 1e-7 * total[3]:
            return {"sqrt_s": round(_sqrt_s(record), 7)}
        return {"beams": {"electron": list(record.electron), "positron": list(record.positron)}}


def _sqrt_s(record: Record) -> float:
    x, y, z, energy = (a + b for a, b in zip(record.electron, record.positron, strict=True))
    return math.sqrt(max(energy**2 - x**2 - y**2 - z**2, 0))


def _usual_channel(path: Path) -> str:
    kinds = map(_tau_pair, itertools.islice(read_records(path), _EVENTS_TO_GUESS_FROM))
    channels = {kind for kind, particles in kinds if particles}
    return channels.pop() if len(channels) == 1 else "pi-pi"


def _tau_pair(record: Record) -> tuple[str, dict[str, Four]]:
    """The event's channel and its particles by name; or else why it has none, and no particles."""
    last_copies = [
        index
        for index, pdg in enumerate(record.pdg)
        if abs(pdg) == _TAU_MINUS and all(record.pdg[child] != pdg for child in record.children[index])
    ]
    if sorted(record.pdg[index] for index in last_copies) != [-_TAU_MINUS, _TAU_MINUS]:
        return "without one tau pair", {}
    decays, particles = [], {}
    for tau, charge in zip(sorted(last_copies, key=record.pdg.__getitem__), (1, -1), strict=True):
        if not record.children[tau]:
            return "with an undecayed tau", {}
        # In the order of `Side.hadrons`: the tau's own charge, neutral, the opposite charge.
        pions = sorted(_pions(record, tau) or [], key=lambda i: -charge * _PION_CHARGES[record.pdg[i]])
        charges = [_PION_CHARGES[record.pdg[index]] for index in pions]
        sides = (Side(decay, charge) for decay in DECAYS)
        side = next((s for s in sides if [hadron.charge for hadron in s.hadrons] == charges), None)
        if side is None:
            return "with another tau decay", {}
        decays.append(side.decay)
        particles["taup" if charge > 0 else "taum"] = record.momenta[tau]
        particles |= {h.name: record.momenta[i][:3] for h, i in zip(side.hadrons, pions, strict=True)}
    return "-".join(decays), particles


def _pions(record: Record, tau: int) -> list[int] | None:
    """The pions of a decay, through any resonances and past radiated photons; None if there is more."""
    pions, waiting, seen = [], list(record.children[tau]), {tau}
    while waiting:
        index = waiting.pop(0)
        pdg, children = record.pdg[index], record.children[index]
        if index in seen or abs(pdg) in (_TAU_NEUTRINO, _PHOTON):
            continue
        seen.add(index)
        copies = [child for child in children if record.pdg[child] == pdg]
        if pdg in _PION_CHARGES:
            waiting += copies[:1]
            pions += [] if copies else [index]
        elif abs(pdg) in _FOREIGN or abs(pdg) in (11, 13) or not children:
            return None
        else:
            waiting += children
    return pions
