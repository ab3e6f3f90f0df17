"""The production of top pairs at leading order, with exact spin and toy parton densities."""

import functools
from dataclasses import dataclass

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.processes.quadrature import gauss_points
from taupovm.processes.tops.constants import TOP_MASS
from taupovm.spin.binning import Binning, Range
from taupovm.spin.states import State

MODEL_NAMES = "sm, uncorrelated, or singlet:FRACTION for the Standard Model with that share of singlets"


@dataclass(frozen=True)
class Model:
    """The shares of the pairs, at every mass and angle, that have each spin state. The others have no spin."""

    standard: float = 1.0
    singlet: float = 0.0


def parse_model(text: str) -> Model:
    name, colon, value = text.strip().lower().partition(":")
    if name in ("sm", "uncorrelated") and not colon:
        return Model(standard=float(name == "sm"))
    try:
        fraction = float(value) if colon else 1.0
    except ValueError:
        fraction = np.nan
    if name != "singlet" or not 0 <= fraction <= 1:
        raise InputError(f"unknown model {text!r} for top pairs. Choose {MODEL_NAMES}, from 0 to 1.")
    return Model(1 - fraction, fraction)


def gluon_fusion(beta: FloatArray, cosine: FloatArray) -> FloatArray:
    """`M^2 / (alpha_s^2 beta) d sigma / d Omega` times (1, C_nn, C_rr, C_kk, C_rk)."""
    b2, c2 = beta**2, cosine**2
    s2 = 1 - c2
    q = 1 + s2**2
    parts = [
        1 + 2 * b2 * s2 - b2**2 * q,
        -1 + 2 * b2 - b2**2 * q,
        -1 + b2 * (2 - b2) * q,
        -1 + 2 * b2 * s2 * c2 + b2**2 * q,
        2 * b2 * s2 * cosine * np.sqrt(s2 * (1 - b2)),
    ]
    return np.asarray(np.array(parts) * (7 + 9 * b2 * c2) / (192 * (1 - b2 * c2) ** 2))


def quark_annihilation(beta: FloatArray, cosine: FloatArray) -> FloatArray:
    """As `gluon_fusion`."""
    b2, s2 = beta**2, 1 - cosine**2
    parts = [
        2 - b2 * s2,
        -b2 * s2,
        (2 - b2) * s2,
        2 * cosine**2 + b2 * s2,
        2 * cosine * np.sqrt(s2 * (1 - b2)),
    ]
    return np.array(parts) / 18


def _partons(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Rough `x f(x)` near the top's mass: of gluons, of all valence quarks, and of each sea quark."""
    rest = (1 - x).clip(min=0)
    return (
        0.49 * x**-0.62 * rest**7,
        1.9 * x**0.43 * rest**3.3 * (1 + 0.57 * rest),
        0.095 * x**-0.38 * rest**8,
    )


@dataclass(frozen=True)
class Collisions:
    """Protons of one energy that make tops of one mass.

    A point of the unit cube stands for a pair's mass, cos(theta) and the size of its rapidity.
    """

    model: Model
    sqrt_s: float = 13000.0
    top_mass: float = TOP_MASS

    def coordinates(self, cube: FloatArray) -> FloatArray:
        mass = 2 * self.top_mass * np.exp(self._span * cube[0] ** 2)
        return np.array([mass, cube[1], cube[2] * np.log(self.sqrt_s / mass).clip(min=0)])

    def density(self, cube: FloatArray) -> FloatArray:
        """In the cube, times (1, C_nn, C_rr, C_kk, C_rk)."""
        mass, cosine, rapidity = self.coordinates(cube)
        beta = np.sqrt((1 - (2 * self.top_mass / mass) ** 2).clip(min=0))
        (g1, v1, s1), (g2, v2, s2) = (_partons(mass / self.sqrt_s * np.exp(y)) for y in (rapidity, -rapidity))
        quarks = v1 * s2 + s1 * v2 + 6 * s1 * s2
        density = g1 * g2 * gluon_fusion(beta, cosine) + quarks * quark_annihilation(beta, cosine)
        density[1:] *= self.model.standard
        density[1:4] -= self.model.singlet * density[0]
        # The half power stands in for the running of the coupling and of the partons.
        return np.asarray(density * beta * (self.top_mass / mass) ** 2.5 * cube[0] * (1 - cube[0] ** 2))

    def state(self, binning: Binning, rapidity: Range | None = None) -> State:
        """Averaged over each bin, for the pairs within a window of `rapidity`."""
        y = np.zeros((binning.bins, 4, 4))
        for index in range(binning.bins):
            rate, nn, rr, kk, rk = self._integral(binning.cell(index), rapidity or (0, np.inf))
            y[index] = [[rate, 0, 0, 0], [0, nn, 0, 0], [0, 0, rr, rk], [0, 0, rk, kk]]
        return State.on(binning, y.reshape(-1, 16) / y[:, 0, 0].sum())

    @property
    def _span(self) -> float:
        return float(np.log(self.sqrt_s / (2 * self.top_mass)))

    def _integral(self, cell: dict[str, Range], rapidity: Range) -> FloatArray:
        ends = np.sqrt((np.log(np.array(cell["mass"]) / (2 * self.top_mass)) / self._span).clip(0, 1))
        rules = (
            gauss_points(ends[0], ends[1], 40),
            gauss_points(*cell["cos_theta"], 32),
            gauss_points(0, 1, 20),
        )
        root, cosine, step = (
            grid.ravel() for grid in np.meshgrid(*(rule[0] for rule in rules), indexing="ij")
        )
        low, high = (np.minimum(end / (self._span * (1 - root**2)), 1) for end in rapidity)
        volume = functools.reduce(np.kron, (rule[1] for rule in rules)) * (high - low)
        return np.asarray(self.density(np.array([root, cosine, low + step * (high - low)])) @ volume)
