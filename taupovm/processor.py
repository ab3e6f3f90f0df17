"""The coffea processor: a chunk of events and a trial state in, histograms that add out."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, ClassVar, Self, TypeAlias

import hist
import numpy as np
from coffea.processor import ProcessorABC

from taupovm._arrays import FloatArray
from taupovm.errors import InputError, suggest
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.inputs.reader import read_batch
from taupovm.physics import prior
from taupovm.physics.channels import DECAYS
from taupovm.physics.constants import TAU_MASS
from taupovm.physics.events import Batch, Visible
from taupovm.physics.folds import Currents, Folds, solve_folds
from taupovm.physics.states import COMPONENTS, State, uniform_edges
from taupovm.unfolding.controls import CONTROL_BINS, CONTROLS
from taupovm.unfolding.preparation import CUT_FLOW, TOTALS, Arrays, Preparation
from taupovm.unfolding.response_sums import Reweighting, simulation_sums
from taupovm.unfolding.solver import Trial
from taupovm.unfolding.sums import Weighting, matrices, observables
from taupovm.unfolding.table import FoldTable

Histogram: TypeAlias = "hist.Hist[Any]"

_BOOKKEEPING = ("cutflow", "totals", "controls")


class TomographyProcessor(ProcessorABC):  # type: ignore[misc]
    """Sums the fold-weighted observables of a trial `state`; without one, the flat average in `bins` bins.

    Run it in a `Runner` with `schema=BaseSchema`, or hand it to `taupovm.unfold`. `tau_mass` overrides the
    datasets' own. `currents` replaces hadronic currents by decay name, and `fold_likelihood` multiplies each
    fold's weight. A subclass describes a kind of ntuple by `tree`, `defaults` and `columns`.
    """

    tree: ClassVar[str | None] = None
    """The tree to read where a dataset names none."""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """Metadata for the keys that a dataset leaves out."""

    tau_mass: float | None = None
    currents: Currents = {}  # noqa: RUF012
    fold_likelihood: prior.FoldLikelihood | None = None

    _bins = 40
    _request: Trial | Reweighting = Trial(State.unpolarised(_bins).y)
    _sampled_shares: Mapping[str, float] = {}
    _bookkeeping = True

    def __init__(
        self,
        state: State | None = None,
        *,
        bins: int = 40,
        softness: float = Weighting.softness,
        tau_mass: float | None = None,
        currents: Currents | None = None,
        fold_likelihood: prior.FoldLikelihood | None = None,
    ) -> None:
        state = State.unpolarised(bins) if state is None else state
        if not np.allclose(state.edges, uniform_edges(state.bins)) or not np.isfinite(state.y).all():
            raise InputError("the trial state needs finite values in equal bins from -1 to 1.")
        for decay in (currents or {}).keys() - set(DECAYS[1:]):
            raise InputError(f"no current can be given for the decay {decay!r}. {suggest(decay, DECAYS[1:])}")
        self._bins, self._request = state.bins, Trial(state.y, Weighting(softness))
        given = {"tau_mass": tau_mass, "currents": currents, "fold_likelihood": fold_likelihood}
        for name, value in given.items():
            if value is not None:  # A subclass may have set its own.
                setattr(self, name, value)

    def columns(self, events: Any) -> Mapping[str, Any]:
        """Override to derive columns from the chunk; the metadata can name them like branches."""
        return {}

    def read(self, events: Any, metadata: Metadata) -> Batch:
        """The visible momenta of a chunk. Only the branches that this touches are read from the file."""
        return read_batch(events, metadata, self.columns(events))

    def process(self, events: Any) -> dict[str, dict[str, Histogram]]:
        """Under the dataset's name: `observables`, `cutflow`, `totals`, `controls` and `negative`."""
        dataset = Dataset(events.metadata["dataset"], (), Metadata.parse(events.metadata, self.defaults))
        prepared = self._preparation(dataset.metadata).data(self.read(events, dataset.metadata))
        return {dataset.name: self.evaluate(prepared, dataset)}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator

    def prepare(self, events: Any, dataset: Dataset) -> Arrays:
        """The first half of `process`, which the driver keeps from pass to pass."""
        metadata = dataset.metadata
        batch, preparation = self.read(events, metadata), self._preparation(metadata)
        if metadata.role == "simulation":
            return preparation.simulation(batch, metadata.true_mass, metadata.nominal_sqrt_s)
        first_row = getattr(events, "metadata", {}).get("entrystart", 0)
        return preparation.data(batch, first_row, self._sampled_shares.get(dataset.name, 1.0))

    def evaluate(self, prepared: Arrays, dataset: Dataset) -> dict[str, Histogram]:
        """The second half of `process`: the sums at the trial state."""
        request = self._request
        sums = {name: prepared[name] for name in _BOOKKEEPING if self._bookkeeping and name in prepared}
        if isinstance(request, Reweighting):
            sums |= simulation_sums(prepared, request)
        else:
            table = FoldTable.from_arrays(prepared)
            sums["observables"], negative = observables(table, request.y, request.weighting)
            sums["negative"] = np.array([negative])
            if request.derivative or request.spread:
                table = table.subsample if request.subsample else table
                sums |= matrices(table, request.y, request.weighting, request.derivative, request.spread)
        return {name: _histogram(name, values) for name, values in sums.items()}

    def fingerprint(self) -> str:
        """Tells the requests of two passes apart."""
        parts = list(vars(self._request).values())
        parts += [value for part in parts if isinstance(part, Weighting) for value in vars(part).values()]
        digest = hashlib.sha256(repr((self._sampled_shares, self._bookkeeping)).encode())
        for part in (part for part in parts if not isinstance(part, Weighting)):
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        return digest.hexdigest()

    def _for_pass(
        self, request: Trial | Reweighting, bins: int, sampled_shares: Mapping[str, float], bookkeeping: bool
    ) -> Self:
        twin = copy.copy(self)
        twin._request, twin._bins = request, bins
        twin._sampled_shares, twin._bookkeeping = sampled_shares, bookkeeping
        return twin

    def _tau_mass(self, metadata: Metadata) -> float:
        return self.tau_mass or metadata.tau_mass or TAU_MASS

    def _preparation(self, metadata: Metadata) -> Preparation:
        return Preparation(
            self._bins, self._tau_mass(metadata), self.currents, partial(self._solve, metadata)
        )

    def _solve(self, metadata: Metadata, visible: Visible) -> Folds:
        tau_mass = self._tau_mass(metadata)
        folds = solve_folds(visible, tau_mass, self.currents)
        if not len(visible):
            return folds
        if flight := metadata.flight:
            folds = prior.with_flight(
                visible, folds, tau_mass, flight.impact_resolution, flight.vertex_resolution
            )
        if self.fold_likelihood is not None:
            likelihood = self.fold_likelihood(prior.as_records(visible, folds, tau_mass))
            folds = prior.with_likelihood(folds, np.asarray(likelihood, dtype=float).T)
        return folds


def _histogram(name: str, values: FloatArray) -> Histogram:
    histogram = hist.Hist(*_axes(name, values.shape))
    if values.ndim == 4:
        histogram.view()[...] = values
    else:  # Adding is slower, but tells `hist` that it does not know the variances.
        histogram += values
    return histogram


@cache
def _axes(name: str, shape: tuple[int, ...]) -> Sequence[Any]:
    def categories(labels: Sequence[str], title: str) -> Any:
        return hist.axis.StrCategory(labels, name=title, overflow=False)

    def span(bins: int, title: str) -> Any:
        return hist.axis.Regular(bins, -1, 1, name=title, flow=False)

    if name == "controls":
        powers = categories(TOTALS[:2], "sum")
        return powers, categories(list(CONTROLS), "control"), span(CONTROL_BINS, "value")
    if labels := {"cutflow": CUT_FLOW, "totals": TOTALS, "negative": ("folds",)}.get(name):
        return (categories(labels, name),)
    return [
        axis
        for prefix in ("", "other_")[: len(shape) // 2]
        for axis in (span(shape[0], f"{prefix}cos_theta"), categories(COMPONENTS, f"{prefix}component"))
    ]
