"""The generated taus and hadrons of a simulation."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import BoolArray, FloatArray, IntArray
from taupovm.errors import InputError
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns, MissingBranchError, TreeRows
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.momenta import read_particle
from taupovm.inputs.picking import pick_truth
from taupovm.inputs.rootfile import open_tree
from taupovm.inputs.sides import Sides
from taupovm.physics.channels import Channel
from taupovm.physics.constants import TAU_MASS
from taupovm.physics.events import Truth, Visible
from taupovm.physics.frames import mass_squared, on_shell

# In GeV^2: far above rounding and resolution, and far below what a wrong mapping gives.
_MASS_TOLERANCE = 0.5


@dataclass(frozen=True)
class TrueRows:
    """`taup`, `taum` and each `gen_` hadron for every row, in the ntuple's frame; NaN where there is none."""

    channel: Channel
    particles: Mapping[str, FloatArray]

    @functools.cached_property
    def finite(self) -> BoolArray:
        return np.asarray(np.all([np.isfinite(p).all(axis=0) for p in self.particles.values()], axis=0))

    def take(self, rows: IntArray | None, frame: Frame) -> Truth:
        """`frame` is that of the rows taken."""
        chosen = {name: p if rows is None else p.take(rows, axis=1) for name, p in self.particles.items()}
        truth = Truth(
            self.channel,
            frame.four_vectors(chosen["taup"]),
            frame.four_vectors(chosen["taum"]),
            {h.name: frame.momentum(chosen[f"gen_{h.name}"], h.mass) for h in self.channel.hadrons},
        )
        _check_decays(truth)
        return truth


def read_truth(columns: Columns, metadata: Metadata, measured: Mapping[str, FloatArray] | None) -> TrueRows:
    """`measured` holds the reconstructed hadrons, and is None in the generator-level tree."""
    channel = Channel.named(metadata.true_channel or metadata.channel)
    if metadata.collections.truth:
        return TrueRows(channel, pick_truth(columns, metadata.collections.truth, channel, metadata.units))
    branches = metadata.branches if measured is not None else metadata.branches_of_generated_tree

    def particle(name: str) -> FloatArray:
        if name.startswith("tau"):
            tau = read_particle(columns, name, branches, metadata.units, energy=True)
            return tau if len(tau) == 4 else on_shell(tau, metadata.tau_mass or TAU_MASS)
        try:
            return read_particle(columns, name, branches, metadata.units)
        except MissingBranchError:
            if measured is not None or not columns.has(f"{name.removeprefix('gen_')}_px"):
                raise
            return read_particle(columns, name.removeprefix("gen_"), {}, metadata.units)

    read = functools.cache(particle)
    hadrons = [f"gen_{hadron.name}" for hadron in channel.hadrons]
    declared = any(name.startswith("gen_pi") for name in (*branches, *columns.names))
    borrowed = measured is not None and not declared and channel.name == metadata.channel
    names = ["taup", "taum", *([] if borrowed else hadrons)]
    try:
        if metadata.true_charge and (measured is not None or columns.has(metadata.true_charge)):
            by_charge = Sides.of(columns.number(metadata.true_charge), read, names).reading(read)
            particles = {name: by_charge(name) for name in names}
        else:
            particles = {name: read(name) for name in names}
    except MissingBranchError as error:
        raise InputError(f"a simulation needs its truth, but there is {error}") from None
    if not borrowed or measured is None:
        return TrueRows(channel, particles)
    rows = TrueRows(channel, particles | {f"gen_{name}": p for name, p in measured.items()})
    if not metadata.generated_tree and np.any(TrueRows(channel, particles).finite & ~rows.finite):
        raise InputError(
            f"the simulation has lost events but no true hadrons ({hadrons[0]}_px, ...), so the decays of "
            "those events are unknown. Add the gen_ branches, or map them under `branches`."
        )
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
    return TrueRows(generated.channel, particles)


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


def _check_decays(truth: Truth) -> None:
    """A wrong mapping of the truth would give a wrong correction and no other sign."""
    if len(truth) < 20:
        return
    some = slice(200)
    for side, taus in zip(truth.channel.sides, (truth.tau_plus, truth.tau_minus), strict=True):
        tau = taus[:, some].astype(np.float64)
        label = "tau+" if side.charge > 0 else "tau-"
        mass = np.median(mass_squared(tau))
        if abs(mass - TAU_MASS**2) > _MASS_TOLERANCE:
            raise InputError(
                f"the true {label} has a mass of {np.sqrt(abs(mass)):.4g} GeV. Check its mapping and units."
            )
        visible = sum(on_shell(truth.momenta[h.name][:, some], h.mass) for h in side.hadrons)
        missing = np.median(abs(mass_squared(tau - visible)))
        if missing > _MASS_TOLERANCE:
            raise InputError(
                f"the true {label} and its hadrons leave a neutrino of {np.sqrt(missing):.3g} GeV. Check "
                "that the true branches belong to this channel and this tau, and that all are in one frame."
            )


def check_sides(visible: Visible, truth: Truth) -> None:
    """Truth that follows signal and tag is consistent in itself, and wrong all the same."""
    if len(visible) < 100:
        return

    def tracks(events: Visible | Truth) -> FloatArray:
        sides = [[h.name for h in side.hadrons if h.charge] for side in events.channel.sides]
        return np.array([sum(events.momenta[name][:, :1000] for name in names) for names in sides])

    measured, true = tracks(visible), tracks(truth)
    swapped = np.mean(np.sum(measured * (true - true[::-1]), axis=(0, 1)) < 0)
    if swapped > 0.25:
        raise InputError(
            f"in {swapped:.0%} of the simulated events the reconstructed tau+ looks more like the true tau-. "
            "Check the mapping of the truth; if its sides are signal and tag, set `true_charge`."
        )
