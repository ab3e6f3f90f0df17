"""The tau pair of a generator record, and the products of its decays, found by following the links."""

import itertools
import math

from taupovm.inputs.decay_tree import BEAM_MASSES, HISTORY_STATUS, Four, Record, mass, total
from taupovm.processes.taus.channels import HADRONIC_DECAYS, LEPTON_CODES, Side
from taupovm.processes.taus.codes import (
    ELECTRON,
    FOREIGN_MESONS,
    MUON,
    PHOTON,
    PIONS_BY_CHARGE,
    TAU,
    TAU_NEUTRINO,
)
from taupovm.processes.taus.constants import NEUTRAL_PION_MASS

_PION_CHARGES = {code: charge for charge, code in PIONS_BY_CHARGE.items()}
# The W, the rhos and the a1, which some generators list beside their products.
_W = 24
_RESONANCES = {_W, 113, 213, 20213}
# In GeV. The window is far above rounding, and two radiated photons hardly ever fall into it.
_ETA_MASS, _MASS_WINDOW = 0.5479, 0.002
_SIDES = {
    (charge, tuple(hadron.charge for hadron in side.products)): side
    for charge in (1, -1)
    for side in (Side(decay, charge) for decay in HADRONIC_DECAYS)
}

_Pion = tuple[int, Four]
"""A charge and a momentum."""


def tau_pair(record: Record) -> tuple[str, dict[str, Four]]:
    """The event's channel and its particles by name; or else why it has none, and no particles."""
    taus = {charge: _taus(record, -charge * TAU) for charge in (1, -1)}
    if any(len(found) != 1 for found in taus.values()):
        return "without one tau pair", {}
    decays = []
    particles: dict[str, Four] = {}
    for charge, (tau,) in taus.items():
        if not record.children[tau]:
            return "with an undecayed tau", {}
        side, products = _leptonic(record, tau, charge) or _hadronic(record, tau, charge)
        if side is None:
            return "with another tau decay", {}
        decays.append(side.decay)
        particles |= {f"tau{side.suffix}": record.momenta[tau]} | products
    if set(decays) <= LEPTON_CODES.keys():
        return "with two leptonic decays", {}
    return "-".join(decays), particles


def _hadronic(record: Record, tau: int, charge: int) -> tuple[Side | None, dict[str, Four]]:
    # In the order of `Side.products`: the tau's own charge, neutral, the opposite charge.
    pions = sorted(_pions(record, tau), key=lambda pion: -charge * pion[0])
    if (side := _SIDES.get((charge, tuple(own for own, _ in pions)))) is None:
        return None, {}
    return side, {h.name: momentum[:3] for h, (_, momentum) in zip(side.products, pions, strict=True)}


def _leptonic(record: Record, tau: int, charge: int) -> tuple[Side, dict[str, Four]] | None:
    """The lepton after any radiation, and the neutrino of its flavour, by which a simulation tells that."""
    ends = [index for index in _ends(record, tau) if abs(record.pdg[index]) not in (PHOTON, TAU_NEUTRINO, _W)]
    found = {record.pdg[index]: record.momenta[index][:3] for index in ends}
    for decay, code in LEPTON_CODES.items():
        lepton, neutrino, side = -charge * code, charge * (code + 1), Side(decay, charge)
        if len(ends) == 2 and found.keys() == {lepton, neutrino}:
            return side, {side.products[0].name: found[lepton], f"gen_nu{side.suffix}": found[neutrino]}
    return None


def _taus(record: Record, code: int) -> list[int]:
    stable = [
        index
        for index, pdg in enumerate(record.pdg)
        if pdg == code and not record.children[index] and record.status[index] != HISTORY_STATUS
    ]
    return record.decaying(code) + stable


def _pions(record: Record, tau: int) -> list[_Pion]:
    """The pions of a decay, through any resonances and past radiation; none if there is more."""
    pions: list[_Pion] = []
    others: dict[int, list[Four]] = {code: [] for code in (PHOTON, ELECTRON, TAU_NEUTRINO)}
    has_bare_resonance = False
    for index in _ends(record, tau):
        pdg, momentum = record.pdg[index], record.momenta[index]
        if pdg in _PION_CHARGES:
            pions.append((_PION_CHARGES[pdg], momentum))
        elif abs(pdg) in others:
            others[abs(pdg)].append(momentum)
        elif abs(pdg) in _RESONANCES:
            has_bare_resonance = True
        else:
            return []
    light = [_on_shell(photon, 0) for photon in others[PHOTON]]
    if electrons := others[ELECTRON]:
        if len(electrons) != 2:
            return []
        # The pair of a Dalitz decay stands for a photon.
        light.append(total(*(_on_shell(electron, BEAM_MASSES[ELECTRON]) for electron in electrons)))
    pi0s, light = _paired(light, NEUTRAL_PION_MASS)
    if _paired(light, _ETA_MASS)[0]:
        return []
    # A pi0 may be listed beside its own photons.
    pions += [(0, pi0) for pi0 in pi0s if not any(not q and _same(pi0, listed) for q, listed in pions)]
    if has_bare_resonance:
        found = total((0, 0, 0, 0), *(momentum for _, momentum in pions), *light, *others[TAU_NEUTRINO])
        return pions if _same(found, record.momenta[tau]) else []
    return pions


def _ends(record: Record, tau: int) -> list[int]:
    """The tau's descendants that tell its decay: resonances are opened, and pions and photons are not."""
    ends, waiting, seen = [], record.products(tau), {tau}
    while waiting:
        index = waiting.pop(0)
        if index in seen:
            continue
        seen.add(index)
        pdg, products = record.pdg[index], record.products(index)
        if pdg in _PION_CHARGES or abs(pdg) in (PHOTON, ELECTRON, TAU_NEUTRINO, MUON, *FOREIGN_MESONS):
            products = [product for product in products if record.pdg[product] == pdg][:1]
        if products:
            waiting += products
        else:
            ends.append(index)
    return ends


def _paired(photons: list[Four], parent_mass: float) -> tuple[list[Four], list[Four]]:
    """The sums of the pairs that have this mass, the nearest first, and the photons that are left."""
    pairs = itertools.combinations(range(len(photons)), 2)
    parents, left = [], dict(enumerate(photons))
    for miss, i, j in sorted(
        (abs(mass(total(photons[i], photons[j])) - parent_mass), i, j) for i, j in pairs
    ):
        if miss < _MASS_WINDOW and i in left and j in left:
            parents.append(total(left.pop(i), left.pop(j)))
    return parents, list(left.values())


def _on_shell(momentum: Four, own_mass: float) -> Four:
    """A rounded energy would spoil the mass of a fast pair."""
    return (*momentum[:3], math.hypot(*momentum[:3], own_mass))


def _same(first: Four, second: Four) -> bool:
    return math.dist(first, second) < 1e-3 * second[3]
