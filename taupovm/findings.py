"""All that an unfolding found. The outputs read it, and `Result` adds the methods that call them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.entanglement.bounds import RegionBounds, entanglement_bounds
from taupovm.entanglement.measures import nearest_physical
from taupovm.entanglement.regions import Averages
from taupovm.errors import InputError, suggest
from taupovm.spin.states import Coefficients, Estimate, State, is_null_shift, null_shifts_in
from taupovm.unfolding.algebra import orthonormal, outer_sum
from taupovm.unfolding.controls import Control, overall_p_value
from taupovm.unfolding.null import describe, main_components
from taupovm.unfolding.solution import Pass


class Agreement(NamedTuple):
    chi2: float
    dof: int


class _Settled(dict[str, Any]):
    """A mapping that agrees with the single fields."""


def _along_the_null(shifts: FloatArray | None, null: FloatArray) -> FloatArray | None:
    """A user's variation may be called `null` too. It has no part along a null that is held at zero."""
    if shifts is None:
        return None
    along = np.tensordot(orthonormal(null), shifts, axes=((1, 2), (1, 2)))
    return shifts if np.linalg.norm(along) > 0.5 * np.linalg.norm(shifts) else None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Findings(Estimate):
    """An `Estimate`, whose covariance is the total one, with all that is known of how it came about."""

    channel: str
    sqrt_s: float
    process: str = "taus"
    masses: Mapping[str, float] = field(default_factory=dict)
    """The masses that the folds assumed, in GeV, by their metadata keys."""
    tau_mass: float | None = None
    about: Mapping[str, str] = field(default_factory=dict)
    """The process in words; see `Process.about`."""
    windows: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The ranges of true quantities that the state is for, by their metadata keys."""
    softness: float = 0.01
    """The floor on an event's density when this state weights the folds."""
    production_shape: tuple[float, ...] | None = None
    """The parameters of the smooth production rate, for a fixed point that has one."""
    histograms: Mapping[str, Any] = field(default_factory=dict)
    """The histograms that your processor filled, over the data less backgrounds."""
    method: str
    converged: bool
    history: tuple[Pass, ...]
    """The state after each pass. In a combination, each of the `channels` has its own."""
    flat: Estimate
    """The flat average over the folds, as an `Estimate`. It is biased, and is kept for comparison."""
    systematics: Mapping[str, FloatArray]
    """The change of `y` for one standard deviation of each systematic uncertainty."""
    eigenvalues: FloatArray
    """The largest moduli of the eigenvalues of `dT/dy`. They tell how slowly the paper's iteration converges."""
    bounds: tuple[RegionBounds, ...]
    """A `RegionBounds` for each bin, with its observables and its bounds on entanglement."""
    regions: tuple[RegionBounds, ...]
    events: Mapping[str, int]
    """The number of rows of data that were `read`, and of events that were `used`."""
    cutflow: Mapping[str, Mapping[str, int]]
    """The cut flow of each dataset: the rows read, and what became of each."""
    controls: tuple[Control, ...]
    warnings: tuple[str, ...]
    true_mass: tuple[float, float] | None = None
    """The window of true pair mass that the state is for."""
    channels: Mapping[str, Self] = field(default_factory=dict)
    """In a combination, the result of each channel alone."""
    agreement: Agreement | None = None
    skipped: tuple[Mapping[str, str], ...] = ()
    failed_checks: tuple[str, ...] = ()
    """The checks that the result failed, in a few words each. Its bounds are then `withheld`, unless asked for."""
    simulation_shares: Mapping[str, float] = field(default_factory=dict)
    """The shares of the simulation's used events by their true decays, with `no polarimeter` and `no truth`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "null_shifts", _along_the_null(null_shifts_in(self.systematics), self.null))
        for name, mapping in ("tau_mass", "masses"), ("true_mass", "windows"):
            values, own = getattr(self, mapping), getattr(self, name)
            # `replace` hands on the mapping that was settled here, so then the single field is the news.
            if name in values and not isinstance(values, _Settled):
                own = values[name]
            others = {key: value for key, value in values.items() if key != name}
            object.__setattr__(self, name, own)
            object.__setattr__(self, mapping, _Settled(others if own is None else others | {name: own}))

    @property
    def passes(self) -> int:
        """How many passes over the events the solver took."""
        return max(len(part.history) for part in self.channels.values() or [self])

    @property
    def p_value(self) -> float:
        """The p-value of the goodness of fit of the visible distributions."""
        return overall_p_value([c for part in self.channels.values() or [self] for c in part.controls])

    def is_null_range(self, name: str) -> bool:
        """Whether the systematic of this `name` is the range that positivity leaves a direction of the null."""
        return self.null_is_bounded and is_null_shift(name)

    @property
    def null_is_offset(self) -> bool:
        """Whether the null is one term that is the same in all measured bins."""
        terms = (self.null / self.binning.volumes[:, None])[:, self.measured]
        return len(terms) == 1 and bool(np.ptp(terms, axis=1).max() < 0.05 * np.abs(terms).max())

    @cached_property
    def held(self) -> Coefficients:
        """For each of R, B and C, whether the null moves it. Such a value is no measurement."""
        averages = Averages(self, np.eye(self.bins, dtype=bool))
        held = np.hstack([averages.share.held, averages.of(np.eye(self.space.size)[1:]).held])
        return Coefficients.split(np.where(self.measured[:, None], held, False))

    @property
    def null_note(self) -> str:
        """The null in words."""
        if not len(self.null):
            return "There is no null: the data measure every coefficient."
        if "null" in self.about:
            return self.about["null"]
        if self.null_is_offset:
            words = f"a term in R ({describe(self.null[0])}) that is the same in all bins"
        else:
            words = f"{len(self.null)} direction{'s' * (len(self.null) > 1)} in {main_components(self.null)}"
        return (
            f"The data cannot see the null, {words}. Holding it at zero is a convention, not a measurement."
        )

    @property
    def bounds_note(self) -> str:
        """Why the bounds claim nothing, or should not be believed; empty if every check passed."""
        if not self.failed_checks:
            return ""
        reason = f"the result fails its own checks ({'; '.join(self.failed_checks)})"
        if self.withheld:
            return (
                f"No claim: {reason}, so the bounds are the whole physical range. --bounds-anyway gives them."
            )
        return f"The bounds were asked for although {reason}. They have no confidence level."

    def with_bounds(self, anyway: bool = False) -> Self:
        """The result with its bounds computed again.

        anyway: give them even if it has `failed_checks`.
        """
        result = replace(self, withheld=bool(self.failed_checks) and not anyway)
        ranges = [*map(self.binning.cell, range(self.bins)), *(region.ranges for region in self.regions)]
        bounds = tuple(entanglement_bounds(result, ranges))
        channels = {name: part.with_bounds(anyway) for name, part in self.channels.items()}
        return replace(result, bounds=bounds[: self.bins], regions=bounds[self.bins :], channels=channels)

    @property
    def statistical(self) -> Estimate:
        """An `Estimate` with only the covariance from the finite size of data, backgrounds and simulation."""
        return self._with(self.covariance - outer_sum(list(self.systematics.values()), self.y.size))

    def systematic(self, name: str | None = None) -> Estimate:
        """An `Estimate` with the systematic covariance alone. The range of a bounded null is part of it.

        name: one of the `systematics`; by default all of them.
        """
        if name is not None and name not in self.systematics:
            raise InputError(f"there is no systematic {name!r}. {suggest(name, self.systematics)}")
        shifts = list(self.systematics.values()) if name is None else [self.systematics[name]]
        return self._with(outer_sum(shifts, self.y.size))

    @cached_property
    def physical(self) -> State:
        """The nearest state that is positive in every bin. It is for display: its errors are not Gaussian."""
        return nearest_physical(self)

    def _with(self, covariance: FloatArray) -> Estimate:
        return Estimate.on(self.binning, self.y, np.asarray(covariance), self.null, withheld=self.withheld)
