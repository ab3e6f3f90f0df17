"""Components as arrays of the package `vector`."""

from typing import Any

import numpy as np

from taupovm._arrays import FloatArray


def as_vectors(components: FloatArray) -> Any:
    """An array (..., 3 or 4, events) as awkward vectors of shape (events, ...)."""
    import awkward as ak
    import vector

    last = np.moveaxis(np.moveaxis(components, -1, 0), -1, 0)
    names = ("px", "py", "pz", "E") if len(last) == 4 else ("x", "y", "z")
    # Folds as lists of any length broadcast against a number for each event, as in every ntuple.
    columns = (ak.from_regular(np.ascontiguousarray(column), axis=None) for column in last)
    return vector.zip(dict(zip(names, columns, strict=True)))
