"""The linear estimator: reweight a simulation until its observables are the data's.

At the priors' weights the observables are linear in the true state. The simulation gets one free number for
each component of each bin or smooth function. The true moments of the reweighted simulation are the result.
docs/detector.md gives the algebra.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import UnusableEvents
from taupovm.spin.binning import Binning
from taupovm.spin.states import Estimate
from taupovm.unfolding.algebra import (
    constrained_inverse,
    normalised_change,
    normalised_covariance,
    orthonormal,
    projected,
    without,
    without_spin,
)
from taupovm.unfolding.controls import Expectation
from taupovm.unfolding.coverage import binned_coverage, precise_bins, smooth_coverage
from taupovm.unfolding.freedom import binned_freedom, smooth_freedom
from taupovm.unfolding.null import null_space
from taupovm.unfolding.null_limits import Leak
from taupovm.unfolding.requests import Reweighting
from taupovm.unfolding.score import scored
from taupovm.unfolding.simulated import Simulated, SimulationSums
from taupovm.unfolding.solution import FEWEST_EVENTS_PER_BIN, FLOOR_IN_NOISE, Means
from taupovm.unfolding.trends import Trends

UNREWEIGHTED = "decays without a polarimeter"

# The score has long tails, so a few events understate its spread. In a bin of data with this many the pilot has no
# spin, and with ten times as many it may keep nine tenths.
_TOO_FEW_TO_SCORE = 50


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, and what the process says of them."""

    binning: Binning
    duals: FloatArray
    binned: Means
    """The data's flat pass, with its spread."""
    fitted: Means
    """The observables that are fitted: on the smooth functions, with a pilot, or else `binned` again."""
    is_smooth: bool = False
    pilot: FloatArray | None = None
    given_null: FloatArray | None = None
    hidden_pairs: str = "hidden pairs"
    """The name of the systematic for the state of the light pairs."""
    is_null_limited: bool = False
    """Whether positivity will give the null a range."""


@dataclass(frozen=True, eq=False)
class Correction:
    """The data corrected by one simulation."""

    estimate: Estimate
    """Its covariance holds the finite sizes of the data, the backgrounds and the simulation."""
    shifts: Mapping[str, FloatArray]
    """The change of `y` for each systematic uncertainty."""
    leak: Leak | None = None
    """Of a null that was kept at the simulation's size. The `shifts` do not hold its effect yet."""


class Fit:
    """The fit of one simulation to the data. Making it takes two passes over the simulation, and its results a third.

    Both sides are per unit of used weight, so that the sizes of the samples drop out. An `earlier` fit of the same
    simulation gives the sums that no pilot changes.
    """

    def __init__(
        self,
        run: Callable[[Reweighting], SimulationSums],
        problem: Problem,
        unpolarised: bool = False,
        earlier: Simulated | None = None,
    ):
        if problem.pilot is not None:
            run = scored(run, problem.pilot, problem.duals)
        self._run, self._problem, self._is_reference = run, problem, unpolarised
        known = {} if earlier is None else earlier.sums
        self._first = first = {**known, **run(Reweighting(only_piloted=bool(known)))}
        self.simulated = simulated = Simulated(first, problem.binning, problem.duals)
        self._is_smooth = problem.is_smooth
        coverage = smooth_coverage if self._is_smooth else binned_coverage
        self._seen, self._covered = coverage(simulated, problem.binned)
        shares = problem.binning.uniform_shares
        self.null = null_space(problem.binned, problem.duals, shares, self._seen, problem.given_null).null
        self._freedom = smooth_freedom(first) if self._is_smooth else binned_freedom(first)
        self._trends = None if unpolarised or self._is_smooth else Trends.of(simulated, problem.binning)
        self._request = self._own_density(unpolarised)
        self._solve(run(self._request))

    @property
    def lacks_trend(self) -> bool:
        """Whether the simulation cannot tell how the spin changes with the mass of a pair that radiated."""
        return self._trends is not None and self._trends.lack_spin

    @property
    def shortfall(self) -> float:
        """As that of the `Trends`, for the fitted state."""
        return 0.0 if self._trends is None else self._trends.shortfall(self._difference)

    def state(self, measured: BoolArray) -> FloatArray:
        """`y`, normalised over these bins, with the null at zero."""
        y = self._drifted_y * measured[:, None]
        return without(self._null_within(measured), y / y[:, 0].sum())

    def correction(self, window: BoolArray) -> Correction:
        """With the errors. Only the bins in `window` are reported."""
        spreads, y = self._reweighted, self._drifted_y
        noise, allowance = self._noise(spreads), self._freedom.allowance(self._unconstrained, self._steady)
        covariance: FloatArray = noise + allowance @ allowance.T
        measured = window & self._covered
        if self._is_smooth:
            covariance = self._without_free_precision(covariance, spreads)
        else:
            # With the prior's whole width, since a bin must not count as measured by what was assumed of it.
            unaided = noise + self._unconstrained @ self._unconstrained.T
            measured &= precise_bins(self._y, projected(self.null, unaided))
        if not measured.any():
            raise UnusableEvents(
                f"too few events to measure any of {len(measured)} bins behind this detector. "
                "Use fewer bins, or more data and simulation."
            )
        null, total = self._null_within(measured), y[measured, 0].sum()
        raw, scale = y * measured[:, None] / total, np.repeat(measured, y.shape[1]) / total
        covariance = projected(null, normalised_covariance(raw, covariance * np.outer(scale, scale)))
        estimate = Estimate.on(self._problem.binning, self.state(measured), covariance, null)

        def reported(shift: FloatArray) -> FloatArray:
            return without(null, normalised_change(raw, scale * shift))

        shifts = {name: reported(shift) for name, shift in self._shifts().items()}
        if not self._keeps_null:
            return Correction(estimate, shifts)
        own = np.array([normalised_change(raw, scale * direction.ravel()) for direction in self.null])
        return Correction(estimate, shifts, Leak(raw, own, np.array(list(map(reported, self._leaks)))))

    def expectation(self) -> Expectation:
        """The control distributions of the reweighted simulation, and how they follow the data."""
        sums, data, used = self._reweighted, self._problem.fitted, self.simulated.used
        shares, variances = sums["controls"][0] / used, sums["controls"][1] / used**2
        if self._is_reference:
            # It lacks the state's shape within each bin, which a sharper test would take for a detector.
            return Expectation(shares, variances)
        assert data.control_spread is not None
        slope = sums["control_slope"] / used
        slope[..., :: len(self._problem.duals)] += sums["control_kept"][..., None] / used * self._freedom.rate
        following = slope @ self._to_change
        cross = following @ (data.control_spread + sums["control_spread"] / used**2).mT
        covariance = following @ self._seen_spread(sums) @ following.mT - cross - cross.mT
        shifts = []
        if self._trends is not None:
            refitted = np.array([following @ seen.ravel() / used for seen in sums["seen_drifts"]])
            shares, shifts = shares - refitted[0], list(sums["control_drifts"][1:] / used - refitted[1:])
        followed = [following @ shift for shift in data.shifts.values()]
        return Expectation(shares, variances, covariance, followed, shifts)

    def pilot(self, dilution: float) -> FloatArray:
        """For the score: the clear part of the fitted state, with less spin, as a density like that of a `Trial`."""
        y = self.simulated.denoised(self.simulated.own) + self._difference
        rate = y[:, :1].clip(min=0.1 * self.simulated.own[:, :1].clip(min=self.simulated.one_event))
        kept = np.full_like(rate, 1 - dilution)
        if not self._is_smooth:
            events = self._problem.binned.observables[:, :1] * self._problem.binned.events
            kept = np.minimum(kept, 1 - _TOO_FEW_TO_SCORE / events.clip(min=_TOO_FEW_TO_SCORE))
        coefficients = kept * (y / rate).clip(-2, 2)
        coefficients[:, 0] = 1
        # The priors of a process with smooth functions hold the rate already.
        shares = rate if self._is_smooth else self._problem.binning.uniform_shares[:, None]
        return np.asarray(coefficients * rate / shares)

    @cached_property
    def _reweighted(self) -> SimulationSums:
        """The third pass."""
        request = replace(self._request, change=self._change, steady=self._steady, growth=self._growth)
        if self._trends is not None:
            request = replace(request, drifts=self._trends.drifts(self._difference))
        return self._run(replace(request, control_slopes=not self._is_reference))

    @cached_property
    def _steady(self) -> FloatArray:
        """Spreads that were taken at the fitted change would count its noise as that of the simulation's weights."""
        covariance = self._to_change @ self._difference_spread() @ self._to_change.T
        return self._freedom.steady(self._change, covariance, self._problem.duals)

    @cached_property
    def _drifts(self) -> FloatArray:
        """What each trend of `Trends.drifts` does to `y`, once the fit has followed it."""
        seen, true = (
            self._reweighted[name].reshape(-1, self._y.size) for name in ("seen_drifts", "true_drifts")
        )
        return np.asarray(true / self.simulated.in_windows - seen / self.simulated.used @ self._gain.T)

    @property
    def _drifted_y(self) -> FloatArray:
        return np.asarray(self._y + (0 if self._trends is None else self._drifts[0].reshape(self._y.shape)))

    def _shifts(self) -> dict[str, FloatArray]:
        moved = dict(self._problem.fitted.shifts)
        if self._first["seen_kept"].any():
            moved[UNREWEIGHTED] = -self._unreweighted_response()
        shifts = {name: self._gain @ shift for name, shift in moved.items()}
        if self._trends is not None:
            name = self._problem.hidden_pairs
            shifts.update(zip((name, f"number of {name}"), self._drifts[1:], strict=False))
        return shifts

    @cached_property
    def _difference(self) -> FloatArray:
        """What clearly sets the fitted state apart from the simulation's."""
        true, (bins, components) = self.simulated.true, self._y.shape
        covariance = self._gain @ self._difference_spread() @ self._gain.T
        covariance = projected(self.null, covariance + self._unconstrained @ self._unconstrained.T)
        covariances = np.einsum("acbc->cab", covariance.reshape(bins, components, bins, components))
        # Bins that are hardly measured must not set the scale.
        precision = true[:, 0] / (np.diag(covariances[0]) + self.simulated.one_event**2)
        scale = (precision @ self._y[:, 0]) / (precision @ true[:, 0])
        return self.simulated.denoised(without(self.null, self._y / scale - true), covariances / scale**2)

    @property
    def _has_exact_null(self) -> bool:
        """A null that is given varies within the bins, and the decays of another channel may show any."""
        is_found = self._problem.given_null is None and not self._is_smooth
        return is_found and np.count_nonzero(self._first["kinds"]) == 1

    @property
    def _keeps_null(self) -> bool:
        """Whether a null that shows a little stays at the simulation's size, with its range as the doubt on that.

        Left to the prior, it would drag measured directions along towards zero.
        """
        is_limited = self._problem.is_null_limited and self._problem.given_null is not None
        return is_limited and bool(len(self.null)) and not (self._is_smooth or self._is_reference)

    @property
    def _growth(self) -> float:
        return float(self._freedom.rate @ self._change[:, 0])

    def _without_free_precision(self, covariance: FloatArray, spreads: SimulationSums) -> FloatArray:
        """Widened so that nothing is known better than from as many fully seen pairs as the data came from.

        Otherwise every pattern over the bins that the smooth functions lack would seem to be measured.
        """
        # A few simulated events understate their own spread, so such a bin gets that of one more.
        is_thin = self.simulated.true[:, 0] < FEWEST_EVENTS_PER_BIN * self.simulated.one_event
        one_more = np.diag(np.outer(is_thin * self.simulated.one_event**2, self._problem.duals).ravel())
        ideal = spreads["true_spread"] / self.simulated.in_windows**2 + one_more
        return _at_least(covariance + one_more, ideal * self.simulated.events / self._problem.binned.events)

    def _own_density(self, unpolarised: bool) -> Reweighting:
        """The simulation's density from its own true moments, with a floor at a few times their noise."""
        binning, events = self._problem.binning, self.simulated.generated_events
        own = without_spin(self._freedom.own) if unpolarised else self._freedom.own
        if self._is_smooth:
            floor = np.array([FLOOR_IN_NOISE * np.sqrt(own.size / events)])
            return Reweighting(own[None] / floor, floor.repeat(binning.bins))
        shares = own[:, 0].clip(min=1e-3 / len(own))
        floor = FLOOR_IN_NOISE * np.sqrt(
            own.shape[1] * (binning.uniform_shares if binning.is_uniform else shares) / events
        )
        trend = own[None] if self._trends is None else self._trends.about(own)
        return Reweighting(trend / floor[:, None], floor)

    def _solve(self, slopes: SimulationSums) -> None:
        """Least squares for the change, with the prior."""
        data, freedom, components = self._problem.fitted, self._freedom, len(self._problem.duals)
        self._reweighted_slope = slopes["seen_slope"] / self.simulated.used
        true_slope = slopes["true_slope"] / self.simulated.in_windows
        slope = self._reweighted_slope.copy()
        slope[:, ::components] += np.outer(self._first["seen_kept"] / self.simulated.used, freedom.rate)
        width, centre = np.kron(freedom.width, np.eye(components)), freedom.unpolarising.ravel()
        null = self.null.reshape(len(self.null), len(true_slope))
        if self._has_exact_null or self._keeps_null:
            # No change along it could be measured, so one would only add the noise of the reweighting.
            width, centre = width - null.T @ (null @ width), without(null, centre)
        scaled = slope @ width
        weighted = scaled.T @ self._metric()
        gain = width @ np.linalg.solve(weighted @ scaled + np.eye(len(width)), weighted)
        difference = (data.observables - self._first["seen"] / self.simulated.used).ravel()
        change = centre + gain @ (difference - slope @ centre)
        self._change = change.reshape(-1, components)
        self._y = self.simulated.true + (true_slope @ change).reshape(-1, components)
        if self._is_smooth:
            # A share of zero would mark a bin as unmeasured, and so every region that holds it.
            self._y[:, 0] = self._y[:, 0].clip(min=self.simulated.one_event)
        self._to_change = gain
        self._gain, self._unconstrained = true_slope @ gain, true_slope @ (width - gain @ scaled)
        self._leaks = null @ (self._gain @ slope - true_slope).T if self._keeps_null else null[:0]

    def _difference_spread(self) -> FloatArray:
        """Roughly the covariance of the data's observables less the simulation's."""
        data = self._problem.fitted
        assert data.spread is not None
        return np.asarray(data.spread * (1 + data.events / self.simulated.events))

    def _seen_spread(self, spreads: SimulationSums) -> FloatArray:
        """The same exactly, from the third pass."""
        assert self._problem.fitted.spread is not None
        return np.asarray(self._problem.fitted.spread + spreads["seen_spread"] / self.simulated.used**2)

    def _metric(self) -> FloatArray:
        spread = self._difference_spread()
        if not self._is_smooth:
            blind = self.null / np.outer(self._problem.binning.uniform_shares, self._problem.duals)
            return constrained_inverse(spread, orthonormal(blind), self._seen)
        scale = np.outer(*[1 / np.sqrt(np.diag(spread))] * 2)
        return np.asarray(np.linalg.pinv(spread * scale, rcond=1e-6, hermitian=True) * scale)

    def _noise(self, spreads: SimulationSums) -> FloatArray:
        """The covariance of `y` over repeated samples."""
        gain, seen = self._gain, self._seen_spread(spreads)
        cross = gain @ spreads["cross_spread"] / (self.simulated.used * self.simulated.in_windows)
        true = spreads["true_spread"] / self.simulated.in_windows**2
        return np.asarray(gain @ seen @ gain.T + true - cross - cross.T)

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

    def _null_within(self, measured: BoolArray) -> FloatArray:
        return orthonormal(self.null * measured[:, None])


def _at_least(covariance: FloatArray, floor: FloatArray) -> FloatArray:
    """A covariance, raised in just those directions in which it is smaller than another."""
    root = np.linalg.cholesky(floor + 1e-4 * np.diag(np.diag(floor)))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    lacking = root @ vectors * np.sqrt((1 - values).clip(min=0))
    return np.asarray(covariance + lacking @ lacking.T)
