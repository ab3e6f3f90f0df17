"""Which stored passes a run may trust.

A processor can depend on anything, such as a notebook's variable or a file of cuts, so it is judged by its
numbers alone. The first pass over a dataset has to read every event again in any case. It is computed anew,
and the later passes are replayed only if it gives the stored sums.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taupovm.execution.checkpoint import Checkpoint, PassArrays
from taupovm.execution.progress import note
from taupovm.inputs.datasets import Dataset

# Of an array's largest entry. Other chunks or workers add in another order, which rounds differently.
_ROUNDING = 1e-6
_COUNTS = "cutflow"


class Replay:
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._agreed: Counter[str] = Counter()
        self._trusted = True

    def sums(
        self, number: int, request: str, datasets: Sequence[Dataset], compute: Callable[[], PassArrays]
    ) -> tuple[PassArrays, bool]:
        """The sums of a pass, and whether they are the stored ones."""
        stored = self._checkpoint.load(number, request) if self._trusted else None
        if stored is None:
            self._distrust(number)
            return compute(), False
        if any(self._agreed[dataset.name] < _passes_to_check(dataset) for dataset in datasets):
            fresh = compute()
            if changed := [name for name in fresh if not _same(stored[name], fresh[name])]:
                note(
                    f"the analysis has changed: dataset {changed[0]!r} gives other numbers than those stored "
                    f"in {self._checkpoint.directory}. Its passes are computed again."
                )
                self._distrust(number)
                return fresh, False
            if not self._agreed:
                note(f"resuming from the passes stored in {self._checkpoint.directory}.")
            self._agreed.update(fresh.keys())
        # The later requests were derived from the stored sums, to the last bit.
        return stored, True

    def _distrust(self, number: int) -> None:
        if self._trusted:
            self._trusted = False
            self._checkpoint.drop_from(number)


def _passes_to_check(dataset: Dataset) -> int:
    """Only a simulation's second pass shows which truth belongs to which reconstructed event."""
    return 2 if dataset.metadata.role == "simulation" else 1


def _same(stored: dict[str, NDArray[Any]], fresh: dict[str, NDArray[Any]]) -> bool:
    return stored.keys() == fresh.keys() and all(
        _close(stored[name], np.asarray(fresh[name]), 0 if name == _COUNTS else _ROUNDING) for name in stored
    )


def _close(stored: NDArray[Any], fresh: NDArray[Any], tolerance: float) -> bool:
    largest = float(np.abs(stored[np.isfinite(stored)]).max(initial=0))
    return stored.shape == fresh.shape and np.allclose(stored, fresh, 0, tolerance * largest, equal_nan=True)
