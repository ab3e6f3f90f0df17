"""Telling how simulated taus decayed from momenta alone, as ntuples keep no links to the mothers.

A decay has a polarimeter if its pions leave a massless neutrino, or its lepton and one neutrino do.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.particle_lists import ParticleList, read_list
from taupovm.processes.taus import codes
from taupovm.processes.taus.channels import (
    DECAYS,
    HADRONIC_CHANNELS,
    HADRONIC_DECAYS,
    LEPTON_CODES,
    TRUE_CHANNELS,
    Channel,
    Side,
)
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.particles import NO_POLARIMETER, NO_TRUTH
from taupovm.processes.taus.picking import assignments, in_order

TAUS = {1: "taup", -1: "taum"}

_MOST_COPIES = 8
# In GeV^2. One more pion leaves at least its own squared mass, 0.018.
MASSLESS = 0.015
# Of the tau's squared energy, for momenta in single precision.
_ROUNDING = 1e-6
_LEPTON_NEUTRINOS = [code + 1 for code in LEPTON_CODES.values()]

_Found = tuple[IntArray, dict[str, FloatArray]]
"""Some rows, and their particles by name."""


# By the two taus' places in `DECAYS`. The last place, -1, is for a decay without a polarimeter.
_KINDS = np.pad(
    [[TRUE_CHANNELS.index(f"{plus}-{minus}") for minus in DECAYS] for plus in DECAYS],
    (0, 1),
    constant_values=NO_POLARIMETER,
)


def missing_momentum(tau: FloatArray, side: Side, products: Sequence[FloatArray]) -> FloatArray:
    """`tau` is a four-momentum and `products` are the three-momenta of `side.products`."""
    rest = tau.astype(float)
    for product, momentum in zip(side.products, products, strict=True):
        rest -= on_shell(momentum, product.mass)
    return rest


def missing_mass_squared(tau: FloatArray, side: Side, products: Sequence[FloatArray]) -> FloatArray:
    """Its size."""
    return np.abs(mass_squared(missing_momentum(tau, side, products)))


def _limit(tau: FloatArray) -> FloatArray:
    return np.asarray(MASSLESS + _ROUNDING * np.square(tau[3], dtype=float))


def has_radiated(side: Side, particles: Mapping[str, FloatArray]) -> BoolArray:
    """Where a leptonic decay's `gen_nu` is given, and leaves more than the other neutrino."""
    tau, lepton = particles[TAUS[side.charge]], particles[f"gen_{side.products[0].name}"]
    if (neutrino := particles.get(f"gen_nu{side.suffix}")) is None:
        return np.zeros(tau.shape[1], bool)
    return np.asarray(missing_mass_squared(tau - on_shell(neutrino, 0.0), side, [lepton]) >= _limit(tau))


def classify(particles: Mapping[str, FloatArray]) -> IntArray:
    """Each row's index into `TRUE_KINDS`, from `taup`, `taum` and whichever `gen_` particles there are."""
    kind = _KINDS[_decays(particles, 1), _decays(particles, -1)]
    return np.where(has_taus(particles), kind, NO_TRUTH).astype(np.int8)


def _decays(particles: Mapping[str, FloatArray], charge: int) -> IntArray:
    """One tau's place in `DECAYS`, or -1.

    A lepton fits far more easily than pions do, so it counts only as the tau's one visible product.
    """
    tau, given = particles[TAUS[charge]], {}
    for side in (Side(decay, charge) for decay in DECAYS):
        if all(f"gen_{product.name}" in particles for product in side.products):
            given[side] = [particles[f"gen_{product.name}"] for product in side.products]
    found, limit = np.full(tau.shape[1], -1, np.int8), _limit(tau)
    for side, momenta in given.items():
        if side.is_leptonic:
            others = [np.isfinite(own[0][0]) for other, own in given.items() if other != side]
            neutrinos = missing_momentum(tau, side, momenta)
            fits = (mass_squared(neutrinos) > -limit) & (neutrinos[3] > 0)
            fits &= ~np.any(others, axis=0) & ~has_radiated(side, particles)
        else:
            fits = missing_mass_squared(tau, side, momenta) < limit
        found[fits] = DECAYS.index(side.decay)
    return found


def has_taus(particles: Mapping[str, FloatArray]) -> BoolArray:
    return np.asarray(np.all([np.isfinite(particles[name]).all(axis=0) for name in TAUS.values()], axis=0))


def pick_truth(columns: Columns, source: Collection, units: str, channel: Channel) -> dict[str, FloatArray]:
    """From a generator record: the taus that decay, and their products where they have a polarimeter."""
    record = read_list(columns, source, units, energy=True)
    if channel.leptonic_side:
        _require_neutrinos(record)
    copies = {charge: _copies(record, -charge * codes.TAU) for charge in TAUS}
    particles = {name: copies[charge][:, 0].copy() for charge, name in TAUS.items()}
    for rows, found in itertools.chain(_pions(record, copies), _leptons(record, copies)):
        for name, values in found.items():
            particles.setdefault(name, np.full((len(values), columns.rows), np.nan))[:, rows] = values
    return particles


def _require_neutrinos(record: ParticleList) -> None:
    present = set(np.unique(abs(record.pdg)).tolist())
    if codes.TAU in present and present.isdisjoint([codes.TAU_NEUTRINO, *_LEPTON_NEUTRINOS]):
        raise InputError(
            "the collection `truth` has no neutrinos, which tell a tau's own lepton from any other, and whether "
            "it radiated. Keep them in the record, or give the true lepton in flat `gen_` branches."
        )


def _pions(record: ParticleList, copies: Mapping[int, FloatArray]) -> Iterator[_Found]:
    """In the rows whose pions are those of two decays, or of one."""
    content = np.stack([record.count(record.pdg == pdg) for pdg in codes.PIONS_BY_CHARGE.values()], axis=1)
    plain = record.count(np.isin(abs(record.pdg), codes.FOREIGN_MESONS)) == 0
    for counts, decays in _decays_by_content().items():
        rows = np.flatnonzero(plain & (content == counts).all(axis=1))
        if not len(rows):
            continue
        pools = {
            charge: [pion[:3, rows] for pion in record.exactly(count, record.pdg == pdg)[0]]
            for (charge, pdg), count in zip(codes.PIONS_BY_CHARGE.items(), counts, strict=True)
        }
        taus = {charge: own[..., rows] for charge, own in copies.items()}
        if isinstance(decays, Channel):
            yield rows, _best_reading(decays, pools, taus)
        else:
            yield rows, _reading(decays, list(in_order(decays.products, pools).values()), taus)[1]


def _leptons(record: ParticleList, copies: Mapping[int, FloatArray]) -> Iterator[_Found]:
    """Those that leave, with the antineutrino or neutrino of their own flavour, a massless tau neutrino."""
    for side in (Side(decay, charge) for decay in LEPTON_CODES for charge in TAUS):
        code = side.products[0].code
        is_neutrino = record.pdg == side.charge * (abs(code) + 1)
        if not is_neutrino.any():
            continue
        rows = np.unique(record.row[is_neutrino])
        leptons, neutrinos = (
            _copies(record, own)[:3, :, rows] for own in (code, side.charge * (abs(code) + 1))
        )
        taus, lowest = copies[side.charge][..., rows], np.full(len(rows), np.inf)
        for lepton, neutrino in itertools.product(leptons.swapaxes(0, 1), neutrinos.swapaxes(0, 1)):
            cost, found = _reading(side, [lepton], {side.charge: taus}, on_shell(neutrino, 0.0))
            better = cost < np.minimum(lowest, _limit(found[TAUS[side.charge]]))
            lowest[better] = cost[better]
            yield rows[better], {name: values[:, better] for name, values in found.items()}


def _reading(
    side: Side,
    products: Sequence[FloatArray],
    copies: Mapping[int, FloatArray],
    neutrino: FloatArray | float = 0.0,
) -> tuple[FloatArray, dict[str, FloatArray]]:
    """The least missing squared mass over the copies of the tau, and the particles by name with that copy."""
    taus = copies[side.charge]
    masses = [missing_mass_squared(tau - neutrino, side, products) for tau in taus.swapaxes(0, 1)]
    costs = np.nan_to_num(np.array(masses), nan=np.inf)
    named = {f"gen_{product.name}": own for product, own in zip(side.products, products, strict=True)}
    return costs.min(axis=0), named | {
        TAUS[side.charge]: taus[:, costs.argmin(axis=0), np.arange(taus.shape[-1])]
    }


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
def _decays_by_content() -> dict[tuple[int, ...], Channel | Side]:
    """A channel or a single decay for each number of positive, negative and neutral pions."""
    singles = [Side(decay, charge) for decay in HADRONIC_DECAYS for charge in TAUS]
    options: list[Channel | Side] = [*map(Channel.named, HADRONIC_CHANNELS), *singles]
    found: dict[tuple[int, ...], Channel | Side] = {}
    for decays in options:
        charges = [pion.charge for pion in decays.products]
        found.setdefault(tuple(map(charges.count, codes.PIONS_BY_CHARGE)), decays)
    return found


def _best_reading(
    channel: Channel, pools: Mapping[int, Sequence[FloatArray]], copies: Mapping[int, FloatArray]
) -> dict[str, FloatArray]:
    """The sharing of the pions, and the copy of each tau, that leave the lightest neutrinos.

    Generators differ in which copy they list last, so the order does not tell which one decays.
    """

    @functools.cache
    def reading(side: Side, places: tuple[int, ...]) -> tuple[FloatArray, dict[str, FloatArray]]:
        pions = [pools[hadron.charge][place] for hadron, place in zip(side.products, places, strict=True)]
        return _reading(side, pions, copies)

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
        split = len(option.plus.products)
        yield (option.plus, places[:split]), (option.minus, places[split:])
