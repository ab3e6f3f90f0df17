"""Guessing from the names of branches which hadrons they hold."""

import re
from collections.abc import Mapping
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
from taupovm.processes.taus.channels import CHANNELS, Channel
from taupovm.processes.taus.codes import NO_PIONS
from taupovm.processes.taus.standards import SOFTEST_PHOTON, delphes_collections, edm4hep_collections

_CM = re.compile(r"CMS|(^|_)cms?(_|$)")
_NEUTRAL = re.compile(r"pi0|piz", re.IGNORECASE)
_TRACK = re.compile(r"EFlowTrack|ReconstructedParticle|PandoraPFO|track|trk", re.IGNORECASE)
_SIGNS = (r"plus|pos|pip(?![a-z])|\+", r"minus|neg|pim(?![a-z])")


def guess_layout(columns: Columns, sources: Mapping[str, bool]) -> dict[str, Any]:
    """Metadata for the hadrons, given the tree's `momentum_sources`."""
    lists = [source for source, is_list in sources.items() if is_list]
    singles = [source for source, is_list in sources.items() if not is_list]
    layout = (
        _standard(columns)
        or _default_names(singles)
        or _signal_and_tag(columns, singles)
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
        if all(f"{hadron.name}_{{}}" in singles for hadron in channel.hadrons)
    ]
    return {"channel": max(present, key=lambda channel: len(channel.hadrons)).name} if present else None


def _signal_and_tag(columns: Columns, singles: list[str]) -> dict[str, Any] | None:
    """Two charged particles, told apart by their names or by a charge branch, each perhaps with a pi0."""
    measured = [
        source for source in singles if not (TRUTH_NAME.search(source) or re.match("beam|MET", source))
    ]
    measured = [source for source in measured if not LEPTON_NAME.search(source)]
    measured = [source for source in measured if _CM.search(source)] or measured
    neutral = [source for source in measured if _NEUTRAL.search(source)]
    charged = [source for source in measured if source not in neutral and not PHOTON_NAME.search(source)]
    layout: dict[str, Any] = {}
    signed = [[source for source in charged if re.search(sign, source, re.IGNORECASE)] for sign in _SIGNS]
    with_charge = [source for source in charged if beside(columns, source, CHARGE_WORDS)]
    if [len(sources) for sources in signed] == [1, 1]:
        pions = signed[0] + signed[1]
    elif len(with_charge) == 2 or (len(charged) == 2 and with_charge):
        pions = with_charge + [
            source for source in charged if len(with_charge) == 1 and source not in with_charge
        ]
        layout["charge"] = beside(columns, pions[0], CHARGE_WORDS)
    else:
        return None
    branches, decays = dict(zip(("pip", "pim"), pions, strict=True)), []
    for suffix, pion, sign in zip("pm", pions, (r"pi0p|plus", r"pi0m|minus"), strict=True):
        stem = pion.partition("_")[0] + "_"
        unique = sum(other.startswith(stem) for other in pions) == 1
        own = [
            source for source in neutral if (unique and source.startswith(stem)) or re.search(sign, source)
        ]
        decays.append("rho" if own else "pi")
        branches |= {f"pi0{suffix}": source for source in own[:1]}
    codes = [code for pion in pions if (code := beside(columns, pion, CODE_WORDS))]
    if mixed := [code for code in codes if np.isin(abs(columns.number(code)), NO_PIONS).any()]:
        layout["selection"] = " and ".join(f"abs({code}) == 211" for code in mixed)
    return {"channel": "-".join(decays), "branches": branches} | layout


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
    return {"channel": "pi-pi", "collections": collections | _neutrals(columns, tracks, lists)}


def _veto(columns: Columns, tracks: str, lists: list[str]) -> dict[str, str]:
    """Against the tracks that have another code, and against lists of leptons."""
    tests = []
    if (code := beside(columns, tracks, CODE_WORDS)) and ak.any(columns.value(code) != 0):
        final = f" and {status} == 1" if (status := beside(columns, tracks, ("Status", "status"))) else ""
        tests.append(f"any(({' or '.join(f'abs({code}) == {other}' for other in NO_PIONS)}){final})")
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
