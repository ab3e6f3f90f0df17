"""Telling how simulated taus decayed from momenta alone, as ntuples keep no links to the mothers.

A decay has a polarimeter if its pions leave a massless neutrino.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.inputs.columns import Columns
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.particle_lists import ParticleList, read_list
from taupovm.processes.taus import codes
from taupovm.processes.taus.channels import CHANNELS, DECAYS, Channel, Side
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.particles import NO_POLARIMETER, NO_TRUTH
from taupovm.processes.taus.picking import assignments

TAUS = {1: "taup", -1: "taum"}

_MOST_COPIES = 8
# In GeV^2. One more pion leaves at least its own squared mass, 0.018.
MASSLESS = 0.015
# Of the tau's squared energy, for momenta in single precision.
_ROUNDING = 1e-6


def missing_mass_squared(tau: FloatArray, side: Side, hadrons: Sequence[FloatArray]) -> FloatArray:
    """Its size. `tau` is a four-momentum and `hadrons` are the three-momenta of `side.hadrons`."""
    rest = tau.astype(float)
    for hadron, momentum in zip(side.hadrons, hadrons, strict=True):
        rest -= on_shell(momentum, hadron.mass)
    return np.abs(mass_squared(rest))


def classify(particles: Mapping[str, FloatArray]) -> IntArray:
    """Each row's index into `TRUE_KINDS`, from `taup`, `taum` and whichever `gen_` hadrons there are."""
    rows = particles["taup"].shape[1]
    decays = np.full((2, rows), -1, np.int8)
    for found, (charge, name) in zip(decays, TAUS.items(), strict=True):
        tau = particles[name]
        limit = MASSLESS + _ROUNDING * np.square(tau[3], dtype=float)
        for index, decay in enumerate(DECAYS):
            side = Side(decay, charge)
            names = [f"gen_{hadron.name}" for hadron in side.hadrons]
            if all(name in particles for name in names):
                found[missing_mass_squared(tau, side, [particles[name] for name in names]) < limit] = index
    kind = np.where((decays >= 0).all(axis=0), decays[0] * len(DECAYS) + decays[1], NO_POLARIMETER)
    return np.where(has_taus(particles), kind, NO_TRUTH).astype(np.int8)


def has_taus(particles: Mapping[str, FloatArray]) -> BoolArray:
    return np.asarray(np.all([np.isfinite(particles[name]).all(axis=0) for name in TAUS.values()], axis=0))


def pick_truth(columns: Columns, source: Collection, units: str) -> dict[str, FloatArray]:
    """From a generator record: the taus that decay, and their pions where they are those of a channel."""
    record = read_list(columns, source, units, energy=True)
    copies = {charge: _copies(record, -charge * codes.TAU) for charge in TAUS}
    particles = {name: copies[charge][:, 0].copy() for charge, name in TAUS.items()}
    content = np.stack([record.count(record.pdg == pdg) for pdg in codes.PIONS_BY_CHARGE.values()], axis=1)
    plain = record.count(np.isin(abs(record.pdg), codes.FOREIGN_MESONS)) == 0
    for counts, channels in _channels_by_content().items():
        rows = np.flatnonzero(plain & (content == counts).all(axis=1))
        if not len(rows):
            continue
        pools = {
            charge: [pion[:3, rows] for pion in record.exactly(count, record.pdg == pdg)[0]]
            for (charge, pdg), count in zip(codes.PIONS_BY_CHARGE.items(), counts, strict=True)
        }
        taus = {charge: own[..., rows] for charge, own in copies.items()}
        for name, values in _best_reading(channels[0], pools, taus).items():
            particles.setdefault(name, np.full((len(values), columns.rows), np.nan))[:, rows] = values
    return particles


def _copies(record: ParticleList, pdg: int) -> FloatArray:
    """The four-momenta of a particle's copies, last first: (4, copies, rows), NaN where there are fewer."""
    index = np.flatnonzero(record.pdg == pdg)
    row = record.row[index]
    from_last = np.searchsorted(row, row, side="right") - 1 - np.arange(len(row))
    kept = from_last < _MOST_COPIES
    values = record.values[:, index[kept]]
    copies = np.full((4, from_last[kept].max(initial=0) + 1, record.rows), np.nan)
    copies[:, from_last[kept], row[kept]] = values if len(values) == 4 else on_shell(values, TAU_MASS)
    return copies


@functools.cache
def _channels_by_content() -> dict[tuple[int, ...], list[Channel]]:
    """By their numbers of positive, negative and neutral pions."""
    channels: dict[tuple[int, ...], list[Channel]] = {}
    for channel in map(Channel.named, CHANNELS):
        charges = [hadron.charge for hadron in channel.hadrons]
        channels.setdefault(tuple(map(charges.count, codes.PIONS_BY_CHARGE)), []).append(channel)
    return channels


def _best_reading(
    channel: Channel, pools: Mapping[int, Sequence[FloatArray]], copies: Mapping[int, FloatArray]
) -> dict[str, FloatArray]:
    """The sharing of the pions, and the copy of each tau, that leave the lightest neutrinos.

    Generators differ in which copy they list last, so the order does not tell which one decays.
    """
    rows = copies[1].shape[-1]

    @functools.cache
    def reading(side: Side, places: tuple[int, ...]) -> tuple[FloatArray, dict[str, FloatArray]]:
        pions = [pools[hadron.charge][place] for hadron, place in zip(side.hadrons, places, strict=True)]
        taus = copies[side.charge]
        masses = [missing_mass_squared(taus[:, copy], side, pions) for copy in range(taus.shape[1])]
        costs = np.nan_to_num(np.array(masses), nan=np.inf)
        named = {f"gen_{hadron.name}": pion for hadron, pion in zip(side.hadrons, pions, strict=True)}
        return costs.min(axis=0), named | {TAUS[side.charge]: taus[:, costs.argmin(axis=0), np.arange(rows)]}

    options = [[reading(*side) for side in sides] for sides in _sharings(channel)]
    best = np.argmin([plus[0] + minus[0] for plus, minus in options], axis=0)
    particles: dict[str, FloatArray] = {}
    for number, sides in enumerate(options):
        chosen = best == number
        for name, values in itertools.chain(*(named.items() for _, named in sides)):
            particles.setdefault(name, np.full(values.shape, np.nan))[:, chosen] = values[:, chosen]
    return particles


def _sharings(channel: Channel) -> Iterator[tuple[tuple[Side, tuple[int, ...]], ...]]:
    for option, places in assignments(channel):
        split = len(option.plus.hadrons)
        yield (option.plus, places[:split]), (option.minus, places[split:])
