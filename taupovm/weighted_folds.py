"""Folds as awkward arrays, with their weights at a state, for the user's own observables."""

from collections.abc import Iterator
from typing import Any

import awkward as ak
import numpy as np

from taupovm._arrays import FloatArray
from taupovm._vectors import as_vectors
from taupovm.errors import InputError
from taupovm.inputs.batch import Batch
from taupovm.preparation import blocks_of, used_events
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Binning
from taupovm.spin.states import State
from taupovm.unfolding import equations
from taupovm.unfolding.equations import Floors
from taupovm.unfolding.folds import Folds
from taupovm.unfolding.plain_table import reshaped_prior
from taupovm.unfolding.requests import Trial
from taupovm.unfolding.unknowns import Unknowns


def trial_at(state: State, process: Process, softness: float | None = None) -> Trial:
    """The trial that weights the folds by a state. A `Result` brings its own floor and smooth production."""
    if state.space is not process.space or state.binning.shape[len(process.binning().axes) :]:
        raise InputError(f"the state has other spins or axes than the process {process.name}.")
    shape = getattr(state, "production_shape", None)
    unknowns = Unknowns(state.binning, state.space, process.production)
    # An unmeasured bin gives its folds the weights of an unpolarised state.
    y = np.where(state.measured[:, None], state.y, State.unpolarised(state.binning, state.space).y)
    softness = getattr(state, "softness", Floors.softness) if softness is None else softness
    return unknowns.trial(
        unknowns.join(y, None if shape is None else np.asarray(shape)), floors=Floors(softness)
    )


def fold_weights(process: Process, folds: Folds, binning: Binning, trial: Trial) -> FloatArray:
    """(folds, events), by Eq. 7."""
    prior, coordinates = folds.probabilities.T, folds.coordinates.transpose(1, 2, 0)
    if process.production is not None and trial.shape is not None:
        prior = reshaped_prior(prior, np.moveaxis(process.production.terms(coordinates), 0, -1), trial.shape)
    h = equations.products(*folds.analysers.transpose(1, 3, 0, 2))
    f = np.vecdot(h, trial.density[binning.index(np.nan_to_num(coordinates))])
    return equations.fold_weights(prior, np.where(prior > 0, f, 0), trial.floors).T


def solved_blocks(
    process: Process, batch: Batch, binning: Binning, trial: Trial, weighted: bool
) -> Iterator[Any]:
    """A row for each visible event, block by block. If `weighted`, the folds' weights hold the event's too."""
    names = ak.Array([status.name for status in process.statuses])
    for part in blocks_of(process, len(batch.visible)):
        visible = batch.visible.take(part)
        folds = process.solve(visible)
        weight = fold_weights(process, folds, binning, trial)
        if weighted and batch.weight is not None:
            weight = weight * batch.weight[part]
        solutions = _solutions(process, visible, folds, binning, weight)
        own = {name: _column(values) for name, values in process.describe_events(visible).items()}
        yield ak.zip(own | {"status": names[folds.status.astype(int)], "folds": solutions}, depth_limit=1)


def _solutions(process: Process, visible: Any, folds: Folds, binning: Binning, weight: FloatArray) -> Any:
    """Each event's list of folds, without those that pad."""
    fields = {axis.name: folds.coordinates[:, index] for index, axis in enumerate(binning.axes)}
    if folds.analysers.shape[2] == 3:
        fields |= {"analyser_plus": folds.analysers[:, 0], "analyser_minus": folds.analysers[:, 1]}
    fields |= process.describe_folds(visible, folds) | {"prior": folds.probabilities, "weight": weight}
    # A process with a fixed number of folds has none that pad, so there a prior of zero is a fold too.
    is_real = (folds.probabilities > 0) | (process.most_folds == 2)
    live = (is_real & used_events(process, folds)).T
    flat = {name: _column(np.moveaxis(values, -1, 0)[live].T) for name, values in fields.items()}
    return ak.unflatten(ak.zip(flat, depth_limit=1), live.sum(axis=1))


def _column(values: FloatArray) -> Any:
    """Numbers (entries,) as they are, and components (3 or 4, entries) as vectors."""
    return as_vectors(values) if values.ndim > 1 else np.ascontiguousarray(values)
