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
from taupovm.inputs.ntuple import was_streamed
from taupovm.inputs.rootfile import open_file
from taupovm.outputs.json_format import dumps
from taupovm.result import Result
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate

# ROOT's prompt takes these as variable names.
_KEYS = tuple(name.replace("+", "_plus").replace("-", "_minus") for name in QUBITS.components)


def require_replaceable(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot be written, or whose result.json or result.root is not taupovm's."""
    require_free(destination(folder) / "result.json", _is_result_json)
    require_free(destination(folder) / "result.root", _is_result_root)


def save_result(result: Result, folder: Path) -> None:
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
        return was_streamed(path) and {"notes", "measured", "chsh_lower", "flat/R"} <= {
            *file.keys(cycle=False)
        }


def _contents(result: Result) -> dict[str, Any]:
    notes = filter(None, [result.null_note, result.bounds_note, *result.warnings])
    contents = {"notes": "\n".join(notes), **_histograms(result)}
    contents["measured"] = _histogram(result, result.measured.astype(float))
    contents["covariance"] = _matrix(result.parameter_covariance)
    if result.systematics:
        contents["covariance_statistical"] = _matrix(result.statistical.parameter_covariance)
        contents["covariance_systematic"] = _matrix(result.systematic().parameter_covariance)
    for quantity in ("concurrence", "chsh"):
        for side in ("lower", "upper"):
            values = [getattr(getattr(bounds, quantity), side) for bounds in result.bounds]
            contents[f"{quantity}_{side}"] = _histogram(result, np.array(values))
    contents |= {f"flat/{key}": value for key, value in _histograms(result.flat).items()}
    for name, part in result.channels.items():
        contents |= {f"{name.replace('-', '_')}/{key}": value for key, value in _contents(part).items()}
    return contents


def _histograms(estimate: Estimate) -> dict[str, Any]:
    columns = zip(_KEYS, estimate.parameters.T, estimate.parameter_errors.T, strict=True)
    return {key: _histogram(estimate, values, errors) for key, values, errors in columns}


def _histogram(estimate: Estimate, values: FloatArray, errors: FloatArray | float = 0.0) -> Any:
    axis = hist.axis.Variable(estimate.edges, name="cos_theta", label="cos#theta")
    histogram = hist.Hist(axis, storage=hist.storage.Weight())
    histogram[...] = np.nan_to_num(np.stack(np.broadcast_arrays(values, np.square(errors)), axis=1))
    return histogram


def _matrix(covariance: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    index = np.arange(len(covariance) + 1.0)
    return covariance, index, index
