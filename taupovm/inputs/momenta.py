"""Finding a particle's momentum among the branches, in whichever coordinates they have it."""

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError, suggest
from taupovm.inputs.columns import Columns, MissingBranchError

GEV_PER_UNIT = {"GeV": 1.0, "MeV": 1e-3}
CARTESIAN = ("px", "py", "pz")
COMPONENTS = (*CARTESIAN, "pt", "eta", "phi", "p", "theta", "E")
SYSTEMS = (CARTESIAN, ("pt", "eta", "phi"), ("p", "theta", "phi"))
# What a pattern's {} may stand for, in the order tried. Bare x, y, z come last, as they are often positions.
SPELLINGS = (
    *((CARTESIAN, words) for words in (CARTESIAN, ("Px", "Py", "Pz"), ("PX", "PY", "PZ"))),
    *((SYSTEMS[1], words) for words in (SYSTEMS[1], ("PT", "Eta", "Phi"), ("Pt", "Eta", "Phi"))),
    (SYSTEMS[2], SYSTEMS[2]),
    *((CARTESIAN, words) for words in (("x", "y", "z"), ("fX", "fY", "fZ"))),
)
_ENERGY_SPELLINGS = ("E", "e", "energy")
_MASS_SPELLINGS = ("mass", "Mass", "m", "M")


def components(columns: Columns, source: str | Mapping[str, str], energy: bool = False) -> list[Any]:
    """px, py, pz, and E if it is wanted and there, flat or jagged as the branches are.

    `source` is a pattern with {}, the name that the branches start with, an array branch, or an expression
    for each component.
    """
    if isinstance(source, str):
        spelt = _spelt_out(columns, source)
        if spelt is None:
            return _split_array(columns.value(source), source)[: 4 if energy else 3]
        source = spelt
    system = max(SYSTEMS, key=lambda names: len(source.keys() & set(names)))
    if lacking := [name for name in system if name not in source]:
        raise InputError(f"the momentum {dict(source)} lacks {' and '.join(lacking)}.")
    values = [columns.value(source[name]) for name in system]
    if system != CARTESIAN:
        size, polar, phi = (value * np.float64(1) for value in values)
        with np.errstate(all="ignore"):
            size = size + 0 * np.sqrt(size)  # NaN if it is negative, as ntuples mark a missing particle.
            if "eta" in system:
                pt, pz = size, size * np.sinh(polar)
            else:
                pt, pz = size * np.sin(polar), size * np.cos(polar)
            values = [pt * np.cos(phi), pt * np.sin(phi), pz]
    return [*values, columns.value(source["E"])] if energy and "E" in source else values


def momentum_of(columns: Columns, name: str, energy: bool = False) -> FloatArray:
    """A particle's momentum in GeV, by the `branches` and `units` of the metadata; NaN where it is missing.

    columns: as a process's `measure` and `truth` receive them.
    name: the process's name for the particle.
    energy: whether to add the energy as a fourth component, if the ntuple has it.
    """
    return without_fillers(read_particle(columns, name, columns.branches, columns.units, energy))


def four_momentum_of(columns: Columns, name: str, usual_mass: float | None = None) -> FloatArray:
    """As `momentum_of`, with an energy: the ntuple's, or that of its mass, or else that of the `usual_mass`."""
    momentum, branches = momentum_of(columns, name, energy=True), columns.branches
    if len(momentum) == 4 and f"{name}_mass" not in branches:
        return momentum
    mass: FloatArray | float
    if text := branches.get(f"{name}_mass") or mass_beside(columns, branches.get(name, name)):
        mass = columns.flat(columns.value(text), text).astype(float) * GEV_PER_UNIT[columns.units]
    elif usual_mass is None:
        raise MissingBranchError(
            f"no branch with the energy or the mass of {name}. Name yours under `branches`, as {name}_E or "
            f"{name}_mass; a number will do for the mass."
        )
    else:
        mass = usual_mass
    return np.vstack([momentum[:3], np.sqrt(np.square(momentum[:3], dtype=float).sum(axis=0) + mass**2)])


def mass_beside(columns: Columns, source: str | Mapping[str, str]) -> str | None:
    """The branch with the mass of the momentum that `source` gives."""
    if not isinstance(source, str):
        return source.get("mass")
    # EDM4hep keeps it one level above the momentum.
    patterns = patterns_of(source.removesuffix(".{}").removesuffix(".momentum"))
    names = (pattern.replace("{}", word) for pattern in patterns for word in _MASS_SPELLINGS)
    return next((name for name in names if "[" not in name and columns.has(name)), None)


def patterns_of(source: str) -> list[str]:
    return [source] if "{}" in source else [f"{source}_{{}}", f"{source}.{{}}", f"{source}.fP.{{}}"]


def read_particle(
    columns: Columns, name: str, branches: Mapping[str, str], units: str, energy: bool = False
) -> FloatArray:
    """A particle's momentum in GeV, (3, rows), or (4, rows) with its energy. float32 stays float32."""
    source: str | Mapping[str, str] = branches.get(name, name)
    mapped = {part: branches[f"{name}_{part}"] for part in COMPONENTS if f"{name}_{part}" in branches}
    if mapped.keys() - {"E"}:
        system = max(SYSTEMS, key=lambda names: len(mapped.keys() & set(names)))
        pattern = branches[name] if "{}" in branches.get(name, "") else f"{name}_{{}}"
        usual = {part: pattern.replace("{}", part) for part in (*system, "E")}
        source = {part: text for part, text in usual.items() if part != "E" or columns.has(text)} | mapped
    values = components(columns, source, energy)
    if energy and "E" in mapped:
        values[3:] = [columns.value(mapped["E"])]
    flat = [columns.flat(value, f"the momentum of {name}") for value in values]
    single = all(value.dtype == np.float32 for value in flat)
    momentum: FloatArray = np.stack(flat, dtype=np.float32 if single else np.float64)
    if units != "GeV":
        momentum *= GEV_PER_UNIT[units]
    return momentum


def _spelt_out(columns: Columns, source: str) -> dict[str, str] | None:
    """The expression for each component, or None where `source` is one array of all components."""
    nearest: tuple[int, str] = (-1, "")
    for pattern in patterns_of(source):
        for system, words in SPELLINGS:
            if words[0] == "x" and pattern == f"{source}_{{}}":
                continue
            names = [pattern.replace("{}", word) for word in words]
            lacking = [name for name in names if not columns.has(name)]
            if not lacking:
                energies = (pattern.replace("{}", word) for word in _ENERGY_SPELLINGS)
                energy = next(filter(columns.has, energies), None)
                return dict(zip(system, names, strict=True)) | ({"E": energy} if energy else {})
            if 3 - len(lacking) > nearest[0]:
                nearest = (3 - len(lacking), lacking[0])
    if "{}" not in source and (columns.has(source) or ("[" in source and nearest[0] == 0)):
        return None
    raise MissingBranchError(
        f"no branch {nearest[1]!r}. {suggest(nearest[1], columns.names)} "
        "Name yours under `branches` in the metadata; `taupovm inspect FILE` drafts that."
    )


def _split_array(values: Any, text: str) -> list[Any]:
    if values.ndim < 2 or getattr(values, "fields", None):
        widths = {1}
    elif isinstance(values, np.ndarray):
        widths = {values.shape[-1]}
    else:
        widths = set(np.unique(ak.to_numpy(ak.ravel(ak.num(values, axis=-1))))) - {0} or {4}
        values = ak.fill_none(ak.pad_none(values, 4, axis=-1), np.nan)
    if widths not in ({3}, {4}):
        raise InputError(f"{text!r} is no momentum: each entry must be (px, py, pz) or (px, py, pz, E).")
    parts = [values[..., i] for i in range(widths.pop())]
    if len(parts) == 4:
        x, y, z, energy = (ak.to_numpy(ak.ravel(part)[:1000]).astype(float) for part in parts)
        size = np.hypot(np.hypot(x, y), z)
        if np.sum(energy < 0.9 * size) > 0.5 * np.isfinite(size).sum():
            raise InputError(
                f"the last entry of {text!r} is no energy, so its order is not (px, py, pz, E). "
                f'Map each component by its index, as "{text}[1]".'
            )
    return [part if part.ndim > 1 else np.asarray(part) for part in parts]


def without_fillers(momentum: FloatArray) -> FloatArray:
    """NaN for a particle whose px, py and pz are one number: ntuples mark a missing one by 0 or -999."""
    suspects = np.flatnonzero(momentum[0] == momentum[1])
    if len(fillers := suspects[momentum[1, suspects] == momentum[2, suspects]]):
        momentum = momentum.copy()
        momentum[:, fillers] = np.nan
    return momentum
