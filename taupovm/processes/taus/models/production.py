"""Drawing tau pairs and their analysers from a model, with or without initial-state radiation."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import FloatArray, IntArray, inlined, kernel
from taupovm.errors import InputError
from taupovm.processes.radiation import photon_spectrum, radiation_exponent
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.models.theory import Model, check_energy, gauss_nodes, integrate, normalised_state
from taupovm.spin.binning import uniform_edges
from taupovm.spin.states import State


def _mass_cells(sqrt_s: float, tau_mass: float, window: tuple[float, float] = (0, np.inf)) -> FloatArray:
    """Edges in `u = x^exponent`, in which the spectrum of the photon's share `x` of a beam is smooth."""
    threshold, exponent = 2 * tau_mass, radiation_exponent(sqrt_s)
    velocities = np.linspace(0, np.sqrt(1 - (threshold / sqrt_s) ** 2), 60)[:-1]
    masses = np.r_[np.linspace(threshold, sqrt_s, 300), threshold / np.sqrt(1 - velocities**2)]
    low, high = (1 - (np.clip(window[::-1], threshold, sqrt_s) / sqrt_s) ** 2) ** exponent
    if not low < high:
        raise InputError(f"no pair has a mass in {window}: they run from {threshold:.5g} to {sqrt_s} GeV.")
    cells = np.r_[(1 - (masses / sqrt_s) ** 2) ** exponent, np.linspace(0, 1, 60)]
    return np.unique(cells.clip(low, high))


def _radiative_integrals(
    model: Model, edges: FloatArray, cells: FloatArray, sqrt_s: float, tau_mass: float
) -> FloatArray:
    """`y` of each mass cell and bin, with Kuraev and Fadin's leading-log spectrum."""
    u, weights = gauss_nodes(cells, 2)
    x, density = photon_spectrum(u, sqrt_s)
    weights = weights * density
    masses = (sqrt_s * np.sqrt(1 - x)).clip(min=np.nextafter(2 * tau_mass, np.inf))
    batches = np.array_split(np.arange(len(u)), 16 if len(u) > 16 else 1)  # To bound the memory.
    return np.concatenate(
        [np.einsum("mo,mobc->mbc", weights[i], integrate(model, edges, masses[i], tau_mass)) for i in batches]
    )


def cross_sections(
    model: Model,
    sqrt_s: float,
    edges: FloatArray,
    tau_mass: float,
    radiation: bool,
    mass_window: tuple[float, float] | None,
) -> FloatArray:
    """`y` of each bin before it is normalised, summed over the pair's mass."""
    check_energy(sqrt_s, tau_mass)
    window = mass_window or (0, np.inf)
    if radiation:
        cells = _mass_cells(sqrt_s, tau_mass, window)
        return np.asarray(_radiative_integrals(model, edges, cells, sqrt_s, tau_mass).sum(axis=0))
    if not window[0] <= sqrt_s <= window[1]:
        raise InputError(f"no pair has a mass in {window}: without radiation all have {sqrt_s} GeV.")
    return integrate(model, edges, sqrt_s, tau_mass)


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"the model must be one such as Electroweak() or custom_model(state), not {model!r:.60}."
        )


def true_state(
    model: Model,
    sqrt_s: float,
    edges: int | ArrayLike,
    tau_mass: float = TAU_MASS,
    *,
    radiation: bool = False,
    mass_window: tuple[float, float] | None = None,
) -> State:
    """The binned state of the pairs that `generate` makes, in their own rest frame, before any detector.

    It is averaged over the pair's mass, within `mass_window` (GeV) if one is given.

    model: of the pair's production.
    sqrt_s, tau_mass: in GeV.
    edges: of cos(theta), or a number of equal bins.
    radiation: whether the beams radiate a photon.
    """
    require_model(model)
    if mass_window is not None and np.shape(mass_window) != (2,):
        raise InputError(f"mass_window must be (low, high) in GeV, not {mass_window!r:.60}.")
    return normalised_state(
        edges, lambda whole: cross_sections(model, sqrt_s, whole, tau_mass, radiation, mass_window)
    )


@dataclass(frozen=True)
class Pairs:
    """Tau pairs, each described in its own rest frame, which moves along z."""

    cos_theta: FloatArray
    azimuth: FloatArray
    """The cosine and sine of the tau+'s azimuth, (2, events)."""
    analysers: FloatArray
    """Of the tau+ and the tau-, in (n, r, k): (2, 3, events)."""
    mass: FloatArray
    exp_rapidity: FloatArray


@dataclass(frozen=True)
class Production:
    """A model tabulated in narrow cells of mass and angle, within which it is taken as constant."""

    sqrt_s: float
    edges: FloatArray
    mass_cells: FloatArray | None
    cumulative: FloatArray
    guide: IntArray
    """Where to start the search of `cumulative`, for each of as many equal parts of the unit interval."""
    spin: FloatArray

    def draw(self, rng: np.random.Generator, events: int) -> Pairs:
        position = rng.random((2, events))
        cell, cos_theta = _find_cells(self.cumulative, self.guide, self.edges, position)
        circles = random_circles(rng, (3, events))
        analysers = _draw_analysers(self.spin, cell, circles, rng.random((4, events), dtype=np.float32))
        mass, exp_rapidity = np.full(events, self.sqrt_s), np.ones(events)
        if self.mass_cells is not None:
            row, (within, beam) = cell // (len(self.edges) - 1), rng.random((2, events))
            u = self.mass_cells[row] + within * np.diff(self.mass_cells)[row]
            ratio = np.sqrt(1 - u ** (1 / radiation_exponent(self.sqrt_s)))
            mass, exp_rapidity = self.sqrt_s * ratio, np.where(beam < 0.5, ratio, 1 / ratio)
        return Pairs(cos_theta, np.ascontiguousarray(circles[:, 2]), analysers, mass, exp_rapidity)


@lru_cache(maxsize=4)  # Toys ask for the same table again and again.
def tabulate(model: Model, sqrt_s: float, tau_mass: float, radiation: bool) -> Production:
    check_energy(sqrt_s, tau_mass)
    edges = np.union1d(uniform_edges(400 if radiation else 2000), model.steps)
    if radiation:
        cells = _mass_cells(sqrt_s, tau_mass)
        y = _radiative_integrals(model, edges, cells, sqrt_s, tau_mass).reshape(-1, 16)
    else:
        cells, y = None, integrate(model, edges, sqrt_s, tau_mass)
    cumulative = np.cumsum(y[:, 0])
    if not cumulative[-1] > 0:
        raise InputError("the model has no events: R is zero everywhere.")
    cumulative /= cumulative[-1]
    parts = 1 << (len(y) - 1).bit_length()
    guide = np.searchsorted(cumulative, np.arange(parts) / parts, side="right").astype(np.int32)
    spin = (y / np.where(y[:, :1] > 0, y[:, :1], 1)).astype(np.float32)
    return Production(sqrt_s, edges, cells, cumulative, guide, spin)


def random_circles(rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """The cosines and sines of uniform angles, shape (2, *shape)."""
    # numpy's single-precision sine is ten times faster than the double; the radius is then made exact.
    angle = rng.random(shape, dtype=np.float32).ravel() * np.float32(2 * np.pi)
    return _on_unit_circle(np.cos(angle), np.sin(angle)).reshape(2, *shape)


def random_directions(rng: np.random.Generator, events: int) -> FloatArray:
    z = rng.uniform(-1, 1, events)
    return np.vstack([random_circles(rng, (events,)) * np.sqrt(1 - z * z), z])


@kernel
def _on_unit_circle(cos: FloatArray, sin: FloatArray) -> FloatArray:
    points = np.empty((2, len(cos)))
    for i in range(len(cos)):
        x, y = np.float64(cos[i]), np.float64(sin[i])
        scale = 1.5 - 0.5 * (x * x + y * y)
        points[0, i], points[1, i] = x * scale, y * scale
    return points


@kernel
def _find_cells(
    cumulative: FloatArray, guide: IntArray, edges: FloatArray, uniform: FloatArray
) -> tuple[IntArray, FloatArray]:
    events = uniform.shape[1]
    cells, cos_theta = np.empty(events, np.int32), np.empty(events)
    for i in range(events):
        cell = guide[int(uniform[0, i] * len(guide))]
        while cumulative[cell] <= uniform[0, i]:
            cell += 1
        column = np.uint32(cell) % np.uint32(len(edges) - 1)
        cells[i], cos_theta[i] = cell, edges[column] + uniform[1, i] * (edges[column + 1] - edges[column])
    return cells, cos_theta


@inlined
def _linear_on_sphere(
    t: float, x: float, y: float, z: float, cos: float, sin: float, height: float, flip: float
) -> tuple[float, float, float]:
    """A unit vector `u` of density `t + (x, y, z) . u`: an isotropic one, reversed with the right odds."""
    uz = 2.0 * height - 1.0 + 2.0**-24  # The middle of a single-precision step.
    radius = np.sqrt(1.0 - uz * uz)
    ux, uy = radius * cos, radius * sin
    sign = np.copysign(1.0, x * ux + y * uy + z * uz - t * (2.0 * flip - 1.0))
    return sign * ux, sign * uy, sign * uz


@kernel
def _draw_analysers(
    spin: FloatArray, cells: IntArray, circles: FloatArray, uniform: FloatArray
) -> FloatArray:
    analysers = np.empty((2, 3, len(cells)))
    for i in range(len(cells)):
        y = spin[cells[i]]
        n, r, k = _linear_on_sphere(
            1.0, y[4], y[8], y[12], circles[0, 0, i], circles[1, 0, i], uniform[0, i], uniform[1, i]
        )
        analysers[0, 0, i], analysers[0, 1, i], analysers[0, 2, i] = n, r, k
        analysers[1, 0, i], analysers[1, 1, i], analysers[1, 2, i] = _linear_on_sphere(
            1.0 + n * y[4] + r * y[8] + k * y[12],
            y[1] + n * y[5] + r * y[9] + k * y[13],
            y[2] + n * y[6] + r * y[10] + k * y[14],
            y[3] + n * y[7] + r * y[11] + k * y[15],
            circles[0, 1, i],
            circles[1, 1, i],
            uniform[2, i],
            uniform[3, i],
        )
    return analysers


def to_beam_frame(pairs: Pairs, charge: int, at_rest: FloatArray, mass: float, tau_mass: float) -> FloatArray:
    """The four-momentum in the beams' CM frame of a particle given in its tau's rest frame, in (n, r, k)."""
    arrays = pairs.cos_theta, pairs.azimuth, pairs.mass, pairs.exp_rapidity
    return _to_beam_frame(*arrays, at_rest, float(charge), mass, tau_mass)


@kernel
def _to_beam_frame(
    cos_theta: FloatArray,
    azimuth: FloatArray,
    pair_mass: FloatArray,
    exp_rapidity: FloatArray,
    at_rest: FloatArray,
    charge: float,
    mass: float,
    tau_mass: float,
) -> FloatArray:
    momenta = np.empty((4, len(cos_theta)))
    for i in range(len(cos_theta)):
        n, r, k = at_rest[0, i], at_rest[1, i], at_rest[2, i]
        energy = np.sqrt(n * n + r * r + k * k + mass * mass)
        gamma = pair_mass[i] / (2 * tau_mass)
        velocity = charge * np.sqrt(max(gamma * gamma - 1, 0.0))
        energy, k = gamma * energy + velocity * k, gamma * k + velocity * energy
        cos, sin = cos_theta[i], np.sqrt(1 - cos_theta[i] ** 2)
        outwards, z = sin * k - cos * r, cos * k + sin * r
        momenta[0, i] = outwards * azimuth[0, i] - n * azimuth[1, i]
        momenta[1, i] = outwards * azimuth[1, i] + n * azimuth[0, i]
        forwards, backwards = (energy + z) * exp_rapidity[i], (energy - z) / exp_rapidity[i]
        momenta[2, i], momenta[3, i] = (forwards - backwards) / 2, (forwards + backwards) / 2
    return momenta
