"""The user's own histograms in result.json and result.root."""

import io
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np


def encode_histogram(histogram: Any) -> dict[str, Any]:
    """Its axes and kind of storage in the UHI schema, and its `contents` with the flow bins.

    UHI's own contents hold a profile's variances, from which its sums do not come back exactly.
    """
    from boost_histogram.serialization import to_uhi

    document = to_uhi(histogram, keep_storage=False)
    for axis in document["axes"]:
        # The reader gives every transformed axis both flow bins, so any other is kept by its edges.
        is_transformed = "transform" in axis.get("writer_info", {}).get("boost-histogram", {})
        if is_transformed and not (axis["underflow"] and axis["overflow"]):
            del axis["writer_info"]
    document["contents"] = _fields(histogram)
    document["variances_known"] = histogram.variances() is not None
    # Strict JSON has no NaN or infinity, so they become strings.
    return dict(json.loads(json.dumps(document, default=_plain), parse_constant=str))


def decode_histogram(document: Mapping[str, Any]) -> Any:
    import hist
    from boost_histogram.serialization import from_uhi

    axes = [a | {"edges": np.array(a["edges"], float)} if "edges" in a else a for a in document["axes"]]
    histogram = hist.Hist(from_uhi({**document, "axes": axes}))
    histogram._variance_known = document["variances_known"]
    for name, field in _fields(histogram).items():
        field[...] = np.array(document["contents"][name], field.dtype).reshape(field.shape)
    return histogram


def for_root(name: str, histogram: Any) -> Any:
    """The histogram as uproot can write it, or None. It is tried in memory, as uproot fails on some kinds."""
    import hist
    import uproot

    if not (re.fullmatch(r"\w[\w .+-]*", name) and 1 <= histogram.ndim <= 3 and histogram.kind == "COUNT"):
        return None
    if histogram.values().dtype.kind in "iu":  # uproot has no histogram of 64-bit integers.
        histogram = hist.Hist(*histogram.axes, data=histogram.values(flow=True).astype(float))
    try:
        with uproot.recreate(io.BytesIO(), compression=None) as file:
            file["trial"] = histogram
            is_whole = np.array_equal(file["trial"].values(), histogram.values(), equal_nan=True)
    except (TypeError, ValueError, AttributeError, IndexError, NotImplementedError):
        return None
    return histogram if is_whole else None


def _fields(histogram: Any) -> dict[str, Any]:
    view = np.asarray(histogram.view(flow=True))
    return {name: view[name] for name in view.dtype.names} if view.dtype.names else {"value": view}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
