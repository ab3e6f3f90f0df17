"""Knowledge of the fold from outside the momenta, as a factor on each fold's prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from taupovm._arrays import FloatArray
from taupovm._vectors import as_vectors
from taupovm.errors import InputError
from taupovm.inputs.frames import transform
from taupovm.processes.taus.folds import TauFolds, four_momenta
from taupovm.processes.taus.particles import Visible
from taupovm.unfolding.folds import normalised

FoldLikelihood = Callable[[Any], ArrayLike]
"""From the awkward array of `as_records` to a likelihood for each event and fold, (events, folds)."""


def lab_taus(visible: Visible, folds: TauFolds, tau_mass: float) -> tuple[FloatArray, FloatArray]:
    """The four-momenta of the tau+ and of the tau- in the ntuple's frame, each (folds, 4, events)."""
    energy = np.full((len(folds.direction), 1, len(visible)), visible.sqrt_s / 2)
    momentum = folds.direction * np.sqrt((energy**2 - tau_mass**2).clip(min=0))
    plus, minus = (
        np.array([_in_lab(visible, fold) for fold in np.concatenate([sign * momentum, energy], axis=1)])
        for sign in (1, -1)
    )
    return plus, minus


def lab_products(visible: Visible) -> dict[str, FloatArray]:
    """Four-momenta by name in the ntuple's frame."""
    fours = [four for side in four_momenta(visible.channel, visible.momenta) for four in side]
    return {h.name: _in_lab(visible, four) for h, four in zip(visible.channel.products, fours, strict=True)}


def as_records(visible: Visible, folds: TauFolds, tau_mass: float) -> Any:
    """Per event: `tau_plus` and `tau_minus` of each fold, the products by name, and the further columns."""
    import awkward as ak

    plus, minus = lab_taus(visible, folds, tau_mass)
    vectors = {"tau_plus": plus, "tau_minus": minus} | lab_products(visible)
    fields = dict(visible.columns) | {name: as_vectors(four) for name, four in vectors.items()}
    return ak.zip(fields, depth_limit=1)


def with_likelihood(folds: TauFolds, likelihood: FloatArray) -> TauFolds:
    """The folds with their priors times a likelihood (folds, events)."""
    if likelihood.shape != folds.cos_theta.shape:
        raise InputError(
            f"the fold likelihood must return one number for each event and fold, shape "
            f"{folds.cos_theta.shape[::-1]}, not {likelihood.shape[::-1]}."
        )
    likelihood = np.where(folds.solved, likelihood, 1.0)
    if not np.all(np.isfinite(likelihood) & (likelihood >= 0)):
        raise InputError(
            "the fold likelihood gave a negative or non-finite number. Where it knows nothing of an event, "
            "return the same positive number for all folds."
        )
    prior = normalised(folds.probabilities * normalised(likelihood))
    # A likelihood that excludes every fold says nothing of the event.
    return replace(folds, prior=np.where(prior.any(axis=0), prior, folds.probabilities))


def with_flight(
    visible: Visible,
    folds: TauFolds,
    tau_mass: float,
    impact_resolution: float,
    vertex_resolution: float | None,
) -> TauFolds:
    """The folds with the likelihood of the impact parameters and vertices in `visible.columns`."""
    from taupovm.processes.taus.flight import flight_likelihood

    plus, minus = lab_taus(visible, folds, tau_mass)
    tracks = {name: four[:3] for name, four in lab_products(visible).items()}
    taus = plus[:, :3], minus[:, :3]
    resolutions = impact_resolution, vertex_resolution
    return with_likelihood(
        folds, flight_likelihood(taus, tracks, visible.columns, visible.channel, tau_mass, *resolutions)
    )


def _in_lab(visible: Visible, four: FloatArray) -> FloatArray:
    return four if visible.to_lab is None else transform(visible.to_lab, four)
