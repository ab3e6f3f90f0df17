"""Questions about events in memory that need no unfolding: their folds, and what those cannot see."""

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from taupovm.driver.handed import agreed_bins, as_processor
from taupovm.driver.settings import require_bins
from taupovm.errors import InputError
from taupovm.inputs.datasets import Metadata
from taupovm.physics.folds import STATUSES, jacobian
from taupovm.physics.prior import as_vectors, lab_taus
from taupovm.physics.states import State
from taupovm.processor import TomographyProcessor
from taupovm.unfolding.null import NullSpace, null_space
from taupovm.unfolding.solver import FEWEST_EVENTS_PER_BIN
from taupovm.unfolding.sums import Weighting, matrices
from taupovm.unfolding.table import FoldTable

Processor = TomographyProcessor | type[TomographyProcessor] | None


def find_folds(events: Any, *, processor: Processor = None, **metadata: Any) -> Any:
    """The solutions of each row of `events`, an awkward record array or a dict of columns or vectors.

    Keywords are a dataset's metadata, such as `sqrt_s` and `channel`. Each row of the answer has a `status`
    and a list of `folds`, empty where there is no solution. A fold has `tau_plus` and `tau_minus` in GeV in
    the frame of the events, `cos_theta`, `analyser_plus` and `analyser_minus` with (x, y, z) = (n, r, k),
    the `jacobian`, and the `prior` weight.
    """
    own, checked = _checked(processor, metadata)
    batch = own.read(events, checked)
    visible, tau_mass = batch.visible, own._tau_mass(checked)
    folds = own._solve(checked, visible)
    count = len(folds.direction)
    plus, minus = lab_taus(visible, folds, tau_mass)
    vectors = {
        "tau_plus": plus,
        "tau_minus": minus,
        "analyser_plus": folds.analysers[:, 0],
        "analyser_minus": folds.analysers[:, 1],
    }
    numbers = {
        "cos_theta": folds.cos_theta,
        "jacobian": jacobian(visible, folds, tau_mass),
        "prior": np.full(folds.cos_theta.shape, 1 / count) if folds.prior is None else folds.prior,
    }
    fields = {name: as_vectors(values) for name, values in vectors.items()}
    fields |= {name: np.ascontiguousarray(values.T) for name, values in numbers.items()}
    solutions = ak.flatten(ak.zip(fields, depth_limit=2)[folds.solved])
    row = slice(None) if batch.row is None else batch.row
    counts, status = np.zeros(batch.rows, int), np.full(batch.rows, len(STATUSES))
    counts[row], status[row] = count * folds.solved, folds.status
    names = ak.Array([*STATUSES, "not selected"])
    return ak.zip({"status": names[status], "folds": ak.unflatten(solutions, counts)}, depth_limit=1)


def find_null(
    events: Any, bins: int | None = None, *, processor: Processor = None, **metadata: Any
) -> NullSpace:
    """The kernel of the visible-data map and the weak directions next to it, from these events' folds.

    The events only sample the phase space: their state does not matter. Keywords are as for `find_folds`.
    `bins` is by default the processor's, or 40.
    """
    own, checked = _checked(processor, metadata)
    bins = agreed_bins(own, bins)
    require_bins(bins)
    own = own._for_pass(own._request, bins, {}, bookkeeping=False)
    table = FoldTable.from_arrays(own._preparation(checked).data(own.read(events, checked)))
    spread = matrices(table, State.unpolarised(bins).y, Weighting(), derivative=False)["spread"]
    counts = table.moments(table.priors())[:, 0]
    if counts.max(initial=0) < FEWEST_EVENTS_PER_BIN:
        raise InputError(f"too few events ({len(table)}) for {bins} bins: use fewer bins, or more events.")
    return null_space(spread, counts >= FEWEST_EVENTS_PER_BIN)


def _checked(processor: Processor, metadata: Mapping[str, Any]) -> tuple[TomographyProcessor, Metadata]:
    own = as_processor(processor)
    return own, Metadata.parse(metadata, own.defaults)
