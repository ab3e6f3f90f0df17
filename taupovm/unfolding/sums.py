"""What a pass sums over a table of folds, for each kind of request."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import FloatArray
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.controls import fill_controls
from taupovm.unfolding.equations import Floors
from taupovm.unfolding.requests import Functions, Reweighting, Table, Term, Trial

NamedSums = dict[str, FloatArray]


def rescaled(name: str, values: FloatArray, factor: float) -> FloatArray:
    """A sum of this name, if all event weights are multiplied by a factor."""
    if factor == 1:
        return values
    if name == "controls":
        return np.asarray(values * np.array([factor, factor**2])[:, None, None])
    return values * factor ** (0 if name == "negative" else 2 if name.endswith(("spread", "squared")) else 1)


def trial_sums(table: Table, trial: Trial, duals: FloatArray, terms: Functions | None) -> NamedSums:
    """The sum over events of Eq. 8, of the smooth production's `terms`, and any matrices that the trial asks for."""
    size = trial.density.size
    sums: NamedSums = {}
    scale = np.ones(size + (0 if trial.shape is None else len(trial.shape)))
    if trial.pilot is None:
        scale[:size] = np.tile(duals, len(trial.density))
    if trial.observables:
        total, negative = table.observables(trial, terms)
        sums["observables"] = (scale * total)[:size].reshape(trial.density.shape)
        sums["negative"] = np.array([negative], float)
        if len(total) > size:
            sums["terms"] = total[size:]
    if trial.derivative or trial.spread:
        for name, matrix in (table.subsample if trial.subsample else table).matrices(trial, terms).items():
            matrix *= scale[:, None] * scale if name == "spread" else scale[:, None]
            sums[name] = matrix
    return sums


def projection_sums(table: Table, duals: FloatArray, functions: Functions | None) -> NamedSums:
    """The same at the priors' weights, with smooth functions in place of the bins."""
    observables = table.moments(Term(table.weights(), functions=functions)) * duals
    sampled, scale = Term(table.subsample.weights(), functions=functions), np.tile(duals, len(observables))
    spread = table.subsample.outer_moments(sampled, sampled) * np.outer(scale, scale)
    return {"observables": observables, "spread": spread, "negative": np.zeros(1)}


@dataclass(frozen=True)
class SimulatedChunk:
    """A simulation is reweighted by `r = 1 + change . h(true) / f(true)`, with `f` its own density.

    Its `seen` observables and its `true` moments are both linear in `change`. Rows without a true polarimeter
    keep their spin, and only follow the total rate.
    """

    matched: Table
    """The used events, each with its true fold."""
    generated: Table
    arrays: Mapping[str, NDArray[Any]]
    duals: FloatArray
    functions: Functions | None

    def sums(self, request: Reweighting) -> NamedSums:
        if request.own is None:
            return self._moments() | self._about_the_generated()
        return self._slopes(request) if request.change is None else self._spreads(request)

    def _moments(self) -> NamedSums:
        weight, generated = self.matched.weights(), self.generated.weights()
        terms = {
            "seen": Term(weight, functions=self.functions),
            "seen_kept": Term(weight * ~self.arrays["reweighted"], functions=self.functions),
        }
        true_factors = {"own": generated, "true": generated * self.arrays["generated_in_window"]}
        if "generated_well_seen" in self.arrays:
            true_factors["well_seen"] = generated * self.arrays["generated_well_seen"]
        return {
            **{name: self.matched.moments(term) * self.duals for name, term in terms.items()},
            **{
                name: self.generated.moments(Term(w, true=True)) * self.duals
                for name, w in true_factors.items()
            },
            "seen_rate": self.matched.moments(Term(weight))[:, 0],
            "seen_rate_squared": self.matched.moments(Term(weight**2))[:, 0],
            "own_rate_squared": self.generated.moments(Term(generated**2, true=True))[:, 0],
        }

    def _about_the_generated(self) -> NamedSums:
        weight, functions, sums = self.generated.weights(), self.functions, {}
        if len(self.duals) == QUBITS.size:
            square = self.generated.outer_moments(
                Term(weight, true=True), Term(np.ones_like(weight), true=True)
            )
            bins = np.arange(len(square) // QUBITS.size)
            sums["own_products"] = square.reshape(len(bins), QUBITS.size, len(bins), -1)[bins, :, bins]
        if functions is not None:
            weighted, plain = Term(weight, True, functions), Term(np.ones_like(weight), True, functions)
            step = len(self.duals)
            sums["own_on_functions"] = self.generated.moments(weighted) * self.duals
            sums["overlaps"] = self.generated.outer_moments(weighted, plain)[::step, ::step].ravel()
        return sums

    def _slopes(self, request: Reweighting) -> NamedSums:
        inverse, generated_inverse = self._inverse_densities(request)
        seen = Term(self.matched.weights(), functions=self.functions)
        true = Term(self.generated.weights() * self.arrays["generated_in_window"], true=True)
        slopes = {
            "seen_slope": self.matched.outer_moments(seen, Term(inverse, True, self.functions)),
            "true_slope": self.generated.outer_moments(true, Term(generated_inverse, True, self.functions)),
        }
        return {name: self._with_duals(slope) for name, slope in slopes.items()}

    def _spreads(self, request: Reweighting) -> NamedSums:
        assert request.change is not None
        inverse, generated_inverse = self._inverse_densities(request)
        change, generated_change = (
            table.true_densities(request.change, self.functions) for table in (self.matched, self.generated)
        )
        weight = self.matched.weights() * (1 + change * inverse + request.growth * ~self.arrays["reweighted"])
        generated_weight = self.generated.weights() * (1 + generated_change * generated_inverse)
        seen = Term(weight, functions=self.functions)
        true = Term(generated_weight * self.arrays["generated_in_window"], true=True)
        spreads = {
            "seen_spread": self.matched.outer_moments(seen, seen),
            "cross_spread": self.matched.outer_moments(
                seen, Term(weight * self.arrays["in_window"], true=True)
            ),
            "true_spread": self.generated.outer_moments(true, true),
        }
        sums = {name: self._with_duals(self._with_duals(spread).T).T for name, spread in spreads.items()}
        return sums | {"controls": fill_controls(self.arrays["control_bins"], weight)}

    def _inverse_densities(self, request: Reweighting) -> tuple[FloatArray, FloatArray]:
        """`1 / f` of the matched and of the generated events; zero for those that keep their spin."""
        assert request.own is not None
        assert request.unit is not None
        unit, soften = request.unit.astype(np.float32), Floors(softness=1.0).soften
        matched, generated = (
            1 / (soften(table.true_densities(request.own, self.functions)) * unit[table.true_bins()])
            for table in (self.matched, self.generated)
        )
        return matched * self.arrays["reweighted"], generated

    def _with_duals(self, matrix: FloatArray) -> FloatArray:
        return np.asarray(matrix * np.tile(self.duals, len(matrix) // len(self.duals))[:, None])
