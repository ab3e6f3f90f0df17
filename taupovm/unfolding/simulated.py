"""What the first pass over a simulation tells of it, before any data are fitted."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from taupovm._arrays import FloatArray
from taupovm.errors import UnusableEvents
from taupovm.spin.binning import Binning
from taupovm.unfolding.significance import significant_part

SimulationSums = Mapping[str, FloatArray]


class Simulated:
    def __init__(self, sums: SimulationSums, binning: Binning, duals: FloatArray) -> None:
        self.sums, self._binning, self._duals = sums, binning, duals
        self.used = float(sums["seen_rate"].sum())
        """The weight of the used events."""
        self.generated = float(sums["own"][:, 0].sum())
        """That of all generated events."""
        self.in_windows = float(sums["true"][:, 0].sum())
        """That of those to which the result refers."""
        if not (self.generated > 0 and self.used > 0 and self.in_windows > 0):
            raise UnusableEvents(
                "the simulation has no usable events: none is generated in the window, or none is "
                "reconstructed and solved. Check its selection, weights, truth branches, true_channel and windows."
            )
        self.events = float(self.used**2 / sums["seen_rate_squared"].sum())
        """The effective number of used events."""
        self.generated_events = float(self.generated**2 / sums["own_rate_squared"].sum())
        self.one_event = self.generated / self.generated_events / self.in_windows
        """The share of a typical generated event in the result."""
        self.own = sums["own"] / self.generated
        """The state of all generated events."""
        self.true = sums["true"] / self.in_windows
        """That of those in the windows."""

    def denoised(self, y: FloatArray, covariances: FloatArray | None = None) -> FloatArray:
        """By default its noise is that of the simulation's own moments."""
        duals, least = self._duals, 1 / self.generated_events
        if covariances is None:
            covariances = np.multiply.outer(duals, np.diag(self.sums["own_rate_squared"] / self.generated**2))
        # An empty bin is as uncertain as one event.
        covariances = covariances + np.multiply.outer(duals, np.eye(len(y))) * least**2
        return significant_part(y, covariances, self.own[:, 0].clip(min=least), self._binning.shape)

    @property
    def unevenness(self) -> float:
        """How far generated spin-1/2 analysers are from isotropy in their second moments, which no spin can bend.

        It is the rms departure in units of a single event's spread, or zero if chance may explain it.
        """
        if "own_products" not in self.sums:
            return 0.0
        filled = self.sums["own_rate_squared"] > 0
        blocks = self.sums["own_products"][filled].reshape(-1, 4, 4, 4, 4)
        squared = self.sums["own_rate_squared"][filled]
        sides = np.stack([blocks[:, 1:, 0, 1:, 0], blocks[:, 0, 1:, 0, 1:]])
        traceless = sides - np.trace(sides, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) / 3
        # Five independent components share the squared length of a unit vector's traceless square, 2/3.
        chi2 = float(np.sum(traceless**2 * 7.5 / squared[:, None, None]))
        dof, events = 10 * len(squared), blocks[:, 0, 0, 0, 0].sum() ** 2 / squared.sum()
        return float(np.sqrt((chi2 - dof) / events)) if chdtrc(dof, chi2) < 1e-9 else 0.0
