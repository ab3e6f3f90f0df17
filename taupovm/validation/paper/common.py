"""The paper's settings, and what each of its parts returns."""

from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from taupovm.driver.groups import Data
from taupovm.processes.taus.models.generator import Generator
from taupovm.processes.taus.models.theory import DIPOLE_BENCHMARK, STANDARD_MODEL, predict
from taupovm.spin.states import State
from taupovm.validation.generated import generated_data

SQRT_S, BINS = 10.58, 40
MODELS = {"sm": STANDARD_MODEL, "dipole": DIPOLE_BENCHMARK}
TITLES = {"sm": "Standard Model", "dipole": "Dipole benchmark"}
NULL_NOTE = "The offset of R (C_nr - C_rn) is the null: the data cannot see it, so it is no measurement."


@dataclass(frozen=True)
class Part:
    numbers: dict[str, Any]
    text: str
    figures: dict[str, Figure]


def truth_of(model: str, bins: int = BINS) -> State:
    return predict(MODELS[model], SQRT_S, bins)


def events_of(model: str, events: int, seed: int, bins: int = BINS) -> Data:
    """The two models get different random numbers."""
    generator = Generator(model=MODELS[model], sqrt_s=SQRT_S, truth=False)
    return generated_data(generator, events, len(MODELS) * seed + list(MODELS).index(model), bins)
