"""result.json and result.root, written together."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import hist
import numpy as np
import uproot

from taupovm._arrays import FloatArray
from taupovm._atomic import atomic_path
from taupovm._destinations import destination, require_free
from taupovm._resources import one_thread
from taupovm.entanglement.bounds import RegionBounds, entanglement_bounds
from taupovm.entanglement.observables import MARKERS, identifier
from taupovm.findings import Findings
from taupovm.inputs.ntuple import was_streamed
from taupovm.inputs.rootfile import open_file
from taupovm.outputs import shown
from taupovm.outputs.covariances import observable_covariance, parameter_shift
from taupovm.outputs.json_format import dumps
from taupovm.outputs.user_histograms import for_root
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.states import Estimate

_MOST_ROOT_AXES = 3


def require_replaceable(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot be written, or whose result.json or result.root is not taupovm's."""
    require_free(destination(folder) / "result.json", _is_result_json)
    require_free(destination(folder) / "result.root", _is_result_root)


@one_thread()
def save_result(result: Findings, folder: Path) -> None:
    require_replaceable(folder)
    folder = destination(folder)
    with atomic_path(folder / "result.json") as json_path, atomic_path(folder / "result.root") as root_path:
        json_path.write_text(dumps(result), encoding="utf-8")
        # A file object keeps uproot from reading a colon in the path as a tree's name. Covariances are
        # noise to a compressor.
        with root_path.open("w+b") as stream, uproot.recreate(stream, compression=None) as file:
            file.update(_contents(result))


def _is_result_json(path: Path) -> bool:
    with path.open("rb") as stream:
        head = stream.read(1 << 24)
    return bool(re.match(rb'{\s*"format": \d+,\s*"version":', head)) and b'"null_note":' in head


def _is_result_root(path: Path) -> bool:
    with open_file(path) as file:
        return was_streamed(path) and {"notes", "measured", "covariance", "flat/R"} <= {
            *file.keys(cycle=False)
        }


def _contents(result: Findings) -> dict[str, Any]:
    converted = {name: for_root(name, histogram) for name, histogram in result.histograms.items()}
    own = {name: histogram for name, histogram in converted.items() if histogram is not None}
    notes = [result.null_note, result.bounds_note, *shown.remarks(result), *result.warnings]
    if others := [name for name in result.histograms if name not in own]:
        notes.append(f"ROOT cannot hold these histograms, which are in result.json: {', '.join(others)}.")
    contents: dict[str, Any] = {"notes": "\n".join(filter(None, notes))}
    contents |= _first_layout(result) if shown.has_first_layout(result) else _any_layout(result)
    contents |= _within("histograms", own) | _within("flat", _components(result.flat))
    contents["measured"] = _histogram(_axes(result.binning), result.measured.astype(float))
    contents["covariance"] = _matrix(result.parameter_covariance)
    if not all(map(result.is_null_range, result.systematics)):
        contents["covariance_statistical"] = _matrix(result.statistical.parameter_covariance)
        contents["covariance_systematic"] = _matrix(result.systematic().parameter_covariance)
    if result.null_shifts is not None:
        shifts = [parameter_shift(result, shift).ravel() for shift in result.null_shifts]
        contents["null_shifts"] = _matrix(np.nan_to_num(shifts))
    for name, part in result.channels.items():
        contents |= _within(name.replace("-", "_"), _contents(part))
    return contents


def _first_layout(result: Findings) -> dict[str, Any]:
    axes, marker = _axes(result.binning), MARKERS[result.space].name
    value, error, held = np.transpose([own.observables[marker] for own in result.bounds])
    contents = _components(result) | _bounds(axes, result.bounds)
    return contents | {marker: _histogram(axes, value, error), f"{marker}_held": _histogram(axes, held)}


def _any_layout(result: Findings) -> dict[str, Any]:
    axes, names = _axes(result.binning), result.space.components
    contents = _averages(result, axes, result.bounds)
    for name, *own in zip(
        names, *(own.T for own in shown.numbers(result, result.binning, names)), strict=True
    ):
        contents |= _marked(result, identifier(name), axes, *own)
    if len(result.binning.axes) > 1:
        slices = entanglement_bounds(result, shown.cells(shown.profile(result.binning)))
        contents |= _within("profile", _regions(result, [_axis(result.binning.axes[0])], slices))
    if result.regions:
        labels = [result.binning.describe(region.ranges) for region in result.regions]
        # The number keeps two regions apart that were moved to the same edges.
        axis = hist.axis.StrCategory([f"{i + 1}: {label}" for i, label in enumerate(labels)], name="region")
        contents |= _within("regions", _regions(result, [axis], result.regions))
    return contents


def _regions(result: Findings, axes: Sequence[Any], regions: Sequence[RegionBounds]) -> dict[str, Any]:
    names = list(regions[0].observables)
    covariance = observable_covariance(result, [region.ranges for region in regions], names)
    return _averages(result, axes, regions) | {"covariance": _matrix(covariance), "order": " ".join(names)}


def _averages(result: Findings, axes: Sequence[Any], regions: Sequence[RegionBounds]) -> dict[str, Any]:
    contents = _bounds(axes, regions)
    for name in regions[0].observables:
        contents |= _marked(result, name, axes, *np.transpose([own.observables[name] for own in regions]))
    return contents


def _marked(
    result: Findings, name: str, axes: Sequence[Any], values: FloatArray, errors: FloatArray, held: Any
) -> dict[str, Any]:
    """A histogram whose title says what it cannot claim, and beside it the bins that the null moves."""
    histogram, is_marker = _histogram(axes, values, errors), name == MARKERS[result.space].name
    doubts = ["no claim, see notes"] * result.withheld + [f"no measurement where {name}_held is 1"] * bool(
        held.any()
    )
    histogram.title = f"{name}: {'; '.join(doubts)}" if doubts else name
    marks = {f"{name}_held": _histogram(axes, held.astype(float))} if is_marker or held.any() else {}
    return {name: histogram} | marks


def _bounds(axes: Sequence[Any], regions: Sequence[RegionBounds]) -> dict[str, Any]:
    return {
        f"{name}_{side}": _histogram(axes, np.array([getattr(own.quantities[name], side) for own in regions]))
        for name in regions[0].quantities
        for side in ("lower", "upper")
    }


def _components(estimate: Estimate) -> dict[str, Any]:
    axes = _axes(estimate.binning)
    columns = zip(estimate.space.components, estimate.parameters.T, estimate.parameter_errors.T, strict=True)
    return {identifier(name): _histogram(axes, values, errors) for name, values, errors in columns}


def _within(folder: str, contents: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{folder}/{key}": value for key, value in contents.items()}


def _axes(binning: Binning) -> list[Any]:
    if len(binning.axes) > _MOST_ROOT_AXES:
        return [hist.axis.Variable(np.arange(binning.bins + 1.0), name="bin")]
    return list(map(_axis, binning.axes))


def _axis(axis: Axis) -> Any:
    return hist.axis.Variable(
        axis.edges, name=axis.name, label=shown.axis_words(axis).replace("(theta)", "#theta")
    )


def _histogram(axes: Sequence[Any], values: FloatArray, errors: FloatArray | float = 0.0) -> Any:
    histogram = hist.Hist(*axes, storage=hist.storage.Weight())
    contents = np.stack(np.broadcast_arrays(values, np.square(errors)), axis=1)
    histogram[...] = np.nan_to_num(contents).reshape(*histogram.shape, 2)
    return histogram


def _matrix(matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    rows, columns = matrix.shape
    return matrix, np.arange(rows + 1.0), np.arange(columns + 1.0)
