"""Mistakes in the mapping of the two leptons that the events give away."""

from collections.abc import Iterator

import numpy as np

from taupovm.inputs.batch import Rows
from taupovm.processes.dileptons.metadata import LEPTONS

_FEWEST_TO_JUDGE = 100
# Either charge is the harder one about as often. Ntuples that sort before a calibration leave a few out of order.
_MOST_IN_ORDER = 0.95


def ordered_by_momentum(visible: Rows) -> Iterator[str]:
    """Leading and subleading leptons that are taken for the two charges fake a polarisation."""
    if len(visible) < _FEWEST_TO_JUDGE:
        return
    for components in 2, 3:
        plus, minus = (np.linalg.norm(visible.momenta[name][:components], axis=0) for name in LEPTONS)
        if max(np.mean(plus > minus), np.mean(plus < minus)) > _MOST_IN_ORDER:
            yield (
                "the leptons are ordered by momentum, but `lp` must be the positive one. Set `charge` to the "
                "branch with the charge of the lepton that is mapped to `lp`."
            )
            return
