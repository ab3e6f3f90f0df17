"""The solutions ("folds") for the tau direction, each with its two analysers and its prior weight."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from taupovm._arrays import BoolArray, ComplexArray, FloatArray, IntArray
from taupovm.inputs.frames import mass_squared, on_shell, to_centre_of_mass, transform
from taupovm.processes import cones
from taupovm.processes.taus import arcs
from taupovm.processes.taus.channels import TRUE_CHANNELS, Channel
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.currents import cleo
from taupovm.processes.taus.particles import Truth, Visible
from taupovm.processes.taus.pions import crossing_folds
from taupovm.processes.taus.polarimeters import Current, polarimeter
from taupovm.unfolding.folds import Folds, Status, normalised

# In the order of the codes that `intersect_cones` gives.
STATUSES = (
    Status("two solutions"),
    Status("cones touch"),
    Status("near miss", exact=False),
    *(
        Status(name, used=False, exact=False)
        for name in ("cones do not meet", "energy out of range", "collinear hadrons", "below threshold")
    ),
)

# With a lepton. Its cone bounds the arc, so the other names keep their meaning.
ARC_STATUSES = (Status("arc of solutions"), *STATUSES[1:])

Currents = Mapping[str, Current]
Products = Sequence[Sequence[FloatArray]]
"""The four-momenta of the tau+'s visible products, and those of the tau-'s."""


@dataclass(frozen=True)
class TauFolds(Folds):
    """Their one coordinate is cos(theta)."""

    direction: FloatArray
    """Of the tau+ in the pair's rest frame, (folds, 3, events)."""

    @classmethod
    def along(
        cls,
        direction: FloatArray,
        analysers: FloatArray,
        prior: FloatArray | None = None,
        status: IntArray | None = None,
    ) -> "TauFolds":
        status = np.zeros(direction.shape[-1], np.uint8) if status is None else status
        return cls(direction[:, 2:], analysers, prior, status, direction)

    @property
    def cos_theta(self) -> FloatArray:
        return self.direction[:, 2]

    @property
    def solved(self) -> BoolArray:
        return np.asarray(self.status <= cones.NEAR_MISS)


def four_momenta(channel: Channel, momenta: Mapping[str, FloatArray]) -> Products:
    return [
        [on_shell(momenta[product.name], product.mass) for product in side.products] for side in channel.sides
    ]


def side_totals(products: Products) -> tuple[FloatArray, FloatArray]:
    """The visible four-momentum of the tau+, and that of the tau-."""
    return reduce(np.add, products[0]), reduce(np.add, products[1])


def solve_folds(visible: Visible, tau_mass: float = TAU_MASS, currents: Currents | None = None) -> TauFolds:
    """The tau directions that massless neutrinos allow: two, or with a lepton the nodes of an arc.

    Near misses are kept, as coinciding folds. `currents` replaces the hadronic current of a decay, by the decay's name.
    """
    sqrt_s = np.full(len(visible), visible.sqrt_s, dtype=float)
    if visible.channel.name == "pi-pi" and not currents:
        return _solve_pions(visible, sqrt_s, tau_mass)
    products = four_momenta(visible.channel, visible.momenta)
    if visible.channel.leptonic_side:
        return _solve_arcs(visible.channel, products, sqrt_s, tau_mass, currents)
    directions, status = cones.intersect_cones(*side_totals(products), sqrt_s, tau_mass)
    # The folds are mirror images, so their Jacobians are equal and only the matrix elements remain.
    analysers, matrix_elements = _analyse(visible.channel, products, directions, sqrt_s, tau_mass, currents)
    prior = None if matrix_elements is None else normalised(matrix_elements)
    return TauFolds.along(directions, analysers, prior, status)


def _solve_pions(visible: Visible, sqrt_s: FloatArray, tau_mass: float) -> TauFolds:
    """The same as for any other hadrons, in two compiled steps."""
    pions = visible.channel.products
    momenta = [visible.momenta[pion.name] for pion in pions]
    dtype = np.result_type(*momenta, np.float32)
    plus, minus = (tuple(np.ascontiguousarray(row, dtype) for row in momentum) for momentum in momenta)
    event = plus, minus, pions[0].mass, sqrt_s, tau_mass
    directions, analysers, done = crossing_folds(*event)
    status = cones.complete_two_body_folds(*event, np.flatnonzero(~done), directions, analysers)
    return TauFolds.along(directions, analysers, None, status)


def arcs_of(channel: Channel, totals: Sequence[FloatArray], sqrt_s: FloatArray, tau_mass: float) -> arcs.Arcs:
    """For a channel with a lepton, from its `side_totals`."""
    hadrons, lepton = totals[::-1] if channel.plus.is_leptonic else totals
    return arcs.Arcs.of(hadrons, lepton, sqrt_s, tau_mass)


def _solve_arcs(
    channel: Channel, products: Products, sqrt_s: FloatArray, tau_mass: float, currents: Currents | None
) -> TauFolds:
    found = arcs_of(channel, side_totals(products), sqrt_s, tau_mass)
    directions = -found.nodes() if channel.plus.is_leptonic else found.nodes()
    analysers, matrix_elements = _analyse(channel, products, directions, sqrt_s, tau_mass, currents)
    assert matrix_elements is not None
    prior = normalised(arcs.WEIGHTS[:, None] * matrix_elements)
    return TauFolds.along(directions, analysers, prior, found.status)


def true_folds(truth: Truth, tau_mass: float = TAU_MASS, currents: Currents | None = None) -> TauFolds:
    """The one fold that happened, in the rest frame of the generated pair; zeros without a polarimeter."""
    if truth.kind is not None:
        direction, analysers = np.zeros((1, 3, len(truth))), np.zeros((1, 2, 3, len(truth)))
        for kind in np.unique(truth.kind[truth.kind < len(TRUE_CHANNELS)]):
            events = np.flatnonzero(truth.kind == kind)
            alike = replace(truth.take(events), channel=Channel.named(TRUE_CHANNELS[kind]), kind=None)
            folds = true_folds(alike, tau_mass, currents)
            direction[..., events], analysers[..., events] = folds.direction, folds.analysers
        return TauFolds.along(direction, analysers)
    pair = np.add(truth.tau_plus, truth.tau_minus, dtype=float)
    electron = np.array([0.0, 0.0, 1.0, 1.0])[:, None] * pair[3] / 2
    to_pair = to_centre_of_mass(electron, pair - electron)
    products = [
        [np.ascontiguousarray(transform(to_pair, four)) for four in side]
        for side in four_momenta(truth.channel, truth.momenta)
    ]
    tau = transform(to_pair, truth.tau_plus)[:3]
    direction = np.ascontiguousarray(tau / np.linalg.norm(tau, axis=0).clip(min=1e-100))[None]
    analysed, _ = _analyse(truth.channel, products, direction, pair_mass(truth), tau_mass, currents)
    return TauFolds.along(direction, analysed)


def pair_mass(truth: Truth) -> FloatArray:
    return _mass(np.add(truth.tau_plus, truth.tau_minus, dtype=float))


def jacobian(visible: Visible, folds: TauFolds, tau_mass: float = TAU_MASS) -> FloatArray:
    """|d(k, q+, q-) / d(p+, p-)| of each fold, with `q` the direction of a tau's visible system at rest.

    It is infinite where the folds coincide.
    """
    plus, minus = side_totals(four_momenta(visible.channel, visible.momenta))
    volume = np.abs((folds.direction * np.cross(plus[:3], minus[:3], axis=0)).sum(axis=1))
    inverse = np.where(folds.status == cones.EXACT, volume, 0.0) * (visible.sqrt_s**2 / 4 - tau_mass**2)
    for side in plus, minus:
        inverse = inverse * side[3] * (1 - (_mass(side) / tau_mass) ** 2) / 2
    return np.asarray(np.divide(1, inverse, out=np.full(inverse.shape, np.inf), where=inverse > 0))


def at_rest(products: Products, direction: FloatArray, sqrt_s: FloatArray, tau_mass: float) -> Products:
    """Each tau's products in its rest frame as (n, r, k, E), if the tau+ flies along `direction`."""
    frame, boost = cones.helicity_frame(direction), cones.tau_boost(sqrt_s, tau_mass)
    return [
        [cones.to_rest_frame(four, direction, frame, boost, sign) for four in side]
        for side, sign in zip(products, (1.0, -1.0), strict=True)
    ]


def _mass(four: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(mass_squared(four).clip(min=0)))


def _analyse(
    channel: Channel,
    products: Products,
    directions: FloatArray,
    sqrt_s: FloatArray,
    tau_mass: float,
    currents: Currents | None,
) -> tuple[FloatArray, FloatArray | None]:
    folds, _, events = directions.shape
    analysers = np.empty((folds, 2, 3, events))
    matrix_elements, currents = None, dict(currents or {})
    # The built-in current is a four-vector and slow, so along an arc it is computed once and boosted.
    shared = None
    if folds > 2 and "a1" in channel.name and "a1" not in currents:
        shared = [_parts(cleo(*own)) if len(own) == 3 else [] for own in products]
    for fold, direction in enumerate(directions):
        decays = at_rest(products, direction, sqrt_s, tau_mass)
        if shared:
            currents["a1"] = partial(_joined, max(at_rest(shared, direction, sqrt_s, tau_mass), key=len))
        for index, (side, decay) in enumerate(zip(channel.sides, decays, strict=True)):
            _, element = polarimeter(side, decay, tau_mass, currents.get(side.decay), analysers[fold, index])
            if element is not None:
                if matrix_elements is None:
                    matrix_elements = np.ones((folds, events))
                matrix_elements[fold] *= element
    return analysers, matrix_elements


def _parts(current: ComplexArray) -> list[FloatArray]:
    return [np.ascontiguousarray(current.real), np.ascontiguousarray(current.imag)]


def _joined(parts: Sequence[FloatArray], *_: FloatArray) -> ComplexArray:
    return np.asarray(parts[0] + 1j * parts[1])
