"""Guessing from the names of branches which decay products they hold."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np

from taupovm.inputs.columns import Columns
from taupovm.inputs.layouts import (
    CHARGE_WORDS,
    CODE_WORDS,
    LEPTON_NAME,
    PHOTON_NAME,
    TO_FILL_IN,
    TRUTH_NAME,
    beside,
    first_of,
)
from taupovm.inputs.momenta import SPELLINGS
from taupovm.processes.taus.channels import CHANNELS, LEPTON_CODES, Channel
from taupovm.processes.taus.codes import NO_PIONS
from taupovm.processes.taus.metadata import LEPTON_LISTS
from taupovm.processes.taus.standards import SOFTEST_PHOTON, delphes_collections, edm4hep_collections

_CM = re.compile(r"CMS|(^|_)cms?(_|$)")
_NEUTRAL = re.compile(r"pi0|piz", re.IGNORECASE)
_TRACK = re.compile(r"EFlowTrack|ReconstructedParticle|PandoraPFO|track|trk", re.IGNORECASE)
_SIGNS = (r"plus|pos|(pi|mu|^e)p(?![a-z])|\+", r"minus|neg|(pi|mu|^e)m(?![a-z])")
_FLAVOURS = {
    "e": re.compile(r"(^|_)(e|el|ele|electron)s?[pm]?[_.]", re.IGNORECASE),
    "mu": re.compile(r"(^|_)(mu|muon)s?[pm]?[_.]", re.IGNORECASE),
}


def guess_layout(columns: Columns, sources: Mapping[str, bool]) -> dict[str, Any]:
    """Metadata for the particles, given the tree's `momentum_sources`."""
    lists = [source for source, is_list in sources.items() if is_list]
    singles = [source for source, is_list in sources.items() if not is_list]
    layout = (
        _standard(columns)
        or _default_names(singles)
        or _signal_and_tag(columns, [source for source in singles if not LEPTON_NAME.search(source)])
        or _signal_and_tag(columns, [s for s in singles if _flavour(s) or not LEPTON_NAME.search(s)])
        or _collections(columns, lists)
    )
    unknown = {"channel": "pi-pi", "branches": {"pip": TO_FILL_IN, "pim": TO_FILL_IN}}
    return layout or unknown


def _standard(columns: Columns) -> dict[str, Any] | None:
    collections = delphes_collections(columns) or edm4hep_collections(columns)
    return {"channel": "pi-pi", "collections": collections} if collections else None


def _default_names(singles: list[str]) -> dict[str, Any] | None:
    present = [
        channel
        for channel in map(Channel.named, CHANNELS)
        if all(f"{product.name}_{{}}" in singles for product in channel.products)
    ]
    return {"channel": max(present, key=lambda channel: len(channel.products)).name} if present else None


def _signal_and_tag(columns: Columns, singles: list[str]) -> dict[str, Any] | None:
    """Two charged particles, told apart by their names or by a charge branch, each perhaps with a pi0."""
    measured = [
        source for source in singles if not (TRUTH_NAME.search(source) or re.match("beam|MET", source))
    ]
    measured = [source for source in measured if _CM.search(source)] or measured
    neutral = [source for source in measured if _NEUTRAL.search(source)]
    charged = [source for source in measured if source not in neutral and not PHOTON_NAME.search(source)]
    layout: dict[str, Any] = {}
    signed = [[source for source in charged if re.search(sign, source, re.IGNORECASE)] for sign in _SIGNS]
    with_charge = [source for source in charged if beside(columns, source, CHARGE_WORDS)]
    if [len(sources) for sources in signed] == [1, 1]:
        tracks = signed[0] + signed[1]
    elif len(with_charge) == 2 or (len(charged) == 2 and with_charge):
        tracks = with_charge + [
            source for source in charged if len(with_charge) == 1 and source not in with_charge
        ]
        layout["charge"] = beside(columns, tracks[0], CHARGE_WORDS)
    else:
        return None
    decays, cuts = [], []
    branches: dict[str, str] = {}
    for suffix, track, sign in zip("pm", tracks, (r"pi0p|plus", r"pi0m|minus"), strict=True):
        code = beside(columns, track, CODE_WORDS)
        lepton = _flavour(track) or (_usual_lepton(columns, code) if code else None)
        own = [] if lepton else _own_neutrals(track, tracks, neutral, sign)
        decays.append(lepton or ("rho" if own else "pi"))
        branches |= {f"{lepton or 'pi'}{suffix}": track} | {f"pi0{suffix}": source for source in own[:1]}
        wanted = LEPTON_CODES[lepton] if lepton else 211
        if code and np.isin(abs(columns.number(code)), list({211, *NO_PIONS} - {wanted})).any():
            cuts.append(f"abs({code}) == {wanted}")
    if "-".join(decays) not in CHANNELS:
        return None
    if cuts:
        layout["selection"] = " and ".join(cuts)
    return {"channel": "-".join(decays), "branches": branches} | layout


def _own_neutrals(track: str, tracks: list[str], neutral: list[str], sign: str) -> list[str]:
    if any(map(_flavour, tracks)):  # Beside a lepton, any pi0 is this side's.
        return neutral
    stem = track.partition("_")[0] + "_"
    unique = sum(other.startswith(stem) for other in tracks) == 1
    return [source for source in neutral if (unique and source.startswith(stem)) or re.search(sign, source)]


def _flavour(source: str) -> str | None:
    return next((decay for decay, name in _FLAVOURS.items() if name.search(f"{source}_")), None)


def _usual_lepton(columns: Columns, code: str) -> str | None:
    """The commoner lepton of a side whose codes show no pion."""
    found = abs(columns.number(code))
    decay = max(LEPTON_CODES, key=lambda decay: np.sum(found == LEPTON_CODES[decay]))
    return decay if LEPTON_CODES[decay] in found and 211 not in found else None


def _collections(columns: Columns, lists: list[str]) -> dict[str, Any] | None:
    described = {}
    for source in lists:
        charge = beside(columns, source, CHARGE_WORDS)
        if charge is None and "{}" not in source and _TRACK.search(source):
            charge = first_of(columns, ("charge", "q"))
        pdg = beside(columns, source, CODE_WORDS)
        described[source] = {"momentum": source} | (
            {"charge": charge} if charge else {"pdg": pdg} if pdg else {}
        )
    charged = [source for source in lists if len(described[source]) > 1 and not LEPTON_NAME.search(source)]
    charged = [source for source in charged if not TRUTH_NAME.search(source)] or charged
    if not charged:
        return None
    likely = [source for source in charged if _TRACK.search(source) or len(charged) == 1]
    if not likely:
        return {"channel": "pi-pi", "collections": {"tracks": {"momentum": TO_FILL_IN, "charge": TO_FILL_IN}}}
    tracks = min(likely, key=lambda source: "EFlow" not in source)
    collections = {"tracks": described[tracks] | _veto(columns, tracks, lists)}
    collections |= _neutrals(columns, tracks, lists) | _leptons(columns, tracks, described)
    return {"channel": "pi-pi", "collections": collections}


def _leptons(columns: Columns, tracks: str, described: Mapping[str, dict[str, str]]) -> dict[str, Any]:
    """The lists that serve once the channel is changed to a leptonic one, if the file has such leptons."""
    found, code = {}, beside(columns, tracks, CODE_WORDS)
    for decay, name in LEPTON_LISTS.items():
        own = [
            s
            for s in described
            if _flavour(s) == decay and len(described[s]) > 1 and not TRUTH_NAME.search(s)
        ]
        if own:
            found[name] = described[own[0]]
        elif code and ak.any(abs(columns.value(code)) == LEPTON_CODES[decay]):
            status = beside(columns, tracks, ("Status", "status"))
            found[name] = described[tracks] | {"pdg": code} | ({"where": f"{status} == 1"} if status else {})
    # The tracks' veto would take every lepton, so each list needs one of its own.
    foreign = [other for other in NO_PIONS if other not in LEPTON_CODES.values()]
    for own_list in found.values():
        count = f"len({own_list.get('charge') or own_list['pdg']}) > 1"
        own_list |= {"veto": _has_codes(columns, tracks, foreign) or count}
    return found


def _has_codes(columns: Columns, tracks: str, others: Sequence[int]) -> str | None:
    if not ((code := beside(columns, tracks, CODE_WORDS)) and ak.any(columns.value(code) != 0)):
        return None
    final = f" and {status} == 1" if (status := beside(columns, tracks, ("Status", "status"))) else ""
    return f"any(({' or '.join(f'abs({code}) == {other}' for other in others)}){final})"


def _veto(columns: Columns, tracks: str, lists: list[str]) -> dict[str, str]:
    """Against the tracks that have another code, and against lists of leptons."""
    tests = list(filter(None, [_has_codes(columns, tracks, NO_PIONS)]))
    for source in lists:
        if LEPTON_NAME.search(source) and not TRUTH_NAME.search(source):
            member = first_of(columns, (source.replace("{}", words[0]) for _, words in SPELLINGS))
            tests.append(f"len({member}) > 0")
    return {"veto": " or ".join(tests)} if tests else {}


def _neutrals(columns: Columns, tracks: str, lists: list[str]) -> dict[str, Any]:
    measured = [source for source in lists if not TRUTH_NAME.search(source)]
    if pi0s := [source for source in measured if _NEUTRAL.search(source)]:
        return {"pi0s": {"momentum": pi0s[0]}}
    if photons := [source for source in measured if PHOTON_NAME.search(source)]:
        energy = beside(columns, photons[0], ("E", "e", "energy"))
        is_in_gev = energy and ak.any(columns.value(energy) < 1)
        return {
            "photons": {"momentum": photons[0]}
            | ({"where": f"{energy} > {SOFTEST_PHOTON}"} if is_in_gev else {})
        }
    if code := beside(columns, tracks, CODE_WORDS):
        for name, kind in (("pi0s", 111), ("photons", 22)):
            if ak.any(columns.value(code) == kind):
                return {name: {"momentum": tracks, "pdg": code}}
    return {}
