import bz2
import dataclasses
import gzip
import lzma
import random
import re
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from record_kit import COUNT, records, write_hepmc, write_lhe

from taupovm.errors import InputError
from taupovm.inputs.records import read_records

ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda text: pytest.importorskip(ZSTD).compress(text),
}
WRITERS = {
    "lhe": write_lhe,
    "hepmc3": write_hepmc,
    "hepmc2": lambda path, events: write_hepmc(path, events, "hepmc2"),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("records") / "events"


@pytest.fixture(scope="module")
def text_of(path):
    return lambda kind: WRITERS[kind](path, records("pi-rho")).read_bytes()


@pytest.fixture(scope="module")
def read(path):
    def events_of(content):
        path.write_bytes(content)
        return [dataclasses.replace(record, run=0) for record in read_records(path)]

    return events_of


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("packer", PACKERS)
def test_joined_files_are_read_to_the_end(text_of, read, kind, packer):
    text, pack = text_of(kind), PACKERS[packer]
    events = read(text)
    assert len(events) == COUNT
    assert read(pack(text.rstrip()) + pack(text * 9)) == events * 10
    with pytest.raises(InputError, match="truncated or damaged"):
        read(pack(text) + pack(text)[:-60])
    with pytest.raises(InputError, match="truncated or damaged"):
        read(pack(text[: len(text) // 2]) + pack(text))


@pytest.mark.parametrize("kind", WRITERS)
def test_what_follows_the_end_is_read_or_refused(text_of, read, kind):
    text = text_of(kind)
    events, noise = read(text), random.Random(1).randbytes(100_000).hex().encode()
    assert read(lzma.compress(text + b"# " + noise + b"\n") + b"\0" * 4 + bz2.compress(text)) == events * 2
    assert read(text + text[re.search(rb"^(<event>|E )", text, re.M).start() :]) == events * 2
    for rest in gzip.compress(text), text_of("hepmc3" if kind == "lhe" else "lhe"):
        with pytest.raises(InputError, match="in place of joining"):
            read(text + rest)


@pytest.mark.parametrize("kind", WRITERS)
def test_the_line_ends_of_other_systems(text_of, read, kind):
    text = text_of(kind)
    assert (
        read(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n")) == read(text.replace(b"\n", b"\r")) == read(text)
    )


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (rb"<init>", b"<header>\n<card>e+ e- > ta+ ta- NP<=1 & <event> \xe9\0</card></header><init>"),
        (rb"<init>", b"<header /><!--\n\x1b[1;31m -- <init> <event>\n--><initrwgt></initrwgt><init>"),
        (rb"\n", b"\n\n"),
        (rb"<event>\n", b'<event npLO=" -1 ">'),
        (rb"</event>", b"#pdf 1 2 3\n<rwgt><wgt id='1'> 2 </wgt></rwgt></event>"),
        (rb"(?s)<event>.*</event>", rb"<eventgroup>\g<0></eventgroup>"),
        (rb"\d\.\d+(?= )", rb"\g<0>D+00"),
        (rb"\d\.\d+(?= )", rb"\g<0>+000"),
        (rb"(\.\d+) (-\d\.)", rb"\1\2"),
        (rb" 0 0 9\n", b"\n 0 ***** 9\n"),
    ],
)
def test_lhe_as_generators_write_it(text_of, read, pattern, replacement):
    text = text_of("lhe")
    changed, times = re.subn(pattern, replacement, text)
    assert times
    assert read(changed) == read(text)


def test_hepmc_3_under_the_marker_of_version_2(text_of, read):
    text = text_of("hepmc3")
    assert read(text.replace(b"Asciiv3", b"IO_GenEvent")) == read(text)


@pytest.mark.parametrize(
    ("kind", "pattern", "replacement"),
    [
        *((kind, rb"(?m)^.*\b211 .*\n", b"") for kind in WRITERS),
        *((kind, rb"(?m)^.*\b211 .*\n", rb"\g<0>\g<0>") for kind in WRITERS),
        *((kind, rb"(\b211 (?:\d+ )*)\S*\.\S*", rb"\1nan") for kind in WRITERS),
        *((kind, rb"(\b211 [^.]*)\.", rb"\1,") for kind in WRITERS),
        ("lhe", rb"\n211 1 \d+", b"\n211 1 99"),
        ("lhe", rb"</event>", b""),
        ("lhe", rb"<event>", b""),
        ("lhe", rb"<init>", b"<header><init>"),
        ("hepmc3", rb"U GEV", b"U TEV"),
    ],
)
def test_damage_in_an_event_is_refused(text_of, read, kind, pattern, replacement):
    with pytest.raises(InputError, match="truncated or damaged"):
        read(re.sub(pattern, replacement, text_of(kind), count=1))


def test_what_cannot_be_unpacked_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, ZSTD, None)
    for content, words in (b"\x28\xb5\x2f\xfd..", "zstd -d"), (b"PK\3\4..", "archive"), (b"", "empty"):
        with pytest.raises(InputError, match=words):
            read(content)


def test_proton_beams_and_a_range_of_mothers(read):
    rows = ["21 -1 0 0", "21 -1 0 0", "6 2 1 2", "-6 2 1 2", "21 2 1 2", "92 1 3 5", "5 1 3 0"]
    particles = "".join(f"{row} 0 0 0 0 1 1 0 0 9\n" for row in rows)
    (record,) = read(
        "<LesHouchesEvents><init>2212 2212 6500 6500 0 0 0 0 3 1</init>"
        f"<event>7 1 -0.5 1 1 1\n{particles}</event></LesHouchesEvents>".encode()
    )
    assert [(pdg, round(p[2])) for pdg, p in record.beams] == [(2212, 6500), (2212, -6500)]
    assert record.children == [[2, 3, 4], [2, 3, 4], [5, 6], [5], [5], [], []]
    assert (record.weight, record.decaying(6)) == (-0.5, [2])


@pytest.mark.parametrize("version", ["hepmc2", "hepmc3"])
@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    mothers=st.lists(st.integers(0, 30), min_size=1, max_size=12),
    weights=st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), max_size=3),
    mev=st.booleans(),
)
def test_any_tree_is_read_as_the_hepmc_library_reads_it(path, version, mothers, weights, mev):
    pyhepmc = pytest.importorskip("pyhepmc")
    tree = [(11, None, [0, 0, 5, 5]), (-11, None, [0, 0, -5, 5])]
    for mother in mothers:
        place = mother % len(tree)
        tree.append((100 + len(tree), place * (place != 1), [0.1, -len(tree), 1e-9, 7]))
    with pyhepmc.open(write_hepmc(path, [tree], version, mev, weights)) as file:
        event = file.read()
    event.set_units(pyhepmc.Units.GEV, pyhepmc.Units.MM)
    (record,) = read_records(path)
    assert record.weight == pytest.approx([*weights, 1][0])
    assert sorted(dict(record.beams)) == [-11, 11]
    assert len(record.pdg) == len(event.particles)
    for particle in event.particles:
        index = record.pdg.index(particle.pid)
        np.testing.assert_allclose(record.momenta[index], list(particle.momentum))
        assert {record.pdg[i] for i in record.children[index]} == {child.pid for child in particle.children}
