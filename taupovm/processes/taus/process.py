"""Tau pairs as the engine sees them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import InputError
from taupovm.inputs.batch import Rows
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata import Metadata
from taupovm.processes.protocol import Process, Reference
from taupovm.processes.taus import arcs, prior
from taupovm.processes.taus.channels import TRUE_CHANNELS, Channel, check_currents
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.controls import control_values, controls_of
from taupovm.processes.taus.diagnosis import diagnose
from taupovm.processes.taus.folds import (
    ARC_STATUSES,
    STATUSES,
    TauFolds,
    jacobian,
    pair_mass,
    solve_folds,
    true_folds,
)
from taupovm.processes.taus.leptons import lepton_dual
from taupovm.processes.taus.metadata import TauMetadata
from taupovm.processes.taus.particles import Truth, Visible
from taupovm.processes.taus.pion_order import misordered_pions
from taupovm.processes.taus.reading import read_products, visible_events
from taupovm.processes.taus.tallies import tally_events
from taupovm.processes.taus.truth import check_sides, read_truth, true_events
from taupovm.spin.binning import Binning, Range
from taupovm.spin.states import State
from taupovm.unfolding.controls import Variable
from taupovm.unfolding.folds import Folds

DEFAULT_BINS = 40
LEPTONIC_BINS = 20  # An arc smears cos(theta), so finer bins are weakly measured.
_CONVENTIONS = (
    "k is the direction of the tau+ and p that of the electron in the pair's rest frame, cos(theta) = p.k, "
    "n = p x k / sin(theta) and r = (p - k cos(theta)) / sin(theta). The first index of C is the tau+. "
    "R is the normalised distribution of cos(theta)."
)
_MICHEL = "Standard Model Michel parameters are assumed for the leptonic tau decay."


class Taus(Process):
    name = "taus"
    statuses = STATUSES
    option_names = ("tau_mass", "currents", "fold_likelihood")
    true_kinds = TRUE_CHANNELS
    metadata_type = TauMetadata
    metadata: TauMetadata

    def __init__(self, metadata: Metadata, **options: Any) -> None:
        super().__init__(metadata, **options)
        if "tau_mass" in options:
            Metadata.parse({"tau_mass": options["tau_mass"], "sqrt_s": metadata.nominal_sqrt_s or "E"})
        self.tau_mass: float = options.get("tau_mass") or self.metadata.tau_mass or TAU_MASS
        self.currents = check_currents(options.get("currents", {}))
        self.channel = Channel.named(self.metadata.channel)
        self._has_lepton = self.channel.leptonic_side is not None
        if self._has_lepton:
            self.statuses = ARC_STATUSES  # type: ignore[misc]

    def measure(self, columns: Columns) -> Rows:
        return read_products(columns, self.metadata)

    def truth(self, columns: Columns, measured: Rows | None) -> Rows:
        return read_truth(columns, self.metadata, measured)

    def as_visible(self, rows: Rows) -> Visible:
        return visible_events(rows, self.channel)

    def as_truth(self, rows: Rows) -> Truth:
        return true_events(rows, Channel.named(self.metadata.true_channel or self.metadata.channel))

    def check_truth(self, visible: Visible, truth: Truth) -> None:
        if not self.metadata.collections.tracks:  # Picked tracks may well go to the wrong tau.
            check_sides(visible, truth)

    def binning(self) -> Binning:
        return Binning.in_angle(LEPTONIC_BINS if self._has_lepton else DEFAULT_BINS)

    def solve(self, visible: Visible) -> TauFolds:
        folds = solve_folds(visible, self.tau_mass, self.currents)
        if len(visible) and (flight := self.metadata.flight):
            folds = prior.with_flight(
                visible, folds, self.tau_mass, flight.impact_resolution, flight.vertex_resolution
            )
        if len(visible) and (likelihood := self.options.get("fold_likelihood")):
            values = likelihood(prior.as_records(visible, folds, self.tau_mass))
            folds = prior.with_likelihood(folds, np.asarray(values, dtype=float).T)
        return folds

    def true_folds(self, truth: Truth) -> TauFolds:
        return true_folds(truth, self.tau_mass, self.currents)

    @property
    def most_folds(self) -> int:
        return arcs.NODES if self._has_lepton else 2

    @property
    def duals(self) -> FloatArray:
        plus, minus = (
            [1.0, *[lepton_dual(side.products[0].mass, self.tau_mass) if side.is_leptonic else 3.0] * 3]
            for side in self.channel.sides
        )
        return np.outer(plus, minus).ravel()

    @property
    def estimator(self) -> str:
        # On small samples, noise swamps the weak directions of the fixed point's derivative.
        return "linear" if self._has_lepton else "moments"

    @property
    def dilution(self) -> float:
        return super().dilution if self._has_lepton else 0.07

    def tallies(self, visible: Visible, weight: FloatArray | None) -> dict[str, FloatArray]:
        return tally_events(visible, weight, with_beams=self.metadata.flight is not None)

    def reference(self, flat: State, tallies: Mapping[str, FloatArray]) -> Reference:
        from taupovm.processes.taus.reference import unpolarised_reference

        if self.options.get("fold_likelihood"):
            raise InputError(
                "with a fold likelihood of your own, the linear estimator needs a simulation that has its "
                "measurements. Supply one, or choose the estimator `moments`."
            )
        return unpolarised_reference(
            flat, tallies, self.channel, self.tau_mass, self.currents, self.metadata.flight
        )

    @property
    def windows(self) -> dict[str, Range]:
        return {"true_mass": self.metadata.true_mass} if self.metadata.true_mass else {}

    def in_windows(self, truth: Truth) -> BoolArray | None:
        return (
            None if self.metadata.true_mass is None else _between(pair_mass(truth), *self.metadata.true_mass)
        )

    def pair_masses(self, truth: Truth) -> FloatArray:
        return pair_mass(truth)

    @property
    def controls(self) -> Sequence[Variable]:
        return controls_of(self.channel)

    def control_values(self, visible: Visible, folds: Folds) -> FloatArray:
        assert isinstance(folds, TauFolds)
        return control_values(visible, folds.direction[0], self.tau_mass)

    def mistakes(self, visible: Visible) -> Iterator[str]:
        yield from filter(None, (diagnose(visible, self.tau_mass), misordered_pions(visible)))

    def tracks(self, visible: Visible) -> Sequence[FloatArray]:
        return [visible.momenta[product.name] for product in visible.channel.products if product.charge]

    def energies(self, visible: Visible) -> float | FloatArray:
        return visible.sqrt_s

    def binning_bias(self, binning: Binning) -> float:
        # Fitted to the largest bias of a Standard Model coefficient at 10.58 GeV; see docs/validation.md.
        return float(0.18 * (binning.volumes.max() / 2) ** 1.3)

    @property
    def masses(self) -> dict[str, float]:
        return {"tau_mass": self.tau_mass}

    @property
    def about(self) -> dict[str, str]:
        words = {"pairs": "tau pairs", "reaction": "E+ E- --> TAU+ TAU-", "hidden pairs": "radiative pairs"}
        return words | {"conventions": _CONVENTIONS} | ({"assumptions": _MICHEL} if self._has_lepton else {})

    def describe_folds(self, visible: Visible, folds: Folds) -> dict[str, FloatArray]:
        assert isinstance(folds, TauFolds)
        plus, minus = prior.lab_taus(visible, folds, self.tau_mass)
        taus = {"tau_plus": plus, "tau_minus": minus}
        return taus if self._has_lepton else taus | {"jacobian": jacobian(visible, folds, self.tau_mass)}

    def describe_events(self, visible: Visible) -> dict[str, FloatArray]:
        return dict(visible.columns) | prior.lab_products(visible)


def _between(values: FloatArray, low: float, high: float) -> BoolArray:
    return np.asarray((low <= values) & (values <= high))


PROCESS = Taus
