"""Les Houches event files. They are seldom strict XML, so no XML parser reads them here."""

import dataclasses
import itertools
import math
import re
import statistics
from collections.abc import Iterable, Iterator

from taupovm.inputs.decay_tree import BEAM_MASSES, Beam, Four, Record

_TAG = re.compile(rb"<(/?(?:LesHouchesEvents|header|init|event))(?![^>]*/>)(?:\s[^>]*>?|>)|<(!--)|(-->)")
_CLOSING = b"/LesHouchesEvents"
_SKIPPED_UNTIL = {b"header": b"/header", b"!--": b"-->"}
_UNCLOSED = "events are not followed by the closing </LesHouchesEvents>"
_EVENT_WORDS, _PARTICLE_WORDS = 6, 13
_BEAM_STATUS, _INCOMING_STATUS = -9, -1
_EVENTS_TO_JUDGE_BEAMS = 1000
# In radians: above the typical recoil from radiation, and below any collider's crossing angle.
_SMALLEST_CROSSING = 5e-4


def read_les_houches(lines: Iterable[bytes]) -> Iterator[Record]:
    """Damage is a ValueError or a LookupError."""
    for (run, init), blocks in itertools.groupby(_events(lines), key=lambda block: block[:2]):
        nominal = _nominal_beams(init)
        records = (_record(text, nominal, run) for _, _, text in blocks)
        first = list(itertools.islice(records, _EVENTS_TO_JUDGE_BEAMS))
        beams = _before_radiation(first, nominal)
        for record in itertools.chain(first, records):
            yield dataclasses.replace(record, beams=beams, beams_restored=True) if beams else record


def _pieces(lines: Iterable[bytes]) -> Iterator[tuple[bytes | None, bytes]]:
    """The text, cut at the tags that matter: each piece is a tag's name or None, and the text before it."""
    for line in lines:
        start = 0
        if b"<" in line or b">" in line:
            for tag in _TAG.finditer(line):
                yield tag[1] or tag[2] or tag[3], line[start : tag.start()]
                start = tag.end()
        yield None, line[start:]


def _outside_headers(lines: Iterable[bytes]) -> Iterator[tuple[bytes | None, bytes]]:
    awaited = None
    for tag, text in _pieces(lines):
        if awaited is None:
            awaited = _SKIPPED_UNTIL.get(tag or b"")
            yield tag, text
        elif tag == awaited:
            awaited = None
        elif tag == _CLOSING:
            break
    if awaited:
        raise ValueError("a header or a comment is never closed")


def _events(lines: Iterable[bytes]) -> Iterator[tuple[int, bytes, bytes]]:
    """The number of each event's run, the text of that run's <init>, and the event's own text."""
    run, init, unclosed = 0, b"", False
    inside: bytes | None = None
    parts: list[bytes] = []
    for tag, text in _outside_headers(lines):
        if inside:
            parts.append(text.partition(b"#")[0])
        elif b"\0" in text or text.startswith(b"HepMC::"):
            raise ValueError("it holds data that are no LHE event; list files in place of joining them")
        if tag in (b"init", b"event") and not inside:
            inside, parts, unclosed = tag, [], True
        elif inside and tag == b"/" + inside:
            if inside == b"init":
                run, init = run + 1, b" ".join(parts)
            else:
                yield run, init, b" ".join(parts)
            inside = None
        elif tag == _CLOSING and not inside:
            unclosed = False
        elif tag == b"LesHouchesEvents" and unclosed:
            raise ValueError(_UNCLOSED)
        elif tag in (b"init", b"/init", b"event", b"/event", _CLOSING):
            raise ValueError(f"<{tag.decode()}> is out of place")
    if unclosed or not run:
        raise ValueError(_UNCLOSED if run else "it has no <init>")


def _from_fortran(text: bytes) -> bytes:
    """Fortran writes 1D+00, leaves the letter out of 1.0-100, and lets a minus sign join two numbers."""
    text = re.sub(rb"(?<=\d)(?=-\d*\.)", b" ", text)
    return re.sub(rb"(?<=[\d.])(?:[dD](?=[-+\d])|(?=[-+]\d))", b"e", text)


def _nominal_beams(init: bytes) -> list[Beam]:
    """Empty if the generator has not filled them in."""
    words = _from_fortran(init).split()
    if len(words) < 4:
        raise ValueError("no <init> gives the beams")
    beams = [_beam(int(words[i]), float(words[i + 2]), 0, 0, sign) for i, sign in enumerate((1, -1))]
    return beams if all(pdg and momentum[3] > 0 for pdg, momentum in beams) else []


def _beam(pdg: int, energy: float, x: float, y: float, z: float) -> Beam:
    size = math.sqrt(max(energy**2 - BEAM_MASSES.get(abs(pdg), 0) ** 2, 0)) / math.hypot(x, y, z)
    return pdg, (size * x, size * y, size * z, energy)


def _record(text: bytes, nominal: list[Beam], run: int) -> Record:
    try:
        return _parsed(text.split(), nominal, run)
    except ValueError:
        return _parsed(_from_fortran(text).split(), nominal, run)


def _parsed(words: list[bytes], nominal: list[Beam], run: int) -> Record:
    """Words and not lines, since Fortran wraps a long line."""
    end = _EVENT_WORDS + _PARTICLE_WORDS * int(words[0])
    rest = words[end:]
    has_more = len(rest) >= _PARTICLE_WORDS and all(word.lstrip(b"-").isdigit() for word in rest[:6])
    if len(words) < end or has_more:
        raise ValueError("the particles are not those that the event's first line counts")
    columns = [words[_EVENT_WORDS + column : end : _PARTICLE_WORDS] for column in range(10)]
    pdg, status, first, last = (list(map(int, column)) for column in columns[:4])
    momenta: list[Four] = list(zip(*(map(float, column) for column in columns[6:]), strict=True))
    children: list[list[int]] = [[] for _ in pdg]
    for index, (low, high) in enumerate(zip(first, last, strict=True)):
        if min(low, high) < 0 or max(low, high) > len(pdg):
            raise ValueError(f"particle {index + 1} has a mother that is not in the event")
        for mother in range(low, high + 1) if 0 < low <= high else {low, high} - {0}:
            if mother != index + 1:
                children[mother - 1].append(index)
    role = _BEAM_STATUS if status.count(_BEAM_STATUS) == 2 else _INCOMING_STATUS
    own = [(pdg[i], momenta[i]) for i in range(len(pdg)) if status[i] == role]
    # Incoming quarks or photons are only parts of the beams.
    are_beams = len(own) == 2 and (not nominal or sorted(dict(own)) == sorted(dict(nominal)))
    return Record(pdg, status, momenta, children, own if are_beams else nominal, float(words[2]), run)


def _before_radiation(records: list[Record], nominal: list[Beam]) -> list[Beam] | None:
    """The run's beams, if the incoming particles of its events have radiated, as an experiment's do unseen."""
    if len(dict(nominal)) != 2 or _BEAM_STATUS in records[0].status:
        return None
    beams, radiated = [], False
    for pdg, (*_, energy) in nominal:
        incoming = [dict(record.beams)[pdg] for record in records]
        losses = [1 - momentum[3] / energy for momentum in incoming]
        radiated |= _is_radiation(losses)
        x, y, z = (statistics.median(p[axis] / (p[3] or 1) for p in incoming) for axis in range(3))
        crosses = math.hypot(x, y) > _SMALLEST_CROSSING
        beams.append(_beam(pdg, energy, x, y, z) if crosses else _beam(pdg, energy, 0, 0, z or 1))
    return beams if radiated else None


def _is_radiation(losses: list[float]) -> bool:
    """A beam's spread raises the energy as often as it lowers it, and a scan has only a few energies."""
    lower = [loss for loss in losses if loss > 1e-5]
    return len(set(lower)) > max(len(lower) / 2, 1) and max(losses) > -10 * min(losses)
