"""Picking a channel's particles from lists, and sharing the pions out between the two taus."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.particle_lists import ParticleList, read_list
from taupovm.processes.taus import codes
from taupovm.processes.taus.channels import HADRONIC_CHANNELS, Channel, Product, Side
from taupovm.processes.taus.constants import CHARGED_PION_MASS, NEUTRAL_PION_MASS, TAU_MASS
from taupovm.processes.taus.lepton_picking import pick_lepton, without_lepton, without_leptons
from taupovm.processes.taus.metadata import TauCollections

_FEWEST_TO_CALL_BLANK = 20
# Rough masses and widths in GeV. They only decide which tau a hadron belongs to.
_RESONANCES = {"rho": (0.775, 0.15), "a1": (1.2, 0.4)}

# How badly a summed four-momentum fits one tau's decay.
_Cost = Callable[[Side, FloatArray], FloatArray | float]


def pick_products(
    columns: Columns, collections: TauCollections, channel: Channel, units: str
) -> tuple[dict[str, FloatArray], BoolArray]:
    """Each product's momentum, with its impact vector below it if there is one, and the rows that have them.

    A row must hold the channel's particles and no others, so that no event serves two channels.
    """
    assert collections.tracks is not None
    tracks = read_list(columns, collections.tracks, units)
    side, is_pion = channel.leptonic_side, np.ones(len(tracks.row), bool)
    if side:
        lepton, found = pick_lepton(columns, collections, side, units)
        is_pion = without_lepton(tracks, lepton, side.charge)
    else:
        found = without_leptons(columns, collections, units)
    charges, pools = [hadron.charge for hadron in channel.hadrons], {}
    for charge in 1, -1:
        chosen = is_pion & tracks.of_kind(charge, codes.PIONS_BY_CHARGE[charge])
        pools[charge], has_them = tracks.exactly(charges.count(charge), chosen)
        found &= has_them
    if veto := collections.veto_for(channel):
        found &= ~columns.flag(veto)
    pools[0], has_pi0s = _neutral_pions(columns, collections, charges.count(0), units)
    if side:
        return {side.products[0].name: lepton} | in_order(channel.hadrons, pools), found & has_pi0s
    hadrons, fits = _share_out(channel, pools, _resonance_cost)
    return hadrons, found & has_pi0s & fits


def in_order(hadrons: Sequence[Product], pools: Mapping[int, Sequence[FloatArray]]) -> dict[str, FloatArray]:
    """The pions by name where all are one tau's, from the `pools` of each charge."""
    waiting = {charge: iter(pool) for charge, pool in pools.items()}
    return {hadron.name: next(waiting[hadron.charge]) for hadron in hadrons}


def _refuse_blank_codes(particles: ParticleList, source: Collection) -> None:
    """Neutral particles without a code would be overlooked, and rho decays taken for pions."""
    if particles.pdg is None:
        return
    neutral = particles.pdg if particles.charge is None else particles.pdg[particles.charge == 0]
    if len(neutral) >= _FEWEST_TO_CALL_BLANK and not neutral.any():
        raise InputError(
            f"{source.pdg!r} is 0 for all neutral particles, so it does not "
            "tell their kinds. Give `pdg` a branch that is filled, or choose them with `where`."
        )


def _neutral_pions(
    columns: Columns, collections: TauCollections, number: int, units: str
) -> tuple[list[FloatArray], BoolArray]:
    if collections.pi0s:
        pions = read_list(columns, collections.pi0s, units)
        _refuse_blank_codes(pions, collections.pi0s)
        return pions.exactly(number, pions.of_kind(0, codes.PI0))
    if collections.photons:
        particles = read_list(columns, collections.photons, units)
        _refuse_blank_codes(particles, collections.photons)
        photons, found = particles.exactly(2 * number, particles.of_kind(0, codes.PHOTON))
        return _pair_photons([on_shell(photon[:3], 0) for photon in photons]), found
    if number:
        raise InputError("a rho decay needs the collection `pi0s` or `photons` beside `tracks`.")
    return [], np.ones(columns.rows, bool)


def _pair_photons(photons: Sequence[FloatArray]) -> list[FloatArray]:
    """Of four photons, the two pairs nearest to the pi0's mass."""
    if len(photons) < 4:
        return [(photons[0] + photons[1])[:3]] if photons else []
    a, b, c, d = photons
    pairings = np.array([(a + b, c + d), (a + c, b + d), (a + d, b + c)])
    masses = np.sqrt(abs(mass_squared(np.moveaxis(pairings, 2, 0))))
    best = ((masses - NEUTRAL_PION_MASS) ** 2).sum(axis=1).argmin(axis=0)
    return list(np.take_along_axis(pairings, best[None, None, None], axis=0)[0, :, :3])


def _resonance_cost(side: Side, total: FloatArray) -> FloatArray | float:
    """Minus the logarithm of a Breit-Wigner, with a fine for a mass that no tau can give."""
    if side.decay not in _RESONANCES:
        return 0.0
    peak, width = _RESONANCES[side.decay]
    mass = np.sqrt(abs(mass_squared(total)))
    return np.asarray(np.log(width + 4 * (mass - peak) ** 2 / width) + 10 * (mass > TAU_MASS))


def _share_out(
    channel: Channel, pools: dict[int, list[FloatArray]], cost: _Cost
) -> tuple[dict[str, FloatArray], BoolArray]:
    """The cheapest assignment in each row, and whether it is this channel's rather than its mirror's."""
    masses = {1: CHARGED_PION_MASS, -1: CHARGED_PION_MASS, 0: NEUTRAL_PION_MASS}
    four = {charge: [on_shell(p[:3], masses[charge]) for p in pool] for charge, pool in pools.items()}
    options = list(assignments(channel))
    rows = pools[1][0].shape[1]

    @functools.cache
    def side_cost(side: Side, places: tuple[int, ...]) -> FloatArray | float:
        parts = [four[hadron.charge][i] for hadron, i in zip(side.products, places, strict=True)]
        return cost(side, np.sum(parts, axis=0))

    best, lowest = np.zeros(rows, int), np.full(rows, np.inf)
    for number, (option, places) in enumerate(options if len(options) > 1 else []):
        split = len(option.plus.products)
        total = side_cost(option.plus, places[:split]) + side_cost(option.minus, places[split:])
        best[total < lowest] = number
        lowest = np.fmin(lowest, total)
    chosen = np.array([places for _, places in options])[best]
    fits = np.array([option == channel for option, _ in options])[best]
    chosen[~fits] = 0
    hadrons = {
        hadron.name: np.choose(chosen[:, i], pools[hadron.charge])
        for i, hadron in enumerate(channel.products)
    }
    return hadrons, fits


def assignments(channel: Channel) -> Iterator[tuple[Channel, tuple[int, ...]]]:
    """Every way to read these particles as a channel: each hadron's place among those of its charge."""
    content = sorted(hadron.charge for hadron in channel.products)
    for option in dict.fromkeys([channel, *map(Channel.named, HADRONIC_CHANNELS)]):
        charges = [hadron.charge for hadron in option.products]
        if sorted(charges) != content:
            continue
        # The two like-sign pions of a three-prong decay are interchangeable, so one order of them will do.
        twins = [i for i, hadron in enumerate(option.products) if hadron.name.startswith("pi1")]
        for places in itertools.product(*(range(charges.count(charge)) for charge in charges)):
            distinct = len(set(zip(charges, places, strict=True))) == len(charges)
            if distinct and all(places[i] < places[i + 1] for i in twins):
                yield option, places
