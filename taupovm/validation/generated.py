"""Passes over events straight from the generator, which keep only the solved folds."""

from itertools import islice

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.driver.groups import Data
from taupovm.driver.memory import LocalPasses
from taupovm.inputs.datasets import Dataset, Metadata
from taupovm.processes.taus.models.generator import CHUNK_EVENTS, Branches, Generator
from taupovm.processor import TomographyProcessor
from taupovm.spin.binning import Binning
from taupovm.unfolding.equations import PAPER_FLOORS, Floors

_NAME = "generated"
_CHUNKS_AT_ONCE = 4


def generated_data(generator: Generator, events: int, seed: int, bins: int) -> Data:
    chunks = generator.chunks(events, seed)

    def next_chunk() -> Branches:
        """The first pass takes them in order, and later ones find every fold in memory."""
        group = list(islice(chunks, _CHUNKS_AT_ONCE))
        return {name: np.concatenate([chunk[name] for chunk in group]) for name in group[0]}

    count = -(-events // (_CHUNKS_AT_ONCE * CHUNK_EVENTS))
    datasets = [Dataset(_NAME, (), Metadata.parse(generator.metadata))]
    passes = LocalPasses(datasets, {_NAME: [next_chunk] * count}, {_NAME: events}, memory_budget=np.inf)
    return Data(passes, TomographyProcessor(), datasets, Binning.in_angle(bins), generator.channel)


def paper_map(data: Data, y: FloatArray, floors: Floors = PAPER_FLOORS) -> FloatArray:
    """`T(y)` as the paper has it, with the null free."""
    mapped = data(data.unknowns.trial(y.ravel(), floors=floors)).observables
    return np.asarray(mapped / mapped[:, 0].sum())
