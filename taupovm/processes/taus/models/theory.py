"""Models of tau-pair production, and the binned state that each predicts."""

import cmath
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import FloatArray
from taupovm.errors import InputError, suggest
from taupovm.inputs.text_files import expand_path, read_typed
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.models.electroweak import electroweak_density
from taupovm.spin.binning import uniform_edges
from taupovm.spin.spaces import QUBITS, density_matrix
from taupovm.spin.states import State

MODEL_NAMES = "sm, qed, dipole, dipole:A,D, werner:P, random:SEED, or a JSON or YAML file with a state"
_SHAPES = {"R": (), "B_plus": (3,), "B_minus": (3,), "C": (3, 3)}
# Lets through a state on the boundary whose coefficients were rounded to four decimals.
_NEGATIVE_EIGENVALUE = -2e-4


class Model(ABC):
    """The base of all models of how tau pairs are produced."""

    def density(self, cos_theta: ArrayLike, pair_mass: ArrayLike, tau_mass: float = TAU_MASS) -> FloatArray:
        """`y` per unit cos(theta) at every mass and angle: shape `pair_mass.shape + cos_theta.shape + (16,)`.

        The first component is the differential cross-section, in units of `pi alpha^2 / 2` per GeV^2.

        tau_mass: the tau's mass in GeV.
        """
        angles, masses = np.asarray(cos_theta, dtype=float), np.asarray(pair_mass, dtype=float)
        check_energy(float(masses.min()), tau_mass)
        if not np.all(np.abs(angles) <= 1):
            raise InputError("cos(theta) must lie between -1 and 1.")
        grid = self._density(angles.ravel(), masses.ravel(), tau_mass)
        return grid.reshape(*masses.shape, *angles.shape, 16)

    @abstractmethod
    def _density(self, cos_theta: FloatArray, pair_mass: FloatArray, tau_mass: float) -> FloatArray: ...

    @property
    def steps(self) -> tuple[float, ...]:
        """The values of cos(theta) at which the density jumps."""
        return ()


@dataclass(frozen=True)
class Electroweak(Model):
    """Photon and Z exchange at tree level, with unpolarised beams.

    The photon's vertex is `gamma^mu + (i a + d gamma5) sigma^{mu nu} q_nu / (2 m)`, with `q` its incoming
    momentum, and is squared in full. So `d` is the electric dipole moment in units of `e / (2 m)`.

    a, d: the magnetic and the electric dipole coupling.
    z: whether the Z is exchanged as well as the photon.
    sin2_theta_w: the squared sine of the weak mixing angle.
    """

    a: complex = 0j
    d: complex = 0j
    z: bool = True
    sin2_theta_w: float = 0.2312

    def __post_init__(self) -> None:
        if not (cmath.isfinite(self.a) and cmath.isfinite(self.d) and 0 < self.sin2_theta_w < 1):
            raise InputError(f"{self} needs finite couplings and a sin2_theta_w between 0 and 1.")

    def _density(self, cos_theta: FloatArray, pair_mass: FloatArray, tau_mass: float) -> FloatArray:
        mixing = self.sin2_theta_w if self.z else None
        return electroweak_density(cos_theta, pair_mass, tau_mass, self.a, self.d, mixing)


STANDARD_MODEL = Electroweak()
DIPOLE_BENCHMARK = Electroweak(a=0.01 - 0.02j, d=-0.05 + 0.03j)


class _Given(Model):
    """A state that is the same at every mass, where it is made as often as in photon exchange."""

    def __init__(self, shape: Callable[[FloatArray], FloatArray], steps: tuple[float, ...] = ()) -> None:
        self._shape, self._steps = shape, steps
        self._checked(np.union1d(uniform_edges(200), steps))

    @property
    def steps(self) -> tuple[float, ...]:
        return self._steps

    def _checked(self, cos_theta: FloatArray) -> FloatArray:
        y = self._shape(cos_theta)
        if not np.isfinite(y).all() or np.any(y[:, 0] < 0):
            raise InputError("the state is not physical: its numbers must be finite, and R not negative.")
        lowest = np.linalg.eigvalsh(density_matrix(y))[:, 0] / np.where(y[:, 0] > 0, y[:, 0], 1)
        if lowest.min() < _NEGATIVE_EIGENVALUE:
            raise InputError(
                f"the state is not physical: at cos(theta) = {cos_theta[lowest.argmin()]:.3g} its density "
                f"matrix has the eigenvalue {lowest.min():.3g}. Scale B_plus, B_minus and C down."
            )
        return y

    def _density(self, cos_theta: FloatArray, pair_mass: FloatArray, tau_mass: float) -> FloatArray:
        beta = np.sqrt(1 - (2 * tau_mass / pair_mass) ** 2)
        rate = 2 / 3 * beta * (3 - beta**2) / pair_mass**2
        return np.asarray(rate[:, None, None] * self._checked(cos_theta))


def _coefficients(state: Mapping[str, Any], bins: int) -> FloatArray:
    """`R (1, B-; B+, C)` of each bin."""
    if not isinstance(state, Mapping):
        raise InputError(
            f"a state is a mapping with some of the keys {', '.join(_SHAPES)}, not {state!r:.60}."
        )
    values = {"R": np.ones(bins)} | {
        key: np.zeros((bins, *_SHAPES[key])) for key in ("B_plus", "B_minus", "C")
    }
    for key, given in state.items():
        if key not in _SHAPES:
            raise InputError(f"unknown key {key!r} in the state. {suggest(key, [*_SHAPES, 'edges'])}")
        try:
            if np.shape(given) not in (_SHAPES[key], values[key].shape):
                raise ValueError(f"its shape is {np.shape(given)}")
            values[key][:] = given
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{key} of the state must be numbers of shape {_SHAPES[key]}, or one such entry for each bin "
                f"between its 'edges' ({bins} here): {error}"
            ) from error
    square = np.ones((bins, 4, 4))
    square[:, 1:, 0], square[:, 0, 1:], square[:, 1:, 1:] = values["B_plus"], values["B_minus"], values["C"]
    return square.reshape(bins, 16) * values["R"][:, None]


def custom_model(state: State | Mapping[str, Any] | Callable[[float], Mapping[str, Any]]) -> Model:
    """The model of any physical state.

    A mapping holds `B_plus`, `B_minus` and `C` (zero if left out) and `R` (flat if left out; it need not be
    normalised): one value each, or one for each bin between its `edges`. A function takes one cos(theta)
    and returns such a mapping.
    """
    if callable(state):
        return _Given(lambda angles: np.concatenate([_coefficients(state(c), 1) for c in angles.tolist()]))
    if not isinstance(state, State | Mapping):
        raise InputError(f"a state is a State, a mapping or a function, not {state!r:.60}.")
    y: FloatArray
    if isinstance(state, State):
        edges, y = state.edges, state.y / np.diff(state.edges)[:, None]
    else:
        edges = _checked_edges(state.get("edges", 1))
        y = _coefficients({key: value for key, value in state.items() if key != "edges"}, len(edges) - 1)
    padded = np.pad(y, ((1, 1), (0, 0)))  # No events outside the edges.

    def shape(angles: FloatArray) -> FloatArray:
        return np.asarray(padded[np.searchsorted(edges, angles, side="right") - (angles == edges[-1])])

    return _Given(shape, tuple(edges.tolist()))


def werner(p: float) -> Model:
    """The singlet with weight `p` in white noise, `C = -p`, flat in the angle. Entangled above 1/3."""
    if not -1 / 3 <= p <= 1:
        raise InputError(f"a Werner state needs p between -1/3 and 1, not {p}.")
    return custom_model({"C": -p * np.eye(3)})


def random_model(seed: int) -> Model:
    """A strongly polarised state whose 16 parameters, the null among them, all change with the angle.

    seed: chooses the state.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"a seed is a whole number, and cannot be negative: {seed}.")
    # Two amplitudes, each quadratic in cos(theta), and a tenth of white noise.
    terms = np.random.default_rng(seed).normal(size=(3, 4, 2, 2)) @ np.array([1, 1j])
    terms *= np.array([1, 0.6, 0.4])[:, None, None]

    def shape(angles: FloatArray) -> FloatArray:
        amplitudes = np.tensordot(angles[:, None] ** np.arange(3), terms, axes=1)
        y = np.einsum("nsh,cst,nth->nc", amplitudes.conj(), QUBITS.products, amplitudes, optimize=True).real
        return np.asarray(y * np.r_[1, np.full(15, 0.9)])

    return _Given(shape)


def parse_model(text: str) -> Model:
    """The model of a word on the command line; see `MODEL_NAMES`."""
    named = {"sm": STANDARD_MODEL, "qed": Electroweak(z=False), "dipole": DIPOLE_BENCHMARK}
    kind, colon, value = text.strip().lower().partition(":")
    if kind in named and not colon:
        return named[kind]
    try:
        if kind == "dipole":
            a, d = (complex(part.replace(" ", "").replace("i", "j")) for part in value.split(","))
            return Electroweak(a=a, d=d)
        if kind == "werner":
            return werner(float(value))
        if kind == "random":
            return random_model(int(value))
    except InputError:
        raise
    except ValueError as error:
        example = {"dipole": "dipole:0.01-0.02j,-0.05+0.03j", "werner": "werner:0.5", "random": "random:7"}
        raise InputError(f"cannot read the model {text!r}. Write it like {example[kind]}.") from error
    path = Path(expand_path(text))
    if not os.path.exists(path):  # noqa: PTH110 (Path raises on a name that is too long)
        raise InputError(f"unknown model {text!r} (no such file). Give {MODEL_NAMES}.")
    state = read_typed(path)
    if not isinstance(state, dict):
        raise InputError(f"{text} must hold a JSON object with some of the keys edges, {', '.join(_SHAPES)}.")
    return custom_model(state)


def as_model(model: Model | str) -> Model:
    """A model itself, or the one that a word of the command line names."""
    if not isinstance(model, Model | str):
        raise InputError(
            f"a model is a Model such as Electroweak(), or one of {MODEL_NAMES}; not {model!r:.60}."
        )
    return parse_model(model) if isinstance(model, str) else model


def check_energy(sqrt_s: float, tau_mass: float) -> None:
    if not 0 < tau_mass < np.inf:
        raise InputError(f"the tau mass must be a positive number of GeV, not {tau_mass}.")
    if not 2 * tau_mass < sqrt_s < np.inf:
        raise InputError(f"the energy, {sqrt_s} GeV, must be above the threshold of {2 * tau_mass:.5g} GeV.")


def _checked_edges(edges: int | ArrayLike) -> FloatArray:
    try:
        whole = isinstance(edges, int | np.integer)
        values = uniform_edges(int(np.asarray(edges))) if whole and edges else np.asarray(edges, dtype=float)
        if values.ndim == 1 and len(values) > 1 and np.all(np.diff(values) > 0) and np.abs(values).max() <= 1:
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"edges must be a number of bins or ascending values from -1 to 1, not {edges!r:.80}.")


def gauss_nodes(edges: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """The nodes and weights of each interval, both (intervals, order)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + nodes), half * weights


def integrate(model: Model, edges: FloatArray, pair_mass: ArrayLike, tau_mass: float) -> FloatArray:
    """The density's integral over each bin, shape `pair_mass.shape + (bins, 16)`."""
    cuts = np.union1d(np.union1d(edges, model.steps), uniform_edges(40))
    cuts = cuts[(cuts >= edges[0]) & (cuts <= edges[-1])]
    # In theta, because sin(theta) is not smooth in cos(theta) at the beams.
    theta, weights = gauss_nodes(-np.arccos(cuts), 4)
    density = model.density(np.cos(theta), pair_mass, tau_mass)
    pieces = np.einsum("...ioc,io->...ic", density, -np.sin(theta) * weights)
    return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=-2)


def normalised_state(edges: int | ArrayLike, integral: Callable[[FloatArray], FloatArray]) -> State:
    """The state of a function from edges to bin integrals. Shares are of all angles, as in `State.merged`."""
    wanted = _checked_edges(edges)
    whole = np.union1d(wanted, [-1.0, 1.0])
    y = integral(whole)
    if not y[:, 0].sum() > 0:
        raise InputError("the model has no events: R is zero everywhere.")
    first = int(wanted[0] > -1)
    return State(wanted, y[first : first + len(wanted) - 1] / y[:, 0].sum())


def predict(model: Model | str, sqrt_s: float, edges: int | ArrayLike, tau_mass: float = TAU_MASS) -> State:
    """The model's state averaged over each bin, without radiation. `edges` may be a number of equal bins.

    sqrt_s: the collision energy in GeV.
    tau_mass: the tau's mass in GeV.
    """
    checked = as_model(model)
    return normalised_state(edges, lambda whole: integrate(checked, whole, sqrt_s, tau_mass))
