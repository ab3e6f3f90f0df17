"""Uncertainties that outputs give beyond the state's own: of the regions' observables, and of single shifts."""

from collections.abc import Sequence

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.entanglement.observables import OBSERVABLES
from taupovm.spin.binning import Region
from taupovm.spin.states import Estimate


def observable_covariance(estimate: Estimate, regions: Sequence[Region], names: Sequence[str]) -> FloatArray:
    """Index `len(names) r + n` is region `r` and observable `n`. It is zero for one that is unmeasured."""
    rows = [_slopes(estimate, region, name) for region in regions for name in names]
    slopes = np.reshape(rows, (-1, estimate.y.size))
    return np.asarray(slopes @ estimate.covariance @ slopes.T)


def _slopes(estimate: Estimate, region: Region, name: str) -> FloatArray:
    """The derivative of an observable by `y`."""
    inside, share = estimate.binning.inside(region), np.eye(estimate.space.size)[0]
    y = inside @ estimate.y
    if not estimate.measured[inside].all() or (y[0] <= 0 and name != "share"):
        return np.zeros_like(estimate.y)
    if name == "share":
        return np.outer(inside, share)
    function = OBSERVABLES[estimate.space][name]
    return np.outer(inside, (function - share * (function @ y) / y[0]) / y[0])


def parameter_shift(estimate: Estimate, shift: FloatArray) -> FloatArray:
    """The change of R, B and C for a `shift` of `y`; NaN in a bin that is unmeasured."""
    return np.where(
        estimate.measured[:, None], np.vecdot(estimate.parameter_jacobian, shift[:, None]), np.nan
    )
