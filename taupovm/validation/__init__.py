"""Theory and simulation. The unfolding never imports this package."""

from taupovm.physics.currents import cleo, kuhn_santamaria, two_pions
from taupovm.validation.closure import Closure, closure
from taupovm.validation.detector import Detector
from taupovm.validation.dipole import DipoleFit, fit_dipoles
from taupovm.validation.generator import Generator, Sample, generate
from taupovm.validation.production import true_state
from taupovm.validation.theory import (
    DIPOLE_BENCHMARK,
    Electroweak,
    Model,
    custom_model,
    predict,
    random_model,
    werner,
)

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
