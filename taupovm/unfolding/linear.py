"""The linear estimator: reweight a simulation until its observables are the data's.

At the priors' weights the observables are linear in the true state. The simulation gets one free number for
each component of each bin or smooth function. The true moments of the reweighted simulation are the result.
docs/detector.md gives the algebra.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import UnusableEvents
from taupovm.spin.binning import Binning
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.algebra import (
    constrained_inverse,
    normalised_change,
    normalised_covariance,
    orthonormal,
    projected,
    without,
)
from taupovm.unfolding.null import null_space
from taupovm.unfolding.requests import Reweighting
from taupovm.unfolding.solution import FEWEST_EVENTS_PER_BIN, FLOOR_IN_NOISE, Means

SimulationSums = Mapping[str, FloatArray]

UNREWEIGHTED = "decays without a polarimeter"

# Every coefficient lies within about +-1. A Gaussian prior of this width about zero keeps the directions that
# the detector misses finite, and moves a coefficient with error s by at most s / 4 of that error.
_PRIOR_WIDTH = 2.0
# A bin is unmeasured below this share of the typical efficiency, or above these errors on R and on spin.
_LEAST_EFFICIENCY, _LARGEST_RATE_ERROR, _LARGEST_SPIN_ERROR = 0.05, 0.3, 1.0
# Used events for each free number of a smooth fit. With fewer, the prior pulled a pure state by over 0.6 of its
# error in toys.
_FEWEST_SIMULATED, _FEWEST_MEASURED = 40, 3


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, and what the process says of them."""

    binning: Binning
    duals: FloatArray
    binned: Means
    """The data's flat pass, with its spread."""
    fitted: Means
    """The same on the smooth functions, or else `binned` again."""
    given_null: FloatArray | None = None
    hidden_pairs: str = "hidden pairs"
    """The name of the systematic for the pairs that are not well seen."""


@dataclass(frozen=True, eq=False)
class Correction:
    """The data corrected by one simulation."""

    estimate: Estimate
    """Its covariance holds the finite sizes of the data, the backgrounds and the simulation."""
    shifts: Mapping[str, FloatArray]
    """The change of `y` for each systematic uncertainty."""
    controls: FloatArray
    """The control distributions of the reweighted simulation."""


class _Freedom(NamedTuple):
    """The free numbers of the reweighting, (places, components), where a place is a bin or a smooth function."""

    own: FloatArray
    """The change that would double the simulation."""
    unpolarising: FloatArray
    """The change that takes its spin away, on which the prior is centred."""
    width: FloatArray
    """(places, places): a root of the prior's covariance, the same for each component."""
    rate: FloatArray
    """(places,): by how much the first component of each raises the total rate."""


class Fit:
    """The fit of one simulation to the data. Making it takes two passes over the simulation.

    Both sides are per unit of used weight, so that the sizes of the samples drop out.
    """

    def __init__(
        self, run: Callable[[Reweighting], SimulationSums], problem: Problem, unpolarised: bool = False
    ):
        self._run, self._problem = run, problem
        self._first = first = run(Reweighting())
        self._used, self._true_total = float(first["seen_rate"].sum()), float(first["true"][:, 0].sum())
        if not (first["own"][:, 0].sum() > 0 and self._used > 0 and self._true_total > 0):
            raise UnusableEvents(
                "the simulation has no usable events: none is generated in the window, or none is "
                "reconstructed and solved. Check its selection, weights, truth branches, true_channel and windows."
            )
        self.events = self._used**2 / first["seen_rate_squared"].sum()
        self._is_smooth = problem.fitted is not problem.binned
        self._seen, self._covered = self._simulated_bins() if self._is_smooth else self._populated_bins()
        shares = problem.binning.uniform_shares
        self.null = null_space(problem.binned, problem.duals, shares, self._seen, problem.given_null).null
        self._freedom = _smooth_freedom(first) if self._is_smooth else _binned_freedom(first)
        self._request = self._own_density(unpolarised)
        self._solve(run(self._request))

    @property
    def unevenness(self) -> float:
        """How far generated spin-1/2 analysers are from isotropy in their second moments, which no spin can bend.

        It is the rms departure in units of a single event's spread, or zero if chance may explain it.
        """
        if "own_products" not in self._first:
            return 0.0
        squared = self._first["own_rate_squared"]
        blocks, squared = (
            self._first["own_products"][squared > 0].reshape(-1, 4, 4, 4, 4),
            squared[squared > 0],
        )
        sides = np.stack([blocks[:, 1:, 0, 1:, 0], blocks[:, 0, 1:, 0, 1:]])
        traceless = sides - np.trace(sides, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) / 3
        # Five independent components share the squared length of a unit vector's traceless square, 2/3.
        chi2 = float(np.sum(traceless**2 * 7.5 / squared[:, None, None]))
        dof, events = 10 * len(squared), blocks[:, 0, 0, 0, 0].sum() ** 2 / squared.sum()
        return float(np.sqrt((chi2 - dof) / events)) if chdtrc(dof, chi2) < 1e-9 else 0.0

    def state(self, measured: BoolArray) -> FloatArray:
        """`y`, normalised over these bins, with the null at zero."""
        y = self._y * measured[:, None]
        return without(self._null_within(measured), y / y[:, 0].sum())

    def correction(self, window: BoolArray) -> Correction:
        """With the errors, which take a third pass. Only the bins in `window` are reported."""
        spreads = self._reweighted()
        covariance = self._covariance(spreads)
        if self._is_smooth:
            covariance = self._without_free_precision(covariance, spreads)
        measured = window & (self._covered if self._is_smooth else self._precise_bins(covariance))
        if not measured.any():
            raise UnusableEvents(
                f"too few events to measure any of {len(measured)} bins behind this detector. "
                "Use fewer bins, or more data and simulation."
            )
        null, total = self._null_within(measured), self._y[measured, 0].sum()
        raw, scale = self._y * measured[:, None] / total, np.repeat(measured, self._y.shape[1]) / total
        covariance = projected(null, normalised_covariance(raw, covariance * np.outer(scale, scale)))
        estimate = Estimate.on(self._problem.binning, self.state(measured), covariance, null)
        moved = dict(self._problem.fitted.shifts)
        if self._first["seen_kept"].any():
            moved[UNREWEIGHTED] = -self._unreweighted_response()
        shifts = {
            name: without(null, normalised_change(raw, scale * (self._gain @ s))) for name, s in moved.items()
        }
        if (shift := self._hidden_pairs(estimate)).any():
            shifts[self._problem.hidden_pairs] = shift
        return Correction(estimate, shifts, spreads["controls"])

    def controls(self) -> FloatArray:
        """The control distributions of the reweighted simulation alone, which take a third pass."""
        return self._reweighted()["controls"]

    def _reweighted(self) -> SimulationSums:
        return self._run(replace(self._request, change=self._change, growth=self._growth))

    @property
    def _growth(self) -> float:
        return float(self._freedom.rate @ self._change[:, 0])

    def _populated_bins(self) -> tuple[BoolArray, BoolArray]:
        """Those with enough used events on both sides, and those of them that are efficiently simulated."""
        first, data = self._first, self._problem.binned
        simulated = _effective(first["seen_rate"], first["seen_rate_squared"])
        seen = np.minimum(simulated, data.observables[:, 0] * data.events) >= FEWEST_EVENTS_PER_BIN
        if not seen.any():
            fewer = "fewer bins, or " if min(data.events, self.events) > 2 * FEWEST_EVENTS_PER_BIN else ""
            raise UnusableEvents(
                f"too few events for {len(seen)} bins: no bin has {FEWEST_EVENTS_PER_BIN} both in the data "
                f"({data.events:.0f} events) and in the simulation ({self.events:.0f}). Use {fewer}more events."
            )
        efficiency = first["seen_rate"] / np.where(seen, first["own"][:, 0], np.inf).clip(min=1e-300)
        covered = seen & (_effective(first["own"][:, 0], first["own_rate_squared"]) >= FEWEST_EVENTS_PER_BIN)
        return seen, covered & (efficiency > _LEAST_EFFICIENCY * np.median(efficiency[seen]))

    def _simulated_bins(self) -> tuple[BoolArray, BoolArray]:
        """The same for a smooth fit. It needs no events in a bin, unless the simulation was made without them."""
        first, data = self._first, self._problem.binned
        _require_enough(data.events, self.events, first["seen"].size)
        shares, generated = data.observables[:, 0], _effective(first["own"][:, 0], first["own_rate_squared"])
        cut_away = (generated < FEWEST_EVENTS_PER_BIN) & (first["seen_rate"] / self._used < shares / 2)
        cut_away &= shares * min(data.events, generated.sum() / 10) > FEWEST_EVENTS_PER_BIN
        return shares * data.events >= min(FEWEST_EVENTS_PER_BIN, shares.max() * data.events), ~cut_away

    @property
    def _one_event(self) -> float:
        """The share of a typical generated event in `y`."""
        return float(
            self._first["own_rate_squared"].sum() / self._first["own"][:, 0].sum() / self._true_total
        )

    def _without_free_precision(self, covariance: FloatArray, spreads: SimulationSums) -> FloatArray:
        """Widened so that nothing is known better than from as many fully seen pairs as the data came from.

        Otherwise every pattern over the bins that the smooth functions lack would seem to be measured.
        """
        # A few simulated events understate their own spread, so such a bin gets that of one more.
        is_thin = self._first["true"][:, 0] / self._true_total < FEWEST_EVENTS_PER_BIN * self._one_event
        one_more = np.diag(np.outer(is_thin * self._one_event**2, self._problem.duals).ravel())
        ideal = spreads["true_spread"] / self._true_total**2 + one_more
        return _at_least(covariance + one_more, ideal * self.events / self._problem.binned.events)

    def _own_density(self, unpolarised: bool) -> Reweighting:
        """The simulation's density from its own true moments, with a floor at a few times their noise."""
        binning, own = self._problem.binning, self._first["own"]
        events = own[:, 0].sum() ** 2 / self._first["own_rate_squared"].sum()
        own = self._freedom.own * (np.eye(own.shape[1])[0] if unpolarised else 1)
        if self._is_smooth:
            floor = np.array([FLOOR_IN_NOISE * np.sqrt(own.size / events)])
            return Reweighting(own / floor, floor.repeat(binning.bins))
        shares = own[:, 0].clip(min=1e-3 / len(own))
        floor = FLOOR_IN_NOISE * np.sqrt(
            own.shape[1] * (binning.uniform_shares if binning.is_uniform else shares) / events
        )
        return Reweighting(own / floor[:, None], floor)

    def _solve(self, slopes: SimulationSums) -> None:
        """Least squares for the change, with the prior."""
        data, freedom, components = self._problem.fitted, self._freedom, len(self._problem.duals)
        self._reweighted_slope, true_slope = (
            slopes["seen_slope"] / self._used,
            slopes["true_slope"] / self._true_total,
        )
        slope = self._reweighted_slope.copy()
        slope[:, ::components] += np.outer(self._first["seen_kept"] / self._used, freedom.rate)
        width = np.kron(freedom.width, np.eye(components))
        scaled = slope @ width
        weighted = scaled.T @ self._metric()
        gain = width @ np.linalg.solve(weighted @ scaled + np.eye(len(width)), weighted)
        difference, centre = (
            (data.observables - self._first["seen"] / self._used).ravel(),
            freedom.unpolarising.ravel(),
        )
        change = centre + gain @ (difference - slope @ centre)
        self._change = change.reshape(-1, components)
        self._y = self._first["true"] / self._true_total + (true_slope @ change).reshape(-1, components)
        if (
            self._is_smooth
        ):  # A share of zero would mark a bin as unmeasured, and so every region that holds it.
            self._y[:, 0] = self._y[:, 0].clip(min=self._one_event)
        self._gain = true_slope @ gain
        self._unconstrained = (true_slope - self._gain @ slope) @ width

    def _metric(self) -> FloatArray:
        """The inverse covariance of the difference between the data's observables and the simulation's."""
        data = self._problem.fitted
        assert data.spread is not None
        spread = data.spread[: data.observables.size, : data.observables.size] * (
            1 + data.events / self.events
        )
        if not self._is_smooth:
            blind = self.null / np.outer(self._problem.binning.uniform_shares, self._problem.duals)
            return constrained_inverse(spread, orthonormal(blind), self._seen)
        scale = np.outer(*[1 / np.sqrt(np.diag(spread))] * 2)
        return np.asarray(np.linalg.pinv(spread * scale, rcond=1e-6, hermitian=True) * scale)

    def _covariance(self, spreads: SimulationSums) -> FloatArray:
        data, gain = self._problem.fitted, self._gain
        assert data.spread is not None
        seen = data.spread[: gain.shape[1], : gain.shape[1]] + spreads["seen_spread"] / self._used**2
        cross = gain @ spreads["cross_spread"] / (self._used * self._true_total)
        true = spreads["true_spread"] / self._true_total**2
        return np.asarray(
            gain @ seen @ gain.T + true - cross - cross.T + self._unconstrained @ self._unconstrained.T
        )

    def _precise_bins(self, covariance: FloatArray) -> BoolArray:
        covariance = projected(self.null, covariance)
        errors, share = np.sqrt(np.diag(covariance).clip(min=0)).reshape(self._y.shape), self._y[:, 0]
        has_rate = self._covered & (errors[:, 0] < _LARGEST_RATE_ERROR * share)
        return np.asarray(has_rate & (np.median(errors[:, 1:], axis=1) < _LARGEST_SPIN_ERROR * share))

    def _unreweighted_response(self) -> FloatArray:
        """How the rows without a polarimeter would change the observables if they followed the state.

        They are taken to follow it as the others do, which is so for a kaon in place of a pion.
        """
        seen, kept = self._first["seen"][:, :1], self._first["seen_kept"][:, :1]
        if self._is_smooth:
            seen, kept = (self._freedom.own[:, :1].T @ rates for rates in (seen, kept))
        response = self._reweighted_slope @ (self._change - self._growth * self._freedom.own).ravel()
        return np.asarray(
            kept / np.where(seen > 0, seen, np.inf) * response.reshape(self._change.shape)
        ).ravel()

    def _hidden_pairs(self, estimate: Estimate) -> FloatArray:
        """The uncertainty on the pairs that the data hardly see, such as those that radiated much.

        The fit takes their state to differ from the others' as it does in the simulation. That is as doubtful
        as the data's spin state is unlike the simulation's, so the shift is that share of the difference.
        """
        measured = estimate.measured[:, None]
        every, well_seen = (
            self._first["true"] * measured,
            self._first.get("well_seen", self._first["true"]) * measured,
        )
        if not well_seen[:, 0].sum() > 0 or np.array_equal(every, well_seen):
            return np.zeros_like(every)
        every, well_seen = (without(estimate.null, y / y[:, 0].sum()) for y in (every, well_seen))
        spin = State.on(estimate.binning, every).parameters[:, 1:]
        excess = np.nansum((estimate.parameters[:, 1:] - spin) ** 2 - estimate.parameter_errors[:, 1:] ** 2)
        return min(1.0, float(np.sqrt(max(excess, 0) / np.nansum(spin**2)))) * (well_seen - every)

    def _null_within(self, measured: BoolArray) -> FloatArray:
        return orthonormal(self.null * measured[:, None])


def _require_enough(measured: float, simulated: float, free_numbers: int) -> None:
    """Of used, effective events for a smooth fit."""
    sides = ("simulation", simulated, _FEWEST_SIMULATED), ("data", measured, _FEWEST_MEASURED)
    for side, events, each in sides:
        if events < each * free_numbers:
            raise UnusableEvents(
                f"too few events in the {side}: {events:,.0f} effective ones are selected and solved, and the "
                f"{free_numbers} free numbers of the correction need {each * free_numbers:,}. Use more events; "
                "fewer bins would not help."
            )


def _binned_freedom(first: SimulationSums) -> _Freedom:
    own = first["own"] / first["own"][:, 0].sum()
    width = np.diag(_PRIOR_WIDTH * own[:, 0].clip(min=1e-3 / len(own)))
    return _Freedom(own, _without_spin(own), width, np.ones(len(own)))


def _smooth_freedom(first: SimulationSums) -> _Freedom:
    """The prior lets each coefficient's rms over the events be what it lets that of a bin be."""
    total, places = first["own"][:, 0].sum(), len(first["own_on_functions"])
    values, vectors = np.linalg.eigh(first["overlaps"].reshape(places, places) / total)
    root = vectors / np.sqrt(values.clip(min=1e-9 * values[-1]))
    means = first["own_on_functions"] / total
    own = root @ root.T @ means
    return _Freedom(own, _without_spin(own), _PRIOR_WIDTH * root / np.sqrt(places), means[:, 0])


def _at_least(covariance: FloatArray, floor: FloatArray) -> FloatArray:
    """A covariance, raised in just those directions in which it is smaller than another."""
    root = np.linalg.cholesky(floor + 1e-4 * np.diag(np.diag(floor)))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    lacking = root @ vectors * np.sqrt((1 - values).clip(min=0))
    return np.asarray(covariance + lacking @ lacking.T)


def _without_spin(own: FloatArray) -> FloatArray:
    change = -own
    change[:, 0] = 0
    return change


def _effective(weight: FloatArray, squared: FloatArray) -> FloatArray:
    return np.asarray(
        np.divide(weight.clip(min=0) ** 2, squared, out=np.zeros_like(weight), where=squared > 0)
    )
