"""The measured decay products of a chunk's rows."""

import functools
from dataclasses import replace

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns
from taupovm.inputs.momenta import momentum_of
from taupovm.processes.taus.channels import Channel
from taupovm.processes.taus.metadata import TauMetadata
from taupovm.processes.taus.particles import Visible
from taupovm.processes.taus.picking import pick_products
from taupovm.processes.taus.sides import Read, Sides


def read_products(columns: Columns, metadata: TauMetadata) -> Rows:
    read = _picked if metadata.collections.tracks else _flat
    rows = read(columns, metadata, Channel.named(metadata.channel))
    return replace(rows, frame=Frame.read(columns, metadata))


def visible_events(rows: Rows, channel: Channel) -> Visible:
    """In the centre-of-mass frame."""
    frame = rows.frame
    assert frame is not None
    momenta = {h.name: frame.momentum(rows.momenta[h.name], h.mass) for h in channel.products}
    return Visible(channel, momenta, frame.sqrt_s, frame.to_lab, rows.columns)


def _picked(columns: Columns, metadata: TauMetadata, channel: Channel) -> Rows:
    picked, found = pick_products(columns, metadata.collections, channel, metadata.units)
    impacts = {
        f"{name}_ip{axis}": part
        for name, values in picked.items()
        for axis, part in zip("xyz", values[3:], strict=False)
    }
    further = {
        name: impacts[name] if name in impacts else _column(columns, name)
        for name in _further_names(metadata, channel)
    }
    return Rows({name: values[:3] for name, values in picked.items()}, further, found)


def _flat(columns: Columns, metadata: TauMetadata, channel: Channel) -> Rows:
    names, found = [product.name for product in channel.products], None
    product: Read = functools.cache(functools.partial(momentum_of, columns))
    column: Read = functools.partial(_column, columns)
    if metadata.charge is not None:
        sides = Sides.of(columns.number(metadata.charge), product, names)
        product, column, found = sides.reading(product), sides.reading(column), sides.found
    momenta = {name: product(name) for name in names}
    return Rows(momenta, {name: column(name) for name in _further_names(metadata, channel)}, found)


def _column(columns: Columns, name: str) -> FloatArray:
    values = columns.number(name)
    return values if values.dtype.kind == "f" else values.astype(np.float64)


def _further_names(metadata: TauMetadata, channel: Channel) -> list[str]:
    names = list(metadata.columns)
    for side in channel.sides:
        if metadata.flight and side.decay != "a1":
            names += [f"{side.products[0].name}_ip{axis}" for axis in "xyz"]
        elif metadata.flight and metadata.flight.vertex_resolution:
            names += [f"tau{side.suffix}_v{axis}" for axis in "xyz"]
    return names
