"""A result as a HEPData submission."""

import io
import tempfile
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from taupovm._destinations import destination
from taupovm._version import __version__
from taupovm.entanglement.bounds import RegionBounds, entanglement_bounds
from taupovm.errors import InputError, TaupovmError
from taupovm.outputs.hepdata_files import INDEX, require_free_submission, stamped, write_submission
from taupovm.result import Result
from taupovm.spin.spaces import QUBITS
from taupovm.spin.states import Estimate

# HEPData takes tables up to 10 MB. A larger covariance travels as an attachment only.
_MOST_TABULATED = 160
_BASIS = (
    "k is the direction of the tau+ and p that of the electron in the pair's rest frame, cos(theta) = p.k, "
    "n = p x k / sin(theta) and r = (p - k cos(theta)) / sin(theta). The first index of C is the tau+. "
    "R is the normalised distribution of cos(theta)."
)

Table = tuple[str, dict[str, Any]]


def export_hepdata(result: Result, out: Path, merge: int | None = None) -> None:
    """Write a folder, or an archive if `out` ends in .zip, once HEPData's validator has accepted it."""
    out = destination(out)
    require_free_submission(out)
    files = stamped(_files(result, result.bins if merge is None else merge))
    _validate(files)
    write_submission(files, out)


def _files(result: Result, bins: int) -> dict[str, str]:
    estimate = result.merged(bins)
    if not estimate.measured.any():
        raise InputError(f"each of {bins} merged bins has an unmeasured part: merge less.")
    regions = list(
        dict.fromkeys([*pairwise(estimate.edges.tolist()), *(r.cos_theta for r in result.regions)])
    )
    tables = {
        "state": _state(result, estimate),
        "entanglement": _bounds(entanglement_bounds(result, regions), result.bounds_note),
    }
    if estimate.y.size <= _MOST_TABULATED:
        tables["covariance"] = _covariance(estimate)
    notes = [
        f"Spin state of tau pairs from {result.channel} decays, by taupovm {__version__}.",
        result.null_note,
    ]
    attachment = (
        "The total covariance of the state: row and column 16 b + c are bin b and parameter c of "
        f"{', '.join(QUBITS.components)}. Unmeasured bins are zero."
    )
    documents: list[dict[str, Any]] = [
        {
            "comment": " ".join(notes + [f"Warning: {warning}" for warning in result.warnings]),
            "additional_resources": [{"description": attachment, "location": "covariance.csv"}],
        }
    ]
    keywords = [
        {"name": "reactions", "values": ["E+ E- --> TAU+ TAU-"]},
        {"name": "observables", "values": ["POL"]},
        {"name": "cmenergies", "values": [round(result.sqrt_s, 4)]},
    ]
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    files = {}
    for name, (description, table) in tables.items():
        documents.append(
            {"name": name, "description": description, "keywords": keywords, "data_file": f"{name}.yaml"}
        )
        files[f"{name}.yaml"] = yaml.dump(table, Dumper=dumper, sort_keys=False, default_flow_style=None)
    matrix = io.StringIO()
    np.savetxt(matrix, estimate.parameter_covariance, fmt="%.9g", delimiter=",")
    return files | {"covariance.csv": matrix.getvalue(), INDEX: yaml.safe_dump_all(documents)}


def _state(result: Result, estimate: Estimate) -> Table:
    sources = {"stat": result.statistical} | {
        f"sys,{name}": result.systematic(name) for name in result.systematics
    }
    errors = {label: source.merged(estimate.edges).parameter_errors for label, source in sources.items()}

    def cell(index: int, component: int) -> dict[str, Any]:
        if not estimate.measured[index]:
            return {"value": "-"}
        own = [{"symerror": float(e[index, component]), "label": label} for label, e in errors.items()]
        own = [error for error in own if error["symerror"]]
        return {"value": float(estimate.parameters[index, component])} | ({"errors": own} if own else {})

    qualifiers = [{"name": "SQRT(S)", "units": "GeV", "value": round(result.sqrt_s, 4)}]
    columns = [
        _column(name, [cell(index, component) for index in range(estimate.bins)]) | {"qualifiers": qualifiers}
        for component, name in enumerate(QUBITS.components)
    ]
    description = (
        f"The spin state. {_BASIS} {result.null_note} The errors are correlated: use the covariance."
    )
    return description, _table([_angles(list(pairwise(estimate.edges.tolist())))], columns)


def _bounds(bounds: Sequence[RegionBounds], note: str) -> Table:
    columns = [
        _column(f"{label}, {side} bound", [{"value": getattr(getattr(b, name), side)} for b in bounds])
        for name, label in (("concurrence", "Concurrence"), ("chsh", "CHSH"))
        for side in ("lower", "upper")
    ]
    description = (
        "One-sided 95% confidence bounds on the state averaged over each range, for any allowed null."
    )
    return f"{note} {description}".strip(), _table([_angles([b.cos_theta for b in bounds])], columns)


def _covariance(estimate: Estimate) -> Table:
    names = [f"{name}, bin {index + 1}" for index in range(estimate.bins) for name in QUBITS.components]
    rows = _column("Row", [{"value": name} for name in names for _ in names])
    columns = _column("Column", [{"value": name} for _ in names for name in names])
    values = [{"value": value} for value in estimate.parameter_covariance.ravel().tolist()]
    return "The total covariance of the spin state.", _table([rows, columns], [_column("Covariance", values)])


def _angles(ranges: Sequence[tuple[float, float]]) -> dict[str, Any]:
    return _column("cos(theta)", [{"low": low, "high": high} for low, high in ranges])


def _column(name: str, values: list[dict[str, Any]]) -> dict[str, Any]:
    return {"header": {"name": name}, "values": values}


def _table(independent: list[dict[str, Any]], dependent: list[dict[str, Any]]) -> dict[str, Any]:
    return {"independent_variables": independent, "dependent_variables": dependent}


def _validate(files: dict[str, str]) -> None:
    try:
        from hepdata_validator.full_submission_validator import FullSubmissionValidator
    except ImportError:
        raise InputError("the export needs HEPData's validator: pip install hepdata-validator") from None
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        if not validator.validate(directory=folder):
            messages = [message.message for own in validator.get_messages().values() for message in own]
            raise TaupovmError(f"HEPData's validator refuses the submission: {' '.join(messages)[:1000]}")
