"""result.json, as docs/outputs.md describes it."""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from taupovm._arrays import FloatArray
from taupovm._version import __version__
from taupovm.entanglement.bounds import QUANTITIES, Bound, Observable, RegionBounds, entanglement_bounds
from taupovm.errors import InputError
from taupovm.findings import Agreement, Findings
from taupovm.outputs import shown
from taupovm.outputs.covariances import observable_covariance, parameter_shift
from taupovm.outputs.user_histograms import decode_histogram, encode_histogram
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Coefficients, Estimate, State
from taupovm.unfolding.controls import Control
from taupovm.unfolding.null import describe
from taupovm.unfolding.solution import Pass

FORMAT = 2
_DOUBLE, _SINGLE = np.dtype("<f8"), np.dtype("<f4")
_AS_THEY_ARE = ("channel", "sqrt_s", "tau_mass", "method", "converged", "events", "cutflow")
_APART = ("label", "net_of_fit")

Kind = TypeVar("Kind", bound=Findings)


def dumps(result: Findings) -> str:
    """Strict JSON with one key a line, so that the head of the file can be read."""
    # The oldest format that can hold it, so that the first release opens all that it would read correctly.
    number = 1 if shown.has_first_layout(result) else FORMAT
    document = {"format": number, "version": __version__} | _encode(result)
    if result.space is QUBITS:  # For spin 1 the search takes longer than all the rest.
        document["physical"] = _coefficients(result.physical.parameters)
    document["histograms"] = {name: encode_histogram(own) for name, own in result.histograms.items()}
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def load_result(path: Path, kind: type[Kind]) -> Kind:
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
        return _decode(document, kind)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}): unfold again.") from None


def _encode(result: Findings) -> dict[str, Any]:
    return {
        "process": result.process,
        **{name: getattr(result, name) for name in _AS_THEY_ARE},
        "warnings": result.warnings,
        "failed_checks": result.failed_checks,
        "withheld": result.withheld,
        "simulation_shares": result.simulation_shares,
        "passes": result.passes,
        "skipped": result.skipped,
        "true_mass": result.true_mass,
        **{name: dict(getattr(result, name)) for name in ("masses", "windows", "about")},
        "softness": result.softness,
        "production_shape": result.production_shape,
        "eigenvalues": result.eigenvalues.tolist(),
        "p_value": result.p_value,
        "agreement": result.agreement and result.agreement._asdict(),
        "regions": list(map(_encode_bounds, result.regions)),
        "null_note": result.null_note,
        "null_directions": [describe(direction) for direction in result.null],
        "axes": result.space.labels,
        "components": result.space.components,
        **({} if shown.has_first_layout(result) else _of_format_2(result)),
        **_encode_estimate(result),
        "statistical_errors": _coefficients(result.statistical.parameter_errors),
        "systematic_errors": _coefficients(result.systematic().parameter_errors),
        "systematics": {
            name: {"errors": _coefficients(np.abs(parameter_shift(result, shift))), "shift": shift.tolist()}
            for name, shift in result.systematics.items()
        },
        "bounds": list(map(_encode_bounds, result.bounds)),
        "controls": [
            {name: np.asarray(value).tolist() for name, value in vars(control).items() if name not in _APART}
            for control in result.controls
        ],
        # Apart, because the first release refuses a control with a key that it does not know.
        "control_labels": {control.name: control.label for control in result.controls},
        "controls_net_of_fit": any(control.net_of_fit for control in result.controls),
        # The flat average is only there for comparison, and its covariance would double a file of spin 1.
        "flat": _encode_estimate(result.flat, _DOUBLE if result.space is QUBITS else _SINGLE),
        "history": [vars(step) | {"y": step.y.tolist()} for step in result.history],
        "channels": {name: _encode(part) for name, part in result.channels.items()},
    }


def _of_format_2(result: Findings) -> dict[str, Any]:
    regions, names = [region.ranges for region in result.regions], list(result.bounds[0].observables)
    return {
        "held": {name: own.tolist() for name, own in result.held._asdict().items()},
        "regions_covariance": observable_covariance(result, regions, names).tolist(),
    }


def _decode(document: Mapping[str, Any], kind: type[Kind]) -> Kind:
    if "process" not in document:
        return _completed(_decode({**document, **_left_unsaid(document)}, kind))
    agreement, true_mass = document["agreement"], document["true_mass"]
    labels, shape = document["control_labels"], document.get("production_shape")
    net_of_fit = document.get("controls_net_of_fit", False)
    return kind(
        **_decode_estimate(document),
        **{name: document[name] for name in _AS_THEY_ARE},
        **{name: document[name] for name in ("process", "masses", "about", "softness") if name in document},
        windows={name: tuple(ends) for name, ends in document["windows"].items()},
        production_shape=None if shape is None else tuple(shape),
        histograms={name: decode_histogram(own) for name, own in document.get("histograms", {}).items()},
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
        controls=tuple(
            Control(**_with_arrays(own), label=labels.get(own["name"], ""), net_of_fit=net_of_fit)
            for own in document["controls"]
        ),
        flat=Estimate(**_decode_estimate(document["flat"])),
        history=tuple(Pass(**_with_arrays(step)) for step in document["history"]),
        channels={name: _decode(part, kind) for name, part in document["channels"].items()},
    )


def _left_unsaid(document: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that a file of the first release lacks, from the one process that it knew."""
    from taupovm.processes import process_named

    process, masses = process_named(shown.FIRST_PROCESS), {"tau_mass": document["tau_mass"]}
    physics = process(process.metadata_type.parse({"sqrt_s": document["sqrt_s"], **masses}))
    return {
        "process": process.name,
        "masses": masses,
        "windows": {"true_mass": document["true_mass"]} if document["true_mass"] else {},
        "about": physics.about,
        "control_labels": {variable.name: variable.label for variable in physics.controls},
    }


def _completed(result: Kind) -> Kind:
    """The first release's bounds as they were stored, with all that a region has gained since."""
    stored = [*result.bounds, *result.regions]
    pairs = zip(stored, entanglement_bounds(result, [own.cos_theta for own in stored]), strict=True)
    whole = tuple(replace(new, concurrence=old.concurrence, chsh=old.chsh) for old, new in pairs)
    return replace(result, bounds=whole[: result.bins], regions=whole[result.bins :])


def _encode_estimate(estimate: Estimate, precision: np.dtype[Any] = _DOUBLE) -> dict[str, Any]:
    triangle = estimate.covariance[np.tril_indices(estimate.y.size)]
    return {
        "edges": estimate.edges.tolist(),
        "binning": [asdict(axis) | {"edges": axis.edges.tolist()} for axis in estimate.binning.axes],
        "measured": estimate.measured.tolist(),
        **_coefficients(estimate.parameters),
        "errors": _coefficients(estimate.parameter_errors),
        "y": estimate.y.tolist(),
        "null": estimate.null.tolist(),
        # As decimals it would be twice as large and take a second to write.
        "y_covariance": base64.b64encode(triangle.astype(precision).tobytes()).decode(),
    } | ({} if precision == _DOUBLE else {"y_covariance_type": precision.str})


def _decode_estimate(document: Mapping[str, Any]) -> dict[str, Any]:
    axes = [Axis(**axis) for axis in document.get("binning", ())]
    binning = Binning(*axes) if axes else Binning.in_angle(document["edges"])
    state = State.on(binning, np.array(document["y"], float).reshape(binning.bins, -1))
    covariance = np.zeros((state.y.size, state.y.size))
    rows, columns = np.tril_indices(state.y.size)
    triangle = np.frombuffer(
        base64.b64decode(document["y_covariance"]), document.get("y_covariance_type", _DOUBLE)
    )
    covariance[rows, columns] = covariance[columns, rows] = triangle
    null = np.array(document["null"], float).reshape(-1, *state.y.shape)
    return {"edges": state.edges, "binning": binning, "y": state.y, "covariance": covariance, "null": null}


def _encode_bounds(region: RegionBounds) -> dict[str, Any]:
    observables = {
        name: {"value": _nulled(own.value), "error": _nulled(own.error)}
        | ({"held": True} if own.held else {})
        for name, own in region.observables.items()
    }
    return {
        "cos_theta": region.cos_theta,
        "ranges": region.ranges,
        "measured": region.measured,
        **{name: asdict(bound) for name, bound in region.quantities.items()},
        "observables": observables,
    }


def _decode_bounds(document: Mapping[str, Any]) -> RegionBounds:
    observables = {
        name: Observable(_number(own["value"]), _number(own["error"]), own.get("held", False))
        for name, own in document.get("observables", {}).items()
    }
    return RegionBounds(
        cos_theta=tuple(document["cos_theta"]),
        ranges={name: tuple(ends) for name, ends in document.get("ranges", {}).items()},
        measured=document["measured"],
        observables=observables,
        **{name: Bound(**document[name]) if name in document else None for name in QUANTITIES},
    )


def _with_arrays(document: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in document.items()}


def _coefficients(parameters: FloatArray) -> dict[str, Any]:
    return {
        name: _nulled(values.tolist()) for name, values in Coefficients.split(parameters)._asdict().items()
    }


def _nulled(value: Any) -> Any:
    """An unmeasured number is null, since strict JSON has no NaN."""
    return list(map(_nulled, value)) if isinstance(value, list) else None if math.isnan(value) else value


def _number(value: float | None) -> float:
    return math.nan if value is None else value
