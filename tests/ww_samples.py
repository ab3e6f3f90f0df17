"""W pairs for the tests."""

from functools import cache
from pathlib import Path

import numpy as np
import uproot

from taupovm.inputs.metadata import Metadata
from taupovm.inputs.reader import read_batch
from taupovm.processes.ww.folds import true_folds
from taupovm.processes.ww.models.generator import Generator
from taupovm.processes.ww.models.production import Production
from taupovm.processes.ww.models.theory import parse_model
from taupovm.spin.spaces import QUTRITS
from taupovm.unfolding.equations import products

PYTHIA = Path(__file__).parent / "data" / "pythia_ww.root"
METADATA = {"process": "ww", "sqrt_s": 240.0}


def production(model="sm", **settings):
    return Production(parse_model(model), **settings)


@cache
def generated(events, seed=0, model="sm", detector=False, **settings):
    return Generator(production(model, **settings), detector).sample(events, seed)


@cache
def pythia_events():
    with uproot.open(PYTHIA) as file:
        return file["events"].arrays(library="np")


def simulated(events):
    return read_batch(events, Metadata.parse(METADATA | {"role": "simulation"}))


def true_pulls(events, state):
    """Of the moments with seen neutrinos, against a state."""
    folds = true_folds(simulated(events).generated)
    h = QUTRITS.duals * products(*folds.analysers[0].transpose(0, 2, 1))
    inside = state.binning.index(folds.coordinates[0]) == np.arange(state.bins)[:, None]
    mean, square = inside @ h / len(h), inside @ h**2 / len(h)
    return (mean - state.y) / np.sqrt((square - mean**2) / len(h))
