"""What a pass sums over a chunk of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from taupovm._arrays import FloatArray
from taupovm.spin.spaces import QUBITS
from taupovm.unfolding.controls import CONTROL_BINS, sum_by_bin
from taupovm.unfolding.equations import Floors
from taupovm.unfolding.requests import Functions, Reweighting, Table, Term
from taupovm.unfolding.score import piloted_weights
from taupovm.unfolding.sums import NamedSums
from taupovm.unfolding.trends import mass_functions, term_values


class _Values(NamedTuple):
    """One for each matched event, and one for each generated event."""

    matched: FloatArray
    generated: FloatArray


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
    request: Reweighting

    def sums(self) -> NamedSums:
        if self.request.only_piloted:
            return self._moments()
        if self.request.own is None:
            return self._moments() | self._own_moments() | self._about_the_generated() | self._by_mass()
        return self._slopes() if self.request.change is None else self._reweighted(self.request.change)

    def _moments(self) -> NamedSums:
        return {
            "seen": self.matched.moments(self._seen()) * self.duals,
            "seen_kept": self.matched.moments(self._seen(~self.arrays["reweighted"])) * self.duals,
            "true": self.generated.moments(self._true()) * self.duals,
        }

    def _own_moments(self) -> NamedSums:
        weight, generated = self.matched.weights(), self.generated.weights()
        return {
            "own": self.generated.moments(Term(generated, true=True)) * self.duals,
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
            sums["own_on_functions"] = self.generated.moments(Term(weight, True, functions)) * self.duals
            sums["overlaps"] = self.generated.moments(Term(weight, True, _in_pairs(functions)))[:, 0]
        return sums

    def _by_mass(self) -> NamedSums:
        if (functions := mass_functions(self.arrays["terms_of_generated"])) is None:
            return {}
        weighted = functions * self.generated.weights()
        moments = [self.generated.moments(Term(factor, true=True)) * self.duals for factor in weighted]
        return {"own_by_mass": np.array(moments), "mass_products": weighted @ functions.T}

    def _slopes(self) -> NamedSums:
        matched, generated = (Term(inverse, True, self.functions) for inverse in self._inverse_densities)
        return {
            "seen_slope": self._with_duals(self.matched.outer_moments(self._seen(), matched)),
            "true_slope": self._with_duals(self.generated.outer_moments(self._true(), generated)),
        }

    def _reweighted(self, change: FloatArray) -> NamedSums:
        drifts = [] if self.request.drifts is None else [self._steps(own) for own in self.request.drifts]
        assert self.request.steady is not None
        applied = [self._steps(self.request.steady[None]), *drifts[:1]]
        unchanged = np.where(self.arrays["reweighted"], np.float32(1), np.float32(1 + self.request.growth))
        ratio = _Values(
            sum((step.matched for step in applied), unchanged),
            sum((step.generated for step in applied[1:]), 1 + applied[0].generated),
        )
        controls = self._controls(ratio.matched, change - self.request.steady)
        slopes = self._control_slopes(ratio.matched) if self.request.control_slopes else {}
        return (
            {"controls": controls} | self._spreads(ratio) | slopes | (self._drifted(drifts) if drifts else {})
        )

    def _controls(self, ratio: FloatArray, noise: FloatArray) -> FloatArray:
        """Their sums follow the whole fit, with the `noise` that the `ratio` lacks."""
        bins, weight = self.arrays["control_bins"], self.matched.weights()
        fitted = ratio + self.matched.true_densities(noise, self.functions) * self._inverse_densities.matched
        squared = np.square(weight * ratio, dtype=float)
        return np.array([sum_by_bin(bins, weight * fitted), sum_by_bin(bins, squared)])

    def _spreads(self, ratio: _Values) -> NamedSums:
        seen, true = self._seen(ratio.matched), self._true(ratio.generated)
        of_matched = Term(self._true_weights(self.matched, "in_window") * ratio.matched, true=True)
        spreads = {
            "seen_spread": self.matched.outer_moments(seen, seen),
            "cross_spread": self.matched.outer_moments(seen, of_matched),
            "true_spread": self.generated.outer_moments(true, true),
        }
        return {name: self._with_duals(self._with_duals(spread).T).T for name, spread in spreads.items()}

    def _control_slopes(self, ratio: FloatArray) -> NamedSums:
        bins, weight = self.arrays["control_bins"], self.matched.weights()
        terms = (
            Term(weight * self._inverse_densities.matched, True, self.functions),
            self._seen(weight * ratio**2),
        )
        slope, spread = (self.matched.labelled_moments(term, bins, CONTROL_BINS) for term in terms)
        return {
            "control_slope": slope,
            "control_kept": sum_by_bin(bins, weight * ~self.arrays["reweighted"]),
            "control_spread": spread * np.tile(self.duals, spread.shape[-1] // len(self.duals)),
        }

    def _drifted(self, drifts: list[_Values]) -> NamedSums:
        """What each of these steps of `r` adds to the sums."""
        bins, weight = self.arrays["control_bins"], self.matched.weights()
        return {
            "seen_drifts": np.array([self.matched.moments(self._seen(s.matched)) for s in drifts])
            * self.duals,
            "true_drifts": np.array([self.generated.moments(self._true(s.generated)) for s in drifts])
            * self.duals,
            "control_drifts": np.array([sum_by_bin(bins, weight * step.matched) for step in drifts]),
        }

    def _seen(self, factor: FloatArray | float = 1.0) -> Term:
        """The observables of the matched events."""
        return Term(self._seen_weights * factor, functions=self.functions)

    def _true(self, factor: FloatArray | float = 1.0) -> Term:
        """The true state of the generated events in the windows."""
        return Term(self._generated_weights * factor, true=True)

    @cached_property
    def _seen_weights(self) -> FloatArray:
        return piloted_weights(self.matched, self.request.pilot)

    @cached_property
    def _generated_weights(self) -> FloatArray:
        return self._true_weights(self.generated, "generated_in_window")

    def _true_weights(self, table: Table, window: str) -> FloatArray:
        weight, pilot = table.weights() * self.arrays[window], self.request.true_pilot
        return np.asarray(weight if pilot is None else weight / table.true_densities(pilot))

    def _steps(self, trend: FloatArray) -> _Values:
        """What a change adds to `r`."""
        return _Values(*map(np.multiply, self._true_densities(trend), self._inverse_densities))

    @cached_property
    def _inverse_densities(self) -> _Values:
        """`1 / f`; zero for the events that keep their spin."""
        assert self.request.own is not None
        assert self.request.unit is not None
        unit, soften = self.request.unit.astype(np.float32), Floors(softness=1.0).soften
        tables, densities = (self.matched, self.generated), self._true_densities(self.request.own)
        matched, generated = (
            1 / (soften(density) * unit[table.true_bins()])
            for table, density in zip(tables, densities, strict=True)
        )
        return _Values(matched * self.arrays["reweighted"], generated)

    def _true_densities(self, trend: FloatArray) -> _Values:
        """For a trend, or for a state alone as its first term."""

        def on(table: Table, kept: FloatArray) -> FloatArray:
            total = table.true_densities(trend[0], self.functions)
            for term in (term for term in range(1, len(trend)) if trend[term].any()):
                total += term_values(kept, term) * table.true_densities(trend[term])
            return total

        matched, generated = (self.arrays[f"terms_of_{name}"] for name in ("matched", "generated"))
        return _Values(on(self.matched, matched), on(self.generated, generated))

    def _with_duals(self, matrix: FloatArray) -> FloatArray:
        return np.asarray(matrix * np.tile(self.duals, len(matrix) // len(self.duals))[:, None])


def _in_pairs(functions: Functions) -> Functions:
    """The product of each function with each."""

    def products(coordinates: FloatArray) -> FloatArray:
        values = functions(coordinates)
        return (values[:, None] * values).reshape(len(values) ** 2, *values.shape[1:])

    return products
