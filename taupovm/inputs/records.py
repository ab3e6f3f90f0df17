"""HepMC and Les Houches files as plain decay trees."""

import gzip
import importlib
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from taupovm.errors import InputError

Four = tuple[float, ...]
_ELECTRON, _ELECTRON_MASS = 11, 0.000510999
_BEAM_STATUS = 4


@dataclass(frozen=True)
class Record:
    """One generated event. Momenta are (px, py, pz, E) in GeV, and children are indices."""

    pdg: list[int]
    momenta: list[Four]
    children: list[list[int]]
    electron: Four
    positron: Four
    weight: float


def read_records(path: Path) -> Iterator[Record]:
    """The format and the compression are told from the content. A damaged file is an error, not an end."""
    try:
        with _open(path) as stream:
            head = stream.read(1 << 16)
        if b"<LesHouchesEvents" in head:
            yield from _les_houches(path)
        elif version := re.search(rb"HepMC::(Asciiv3|IO_GenEvent)-START", head):
            yield from _hepmc(path, "hepmc3" if version[1] == b"Asciiv3" else "hepmc2")
        else:
            hint = " It is a ROOT file: try `taupovm inspect`." if head.startswith(b"root") else ""
            raise InputError(f"{path} is neither HepMC (2 or 3, as text) nor LHE.{hint}")
    except InputError:
        raise
    except (EOFError, zlib.error, gzip.BadGzipFile, ValueError, IndexError, RuntimeWarning) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error


def _open(path: Path) -> Any:
    with path.open("rb") as stream:
        is_gzipped = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else path.open("rb")


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"reading this format needs {module}: install taupovm[{extra}].") from None


def _hepmc(path: Path, version: str) -> Iterator[Record]:
    pyhepmc = _optional("pyhepmc", "hepmc")
    # The library takes a damaged event for the end of the file, so we count the events ourselves.
    expected, closed = 0, False
    with _open(path) as stream:
        for line in stream:
            if line.startswith(b"E "):
                expected, closed = expected + 1, False
            elif line.startswith(b"HepMC::"):
                closed = b"END_EVENT_LISTING" in line
    if not closed:
        raise InputError(f"{path} is truncated: it lacks the closing END_EVENT_LISTING line.")
    read = 0
    with _open(path) as stream, pyhepmc.open(stream, format=version) as file:
        for event in file:
            event.set_units(pyhepmc.Units.GEV, pyhepmc.Units.MM)
            particles = list(event.particles)
            pdg = [particle.pid for particle in particles]
            momenta: list[Four] = [
                (p.px, p.py, p.pz, p.e) for p in (particle.momentum for particle in particles)
            ]
            incoming = [i for i, particle in enumerate(particles) if particle.status == _BEAM_STATUS]
            incoming = incoming or [i for i, particle in enumerate(particles) if not particle.parents]
            electron, positron = _beams([(pdg[i], momenta[i]) for i in incoming], path)
            children = [[child.id - 1 for child in particle.children] for particle in particles]
            yield Record(pdg, momenta, children, electron, positron, next(iter(event.weights), 1.0))
            read += 1
    if read != expected:
        raise InputError(f"{path} is damaged: only the first {read} of its {expected} events can be read.")


def _les_houches(path: Path) -> Iterator[Record]:
    pylhe = _optional("pylhe", "lhe")
    with _open(path) as stream:
        file = _strictly(pylhe.LHEFile.frombuffer, stream, False)
        run = file.init.initInfo
        beams: list[tuple[int, Four]] = [
            (int(pdg), (0.0, 0.0, sign * math.sqrt(max(energy**2 - _ELECTRON_MASS**2, 0)), energy))
            for pdg, energy, sign in ((run.beamA, run.energyA, 1), (run.beamB, run.energyB, -1))
        ]
        electron, positron = _beams(beams, path)
        while (event := _strictly(next, file.events, None)) is not None:
            children: list[list[int]] = [[] for _ in event.particles]
            for index, particle in enumerate(event.particles):
                for mother in {int(particle.mother1), int(particle.mother2)} - {0}:
                    children[mother - 1].append(index)
            pdg = [int(particle.id) for particle in event.particles]
            momenta: list[Four] = [(p.px, p.py, p.pz, p.e) for p in event.particles]
            yield Record(pdg, momenta, children, electron, positron, event.eventinfo.weight)


def _strictly(function: Any, *arguments: Any) -> Any:
    """pylhe only warns of a truncated file."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return function(*arguments)


def _beams(incoming: list[tuple[int, Four]], path: Path) -> tuple[Four, Four]:
    first = dict(reversed(incoming))
    if _ELECTRON not in first or -_ELECTRON not in first:
        codes = [pdg for pdg, _ in incoming[:4]]
        raise InputError(f"the beams in {path} have the PDG codes {codes}; taupovm needs e+e- (11 and -11).")
    return first[_ELECTRON], first[-_ELECTRON]
