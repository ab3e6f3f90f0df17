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
from taupovm.physics.events import TRUE_KINDS, Batch, Visible
from taupovm.physics.folds import Currents, Folds, solve_folds
from taupovm.physics.states import COMPONENTS, State, uniform_edges
from taupovm.unfolding.controls import CONTROL_BINS, CONTROLS
from taupovm.unfolding.fingerprints import Fingerprints
from taupovm.unfolding.preparation import CUT_FLOW, TOTALS, Arrays, Preparation
from taupovm.unfolding.response_sums import Reweighting, rescaled, simulation_sums
from taupovm.unfolding.solver import Trial
from taupovm.unfolding.sums import Weighting, matrices, observables
from taupovm.unfolding.table import FoldTable

Histogram: TypeAlias = "hist.Hist[Any]"

DEFAULT_BINS = 40
_BOOKKEEPING = ("cutflow", "totals", "controls", "kinds", "generated_rows")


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

    _given: frozenset[str] = frozenset()
    """Which of `state`, `bins` and `softness` the user chose."""
    _bins = DEFAULT_BINS
    _request: Trial | Reweighting = Trial(State.unpolarised(_bins).y)
    _sampled_shares: Mapping[str, float] = {}
    _bookkeeping = True

    def __init__(
        self,
        state: State | None = None,
        *,
        bins: int | None = None,
        softness: float | None = None,
        tau_mass: float | None = None,
        currents: Currents | None = None,
        fold_likelihood: prior.FoldLikelihood | None = None,
    ) -> None:
        chosen = {"state": state, "bins": bins, "softness": softness}
        self._given = frozenset(name for name, value in chosen.items() if value is not None)
        if state is None:
            state = State.unpolarised(DEFAULT_BINS if bins is None else bins)
        elif not isinstance(state, State):
            raise InputError(f"the trial state must be a State or a Result, not {state!r:.60}.")
        elif bins not in (None, state.bins):
            raise InputError(f"the trial state has {state.bins} bins, not {bins}. Leave `bins` out.")
        if not np.allclose(state.edges, uniform_edges(state.bins)) or not np.isfinite(state.y).all():
            raise InputError("the trial state needs finite values in equal bins from -1 to 1.")
        for decay in (currents or {}).keys() - set(DECAYS[1:]):
            raise InputError(f"no current can be given for the decay {decay!r}. {suggest(decay, DECAYS[1:])}")
        weighting = Weighting() if softness is None else Weighting(softness)
        self._bins, self._request = state.bins, Trial(state.y, weighting)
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
        del prepared["fingerprints"]  # Only the driver compares them.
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
        unit = float(prepared["unit_weight"])
        if isinstance(request, Reweighting):
            sums |= _scaled(simulation_sums(prepared, request), unit)
        else:
            table = FoldTable.from_arrays(prepared)
            total, negative = observables(table, request.y, request.weighting)
            sums["observables"], sums["negative"] = unit * total, np.array([negative])
            if request.derivative or request.spread:
                table = table.subsample if request.subsample else table
                wanted = request.derivative, request.spread
                sums |= _scaled(matrices(table, request.y, request.weighting, *wanted), unit)
        found: dict[str, Any] = {name: _histogram(name, values) for name, values in sums.items()}
        if self._bookkeeping and "fingerprints" in prepared:
            found["fingerprints"] = Fingerprints(np.array(prepared["fingerprints"]))
        return found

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


def _scaled(sums: Mapping[str, FloatArray], factor: float) -> dict[str, FloatArray]:
    return {name: rescaled(name, values, factor) for name, values in sums.items()}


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
    if labels := {
        "cutflow": CUT_FLOW,
        "totals": TOTALS,
        "negative": ("folds",),
        "kinds": TRUE_KINDS,
        "generated_rows": ("generated", "reconstructed"),
    }.get(name):
        return (categories(labels, name),)
    return [
        axis
        for prefix in ("", "other_")[: len(shape) // 2]
        for axis in (span(shape[0], f"{prefix}cos_theta"), categories(COMPONENTS, f"{prefix}component"))
    ]
