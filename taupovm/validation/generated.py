"""Passes over events straight from the generator, which keep only the solved folds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.driver.sources import Data
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.processor import TomographyProcessor
from taupovm.unfolding.preparation import Arrays
from taupovm.unfolding.sums import PAPER_WEIGHTING, observables
from taupovm.unfolding.table import FoldTable
from taupovm.validation.generator import Columns, Generator

_CHUNKS_AT_ONCE = 4


class GeneratedPasses:
    """Like `execution.passes.Passes`, for one generated dataset."""

    def __init__(self, generator: Generator, events: int, seed: int) -> None:
        self.dataset = Dataset("generated", (), Metadata.parse(generator.metadata))
        self.rows = {self.dataset.name: events}
        self.skipped: list[dict[str, str]] = []
        self._generator, self._seed = generator, seed
        self._prepared: list[Arrays] = []

    def data(self, bins: int) -> Data:
        return Data(self, TomographyProcessor(), [self.dataset], bins, self.dataset.metadata.channel)

    @contextmanager
    def head(self, dataset: str, rows: int) -> Iterator[Any]:
        yield self._generator.sample(rows, self._seed).columns

    def run(
        self, processor: TomographyProcessor, names: Sequence[str], label: str
    ) -> dict[str, dict[str, FloatArray]]:
        self._prepared = self._prepared or [
            processor.prepare(chunk, self.dataset) for chunk in self._chunks()
        ]
        sums: dict[str, FloatArray] = {}
        for prepared in self._prepared:
            for name, histogram in processor.evaluate(prepared, self.dataset).items():
                sums[name] = sums.get(name, 0) + histogram.values()
        return {self.dataset.name: sums}

    def paper_map(self, y: FloatArray) -> FloatArray:
        """`T(y)` as the paper has it, with the null free. It needs one `run` before it."""
        total = sum(observables(FoldTable.from_arrays(own), y, PAPER_WEIGHTING)[0] for own in self._prepared)
        assert isinstance(total, np.ndarray)
        return np.asarray(total / total[:, 0].sum())

    def _chunks(self) -> Iterator[Columns]:
        chunks = self._generator.chunks(self.rows[self.dataset.name], self._seed)
        while group := list(islice(chunks, _CHUNKS_AT_ONCE)):
            yield {name: np.concatenate([chunk[name] for chunk in group]) for name in group[0]}
