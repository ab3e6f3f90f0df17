"""What a decay says of its tau's spin."""

from collections.abc import Callable, Sequence

import numpy as np

from taupovm._arrays import ComplexArray, FloatArray
from taupovm.physics.channels import Side

Current = Callable[..., ComplexArray]
"""A hadronic current: the four-momenta of the hadrons, each (4, events), to a complex (4, events)."""


def polarimeter(
    side: Side, hadrons: Sequence[FloatArray], tau_mass: float, current: Current | None = None
) -> tuple[FloatArray, FloatArray | None]:
    """The unit analyser (3, events) and the spin-averaged matrix element of a decay at rest.

    A tau of polarisation `s` decays with density `matrix element * (1 + analyser . s)`. `hadrons` holds the
    four-momenta of `side.hadrons` in the tau's rest frame. The matrix element is None where it is constant,
    and may lack any factor that depends on the hadrons' invariant masses alone.
    """
    if side.decay != "pi":
        raise NotImplementedError(side.decay)
    pion = hadrons[0][:3]
    return pion * (-side.charge / np.sqrt(np.einsum("in,in->n", pion, pion))), None
