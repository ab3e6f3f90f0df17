"""The sums of a pass as `hist` objects, and the user's own histograms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import hist

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.inputs.datasets import Dataset
from taupovm.preparation import TOTALS, cut_flow_steps
from taupovm.processes.protocol import Process
from taupovm.spin.binning import Axis, Binning
from taupovm.unfolding.controls import CONTROL_BINS
from taupovm.unfolding.requests import Request, Trial


def as_histograms(
    sums: Mapping[str, FloatArray], process: Process, binning: Binning, request: Request
) -> dict[str, Any]:
    """Those with axes that a user would look at. The solvers' matrices stay arrays, which add as well."""
    converted: dict[str, Any] = dict(sums)
    for name, values in sums.items():
        if values.size and (axes := _axes(name, process, binning if isinstance(request, Trial) else None)):
            # Adding is slower than assigning, but tells `hist` that it does not know the variances.
            converted[name] = histogram = hist.Hist(*axes)
            histogram += values.reshape(histogram.shape)
    return converted


def checked_histograms(filled: Any, owner: str) -> dict[str, Any]:
    """What an `observe` returned."""
    is_named = isinstance(filled, Mapping) and all(isinstance(name, str) for name in filled)
    if not (is_named and all(isinstance(histogram, hist.Hist) for histogram in filled.values())):
        raise InputError(f'{owner}.observe must return histograms by name, as {{"mass": hist.Hist(...)}}.')
    return dict(filled)


def require_fresh(fill: Callable[[], Any], owner: str) -> dict[str, Any]:
    """What an `observe` returns. A histogram that it keeps and fills further would be added many times."""
    first = checked_histograms(fill(), owner)
    before = {name: histogram.copy() for name, histogram in first.items()}
    second = checked_histograms(fill(), owner)
    for name in (name for name in first if second.get(name) is first[name] and first[name] != before[name]):
        raise InputError(
            f"{owner}.observe fills the same histogram {name!r} again. Make a new one in each call."
        )
    return first


def factor(dataset: Dataset) -> float:
    return dataset.metadata.normalisation * (-1 if dataset.metadata.role == "background" else 1)


def scaled_for(dataset: Dataset, histogram: Any, name: str) -> Any:
    return scaled(histogram, factor(dataset), name)


def scaled(histogram: Any, factor: float, name: str) -> Any:
    """A user's histogram of a dataset with a normalisation, or of a background."""
    if factor == 1:
        return histogram
    if histogram.storage_type not in (hist.storage.Double, hist.storage.Weight):
        raise InputError(
            f"the histogram {name!r} cannot be scaled by a normalisation or subtracted. Give it the storage "
            "Double or Weight."
        )
    return histogram * factor


def _axes(name: str, process: Process, binning: Binning | None) -> list[Any]:
    if name == "observables" and binning is not None:
        return [*map(_bins, binning.axes), _categories(process.space.components, "component")]
    if name == "controls":
        value = hist.axis.Regular(CONTROL_BINS, -1, 1, name="value", flow=False)
        variables = _categories([variable.name for variable in process.controls], "control")
        return [_categories(TOTALS[:2], "sum"), variables, value]
    labels = {"cutflow": cut_flow_steps(process), "totals": TOTALS, "negative": ("folds",)}.get(name)
    return [] if labels is None else [_categories(labels, name)]


def _bins(axis: Axis) -> Any:
    if axis.is_uniform:
        return hist.axis.Regular(axis.bins, *axis.ends, name=axis.name, flow=False)
    return hist.axis.Variable(axis.edges.tolist(), name=axis.name, flow=False)


def _categories(labels: Sequence[str], name: str) -> Any:
    return hist.axis.StrCategory(labels, name=name, overflow=False)
