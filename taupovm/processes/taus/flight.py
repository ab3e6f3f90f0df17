"""What the taus' flight says of their direction, and so of which fold is true.

Lengths are in mm, in the ntuple's frame, from the interaction point. Tracks are straight, and resolutions
are Gaussian and the same in every direction.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError, suggest
from taupovm.processes.taus.channels import Channel, Side
from taupovm.processes.taus.constants import TAU_DECAY_LENGTH


def has_vertex(side: Side) -> bool:
    """Three prongs give the decay vertex; one gives only its impact parameter."""
    return sum(hadron.charge != 0 for hadron in side.products) > 1


def flight_columns(side: Side) -> tuple[str, ...]:
    """The names of the vertex's or the impact-parameter vector's three components."""
    stem = f"tau{'p' if side.charge > 0 else 'm'}_v" if has_vertex(side) else f"{side.products[0].name}_ip"
    return tuple(stem + axis for axis in "xyz")


def check_resolution(resolution: float | None, name: str) -> float:
    if resolution is None or not 0 < resolution < np.inf:
        raise InputError(f"the flight's {name} must be a positive number of mm, not {resolution}.")
    return resolution


def across(vectors: FloatArray, track: FloatArray) -> FloatArray:
    """The part of each vector (..., 3, events) that is perpendicular to its track (3, events)."""
    along = np.einsum("...in,in->...n", vectors, track) / np.einsum("in,in->n", track, track)
    return np.asarray(vectors - track * along[..., None, :])


def flight_likelihood(
    taus: Sequence[FloatArray],
    tracks: Mapping[str, FloatArray],
    columns: Mapping[str, FloatArray],
    channel: Channel,
    tau_mass: float,
    impact_resolution: float | None,
    vertex_resolution: float | None,
) -> FloatArray:
    """Each fold's likelihood (folds, events), scaled so that an event's largest is 1.

    `taus` holds the three-momenta (folds, 3, events) of the tau+ and of the tau-, and `tracks` those of the
    hadrons (3, events). A side says nothing if its measurement is not finite or its resolution is None.
    """
    log_likelihood = np.zeros(taus[0][:, 0].shape)
    for side, tau in zip(channel.sides, taus, strict=True):
        resolution = vertex_resolution if has_vertex(side) else impact_resolution
        if resolution is None:
            continue
        check_resolution(resolution, "resolution")
        for name in flight_columns(side):
            if name not in columns:
                raise InputError(f"the flight likelihood needs the column {name!r}. {suggest(name, columns)}")
        measured = np.array([columns[name] for name in flight_columns(side)], dtype=float)
        known = np.isfinite(measured).all(axis=0)
        mean = tau * (TAU_DECAY_LENGTH / tau_mass)
        if not has_vertex(side):
            mean = across(mean, np.asarray(tracks[side.products[0].name], dtype=float))
        log_density = _log_density(np.where(known, measured, 0) / resolution, mean / resolution)
        log_likelihood += np.where(known, log_density, 0)
    return np.asarray(np.exp(log_likelihood - log_likelihood.max(axis=0)))


def _log_density(measured: FloatArray, mean: FloatArray) -> FloatArray:
    """Of `mean` times a unit exponential plus unit Gaussian noise, over the density of the noise alone."""
    from scipy.special import erfcx

    # A tau along its track has no impact parameter, and the ratio tends to 1.
    length = np.sqrt(np.einsum("fin,fin->fn", mean, mean)).clip(min=1e-12)
    z = (1 - np.einsum("fin,in->fn", mean, measured)) / (np.sqrt(2) * length)
    # Below -6, erfc is 2 to double precision, and erfcx = exp(z^2) erfc would soon overflow.
    bounded = z.clip(min=-6)
    return np.asarray(np.log(erfcx(bounded) * np.sqrt(np.pi / 2) / length) + (z - bounded) * (z + bounded))
