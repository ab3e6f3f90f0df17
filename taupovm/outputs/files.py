"""result.json and result.root, written together."""

import os
import re
from pathlib import Path
from typing import Any

import hist
import numpy as np
import uproot

from taupovm._arrays import FloatArray
from taupovm._atomic import atomic_path
from taupovm._destinations import destination, require_free
from taupovm.entanglement.observables import MARKERS, identifier
from taupovm.findings import Findings
from taupovm.inputs.ntuple import was_streamed
from taupovm.inputs.rootfile import open_file
from taupovm.outputs.json_format import dumps
from taupovm.outputs.user_histograms import for_root
from taupovm.spin.states import Estimate

_MOST_ROOT_AXES = 3


def require_replaceable(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot be written, or whose result.json or result.root is not taupovm's."""
    require_free(destination(folder) / "result.json", _is_result_json)
    require_free(destination(folder) / "result.root", _is_result_root)


def save_result(result: Findings, folder: Path) -> None:
    require_replaceable(folder)
    folder = destination(folder)
    with atomic_path(folder / "result.json") as json_path, atomic_path(folder / "result.root") as root_path:
        json_path.write_text(dumps(result), encoding="utf-8")
        # A file object keeps uproot from reading a colon in the path as a tree's name. Covariances are
        # noise to a compressor.
        with root_path.open("w+b") as stream, uproot.recreate(stream, compression=None) as file:
            for key, content in _contents(result).items():
                file[key] = content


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
    notes = [result.null_note, result.bounds_note, *result.warnings]
    if others := [name for name in result.histograms if name not in own]:
        notes.append(f"ROOT cannot hold these histograms, which are in result.json: {', '.join(others)}.")
    contents = {"notes": "\n".join(filter(None, notes)), **_histograms(result), **_entanglement(result)}
    contents |= {f"histograms/{name}": histogram for name, histogram in own.items()}
    contents["measured"] = _histogram(result, result.measured.astype(float))
    contents["covariance"] = _matrix(result.parameter_covariance)
    if result.systematics:
        contents["covariance_statistical"] = _matrix(result.statistical.parameter_covariance)
        contents["covariance_systematic"] = _matrix(result.systematic().parameter_covariance)
    contents |= {f"flat/{key}": value for key, value in _histograms(result.flat).items()}
    for name, part in result.channels.items():
        contents |= {f"{name.replace('-', '_')}/{key}": value for key, value in _contents(part).items()}
    return contents


def _entanglement(result: Findings) -> dict[str, Any]:
    contents, marker = {}, MARKERS[result.space].name
    for name in result.bounds[0].quantities:
        for side in ("lower", "upper"):
            values = [getattr(own.quantities[name], side) for own in result.bounds]
            contents[f"{name}_{side}"] = _histogram(result, np.array(values))
    value, error, held = np.transpose([own.observables[marker] for own in result.bounds])
    return contents | {marker: _histogram(result, value, error), f"{marker}_held": _histogram(result, held)}


def _histograms(estimate: Estimate) -> dict[str, Any]:
    columns = zip(estimate.space.components, estimate.parameters.T, estimate.parameter_errors.T, strict=True)
    return {identifier(name): _histogram(estimate, values, errors) for name, values, errors in columns}


def _histogram(estimate: Estimate, values: FloatArray, errors: FloatArray | float = 0.0) -> Any:
    axes = [
        hist.axis.Variable(axis.edges, name=axis.name, label=axis.label.replace("(theta)", "#theta"))
        for axis in estimate.binning.axes
    ]
    if len(axes) > _MOST_ROOT_AXES:
        axes = [hist.axis.Variable(np.arange(estimate.bins + 1.0), name="bin")]
    histogram = hist.Hist(*axes, storage=hist.storage.Weight())
    contents = np.stack(np.broadcast_arrays(values, np.square(errors)), axis=1)
    histogram[...] = np.nan_to_num(contents).reshape(*histogram.shape, 2)
    return histogram


def _matrix(covariance: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    index = np.arange(len(covariance) + 1.0)
    return covariance, index, index
