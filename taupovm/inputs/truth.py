"""The generated taus and hadrons of a simulation."""

import functools
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns, MissingBranchError, TreeRows
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.momenta import read_particle, without_fillers
from taupovm.inputs.rootfile import open_tree
from taupovm.inputs.sides import Sides
from taupovm.inputs.true_decays import MASSLESS, TAUS, classify, has_taus, missing_mass_squared, pick_truth
from taupovm.processes.taus.channels import CHANNELS, DECAYS, Channel, Side
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.events import NO_POLARIMETER, NO_TRUTH, TRUE_KINDS, Truth, Visible

# In GeV^2: far above rounding and resolution, and far below what a wrong mapping gives.
_MASS_TOLERANCE = 0.5
# Even an inclusive sample has more decays with a polarimeter, and a wrong mapping leaves far fewer.
_LEAST_RECOGNISED = 0.02
_CHECKED_ROWS = 2000
_LABELS = {1: "tau+", -1: "tau-"}


@dataclass(frozen=True)
class TrueRows:
    """`taup`, `taum` and each `gen_` hadron for every row, in the ntuple's frame; NaN where there is none."""

    channel: Channel
    """The decays that the dataset is listed for."""
    particles: Mapping[str, FloatArray]
    kind: IntArray
    """Of each row, as an index into `TRUE_KINDS`."""

    def among(self, kinds: Iterable[str]) -> BoolArray:
        return np.isin(self.kind, [TRUE_KINDS.index(kind) for kind in kinds])

    def take(self, rows: IntArray | None, frame: Frame) -> Truth:
        """`frame` is that of the rows taken."""

        def chosen(name: str) -> FloatArray:
            if name not in self.particles:  # No row of the chunk has this decay.
                return np.empty((3, 0))
            return self.particles[name] if rows is None else self.particles[name].take(rows, axis=1)

        kind = self.kind if rows is None else self.kind[rows]
        present = [TRUE_KINDS[index] for index in np.flatnonzero(np.bincount(kind))] or [self.channel.name]
        hadrons = {h for name in present if name in CHANNELS for h in Channel.named(name).hadrons}
        return Truth(
            self.channel,
            frame.four_vectors(chosen("taup")),
            frame.four_vectors(chosen("taum")),
            {h.name: frame.momentum(chosen(f"gen_{h.name}"), h.mass) for h in hadrons},
            None if present == [self.channel.name] else kind,
        )


def read_truth(columns: Columns, metadata: Metadata, measured: Mapping[str, FloatArray] | None) -> TrueRows:
    """`measured` holds the reconstructed hadrons, and is None in the generator-level tree."""
    channel = Channel.named(metadata.true_channel or metadata.channel)
    if metadata.collections.truth:
        particles = pick_truth(columns, metadata.collections.truth, metadata.units)
        _check_taus(particles)
        return TrueRows(channel, particles, classify(particles))
    read = _flat_reader(columns, metadata, in_generated_tree=measured is None)
    declared = any(name.startswith("gen_pi") for name in (*metadata.branches, *columns.names))
    borrowed = not declared and channel.name == metadata.channel
    try:
        particles = read(TAUS.values())
        _check_taus(particles)
        if measured is not None and borrowed:
            return _with_measured_hadrons(channel, particles, measured, metadata)
        particles |= read(f"gen_{hadron.name}" for hadron in channel.hadrons)
    except MissingBranchError as error:
        raise InputError(f"a simulation needs its truth, but there is {error}") from None
    for decay, charge in product(DECAYS, TAUS):
        with suppress(MissingBranchError):
            particles |= read(f"gen_{hadron.name}" for hadron in Side(decay, charge).hadrons)
    rows = TrueRows(channel, particles, classify(particles))
    _check_hadrons(rows)
    return rows


def _flat_reader(
    columns: Columns, metadata: Metadata, in_generated_tree: bool
) -> Callable[[Iterable[str]], dict[str, FloatArray]]:
    """A function that reads some true particles by name, each on the side of its true charge."""
    branches = metadata.branches_of_generated_tree if in_generated_tree else metadata.branches

    @functools.cache
    def particle(name: str) -> FloatArray:
        if name.startswith("tau"):
            tau = without_fillers(read_particle(columns, name, branches, metadata.units, energy=True))
            return tau if len(tau) == 4 else on_shell(tau, metadata.tau_mass or TAU_MASS)
        try:
            return without_fillers(read_particle(columns, name, branches, metadata.units))
        except MissingBranchError:
            if not in_generated_tree or not columns.has(f"{name.removeprefix('gen_')}_px"):
                raise
            return without_fillers(read_particle(columns, name.removeprefix("gen_"), {}, metadata.units))

    def read(names: Iterable[str]) -> dict[str, FloatArray]:
        wanted, charge = list(names), metadata.true_charge
        if charge is None or (in_generated_tree and not columns.has(charge)):
            return {name: particle(name) for name in wanted}
        by_charge = Sides.of(columns.number(charge), particle, wanted).reading(particle)
        return {name: by_charge(name) for name in wanted}

    return read


def _with_measured_hadrons(
    channel: Channel, taus: Mapping[str, FloatArray], measured: Mapping[str, FloatArray], metadata: Metadata
) -> TrueRows:
    """Without true hadrons nothing tells the decays, so all are taken to be those that were reconstructed."""
    seen = np.all([np.isfinite(momentum).all(axis=0) for momentum in measured.values()], axis=0)
    pair = np.add(taus["taup"], taus["taum"], dtype=float)
    known = has_taus(taus) & (pair[3] > 0) & (mass_squared(pair) > 0)  # Others have no rest frame.
    if not metadata.generated_tree and np.any(known & ~seen):
        raise InputError(
            f"the simulation has lost events but no true hadrons (gen_{channel.hadrons[0].name}_px, ...), so "
            "the decays of those events are unknown. Add the gen_ branches, or map them under `branches`."
        )
    particles = {**taus, **{f"gen_{name}": momentum for name, momentum in measured.items()}}
    rows = TrueRows(channel, particles, np.where(known & seen, TRUE_KINDS.index(channel.name), NO_TRUTH))
    _check_hadrons(rows, smeared=True)
    return rows


def match_truth(columns: Columns, metadata: Metadata, chunk: Mapping[str, Any]) -> TrueRows:
    """The truth of reconstructed rows, found in the generator-level tree by their event numbers."""
    if "filename" not in chunk or metadata.generated_tree is None:
        raise InputError(
            "event_number finds the truth in a file's generated_tree; these events have no file."
        )
    path, name = chunk["filename"], metadata.generated_tree
    known, order = _sorted_numbers(path, chunk.get("fileuuid") or object(), name, metadata.event_number)
    wanted = _event_numbers(columns, metadata.event_number)
    place = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    found = known[place] == wanted
    entries = order[place[found]]
    start, stop = (entries.min(), entries.max() + 1) if len(entries) else (0, 1)
    with open_tree(path, name) as tree:
        generated = read_truth(Columns(TreeRows(tree, int(start), int(stop))), metadata, None)
    index = np.where(found, order[place] - start, 0)
    particles = {key: np.where(found, p[:, index], np.nan) for key, p in generated.particles.items()}
    return TrueRows(generated.channel, particles, np.where(found, generated.kind[index], NO_TRUTH))


@functools.lru_cache(maxsize=1)
def _sorted_numbers(
    path: str, uuid: object, name: str, keys: tuple[str, ...]
) -> tuple[NDArray[Any], IntArray]:
    """Kept for the file's next chunk. `uuid` is there so that a rewritten file is read afresh."""
    with open_tree(path, name) as tree:
        numbers = _event_numbers(Columns(TreeRows(tree, 0, tree.num_entries)), keys)
    if not len(numbers):
        raise InputError(f"the generated_tree {name!r} of {path} is empty.")
    order = np.argsort(numbers)
    numbers = numbers[order]
    if np.any(numbers[1:] == numbers[:-1]):
        raise InputError(
            f"event_number {list(keys)} repeats in {name!r} of {path}. Add what tells those events apart, "
            "such as the run number."
        )
    return numbers, order


def _event_numbers(columns: Columns, keys: tuple[str, ...]) -> NDArray[Any]:
    """Several numbers are joined into one string of bytes, which numpy sorts much faster than records."""
    numbers = np.stack([columns.number(key).astype(np.int64) for key in keys], axis=1)
    return numbers[:, 0] if len(keys) == 1 else numbers.view(f"S{8 * len(keys)}")[:, 0]


def _check_taus(particles: Mapping[str, FloatArray]) -> None:
    rows = np.flatnonzero(has_taus({name: particles[name][:, :_CHECKED_ROWS] for name in TAUS.values()}))
    for charge, name in TAUS.items() if len(rows) >= 20 else ():
        mass = np.median(mass_squared(particles[name][:, rows].astype(np.float64)))
        if abs(mass - TAU_MASS**2) > _MASS_TOLERANCE:
            raise InputError(
                f"the true {_LABELS[charge]} has a mass of {np.sqrt(abs(mass)):.4g} GeV. "
                "Check its mapping and units."
            )


def _check_hadrons(rows: TrueRows, smeared: bool = False) -> None:
    """A wrong mapping of the truth would give a wrong correction and no other sign."""
    some = {name: values[:, :_CHECKED_ROWS] for name, values in rows.particles.items()}
    for side in rows.channel.sides:
        hadrons = [some[f"gen_{hadron.name}"] for hadron in side.hadrons]
        missing = missing_mass_squared(some[TAUS[side.charge]], side, hadrons)
        missing = missing[np.isfinite(missing)]
        if smeared:
            is_wrong = len(missing) >= 20 and np.median(missing) > _MASS_TOLERANCE
        else:
            recognised = np.sum(rows.kind[:_CHECKED_ROWS] < NO_POLARIMETER)
            is_wrong = len(missing) >= 100 and recognised < _LEAST_RECOGNISED * len(missing)
            is_wrong = is_wrong and np.median(missing) > MASSLESS
        if is_wrong:
            raise InputError(
                f"the true {_LABELS[side.charge]} and its hadrons leave a neutrino of "
                f"{np.sqrt(np.median(missing)):.3g} GeV. Check that the true branches belong to this channel "
                "and this tau, as it is just before it decays, and that all are in one frame and unrounded."
            )


def check_sides(visible: Visible, truth: Truth) -> None:
    """Truth that follows signal and tag is consistent in itself, and wrong all the same."""
    rows = np.flatnonzero(truth.kinds[:_CHECKED_ROWS] == TRUE_KINDS.index(truth.channel.name))
    if len(rows) < 100:
        return

    def tracks(events: Visible | Truth) -> FloatArray:
        sides = [[h.name for h in side.hadrons if h.charge] for side in events.channel.sides]
        return np.array([sum(events.momenta[name][:, rows] for name in names) for names in sides])

    measured, true = tracks(visible), tracks(truth)
    swapped = np.mean(np.sum(measured * (true - true[::-1]), axis=(0, 1)) < 0)
    if swapped > 0.25:
        raise InputError(
            f"in {swapped:.0%} of the simulated events the reconstructed tau+ looks more like the true tau-. "
            "Check the mapping of the truth; if its sides are signal and tag, set `true_charge`."
        )
