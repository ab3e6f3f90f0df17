"""Resuming by replay. The driver is a function of the passes' sums, so the sums are all that is stored.

A processor can depend on anything, such as a notebook's variable or a file of cuts, so it is judged by its
numbers alone. The first pass over a dataset has to read every event again in any case. It is computed anew,
and the later passes are replayed only if it gives the stored sums. coffea's `SimpleCheckpointer` ignores the
processor, and would answer every pass with the first.

Format 4 is a folder with `checkpoint.json` (the settings, inputs and skipped files) and one `pass-N.npz` for
each finished pass, in which the large sums of all datasets are pooled. The passes of another format or version
are computed again.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm._atomic import atomic_path
from taupovm._version import __version__
from taupovm.errors import ExecutionError, InputError
from taupovm.execution.cache import Arrays
from taupovm.execution.inventory import Inventory
from taupovm.execution.progress import note
from taupovm.inputs.datasets import POOL, Dataset

FORMAT = 4
PassArrays = dict[str, Arrays]

# Of an array's largest entry. Other chunks or workers add in another order, which rounds differently.
_ROUNDING = 1e-6
_COUNTS = "cutflow"
# Each dataset has many of these, but only in its first pass. That is never replayed, so a checksum will do.
_HASHES = "fingerprints"


class Checkpoint:
    """Refuses the checkpoint of any other run, and leaves out the files that its own run has skipped."""

    def __init__(
        self, directory: Path, settings: Mapping[str, Any], inventory: Inventory, rows: dict[str, int]
    ) -> None:
        self._directory, self._manifest_path = directory, directory / "checkpoint.json"
        self._inventory, self._stored = inventory, self._read_manifest()
        self._number, self._trusted, self._warned = 0, True, False
        self._agreed: Counter[str] = Counter()
        run = json.loads(json.dumps({"settings": settings, "datasets": inventory.describe()}, default=_plain))
        if self._stored:
            # A skipped file stays skipped, so it no longer matters what has become of it.
            skipped = {
                (entry["dataset"], entry["file"]): entry["reason"] for entry in self._stored["skipped"]
            }
            ignored = {("datasets", dataset, "files", file) for dataset, file in skipped}
            if found := list(_differences(self._stored["run"], run, (), ignored)):
                more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
                raise self.refusal("; ".join(found[:3]) + more)
            inventory.skip(skipped)
            run, rows = self._stored["run"], self._stored["rows"]
        self.rows = dict(rows)
        """As they were when the run first began."""
        self._manifest = {"format": FORMAT, "version": __version__, "run": run, "rows": rows}
        self._identity = _digest(self._manifest)

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"{self._directory} holds the checkpoint of an unfinished run with other inputs or settings "
            f"({difference}). Repeat that run to finish it; to start afresh, delete {self._manifest_path} "
            "or choose another output folder."
        )

    def sums(
        self, request: str, datasets: Sequence[Dataset], compute: Callable[[], PassArrays]
    ) -> PassArrays:
        """The next pass: replayed if it can be trusted, or else computed and stored."""
        self._number += 1
        path = self._directory / f"pass-{self._number:05d}.npz"
        names = [dataset.name for dataset in datasets]
        key = _digest([self._identity, self._number, request, names])
        stored = _load(path, key, names) if self._stored and self._trusted else None
        # Only a simulation's second pass shows which truth belongs to which reconstructed event.
        if stored and all(self._agreed[d.name] > (d.metadata.role == "simulation") for d in datasets):
            return stored
        fresh = compute()
        if stored and self._agrees(stored, _as_stored(fresh), names):
            # The later requests were derived from the stored sums, to the last bit.
            return {name: stored[name] | _hashes_in(own) for name, own in fresh.items()}
        if self._trusted:
            self._trusted = False
            self._drop_from(self._number)
        try:
            self._save(path, key, _as_stored(fresh))
        except ExecutionError as error:
            if not self._warned:
                note(f"warning: the run goes on without new checkpoints: {error}")
            self._warned = True
        return fresh

    def remove(self) -> None:
        self._drop_from(0)
        with suppress(OSError):
            self._manifest_path.unlink(missing_ok=True)
            self._directory.rmdir()

    def _agrees(self, stored: PassArrays, fresh: PassArrays, datasets: Sequence[str]) -> bool:
        if changed := [name for name in fresh if not _same(stored[name], fresh[name])]:
            suspects = datasets if changed[0] == POOL else changed[:1]
            which = f"dataset {suspects[0]!r}" + " or another" * (len(suspects) > 1)
            note(
                f"the analysis has changed: {which} gives other numbers than those stored "
                f"in {self._directory}. Its passes are computed again."
            )
        elif not self._agreed:
            note(f"resuming from the passes stored in {self._directory}.")
        self._agreed.update(datasets)
        return not changed

    def _save(self, path: Path, key: str, sums: PassArrays) -> None:
        manifest = {**self._manifest, "skipped": self._inventory.skipped}
        if manifest != self._stored:
            with atomic_path(self._manifest_path) as scratch:
                scratch.write_text(json.dumps({**manifest, "checksum": _digest(manifest)}), encoding="utf-8")
            self._stored = manifest
        arrays: dict[str, Any] = {
            json.dumps([own, name]): sums[own][name] for own in sums for name in sums[own]
        }
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.savez(file, key=np.array([key, str(len(arrays))]), **arrays)

    def _drop_from(self, number: int) -> None:
        with suppress(OSError):
            for path in self._directory.glob("pass-*.npz"):
                if (digits := path.stem.removeprefix("pass-")).isdecimal() and int(digits) >= number:
                    path.unlink()
            for path in self._directory.glob(".*.partial.npz"):  # Left by a kill in mid-write.
                path.unlink()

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
            note(f"another version of taupovm wrote {self._directory}. Its passes are computed again.")
            return None
        return dict(manifest)


def _load(path: Path, key: str, datasets: Sequence[str]) -> PassArrays | None:
    """The sums of a stored pass, unless it is missing, damaged or answers another request."""
    sums: PassArrays = {dataset: {} for dataset in (*datasets, POOL)}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            for entry in (entries := [entry for entry in stored if entry != "key"]):
                dataset, name = json.loads(entry)
                sums[dataset][name] = stored[entry]
            return sums if stored["key"].tolist() == [key, str(len(entries))] else None
    except Exception:  # Damage takes any form; the archive's CRCs see to it that it takes one.
        return None


def _hashes_in(sums: Arrays) -> Arrays:
    return {_HASHES: sums[_HASHES]} if _HASHES in sums else {}


def _as_stored(sums: PassArrays) -> PassArrays:
    return {
        dataset: own | {name: hashes.sum(keepdims=True) for name, hashes in _hashes_in(own).items()}
        for dataset, own in sums.items()
    }


def _same(stored: Arrays, fresh: Arrays) -> bool:
    return stored.keys() == fresh.keys() and all(
        _close(stored[name], np.asarray(fresh[name]), 0 if name == _COUNTS else _ROUNDING) for name in stored
    )


def _close(stored: NDArray[Any], fresh: NDArray[Any], tolerance: float) -> bool:
    largest = float(np.abs(stored[np.isfinite(stored)]).max(initial=0))
    return stored.shape == fresh.shape and np.allclose(stored, fresh, 0, tolerance * largest, equal_nan=True)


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
