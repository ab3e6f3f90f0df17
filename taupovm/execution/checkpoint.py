"""Resuming by replay. The driver is a function of the passes' sums, so the sums are all that is stored.

Format 3 is a folder with `checkpoint.json` (the settings, inputs and skipped files) and one `pass-N.npz` for
each finished pass, whose entry `header` is JSON that names the arrays and the request that they answer.
Formats 1 and 2 name their sums otherwise. Like those of another version, their passes are computed again.
"""

import hashlib
import json
import os
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from taupovm._atomic import atomic_path
from taupovm._version import __version__
from taupovm.errors import InputError
from taupovm.execution.cache import Arrays
from taupovm.execution.progress import note

FORMAT = 3
PassArrays = dict[str, Arrays]


class Checkpoint:
    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory)
        self._manifest_path = self.directory / "checkpoint.json"
        self._stored = self._read_manifest()
        self._manifest: dict[str, Any] = {}
        self._identity = ""

    @property
    def skipped(self) -> list[dict[str, str]]:
        """The files that the stored passes left out."""
        return list(self._stored["skipped"]) if self._stored else []

    def accept(
        self, settings: Mapping[str, Any], datasets: Mapping[str, Any], rows: dict[str, int]
    ) -> dict[str, int]:
        """Refuse a checkpoint of any other run. Returns `rows` as they were when the run first began."""
        run = json.loads(json.dumps({"settings": settings, "datasets": datasets}, default=_plain))
        if self._stored:
            # A skipped file stays skipped, so it no longer matters what has become of it.
            ignored = {("datasets", entry["dataset"], "files", entry["file"]) for entry in self.skipped}
            if found := list(_differences(self._stored["run"], run, (), ignored)):
                more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
                raise self.refusal("; ".join(found[:3]) + more)
            run, rows = self._stored["run"], self._stored["rows"]
        self._manifest = {"format": FORMAT, "version": __version__, "run": run, "rows": rows}
        self._identity = _digest(self._manifest)
        return dict(rows)

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"{self.directory} holds the checkpoint of an unfinished run with other inputs or settings "
            f"({difference}). Repeat that run to finish it; to start afresh, delete {self._manifest_path} "
            "or choose another output folder."
        )

    def load(self, number: int, request: str) -> PassArrays | None:
        """The sums of a stored pass, unless it is missing, damaged or answers another request."""
        if not self._stored:
            return None
        try:
            with self._path(number).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                if (header["run"], header["pass"], header["request"]) != (self._identity, number, request):
                    return None
                sums: PassArrays = {dataset: {} for dataset in header["datasets"]}
                for index, (dataset, name) in enumerate(header["arrays"]):
                    sums[dataset][name] = stored[f"array{index}"]
        except Exception:  # Damage takes any form; the archive's CRCs see to it that it takes one.
            return None
        return sums

    def save(self, number: int, request: str, sums: PassArrays, skipped: list[dict[str, str]]) -> None:
        manifest = {**self._manifest, "skipped": skipped}
        if manifest != self._stored:
            with atomic_path(self._manifest_path) as scratch:
                scratch.write_text(json.dumps({**manifest, "checksum": _digest(manifest)}), encoding="utf-8")
            self._stored = manifest
        names = [(dataset, name) for dataset, arrays in sums.items() for name in arrays]
        header = {"run": self._identity, "pass": number, "request": request}
        text = json.dumps({**header, "datasets": list(sums), "arrays": names})
        arrays: dict[str, Any] = {f"array{i}": sums[dataset][name] for i, (dataset, name) in enumerate(names)}
        with atomic_path(self._path(number)) as scratch, scratch.open("wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)

    def drop_from(self, number: int) -> None:
        with suppress(OSError):
            for path in self.directory.glob("pass-*.npz"):
                if (digits := path.stem.removeprefix("pass-")).isdecimal() and int(digits) >= number:
                    path.unlink()
            for path in self.directory.glob(".*.partial.npz"):  # Left by a kill in mid-write.
                path.unlink()

    def remove(self) -> None:
        self.drop_from(0)
        self._stored = None
        with suppress(OSError):
            self._manifest_path.unlink(missing_ok=True)
            self.directory.rmdir()

    def _path(self, number: int) -> Path:
        return self.directory / f"pass-{number:05d}.npz"

    def _read_manifest(self) -> dict[str, Any] | None:
        try:
            manifest = json.loads(self._manifest_path.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None
        if not (isinstance(manifest, dict) and manifest.keys() & {"checksum", "skipped"}):
            raise InputError(
                f"{self._manifest_path} is not taupovm's, and would be overwritten. Move it, or choose "
                "another output folder."
            )
        if manifest.pop("checksum", None) != _digest(manifest):
            return None
        if manifest["format"] > FORMAT:
            raise self.refusal(f"its format is {manifest['format']}, and this version reads {FORMAT}")
        if (manifest["format"], manifest.get("version")) != (FORMAT, __version__):
            note(f"another version of taupovm wrote {self.directory}. Its passes are computed again.")
            return None
        return dict(manifest)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return str(value)


def _differences(old: Any, new: Any, where: tuple[str, ...], ignored: Container[object]) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            if (*where, key) in ignored:
                continue
            if key in old and key in new:
                yield from _differences(old[key], new[key], (*where, key), ignored)
            else:
                yield f"{' > '.join((*where, key))} is {'new' if key in new else 'gone'}"
    elif json.dumps(old) != json.dumps(new):  # As text, NaN equals itself.
        yield f"{' > '.join(where)} was {old!s:.80} and is now {new!s:.80}"
