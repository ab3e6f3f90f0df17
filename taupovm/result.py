"""The result of an unfolding."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.entanglement.bounds import RegionBounds, entanglement_bounds
from taupovm.entanglement.measures import nearest_physical
from taupovm.errors import InputError, suggest
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.algebra import outer_sum
from taupovm.unfolding.controls import Control, overall_p_value
from taupovm.unfolding.null import describe
from taupovm.unfolding.solution import Pass

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Agreement(NamedTuple):
    chi2: float
    dof: int


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Estimate):
    """An `Estimate`, whose covariance is the total one, with all that is known of how it came about."""

    channel: str
    sqrt_s: float
    process: str = "taus"
    masses: Mapping[str, float] = field(default_factory=dict)
    """Those that the folds assumed, in GeV, by their metadata keys."""
    tau_mass: float | None = None
    about: Mapping[str, str] = field(default_factory=dict)
    """The process in words; see `Process.about`."""
    windows: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The ranges of true quantities that the state is for, by their metadata keys."""
    softness: float = 0.01
    """The floor on the density with which this state weights folds."""
    production_shape: tuple[float, ...] | None = None
    """Of the smooth production rate, for a fixed point that has one."""
    histograms: Mapping[str, Any] = field(default_factory=dict)
    """Those of the processor's `observe`, over the data less backgrounds."""
    method: str
    converged: bool
    history: tuple[Pass, ...]
    """The state after each pass. In a combination, each of the `channels` has its own."""
    flat: Estimate
    """The flat average over the folds, which is biased."""
    systematics: Mapping[str, FloatArray]
    """The change of `y` for one standard deviation of each systematic uncertainty."""
    eigenvalues: FloatArray
    """The largest moduli of `dT/dy` for the paper's map."""
    bounds: tuple[RegionBounds, ...]
    """On concurrence and CHSH in each bin."""
    regions: tuple[RegionBounds, ...]
    events: Mapping[str, int]
    """The rows of data `read`, and the events `used`."""
    cutflow: Mapping[str, Mapping[str, int]]
    """For each dataset, the rows read and what became of each."""
    controls: tuple[Control, ...]
    warnings: tuple[str, ...]
    true_mass: tuple[float, float] | None = None
    """The window of true pair mass that the state is for."""
    channels: Mapping[str, "Result"] = field(default_factory=dict)
    """In a combination, each channel alone."""
    agreement: Agreement | None = None
    skipped: tuple[Mapping[str, str], ...] = ()
    failed_checks: tuple[str, ...] = ()
    """The checks that the result failed, in a few words each. Its bounds are then `withheld`, unless asked for."""
    simulation_shares: Mapping[str, float] = field(default_factory=dict)
    """The shares of the simulation's used events by their true decays, with `no polarimeter` and `no truth`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "tau_mass", self.masses.get("tau_mass", self.tau_mass))
        object.__setattr__(self, "true_mass", self.windows.get("true_mass", self.true_mass))

    @property
    def passes(self) -> int:
        return max(len(part.history) for part in self.channels.values() or [self])

    @property
    def p_value(self) -> float:
        """The goodness of fit of the visible distributions."""
        return overall_p_value([c for part in self.channels.values() or [self] for c in part.controls])

    @property
    def null_note(self) -> str:
        if not len(self.null):
            return "There is no null: the data measure every coefficient."
        names = ", ".join(dict.fromkeys(map(describe, self.null)))
        return (
            f"The data cannot see the null, a term in R ({names}) that is the same in all bins. "
            "Holding it at zero is a convention, not a measurement."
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

    def with_bounds(self, anyway: bool = False) -> "Result":
        """The result with its bounds computed again; with `anyway`, even if it has `failed_checks`."""
        result = replace(self, withheld=bool(self.failed_checks) and not anyway)
        ranges = [*pairwise(self.edges.tolist()), *(region.cos_theta for region in self.regions)]
        bounds = tuple(entanglement_bounds(result, ranges))
        channels = {name: part.with_bounds(anyway) for name, part in self.channels.items()}
        return replace(result, bounds=bounds[: self.bins], regions=bounds[self.bins :], channels=channels)

    @property
    def statistical(self) -> Estimate:
        """With the covariance from the finite data, backgrounds and simulation alone."""
        return self._with(self.covariance - outer_sum(list(self.systematics.values()), self.y.size))

    def systematic(self, name: str | None = None) -> Estimate:
        """With the covariance of one of the `systematics` alone, or of them all."""
        if name is not None and name not in self.systematics:
            raise InputError(f"there is no systematic {name!r}. {suggest(name, self.systematics)}")
        shifts = list(self.systematics.values()) if name is None else [self.systematics[name]]
        return self._with(outer_sum(shifts, self.y.size))

    @cached_property
    def physical(self) -> State:
        """The nearest state that is positive in every bin. It is for display: its errors are not Gaussian."""
        return nearest_physical(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json and result.root. Either is replaced only once both are whole."""
        from taupovm.outputs.files import save_result

        save_result(self, Path(folder))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """From a result.json, or the folder that holds it."""
        from taupovm.outputs.json_format import load_result

        return load_result(Path(os.path.expanduser(path)))  # noqa: PTH111 (Path raises on an unknown user)

    def plot(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        prediction: State | None = None,
        merge: int | None = None,
    ) -> dict[str, "Figure"]:
        """The figures by name, also saved as PNG and PDF if a folder is given. `merge` is a number of bins."""
        from taupovm.outputs.plots import draw

        return draw(self, None if folder is None else Path(folder), prediction, merge)

    def __str__(self) -> str:
        from taupovm.outputs.summary import as_text

        return as_text(self)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Result {self.channel}, {self.bins} bins, {self.events['used']} events, {state}, "
            f"{len(self.warnings)} warning(s)>"
        )

    def _repr_html_(self) -> str:
        from taupovm.outputs.summary import as_html

        return as_html(self)

    def _with(self, covariance: FloatArray) -> Estimate:
        return Estimate.on(self.binning, self.y, np.asarray(covariance), self.null, withheld=self.withheld)
