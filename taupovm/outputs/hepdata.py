"""A result as a HEPData submission."""

import io
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from taupovm._arrays import FloatArray
from taupovm._destinations import destination
from taupovm._version import __version__
from taupovm.entanglement.bounds import Observable, RegionBounds, entanglement_bounds
from taupovm.entanglement.observables import MARKERS
from taupovm.errors import InputError, TaupovmError
from taupovm.findings import Findings
from taupovm.outputs import shown
from taupovm.outputs.covariances import observable_covariance
from taupovm.outputs.hepdata_files import INDEX, require_free_submission, stamped, write_submission
from taupovm.spin.binning import Axis, Binning, Range
from taupovm.spin.states import Estimate

# HEPData takes tables up to 10 MB. A larger covariance travels as an attachment only.
_MOST_TABULATED = 160
_HELD_ERROR = "total, no measurement"

Table = tuple[str, dict[str, Any]]


def export_hepdata(result: Findings, out: Path, merge: shown.Merge | None = None) -> None:
    """Write a folder, or an archive if `out` ends in .zip, once HEPData's validator has accepted it."""
    out = destination(out)
    require_free_submission(out)
    files = stamped(_files(result, result if merge is None else result.merged(merge)))
    _validate(files)
    write_submission(files, out)


def _files(result: Findings, estimate: Estimate) -> dict[str, str]:
    if not estimate.measured.any():
        raise InputError(f"each of {estimate.bins} merged bins has an unmeasured part: merge less.")
    tables, documents, keywords = _tables(result, estimate), [_preamble(result)], _keywords(result)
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


def _tables(result: Findings, estimate: Estimate) -> dict[str, Table]:
    wide = shown.distinct(region.ranges for region in result.regions)
    if len(estimate.binning.axes) > 1:
        wide = shown.distinct([*wide, *shown.cells(shown.profile(estimate.binning))])
    bounds = entanglement_bounds(result, shown.distinct([*shown.cells(estimate.binning), *wide]))
    tables = {
        "state": _state(result, estimate),
        "entanglement": _bounds(result, bounds),
        "regions": _observables(result, bounds),
    }
    if estimate.y.size <= _MOST_TABULATED:
        names = [
            f"{name}, bin {index + 1}" for index in range(estimate.bins) for name in estimate.space.components
        ]
        tables["covariance"] = (
            "The total covariance of the spin state.",
            _matrix(names, estimate.parameter_covariance),
        )
    if wide and not shown.has_first_layout(result):
        tables["regions_covariance"] = _between_regions(result, wide, list(bounds[0].observables))
    return tables


def _preamble(result: Findings) -> dict[str, Any]:
    decays = shown.decays(result)
    pairs = result.about.get("pairs", result.process) + f" from {decays} decays" * bool(decays)
    notes = [f"Spin state of {pairs}, by taupovm {__version__}.", result.null_note, *_caveats(result)]
    attachment = (
        f"The total covariance of the state: row and column {result.space.size} b + c are bin b and parameter c "
        f"of {', '.join(result.space.components)}. Unmeasured bins are zero."
    )
    return {
        "comment": " ".join(notes + [f"Warning: {warning}" for warning in result.warnings]),
        "additional_resources": [{"description": attachment, "location": "covariance.csv"}],
    }


def _caveats(result: Findings) -> list[str]:
    """What every reader of the values must know, beside the null."""
    further = [] if shown.has_first_layout(result) else [*shown.window_notes(result), result.bounds_note]
    return [*shown.remarks(result), *filter(None, further)]


def _keywords(result: Findings) -> list[dict[str, Any]]:
    known = {
        "reactions": result.about.get("reaction"),
        "observables": "POL",
        "cmenergies": round(result.sqrt_s, 4),
    }
    return [{"name": name, "values": [value]} for name, value in known.items() if value]


def _state(result: Findings, estimate: Estimate) -> Table:
    errors = _errors_by_source(result, estimate.binning)
    held = shown.numbers(result, estimate.binning, estimate.space.components).held
    how = "no measurement: limited by positivity" if result.null_is_bounded else "held by convention"
    energy = [{"name": "SQRT(S)", "units": "GeV", "value": round(result.sqrt_s, 4)}] * bool(result.sqrt_s)
    columns = []
    for component, name in enumerate(estimate.space.components):
        cells = [
            _cell(value, {label: own[index, component] for label, own in errors.items()})
            for index, value in enumerate(estimate.parameters[:, component])
        ]
        qualifiers = energy + [{"name": "NULL", "value": how}] * bool(held[:, component].any())
        columns.append(_column(name, cells) | {"qualifiers": qualifiers})
    notes = "The spin state.", result.about.get("conventions"), result.null_note, *_caveats(result)
    description = shown.sentences(*notes, "The errors are correlated: use the covariance.")
    return description, _table(_ranges(result.binning, shown.cells(estimate.binning)), columns)


def _errors_by_source(result: Findings, binning: Binning) -> dict[str, FloatArray]:
    """Of the parameters. All directions of a bounded null count as one source."""
    edges = shown.edges_of(binning)
    variances = {"stat": result.statistical.merged(edges).parameter_errors ** 2}
    for name in result.systematics:
        label = "sys,null" if shown.is_of_null(result, name) else f"sys,{name}"
        variances[label] = (
            variances.get(label, 0) + result.systematic(name).merged(edges).parameter_errors ** 2
        )
    return {label: np.sqrt(variance) for label, variance in variances.items()}


def _cell(value: float, errors: Mapping[str, float]) -> dict[str, Any]:
    if np.isnan(value):
        return {"value": "-"}
    own = [{"symerror": float(error), "label": label} for label, error in errors.items() if error]
    return {"value": float(value)} | ({"errors": own} if own else {})


def _bounds(result: Findings, bounds: Sequence[RegionBounds]) -> Table:
    labels = {name: shown.LABELS[name][0].upper() + shown.LABELS[name][1:] for name in bounds[0].quantities}
    columns = [
        _column(f"{label}, {side} bound", [{"value": getattr(own.quantities[name], side)} for own in bounds])
        for name, label in labels.items()
        for side in ("lower", "upper")
    ]
    description = (
        "One-sided 95% confidence bounds on the state averaged over each range, for any allowed null."
    )
    table = _table(_ranges(result.binning, [own.ranges for own in bounds]), columns)
    return f"{result.bounds_note} {description}".strip(), table


def _observables(result: Findings, bounds: Sequence[RegionBounds]) -> Table:
    def cell(observable: Observable) -> dict[str, Any]:
        if observable.held and not result.null_is_bounded:
            return _cell(np.nan, {})
        return _cell(observable.value, {_HELD_ERROR if observable.held else "total": observable.error})

    names = list(bounds[0].observables)
    if result.withheld and not shown.has_first_layout(result):
        names.remove(MARKERS[result.space].name)
    columns = [_column(name, [cell(own.observables[name]) for own in bounds]) for name in names]
    left_out = (
        f"An unmeasured value is left out. One whose error is labelled '{_HELD_ERROR}' moves with the null."
        if result.null_is_bounded
        else "A value that is unmeasured, or that the null moves, is left out."
    )
    description = shown.sentences("The state averaged over each range.", left_out, *_caveats(result))
    return description, _table(_ranges(result.binning, [own.ranges for own in bounds]), columns)


def _between_regions(
    result: Findings, regions: Sequence[Mapping[str, Range]], observables: list[str]
) -> Table:
    """Of all their observables if a table can hold that, and else of the two that tell most."""
    if len(regions) * len(observables) > _MOST_TABULATED:
        observables = ["share", MARKERS[result.space].name]
    names = [f"{name}, {result.binning.describe(region)}" for region in regions for name in observables]
    description = "The total covariance of the observables of the ranges that span several bins."
    return description, _matrix(names, observable_covariance(result, regions, observables))


def _matrix(names: Sequence[str], covariance: FloatArray) -> dict[str, Any]:
    rows = _column("Row", [{"value": name} for name in names for _ in names])
    columns = _column("Column", [{"value": name} for _ in names for name in names])
    values = [{"value": value} for value in covariance.ravel().tolist()]
    return _table([rows, columns], [_column("Covariance", values)])


def _ranges(binning: Binning, regions: Sequence[Mapping[str, Range]]) -> list[dict[str, Any]]:
    return [
        {
            "header": _header(axis),
            "values": [dict(zip(("low", "high"), own[axis.name], strict=True)) for own in regions],
        }
        for axis in binning.axes
    ]


def _header(axis: Axis) -> dict[str, str]:
    unit = shown.unit(axis.name)
    return {"name": axis.label} | ({} if unit in axis.label else {"units": unit})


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
