"""result.json, as docs/outputs.md describes it."""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from taupovm._arrays import FloatArray
from taupovm._version import __version__
from taupovm.entanglement.bounds import Bound, RegionBounds
from taupovm.errors import InputError
from taupovm.result import Agreement, Result
from taupovm.spin.spaces import AXES, QUBITS
from taupovm.spin.states import Coefficients, Estimate, State
from taupovm.unfolding.controls import Control
from taupovm.unfolding.null import describe
from taupovm.unfolding.solution import Pass

FORMAT = 1
_AS_THEY_ARE = ("channel", "sqrt_s", "tau_mass", "method", "converged", "events", "cutflow")


def dumps(result: Result) -> str:
    """Strict JSON with one key a line, so that the head of the file can be read."""
    document = {"format": FORMAT, "version": __version__} | _encode(result)
    document["physical"] = _coefficients(result.physical.parameters)
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def load_result(path: Path) -> Result:
    path = path / "result.json" if path.is_dir() else path
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the result {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is no result.json: it is not JSON, or is cut short ({error}).") from None
    if not isinstance(document, dict) or not isinstance(document.get("format"), int):
        raise InputError(f"{path} is no result.json: give the one that `taupovm unfold` wrote.")
    if document["format"] > FORMAT:
        raise InputError(f"{path} has format {document['format']}, newer than {FORMAT}: upgrade taupovm.")
    try:
        return _decode(document)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}): unfold again.") from None


def _encode(result: Result) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in _AS_THEY_ARE},
        "warnings": result.warnings,
        "failed_checks": result.failed_checks,
        "withheld": result.withheld,
        "simulation_shares": result.simulation_shares,
        "passes": result.passes,
        "skipped": result.skipped,
        "true_mass": result.true_mass,
        "eigenvalues": result.eigenvalues.tolist(),
        "p_value": result.p_value,
        "agreement": result.agreement and result.agreement._asdict(),
        "regions": [asdict(region) for region in result.regions],
        "null_note": result.null_note,
        "null_directions": [describe(direction) for direction in result.null],
        "axes": list(AXES),
        "components": QUBITS.components,
        **_encode_estimate(result),
        "statistical_errors": _coefficients(result.statistical.parameter_errors),
        "systematic_errors": _coefficients(result.systematic().parameter_errors),
        "systematics": {
            name: {"errors": _coefficients(result.systematic(name).parameter_errors), "shift": shift.tolist()}
            for name, shift in result.systematics.items()
        },
        "bounds": [asdict(bounds) for bounds in result.bounds],
        "controls": [
            {name: np.asarray(value).tolist() for name, value in vars(control).items()}
            for control in result.controls
        ],
        "flat": _encode_estimate(result.flat),
        "history": [vars(step) | {"y": step.y.tolist()} for step in result.history],
        "channels": {name: _encode(part) for name, part in result.channels.items()},
    }


def _decode(document: Mapping[str, Any]) -> Result:
    agreement, true_mass = document["agreement"], document["true_mass"]
    return Result(
        **_decode_estimate(document),
        **{name: document[name] for name in _AS_THEY_ARE},
        warnings=tuple(document["warnings"]),
        failed_checks=tuple(document.get("failed_checks", ())),
        withheld=document.get("withheld", False),
        simulation_shares=document.get("simulation_shares", {}),
        skipped=tuple(document["skipped"]),
        true_mass=true_mass and tuple(true_mass),
        eigenvalues=np.array(document["eigenvalues"]),
        agreement=agreement and Agreement(**agreement),
        regions=tuple(map(_decode_bounds, document["regions"])),
        bounds=tuple(map(_decode_bounds, document["bounds"])),
        systematics={name: np.array(entry["shift"]) for name, entry in document["systematics"].items()},
        controls=tuple(Control(**_with_arrays(control)) for control in document["controls"]),
        flat=Estimate(**_decode_estimate(document["flat"])),
        history=tuple(Pass(**_with_arrays(step)) for step in document["history"]),
        channels={name: _decode(part) for name, part in document["channels"].items()},
    )


def _encode_estimate(estimate: Estimate) -> dict[str, Any]:
    triangle = estimate.covariance[np.tril_indices(estimate.y.size)]
    return {
        "edges": estimate.edges.tolist(),
        "measured": estimate.measured.tolist(),
        **_coefficients(estimate.parameters),
        "errors": _coefficients(estimate.parameter_errors),
        "y": estimate.y.tolist(),
        "null": estimate.null.tolist(),
        # As decimals it would be twice as large and take a second to write.
        "y_covariance": base64.b64encode(triangle.astype("<f8").tobytes()).decode(),
    }


def _decode_estimate(document: Mapping[str, Any]) -> dict[str, Any]:
    state = State(np.array(document["edges"], float), np.array(document["y"], float))
    covariance = np.zeros((state.y.size, state.y.size))
    rows, columns = np.tril_indices(state.y.size)
    triangle = np.frombuffer(base64.b64decode(document["y_covariance"]), "<f8")
    covariance[rows, columns] = covariance[columns, rows] = triangle
    null = np.array(document["null"], float).reshape(-1, *state.y.shape)
    return {"edges": state.edges, "y": state.y, "covariance": covariance, "null": null}


def _decode_bounds(document: Mapping[str, Any]) -> RegionBounds:
    bounds = Bound(**document["concurrence"]), Bound(**document["chsh"])
    return RegionBounds(tuple(document["cos_theta"]), *bounds, document["measured"])


def _with_arrays(document: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in document.items()}


def _coefficients(parameters: FloatArray) -> dict[str, Any]:
    return {
        name: _nulled(values.tolist()) for name, values in Coefficients.split(parameters)._asdict().items()
    }


def _nulled(value: Any) -> Any:
    """An unmeasured number is null, since strict JSON has no NaN."""
    return list(map(_nulled, value)) if isinstance(value, list) else None if math.isnan(value) else value
