"""Passes over events straight from the generator, which keep only the solved folds."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.driver.memory import MemoryPasses
from taupovm.driver.sources import Data
from taupovm.processor import TomographyProcessor
from taupovm.unfolding.sums import PAPER_WEIGHTING, observables
from taupovm.unfolding.table import FoldTable
from taupovm.validation.generator import Columns, Generator

_NAME = "generated"
_CHUNKS_AT_ONCE = 4


class GeneratedPasses(MemoryPasses):
    def __init__(self, generator: Generator, events: int, seed: int) -> None:
        super().__init__({_NAME: {"events": generator.sample(1, seed).columns}}, generator.metadata)
        self.rows[_NAME] = events
        self._generator, self._seed = generator, seed

    def data(self, bins: int) -> Data:
        return Data(self, TomographyProcessor(), self.datasets, bins, self._generator.channel)

    def paper_map(self, y: FloatArray) -> FloatArray:
        """`T(y)` as the paper has it, with the null free. It needs one `run` before it."""
        tables = map(FoldTable.from_arrays, self._prepared[_NAME])
        total = np.sum([observables(table, y, PAPER_WEIGHTING)[0] for table in tables], axis=0)
        return np.asarray(total / total[:, 0].sum())

    def _chunks(self, dataset: str) -> Iterator[Columns]:
        chunks = self._generator.chunks(self.rows[dataset], self._seed)
        while group := list(islice(chunks, _CHUNKS_AT_ONCE)):
            yield {name: np.concatenate([chunk[name] for chunk in group]) for name in group[0]}
