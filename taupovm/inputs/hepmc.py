"""HepMC's text formats, versions 2 and 3.

HepMC's own reader takes a damaged number for zero, and a damaged event for the end of the file.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from taupovm.inputs.decay_tree import BEAM_MASSES, Beam, Four, Record

_BEAM_STATUS = 4
_GEV_PER_UNIT = {b"GEV": 1.0, b"MEV": 0.001}
_UNCLOSED = "events are not followed by the closing END_EVENT_LISTING line"

_Lines = list[list[bytes]]
_Tree = tuple[_Lines, list[list[int]], float]
"""Each particle's words from its PDG code to its status, its children, and the event's weight."""


def read_hepmc(lines: Iterable[bytes]) -> Iterator[Record]:
    """Damage is a ValueError or a LookupError."""
    event: _Lines = []
    run, is_open = 0, False
    for line in lines:
        if line.startswith(b"E "):
            if event:
                yield _record(event, run)
            event, is_open = [line.split()], True
        elif line.startswith((b"P ", b"V ", b"U ", b"W ")) and event:
            event.append(line.split())
        elif b"-END_EVENT_LISTING" in line:
            if event:
                yield _record(event, run)
            event, run, is_open = [], run + 1, False
        elif b"-START_EVENT_LISTING" in line:
            if event:
                raise ValueError(_UNCLOSED)
            is_open = True
        elif b"\0" in line or line.lstrip().startswith(b"<event") or (is_open and line.startswith(b"P ")):
            raise ValueError("it holds data that are no HepMC event; list files in place of joining them")
    if is_open:
        raise ValueError(_UNCLOSED)


def _record(event: _Lines, run: int) -> Record:
    # HepMC 3.0 wrote the marker of version 2, but only version 2 has so long a first line.
    particles, children, weight = _version_2(event) if len(event[0]) > 11 else _version_3(event)
    scale = _GEV_PER_UNIT[next((words[1].upper() for words in event if words[0] == b"U"), b"GEV")]
    pdg, status = [int(words[0]) for words in particles], [int(words[6]) for words in particles]
    momenta: list[Four] = [
        (scale * float(w[1]), scale * float(w[2]), scale * float(w[3]), scale * float(w[4]))
        for w in particles
    ]
    return Record(pdg, status, momenta, children, _beams(pdg, status, momenta, children), weight, run)


def _version_3(event: _Lines) -> _Tree:
    rows = [words for words in event if words[0] == b"P"]
    if [int(words[1]) for words in rows] != list(range(1, int(event[0][3]) + 1)):
        raise ValueError("the particles are not those that the event's first line counts")
    mothers: dict[int, list[int]] = {number: [number] for number in range(len(rows) + 1)}
    for words in event:
        if words[0] == b"V":
            listed = b"".join(words).partition(b"[")[2].partition(b"]")[0]
            mothers[int(words[1])] = [int(number) for number in listed.split(b",") if number]
    children: dict[int, list[int]] = {number: [] for number in range(len(rows) + 1)}
    for index, words in enumerate(rows):
        for mother in mothers[int(words[2])]:
            children[mother].append(index)
    # A line of weights that follows the particles holds the names for the events to come.
    first = next((words for words in event if words[0] in (b"W", b"P")), event[0])
    weight = float(first[1]) if first[0] == b"W" and len(first) > 1 else 1.0
    return [words[3:] for words in rows], list(children.values())[1:], weight


def _version_2(event: _Lines) -> _Tree:
    particles: _Lines = []
    outgoing: dict[int, list[int]] = defaultdict(list)
    vertex = orphans = vertices = expected = 0
    for words in event:
        if words[0] == b"V":
            vertex, orphans = int(words[1]), int(words[7])
            vertices, expected = vertices + 1, expected + orphans + int(words[8])
        elif words[0] == b"P":
            # A vertex first lists those of its incoming particles that come from no other vertex.
            if orphans:
                orphans -= 1
            else:
                outgoing[vertex].append(len(particles))
            particles.append(words[2:])
    if (vertices, expected) != (int(event[0][8]), len(particles)):
        raise ValueError("the particles are not those that the event and its vertices count")
    count, *weights = event[0][12 + int(event[0][11]) :]
    children = [outgoing.get(int(words[9]), []) for words in particles]
    return particles, children, float(weights[0]) if int(count) else 1.0


def _beams(pdg: list[int], status: list[int], momenta: list[Four], children: list[list[int]]) -> list[Beam]:
    """Older generators do not mark their beams, and some mark whatever the event starts from."""
    produced = {child for own in children for child in own}
    roots = [i for i in range(len(pdg)) if i not in produced]
    marked = [i for i, own in enumerate(status) if own == _BEAM_STATUS]
    for pair in (
        [i for i in marked if i not in produced],
        marked,
        [i for i in roots if abs(pdg[i]) in BEAM_MASSES],
    ):
        if len(pair) == 2:
            return [(pdg[i], momenta[i]) for i in pair]
    return []
