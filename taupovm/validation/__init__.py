"""Theory and simulation. The unfolding never imports this package."""

from taupovm.processes.taus.currents import cleo, kuhn_santamaria, two_pions
from taupovm.processes.taus.models.detector import Detector
from taupovm.processes.taus.models.dipole import DipoleFit, fit_dipoles
from taupovm.processes.taus.models.generator import Generator, Sample, generate
from taupovm.processes.taus.models.production import true_state
from taupovm.processes.taus.models.theory import (
    DIPOLE_BENCHMARK,
    Electroweak,
    Model,
    custom_model,
    predict,
    random_model,
    werner,
)
from taupovm.validation.closure import Closure, closure

__all__ = [
    "DIPOLE_BENCHMARK",
    "Closure",
    "Detector",
    "DipoleFit",
    "Electroweak",
    "Generator",
    "Model",
    "Sample",
    "cleo",
    "closure",
    "custom_model",
    "fit_dipoles",
    "generate",
    "kuhn_santamaria",
    "predict",
    "random_model",
    "true_state",
    "two_pions",
    "werner",
]
