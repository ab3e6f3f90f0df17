"""A fit of the tau's complex dipole couplings to a measured state."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.models.production import cross_sections
from taupovm.processes.taus.models.theory import Electroweak, check_energy
from taupovm.spin.states import Estimate

COUPLINGS = ("Re a", "Im a", "Re d", "Im d")
_PAIRS = np.triu_indices(1 + len(COUPLINGS))
_POOR_FIT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class DipoleFit:
    """The dipole couplings of `Electroweak`, as `fit_dipoles` finds them.

    values, covariance: the real and imaginary parts of `a`, then of `d`, and their covariance.
    chi2, dof: the chi2 of the best fit, and its degrees of freedom.
    converged: whether the minimum was found.
    """

    values: FloatArray
    covariance: FloatArray
    chi2: float
    dof: int
    converged: bool

    @property
    def a(self) -> complex:
        """The fitted magnetic coupling, a complex number."""
        return complex(*self.values[:2])

    @property
    def d(self) -> complex:
        """The fitted electric coupling, a complex number."""
        return complex(*self.values[2:])

    @property
    def errors(self) -> FloatArray:
        """One standard deviation of the `values`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def p_value(self) -> float:
        """The chance of a `chi2` as large as this, or larger."""
        from scipy.special import chdtrc

        return float(chdtrc(self.dof, self.chi2))

    @property
    def warnings(self) -> list[str]:
        """The reasons not to trust the fit, in sentences."""
        warnings = [] if self.converged else ["The fit did not converge. Do not use these numbers."]
        if self.p_value < _POOR_FIT:
            warnings.append(
                "Dipole couplings do not describe this state, so the errors mean little. Check that the "
                "result is corrected for the detector, and that the fit has its radiation and mass window."
            )
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """The fit in plain values, as `taupovm dipole` writes it."""
        return {
            "format": 1,
            "couplings": list(COUPLINGS),
            "values": self.values.tolist(),
            "errors": self.errors.tolist(),
            "covariance": self.covariance.tolist(),
            "chi2": self.chi2,
            "dof": self.dof,
            "p_value": self.p_value,
            "converged": self.converged,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        decimals = int(np.clip(1 - np.floor(np.log10(self.errors.min())), 1, 12))
        correlation = self.covariance / np.outer(self.errors, self.errors)
        width = decimals + 4
        lines = [f"{'':4} {'value':>{width}}    {'error':<{width}} correlation"]
        for name, value, error, row in zip(COUPLINGS, self.values, self.errors, correlation, strict=True):
            numbers = f"{value:>+{width}.{decimals}f} +- {error:<{width}.{decimals}f}"
            lines.append(f"{name} {numbers} {' '.join(f'{entry:+.2f}' for entry in row)}")
        lines.append(f"chi2 = {self.chi2:.1f} for {self.dof} degrees of freedom, p = {self.p_value:.2g}")
        lines.append("d is in units of e / (2 m_tau)")
        return "\n".join(lines + [f"WARNING: {warning}" for warning in self.warnings])


def _monomials(couplings: FloatArray) -> FloatArray:
    extended = np.append(1.0, couplings)
    return np.asarray(extended[_PAIRS[0]] * extended[_PAIRS[1]])


@lru_cache(maxsize=4)
def _templates(
    edges: tuple[float, ...],
    sqrt_s: float,
    tau_mass: float,
    radiation: bool,
    window: tuple[float, float] | None,
) -> FloatArray:
    """Each monomial's factor in the cross-sections, which are exactly quadratic: (bins, 16, monomials)."""
    steps = np.eye(1 + len(COUPLINGS))[:, 1:]
    points = steps[_PAIRS[0]] + steps[_PAIRS[1]]
    models = [Electroweak(complex(*point[:2]), complex(*point[2:])) for point in points]
    values = [cross_sections(model, sqrt_s, np.array(edges), tau_mass, radiation, window) for model in models]
    return np.asarray(np.stack(values, axis=-1) @ np.linalg.inv([_monomials(point) for point in points]).T)


def _whitening(estimate: Estimate) -> FloatArray:
    """The matrix from a prediction, normalised over the measured bins, to independent unit residuals.

    It takes the estimate itself to zero, and the null too, whatever convention fixed that.
    """
    from scipy.linalg import null_space

    keep = np.repeat(estimate.measured, estimate.y.shape[1])
    total = estimate.y[:, 0].sum()
    y = estimate.y.ravel()[keep] / total
    null = estimate.null.reshape(-1, estimate.y.size)[:, keep]
    # Leaving out y itself is the same as carrying the normalisation's fluctuation into the covariance.
    visible = null_space(np.vstack([null, y]))
    variances, axes = np.linalg.eigh(visible.T @ estimate.covariance[np.ix_(keep, keep)] @ visible / total**2)
    if not variances[0] > 1e-14 * variances[-1]:
        raise InputError(
            "the state's covariance is singular beyond its null, so no chi2 exists. Unfold with fewer bins."
        )
    return np.asarray((visible @ (axes / np.sqrt(variances))).T)


def fit_dipoles(
    estimate: Estimate,
    sqrt_s: float,
    tau_mass: float = TAU_MASS,
    *,
    radiation: bool = False,
    mass_window: tuple[float, float] | None = None,
) -> DipoleFit:
    """Fit tree-level photon and Z exchange with free `a` and `d` to the shape of the measured bins.

    A state corrected by a simulation with radiation is an average over the pair's mass: pass `radiation`,
    and the `mass_window` if the correction had one.

    estimate: a state with errors, such as a `Result`.
    sqrt_s: the collision energy in GeV.
    tau_mass: the tau's mass in GeV.
    """
    from iminuit import Minuit  # type: ignore[import-untyped, unused-ignore]

    if not isinstance(estimate, Estimate):
        raise InputError("the fit needs a state with errors, such as that of unfold or Result.load(folder).")
    check_energy(sqrt_s, tau_mass)
    if not estimate.measured.any():
        raise InputError("the state has no measured bin to fit.")
    window = None if mass_window is None else (mass_window[0], mass_window[1])
    templates = _templates(tuple(estimate.edges), sqrt_s, tau_mass, radiation, window)[estimate.measured]
    whitening = _whitening(estimate)
    model, rate = whitening @ templates.reshape(-1, len(_PAIRS[0])), templates[:, 0].sum(axis=0)

    def residuals(couplings: FloatArray) -> FloatArray:
        monomials = _monomials(couplings)
        return np.asarray(model @ monomials / (rate @ monomials))

    def chi2(couplings: FloatArray) -> float:
        return float(np.square(residuals(couplings)).sum())

    start, step = np.zeros(len(COUPLINGS)), 1e-6
    slopes = [(residuals(step * axis) - residuals(start)) / step for axis in np.eye(len(COUPLINGS))]
    minuit = Minuit(chi2, start, name=COUPLINGS)
    minuit.errordef = Minuit.LEAST_SQUARES
    minuit.errors = 1 / np.linalg.norm(slopes, axis=1)
    minuit.migrad().hesse()
    if minuit.covariance is None or minuit.fval is None:
        raise InputError("the state does not constrain the dipole couplings: the fit found no minimum.")
    converged = bool(minuit.valid and minuit.accurate)
    dof = len(whitening) - len(COUPLINGS)
    return DipoleFit(np.array(minuit.values), np.array(minuit.covariance), minuit.fval, dof, converged)
