"""The generated taus and decay products of a simulation."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import product

import numpy as np

from taupovm._arrays import FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.batch import Rows
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns, MissingBranchError
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.momenta import momentum_of
from taupovm.processes.taus.channels import DECAYS, TRUE_CHANNELS, Channel, Side
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.decays_by_momenta import (
    MASSLESS,
    TAUS,
    classify,
    has_radiated,
    has_taus,
    missing_mass_squared,
    missing_momentum,
    pick_truth,
)
from taupovm.processes.taus.metadata import TauMetadata
from taupovm.processes.taus.particles import NO_POLARIMETER, NO_TRUTH, TRUE_KINDS, Truth, Visible
from taupovm.processes.taus.sides import Sides

# In GeV^2: far above rounding and resolution, and far below what a wrong mapping gives.
_MASS_TOLERANCE = 0.5
# Even an inclusive sample has more decays with a polarimeter, and a wrong mapping leaves far fewer.
_LEAST_RECOGNISED = 0.02
_CHECKED_ROWS = 2000
_TRUE_PRODUCT = re.compile(r"gen_(pi|(e|mu)[pm]($|[_.]))")
_LABELS = {1: "tau+", -1: "tau-"}


def read_truth(columns: Columns, metadata: TauMetadata, measured: Rows | None) -> Rows:
    """`taup`, `taum` and each `gen_` particle for every row, in the ntuple's frame; NaN where there is none."""
    channel = Channel.named(metadata.true_channel or metadata.channel)
    if metadata.collections.truth:
        particles = pick_truth(columns, metadata.collections.truth, metadata.units, channel)
        _check_taus(particles)
        return Rows(particles, kinds=classify(particles))
    read = _flat_reader(columns, metadata, in_generated_tree=measured is None)
    particles = read(TAUS.values())
    _check_taus(particles)
    for name in "gen_nup", "gen_num":
        with suppress(MissingBranchError):
            particles |= read([name])
    declared = any(map(_TRUE_PRODUCT.match, (*metadata.branches, *columns.names)))
    if measured is not None and not declared and channel.name == metadata.channel:
        return _with_measured_products(channel, particles, measured.momenta, metadata)
    particles |= read(f"gen_{product.name}" for product in channel.products)
    for decay, charge in product(DECAYS, TAUS):
        with suppress(MissingBranchError):
            particles |= read(f"gen_{product.name}" for product in Side(decay, charge).products)
    kinds = classify(particles)
    _check_products(channel, particles, kinds)
    return Rows(particles, kinds=kinds)


def true_events(rows: Rows, channel: Channel) -> Truth:
    """In the centre-of-mass frame. `channel` has the decays that the dataset is listed for."""
    assert rows.kinds is not None
    frame = rows.frame or Frame(0.0)
    present = [TRUE_KINDS[index] for index in np.flatnonzero(np.bincount(rows.kinds))] or [channel.name]
    products = {h for name in present if name in TRUE_CHANNELS for h in Channel.named(name).products}
    absent = np.empty((3, 0))  # Without rows, the chunk need not have the channel's particles.
    return Truth(
        channel,
        frame.four_vectors(rows.momenta["taup"]),
        frame.four_vectors(rows.momenta["taum"]),
        {h.name: frame.momentum(rows.momenta.get(f"gen_{h.name}", absent), h.mass) for h in products},
        None if present == [channel.name] else rows.kinds,
    )


def _flat_reader(
    columns: Columns, metadata: TauMetadata, in_generated_tree: bool
) -> Callable[[Iterable[str]], dict[str, FloatArray]]:
    """A function that reads some true particles by name, each on the side of its true charge."""

    @functools.cache
    def particle(name: str) -> FloatArray:
        if name.startswith("tau"):
            tau = momentum_of(columns, name, energy=True)
            return tau if len(tau) == 4 else on_shell(tau, metadata.tau_mass or TAU_MASS)
        try:
            return momentum_of(columns, name)
        except MissingBranchError:
            if not in_generated_tree or not columns.has(f"{name.removeprefix('gen_')}_px"):
                raise
            return momentum_of(columns.mapped({}, metadata.units), name.removeprefix("gen_"))

    def read(names: Iterable[str]) -> dict[str, FloatArray]:
        wanted, charge = list(names), metadata.true_charge
        if charge is None or (in_generated_tree and not columns.has(charge)):
            return {name: particle(name) for name in wanted}
        by_charge = Sides.of(columns.number(charge), particle, wanted).reading(particle)
        return {name: by_charge(name) for name in wanted}

    return read


def _with_measured_products(
    channel: Channel,
    taus: Mapping[str, FloatArray],
    measured: Mapping[str, FloatArray],
    metadata: TauMetadata,
) -> Rows:
    """Without true hadrons nothing tells the decays, so all are taken to be those that were reconstructed."""
    seen = np.all([np.isfinite(momentum).all(axis=0) for momentum in measured.values()], axis=0)
    pair = np.add(taus["taup"], taus["taum"], dtype=float)
    known = has_taus(taus) & (pair[3] > 0) & (mass_squared(pair) > 0)  # Others have no rest frame.
    if not metadata.generated_tree and np.any(known & ~seen):
        raise InputError(
            f"the simulation has lost events but no true hadrons (gen_{channel.products[0].name}_px, ...), so "
            "the decays of those events are unknown. Add the gen_ branches, or map them under `branches`."
        )
    particles = {**taus, **{f"gen_{name}": momentum for name, momentum in measured.items()}}
    kinds = np.where(known & seen, TRUE_KINDS.index(channel.name), NO_TRUTH)
    if side := channel.leptonic_side:
        kinds[known & seen & has_radiated(side, particles)] = NO_POLARIMETER
    _check_products(channel, particles, kinds, smeared=True)
    return Rows(particles, kinds=kinds)


def _check_taus(particles: Mapping[str, FloatArray]) -> None:
    rows = np.flatnonzero(has_taus({name: particles[name][:, :_CHECKED_ROWS] for name in TAUS.values()}))
    for charge, name in TAUS.items() if len(rows) >= 20 else ():
        mass = np.median(mass_squared(particles[name][:, rows].astype(np.float64)))
        if abs(mass - TAU_MASS**2) > _MASS_TOLERANCE:
            raise InputError(
                f"the true {_LABELS[charge]} has a mass of {np.sqrt(abs(mass)):.4g} GeV. "
                "Check its mapping and units."
            )


def _check_products(
    channel: Channel, particles: Mapping[str, FloatArray], kinds: IntArray, smeared: bool = False
) -> None:
    """A wrong mapping of the truth would give a wrong correction and no other sign."""
    some = {name: values[:, :_CHECKED_ROWS] for name, values in particles.items()}
    for side in channel.sides:
        products = [some[f"gen_{product.name}"] for product in side.products]
        if side.is_leptonic:
            _check_lepton(side, mass_squared(missing_momentum(some[TAUS[side.charge]], side, products)))
            continue
        missing = missing_mass_squared(some[TAUS[side.charge]], side, products)
        missing = missing[np.isfinite(missing)]
        if smeared:
            is_wrong = len(missing) >= 20 and np.median(missing) > _MASS_TOLERANCE
        else:
            recognised = np.sum(kinds[:_CHECKED_ROWS] < NO_POLARIMETER)
            is_wrong = len(missing) >= 100 and recognised < _LEAST_RECOGNISED * len(missing)
            is_wrong = is_wrong and np.median(missing) > MASSLESS
        if is_wrong:
            raise InputError(
                f"the true {_LABELS[side.charge]} and its hadrons leave a neutrino of "
                f"{np.sqrt(np.median(missing)):.3g} GeV. Check that the true branches belong to this channel "
                "and this tau, as it is just before it decays, and that all are in one frame and unrounded."
            )


def _check_lepton(side: Side, missing: FloatArray) -> None:
    """The median squared mass of the two neutrinos is 0.84 GeV^2. A pion's is zero, and another tau's far below."""
    missing = missing[np.isfinite(missing)]
    if len(missing) >= 100 and not _MASS_TOLERANCE / 2 < (median := np.median(missing)) < 2:
        raise InputError(
            f"the true {_LABELS[side.charge]} and its lepton typically leave a squared mass of {median:.3g} GeV^2, "
            "unlike the two neutrinos of a leptonic decay. Check that the true branches belong to this channel "
            "and this tau, and that all are in one frame."
        )


def check_sides(visible: Visible, truth: Truth) -> None:
    """Truth that follows signal and tag is consistent in itself, and wrong all the same."""
    rows = np.flatnonzero(truth.kinds[:_CHECKED_ROWS] == TRUE_KINDS.index(truth.channel.name))
    if len(rows) < 100:
        return

    def tracks(events: Visible | Truth) -> FloatArray:
        sides = [[h.name for h in side.products if h.charge] for side in events.channel.sides]
        return np.array([sum(events.momenta[name][:, rows] for name in names) for names in sides])

    measured, true = tracks(visible), tracks(truth)
    swapped = np.mean(np.sum(measured * (true - true[::-1]), axis=(0, 1)) < 0)
    if swapped > 0.25:
        raise InputError(
            f"in {swapped:.0%} of the simulated events the reconstructed tau+ looks more like the true tau-. "
            "Check the mapping of the truth; if its sides are signal and tag, set `true_charge`."
        )
