"""How well an estimate agrees with the state that its events came from."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.spin.states import Coefficients, Estimate, State
from taupovm.unfolding.algebra import orthonormal, projected, without
from taupovm.unfolding.combination import free_parameters, information

NULL_FUNCTION = "C_nr - C_rn"


@dataclass(frozen=True, eq=False)
class Closure:
    """How well a result agrees with the true state, as `closure` finds it. Print it for a summary."""

    pulls: Coefficients
    """The pulls of R, B and C. They are NaN where a bin is unmeasured, or a parameter is fixed by convention."""
    chi2: float
    """The chi2 of the difference, with the full covariance. It is blind to the null."""
    dof: int
    """The degrees of freedom of `chi2`."""
    rrms: float
    """The paper's rRMS: the root mean square of the difference, relative to that of the truth."""
    null_miss: float | None = None
    """For a null that positivity limits, its largest distance from the truth, in errors. That needs an exact truth."""

    @property
    def p_value(self) -> float:
        """The chance of a `chi2` as large as this, or larger."""
        return float(chdtrc(self.dof, self.chi2))

    def __str__(self) -> str:
        groups = {
            "R": self.pulls.R,
            "B": np.stack([self.pulls.B_plus, self.pulls.B_minus]),
            "C": self.pulls.C,
        }
        pulls = "; ".join(
            f"{name} {np.nanmean(values):+.2f}, {np.nanstd(values):.2f}"
            for name, values in groups.items()
            if np.isfinite(values).any()
        )
        return (
            f"chi2 {self.chi2:.1f} for {self.dof} degrees of freedom (p = {self.p_value:.2g}), "
            f"rRMS {self.rrms:.4f}\npulls (mean, width): {pulls}"
        )


def closure(estimate: Estimate, truth: State) -> Closure:
    """Compare an estimate with the truth, in the estimate's conventions: its measured bins alone, and no null.

    estimate: a result, or any state with a covariance.
    truth: a state in the same bins and spin space.
    """
    if not (isinstance(estimate, Estimate) and isinstance(truth, State)):
        raise InputError(
            "closure takes a result and then a binned state, such as predict(model, sqrt_s, result.edges)."
        )
    if truth.space is not estimate.space:
        raise InputError(
            f"the truth is a state of {truth.space.name}, and the estimate of {estimate.space.name}."
        )
    if not truth.binning.same_as(estimate.binning):
        raise InputError(
            f"the truth needs the estimate's {estimate.bins} bins, not {truth.bins} or other edges."
        )
    null_miss = _null_miss(truth, estimate)
    truth, estimate = as_seen(truth, estimate), _off_the_null(estimate)
    difference, errors = (estimate.y - truth.y).ravel(), estimate.parameter_errors
    pulls = (estimate.parameters - truth.parameters) / np.where(errors > 1e-9, errors, np.nan)
    chi2 = float(difference @ information(estimate) @ difference)
    rrms = relative_rms(estimate, truth)
    return Closure(Coefficients.split(pulls), chi2, free_parameters(estimate), rrms, null_miss)


def as_seen(truth: State, estimate: Estimate) -> State:
    """In the estimate's measured bins, and with the null where the estimate holds it."""
    y, null = _in_measured_bins(truth, estimate), orthonormal(estimate.null)
    held = estimate.y - without(null, estimate.y) if null[..., 0].any() or estimate.null_is_bounded else 0.0
    return State.on(estimate.binning, without(null, y) + held)


def _in_measured_bins(truth: State, estimate: Estimate) -> FloatArray:
    y = truth.y * estimate.measured[:, None]
    return np.asarray(y / y[:, 0].sum())


def _off_the_null(estimate: Estimate) -> Estimate:
    if estimate.null_shifts is None:
        return estimate
    covariance = projected(orthonormal(estimate.null), estimate.covariance)
    return Estimate.on(estimate.binning, estimate.y, covariance, estimate.null)


def _null_miss(truth: State, estimate: Estimate) -> float | None:
    if estimate.null_shifts is None:
        return None
    shifts, miss = estimate.null_shifts, estimate.y - _in_measured_bins(truth, estimate)
    along = np.linalg.pinv(shifts.reshape(len(shifts), -1).T, rcond=1e-3)
    errors = np.sqrt(np.vecdot(along @ estimate.covariance, along).clip(min=1))
    return float(np.abs(along @ miss.ravel() / errors).max())


def relative_rms(state: State, truth: State) -> float:
    """The paper's rRMS: over all bins of the space's functions, for two spins 1/2 without `C_nr - C_rn`."""
    names = [name for name in state.space.functions if name != NULL_FUNCTION]
    size = np.array([truth.function(name) for name in names])
    difference = np.array([state.function(name) for name in names]) - size
    return float(np.sqrt(np.nansum(difference**2) / np.nansum(size**2)))
