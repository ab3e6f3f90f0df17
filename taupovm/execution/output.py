"""What the driver takes from the output of a pass."""

from collections.abc import Mapping, Sequence
from typing import Any

import hist
import numpy as np

from taupovm.execution.cache import Arrays


def as_arrays(output: Mapping[str, Any], names: Sequence[str]) -> dict[str, Arrays]:
    """For each of these datasets, the numbers in its histograms and arrays. Whatever else a user added is left."""
    return {
        name: {
            key: np.asarray(value.values() if isinstance(value, hist.Hist) else value)
            for key, value in output.get(name, {}).items()
            if hasattr(value, "__array__")
        }
        for name in names
    }
