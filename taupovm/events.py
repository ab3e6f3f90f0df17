"""Questions about events in memory that need no unfolding: their folds, and what those cannot see."""

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from taupovm._resources import one_thread
from taupovm.driver.groups import Data
from taupovm.driver.handed import agreed_bins, as_processor
from taupovm.driver.memory import MemoryPasses, as_events
from taupovm.driver.settings import chosen_binning
from taupovm.errors import InputError
from taupovm.inputs.datasets import Metadata
from taupovm.processor import TomographyProcessor
from taupovm.spin.states import State
from taupovm.unfolding.null import NullSpace, null_space
from taupovm.unfolding.solution import FEWEST_EVENTS_PER_BIN
from taupovm.weighted_folds import solved_blocks, trial_at

Processor = TomographyProcessor | type[TomographyProcessor] | None


def find_folds(
    events: Any, *, state: State | None = None, processor: Processor = None, **metadata: Any
) -> Any:
    """Solve each event for its missing neutrinos, and return an awkward array with a record for each row.

    A record has the row's `status`, and a list of `folds` that is empty where there is no solution.

    A fold has its coordinates, such as `cos_theta`, its `prior` and its `weight`, which each sum to 1 in an event,
    and `analyser_plus` and `analyser_minus` with (x, y, z) = (n, r, k). For taus it also has `tau_plus` and
    `tau_minus` in GeV in the frame of the events, and the `jacobian`. A selected row also has its particles.

    events: an awkward record array, or a dict of columns or vectors.
    state: a `Result` or any `State` to weight the folds by; without one, `weight` is the `prior`.
    processor: a `TomographyProcessor`, or a subclass, that knows the columns.
    metadata: the keys of a dataset, such as `sqrt_s`, `channel` and `process`.
    """
    own = as_processor(processor)
    checked = Metadata.parse(_with_process(metadata, state), own.defaults)
    physics, batch = own._physics(checked), own.read(as_events(events), checked)
    if state is None:
        state = own._state or State.unpolarised(physics.binning(), physics.space)
    if not isinstance(state, State):
        raise InputError(f"`state` must be a Result or a State, not {state!r:.60}.")
    trial = trial_at(state, physics, own._softness)
    selected = ak.concatenate(list(solved_blocks(physics, batch, state.binning, trial, weighted=False)))
    return selected if batch.row is None else _in_all_rows(selected, batch.row, batch.rows)


@one_thread()
def find_null(
    events: Any, bins: int | None = None, *, processor: Processor = None, **metadata: Any
) -> NullSpace:
    """Find the directions of the state that these events' folds cannot see, and the weak ones next to them.

    It returns a `NullSpace`, which prints them in words.

    events, processor, metadata: as for `find_folds`. The events only sample the phase space, so their state
        does not matter.
    bins: the number of equal bins of cos(theta); by default the processor's, or the process's own bins.
    """
    own = as_processor(processor)
    with MemoryPasses({"events": {"events": events, "metadata": metadata}}, own) as passes:
        physics = own._physics(passes.datasets[0].metadata)
        binning = chosen_binning(physics, agreed_bins(own, bins))
        flat = Data(passes, own, passes.datasets, binning, "events").flat(subsample=False)
    seen = flat.observables[:, 0] * flat.events >= FEWEST_EVENTS_PER_BIN
    if not seen.any():
        raise InputError(
            f"too few events ({flat.events:.0f}) for {binning.bins} bins: use fewer bins, or more events."
        )
    return null_space(flat, physics.duals, binning.uniform_shares, seen, physics.null(binning))


def _with_process(metadata: Mapping[str, Any], state: State | None) -> Mapping[str, Any]:
    """A result of a built-in process names it."""
    from taupovm.processes import NAMES

    name = getattr(state, "process", None)
    return {"process": name, **metadata} if name in NAMES else metadata


def _in_all_rows(selected: Any, row: Any, rows: int) -> Any:
    place = np.full(rows, -1)
    place[row] = np.arange(len(row))
    spread = ak.Array(
        ak.contents.IndexedOptionArray(ak.index.Index64(place), selected.layout), behavior=selected.behavior
    )
    fields = {name: spread[name] for name in spread.fields}
    fields["status"] = ak.fill_none(spread.status, "not selected", axis=0)
    counts = np.zeros(rows, int)
    counts[row] = ak.num(selected.folds)
    return ak.zip(fields | {"folds": ak.unflatten(ak.flatten(selected.folds), counts)}, depth_limit=1)
