"""The result of an unfolding. Its methods load the outputs late, as matplotlib and uproot are slow to start."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from taupovm.findings import Agreement, Findings
from taupovm.spin.binning import Edges
from taupovm.spin.states import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Agreement", "Result"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Findings):
    """All that a run has found: the state with its total covariance, the bounds, the counts and the warnings.

    You get one from `unfold` or `Result.load`. `print(result)` shows it as a table. Where `held` is true, the
    null moves R, B or C, and its value is no measurement.

    channel: the decays, such as `pi-rho`.
    sqrt_s: the collision energy in GeV.
    process: the name of the process, such as `taus`.
    tau_mass: the tau's mass that the folds assumed, in GeV; None for other processes.
    method: how the state was estimated.
    converged: whether the solver reached the solution.
    regions: a `RegionBounds` for each range that was asked for, with its observables and bounds.
    controls: the visible distributions, with their goodness of fit.
    warnings: all that a reader of the result should know, in sentences.
    agreement: in a combination, the chi2 between the channels.
    skipped: the files that were left out, each with its reason.
    """

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `result.json` and `result.root`. Either is replaced only once both are whole.

        folder: the folder for the two files; it is made if need be.
        """
        from taupovm.outputs.files import save_result

        save_result(self, Path(folder))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Open a saved result.

        path: a result.json, or the folder that holds it.
        """
        from taupovm.outputs.json_format import load_result

        return load_result(Path(os.path.expanduser(path)), Result)  # noqa: PTH111 (Path fails on unknown users)

    def plot(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        prediction: State | None = None,
        merge: Edges | Mapping[str, Edges] | None = None,
    ) -> dict[str, "Figure"]:
        """Draw the result, and return the matplotlib figures by name.

        folder: if given, they are also saved there as PNG and PDF.
        prediction: a state in the result's bins, to compare with.
        merge: wider bins to draw in: a number of them or their edges in cos(theta), or either by the names of
            the axes, such as `{"mass": [0, 400, inf]}`.
        """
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
