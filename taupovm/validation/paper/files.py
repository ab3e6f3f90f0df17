"""The files of each part of the paper."""

import json
from pathlib import Path
from typing import NamedTuple

from taupovm._atomic import atomic_path
from taupovm._destinations import require_free
from taupovm.outputs import style
from taupovm.outputs.figure_files import require_free_figures
from taupovm.validation.paper.common import MODELS, Part


class _Files(NamedTuple):
    keys: set[str]
    opening: str
    figures: list[str]


_PARTS = {
    "geometry": _Files({"dimension", "directions", "information"}, "The null has dimension ", ["cones"]),
    "iterations": _Files(
        {"events", "intervals", *MODELS},
        "Closure on ",
        [
            "rrms",
            "quantum_observables",
            *(f"iterations_{m}{end}" for m in MODELS for end in ("", "_selected")),
        ],
    ),
    "eigenvalues": _Files(
        {"samples", "events", *MODELS}, "Eigenvalues on ", [f"eigenvector_{model}" for model in MODELS]
    ),
    "family": _Files(
        {"events", "iterations", "expected_spread", "runs"}, "d_null after ", ["fixed_point_family"]
    ),
}


def require_free_part(name: str, folder: Path) -> None:
    require_free(folder / f"{name}.json", _is_numbers)
    require_free(folder / f"{name}.txt", _is_text)
    require_free_figures(folder, _PARTS[name].figures)


def save_part(name: str, part: Part, folder: Path) -> None:
    require_free_part(name, folder)
    for suffix, text in ("json", json.dumps(part.numbers, allow_nan=False)), ("txt", part.text):
        with atomic_path(folder / f"{name}.{suffix}") as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
    style.save_figures(part.figures, folder)


def _is_numbers(path: Path) -> bool:
    return bool(json.loads(path.read_bytes()).keys() == _PARTS[path.stem].keys)


def _is_text(path: Path) -> bool:
    opening = _PARTS[path.stem].opening
    text = path.read_text(encoding="utf-8")
    return text.startswith(opening) and text[len(opening)].isdigit()
