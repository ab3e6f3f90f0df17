"""The state of the generated pairs, from data behind a detector and a simulation of that detector.

At flat fold weights the observables `t` are linear in the true state. So the simulation is reweighted, with
one free number for each parameter, until its `t` equals that of the data; the true moments of the
reweighted simulation are the result. docs/detector.md gives the algebra.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import BoolArray, FloatArray
from taupovm.errors import UnusableEvents
from taupovm.physics.states import Estimate, State, uniform_edges
from taupovm.unfolding.linear import (
    constrained_inverse,
    normalised_change,
    normalised_covariance,
    orthonormal,
    projected,
    without,
)
from taupovm.unfolding.null import null_space
from taupovm.unfolding.response_sums import Reweighting
from taupovm.unfolding.solver import FEWEST_EVENTS_PER_BIN, Sums, softness

RunSimulation = Callable[[Reweighting], Mapping[str, FloatArray]]

UNREWEIGHTED = "decays without a polarimeter"

# Every coefficient lies within +-1. A Gaussian prior of this width about zero keeps the directions that the
# detector misses finite, and moves a coefficient with error s by at most s / 4 of that error.
_PRIOR_WIDTH = 2.0
# A bin is unmeasured below this share of the best efficiency, or above these errors on R and on spin.
_LEAST_EFFICIENCY, _LARGEST_RATE_ERROR, _LARGEST_SPIN_ERROR = 0.05, 0.3, 1.0


@dataclass(frozen=True, eq=False)
class Correction:
    """The data corrected by one simulation."""

    estimate: Estimate
    """Its covariance holds the finite sizes of the data, the backgrounds and the simulation."""
    shifts: Mapping[str, FloatArray]
    """The change of `y` for each background's normalisation, and for the radiative pairs."""
    controls: FloatArray
    """The control distributions of the reweighted simulation."""
    simulated_events: float
    """The effective number of its solved events."""


class Response:
    """The fit of one simulation to the data. Making it takes two passes over the simulation."""

    def __init__(self, run: RunSimulation, data: Sums) -> None:
        assert data.spread is not None
        self._run, self._data = run, data
        bins, size = len(data.mean), data.mean.size
        first = run(Reweighting())
        generated, self._solved = first["own"][:, 0].sum(), first["t"][:, 0].sum()
        if not (generated > 0 and self._solved > 0 and first["o"][:, 0].sum() > 0):
            raise UnusableEvents(
                "the simulation has no usable events: none is generated in the window, or none is "
                "reconstructed and solved. Check its selection, weights, truth branches, true_channel and true_mass."
            )
        generated_events = _effective(first["own"][:, 0], first["own_squared"][:, 0])
        self._request = Reweighting(
            first["own"] / generated,
            softness(generated**2 / first["own_squared"][:, 0].sum(), bins),
        )
        second = run(self._request)
        self._events = self._solved**2 / first["t_squared"][:, 0].sum()

        simulated = _effective(first["t"][:, 0], first["t_squared"][:, 0])
        self._seen = np.minimum(simulated, data.mean[:, 0] * data.events) >= FEWEST_EVENTS_PER_BIN
        if not self._seen.any():
            fewer = "fewer bins, or " if min(data.events, self._events) > 2 * FEWEST_EVENTS_PER_BIN else ""
            raise UnusableEvents(
                f"too few events for {bins} bins: no bin has {FEWEST_EVENTS_PER_BIN} both in the data "
                f"({data.events:.0f} events) and in the simulation ({self._events:.0f}). Use {fewer}more events."
            )
        efficiency = first["t"][:, 0] / np.where(self._seen, first["own"][:, 0], np.inf).clip(min=1e-300)
        self._covered = self._seen & (generated_events >= FEWEST_EVENTS_PER_BIN)
        self._covered &= efficiency > _LEAST_EFFICIENCY * np.median(efficiency[self._seen])
        self.null = null_space(data.spread, self._seen).null

        # Both sides are per unit of solved weight, so that the data's size drops out.
        self._o_scale = first["o"][:, 0].sum()
        self._simulated, self._unradiated = first["o"], first["unradiated"]
        self._spread = data.spread.reshape(size, size)
        dt, do = (
            second["dt"].reshape(size, size) / self._solved,
            second["do"].reshape(size, size) / self._o_scale,
        )
        self._reweighted_response = dt.copy()
        dt[:, :: data.mean.shape[1]] += first["t_kept"].reshape(size, 1) / self._solved
        self._kept_share = first["t_kept"][:, :1] / np.where(first["t"][:, :1] > 0, first["t"][:, :1], np.inf)
        self.unevenness = _unevenness(first["own_outer"], first["own_squared"][:, 0])
        metric = constrained_inverse(self._spread, self.null, self._seen) / (1 + data.events / self._events)
        shares = (first["own"][:, 0] / generated).clip(min=1e-3 / bins)
        prior = np.repeat(_PRIOR_WIDTH * shares, data.mean.shape[1])
        unpolarised = -first["own"] / generated
        unpolarised[:, 0] = 0
        weighted = (dt * prior).T @ metric
        gain = prior[:, None] * np.linalg.solve(weighted @ (dt * prior) + np.eye(size), weighted)
        difference = (data.mean - first["t"] / self._solved).ravel()
        change = unpolarised.ravel() + gain @ (difference - dt @ unpolarised.ravel())
        self._change = change.reshape(data.mean.shape)
        self._y = first["o"] / self._o_scale + (do @ change).reshape(data.mean.shape)
        self._gain = do @ gain
        self._unconstrained = (do - self._gain @ dt) * prior

    def state(self, measured: BoolArray) -> FloatArray:
        """`y`, normalised over these bins, with the null at zero."""
        y = self._y * measured[:, None]
        return without(self._null_within(measured), y / y[:, 0].sum())

    def correction(self, window: BoolArray) -> Correction:
        """With the errors, which take a third pass. Only the bins in `window` are reported."""
        size = self._y.size
        third = self._run(Reweighting(self._request.own, self._request.softness, self._change))
        tt, to, oo = (third[name].reshape(size, size) for name in ("tt", "to", "oo"))
        cross = self._gain @ to / (self._solved * self._o_scale)
        covariance = self._gain @ (self._spread + tt / self._solved**2) @ self._gain.T
        covariance += oo / self._o_scale**2 - cross - cross.T + self._unconstrained @ self._unconstrained.T

        errors = np.sqrt(np.diag(covariance).clip(min=0)).reshape(self._y.shape)
        share = self._y[:, 0]
        measured = window & self._covered & (errors[:, 0] < _LARGEST_RATE_ERROR * share)
        measured &= np.median(errors[:, 1:], axis=1) < _LARGEST_SPIN_ERROR * share
        if not measured.any():
            raise UnusableEvents(
                f"too few events to measure any of {len(share)} bins behind this detector. "
                "Use fewer bins, or more data and simulation."
            )
        y, null = self.state(measured), self._null_within(measured)
        raw = self._y * measured[:, None] / share[measured].sum()
        scale = np.repeat(measured, y.shape[1]) / share[measured].sum()
        covariance = projected(null, normalised_covariance(raw, covariance * np.outer(scale, scale)))
        shifts = {
            name: without(null, normalised_change(raw, scale * (self._gain @ shift.ravel())))
            for name, shift in self._data.shifts.items()
        }
        if self._kept_share.any():
            change = self._gain @ self._unreweighted_response().ravel()
            shifts[UNREWEIGHTED] = -without(null, normalised_change(raw, scale * change))
        estimate = Estimate(uniform_edges(len(y)), y, covariance, null)
        if (shift := self._mass_dependence(estimate)).any():
            shifts["radiative pairs"] = shift
        return Correction(estimate, shifts, third["controls"], self._events)

    def _unreweighted_response(self) -> FloatArray:
        """How the rows without a polarimeter would change the observables if they followed the state.

        They are taken to follow it as the others do, which is so for a kaon in place of a pion.
        """
        own = self._request.own
        assert own is not None
        change = self._change - own * self._change[:, 0].sum()
        return np.asarray(self._kept_share * (self._reweighted_response @ change.ravel()).reshape(own.shape))

    def _mass_dependence(self, estimate: Estimate) -> FloatArray:
        """The uncertainty on the pairs that radiated much, which the data hardly see.

        The fit takes their state to differ from the others' as it does in the simulation. That is as doubtful
        as the data's spin state is unlike the simulation's, so the shift is that share of the difference.
        """
        measured = estimate.measured[:, None]
        simulated, unradiated = self._simulated * measured, self._unradiated * measured
        if not unradiated[:, 0].sum() > 0:
            return np.zeros_like(simulated)
        simulated, unradiated = (without(estimate.null, y / y[:, 0].sum()) for y in (simulated, unradiated))
        spin = State(estimate.edges, simulated).parameters[:, 1:]
        excess = np.nansum((estimate.parameters[:, 1:] - spin) ** 2 - estimate.parameter_errors[:, 1:] ** 2)
        return min(1.0, float(np.sqrt(max(excess, 0) / np.nansum(spin**2)))) * (unradiated - simulated)

    def _null_within(self, measured: BoolArray) -> FloatArray:
        return orthonormal(self.null * measured[:, None])


def _unevenness(products: FloatArray, squared_weight: FloatArray) -> float:
    """How far the generated analysers are from isotropy in their second moments, which no spin can bend.

    It is the rms departure in units of a single event's spread, or zero if chance may explain it.
    """
    bins = np.flatnonzero(squared_weight > 0)
    blocks = products[bins, :, bins].reshape(-1, 4, 4, 4, 4)
    sides = np.stack([blocks[:, 1:, 0, 1:, 0], blocks[:, 0, 1:, 0, 1:]])
    traceless = sides - np.trace(sides, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) / 3
    # Five independent components share the squared length of a unit vector's traceless square, 2/3.
    chi2 = float(np.sum(traceless**2 * 7.5 / squared_weight[bins, None, None]))
    dof, events = 10 * len(bins), blocks[:, 0, 0, 0, 0].sum() ** 2 / squared_weight.sum()
    return float(np.sqrt((chi2 - dof) / events)) if chdtrc(dof, chi2) < 1e-9 else 0.0


def _effective(weight: FloatArray, squared: FloatArray) -> FloatArray:
    return np.asarray(
        np.divide(weight.clip(min=0) ** 2, squared, out=np.zeros_like(weight), where=squared > 0)
    )
