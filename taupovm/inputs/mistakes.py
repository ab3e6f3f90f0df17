"""Mistakes in the making of an ntuple that its first events give away, whatever their process."""

import itertools
from typing import Any

import numpy as np

_MOST_REPEATS = 0.01


def repeated_candidates(visible: Any) -> str | None:
    """Candidates of one event stand in neighbouring rows, and share some of their particles."""
    # Fewer numbers than a momentum has may agree by chance, as charges do.
    momenta = [values for values in visible.momenta.values() if values.ndim == 2 and len(values) >= 3]
    shared = np.zeros(max(len(visible) - 1, 0), bool)
    for first, second in itertools.product(momenta, repeat=2):
        if first.shape == second.shape:
            shared |= (first[:, 1:] == second[:, :-1]).all(axis=0) & first[:, 1:].any(axis=0)
    if shared.sum() <= max(1, _MOST_REPEATS * len(visible)):
        return None
    return (
        f"{shared.mean():.0%} of the rows share a particle with the row before, so the same events stand "
        'twice, as repeated candidates. Keep one row of each event, as with "candidate": "rank == 1".'
    )
