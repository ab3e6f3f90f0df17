"""The linear functions of a state that results quote for each region, by spin space."""

from dataclasses import dataclass

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.entanglement.regions import MAX_SIGNIFICANCE, Averages, Bound
from taupovm.spin.spaces import QUBITS, QUTRITS, SpinSpace, expectations


@dataclass(frozen=True, eq=False)
class Marker:
    """A linear function of the coefficients that shows entanglement once it passes a threshold."""

    name: str
    function: FloatArray
    least: float
    most: float
    """With `least`, its range over all states."""
    threshold: float
    side: int
    """1 if only entangled states lie above the threshold, and -1 if below."""

    def bounds(self, averages: Averages, sigmas: float) -> list[Bound]:
        """For each region. They are the whole range where a null that is not bounded moves it."""
        values = averages.of(self.function[None])
        if averages.estimate.null_is_bounded:
            values = values._replace(reach=np.zeros_like(values.reach))
        usable = averages.usable & ~values.held[:, 0]
        value, _, reach, error = (np.where(usable, column[:, 0], 0.0) for column in values)
        # The constant keeps rounding from putting an exact, separable state over the threshold.
        margin, cautious = sigmas * error + reach + 1e-9, value - self.side * reach
        excess = self.side * (cautious - self.threshold) - 1e-9
        significance = (excess / error.clip(min=1e-100)).clip(0, MAX_SIGNIFICANCE)
        ends = np.clip([value - margin, value + margin, cautious], self.least, self.most)
        unknown = [self.least, self.most, self.least if self.side > 0 else self.most, 0.0]
        rows = np.where(usable[:, None], np.vstack([ends, significance]).T, unknown)
        return [Bound(*row) for row in rows.tolist()]


def identifier(component: str) -> str:
    """The name of a component in files, which ROOT's prompt takes as a variable: `B_plus_n` for `B+_n`."""
    for sign, word in ("B+", "B_plus"), ("B-", "B_minus"), ("-", "_minus_"), (",", "_"):
        component = component.replace(sign, word)
    return component


def _sum_of(space: SpinSpace, added: str, subtracted: str = "") -> FloatArray:
    plus, minus = (np.isin(space.components, names.split()) for names in (added, subtracted))
    return np.asarray(plus.astype(float) - minus)


def _helicity_fractions() -> dict[str, FloatArray]:
    """Of two spins 1. The positive particle flies along k, and the negative one against it."""
    spin, one = QUTRITS.operators[3] / np.sqrt(1.5), np.eye(3)
    along = {-1: (spin @ spin - spin) / 2, 0: one - spin @ spin, 1: (spin @ spin + spin) / 2}
    helicities = {"left": -1, "long": 0, "right": 1}
    projectors = {
        **{f"f_{name}_plus": np.kron(along[helicity], one) for name, helicity in helicities.items()},
        **{f"f_{name}_minus": np.kron(one, along[-helicity]) for name, helicity in helicities.items()},
        "f_long_long": np.kron(along[0], along[0]),
    }
    return {name: expectations(projector) / 9 for name, projector in projectors.items()}


D = Marker("D", _sum_of(QUBITS, "C_nn C_rr C_kk") / 3, -1.0, 1 / 3, threshold=-1 / 3, side=-1)
"""A third of the trace of C."""
FIDELITY = Marker(
    "fidelity",
    _sum_of(QUTRITS, "R C_k,k C_nr,nr C_kk,kk C_r,rk C_rk,r", "C_nn-rr,nn-rr C_n,nk C_nk,n") / 9,
    0.0,
    1.0,
    threshold=1 / 3,
    side=1,
)
"""To `(|nr> + |rn> + i|kk>) / sqrt 3`. Averaging the state over reflections of n and of r leaves it as it is."""
MARKERS = {QUBITS: D, QUTRITS: FIDELITY}

_COEFFICIENTS = dict(zip(map(identifier, QUBITS.components[1:]), np.eye(QUBITS.size)[1:], strict=True))
OBSERVABLES: dict[SpinSpace, dict[str, FloatArray]] = {
    QUBITS: {D.name: D.function, **_COEFFICIENTS},
    QUTRITS: {FIDELITY.name: FIDELITY.function, **_helicity_fractions()},
}
"""A function that is added here appears in every region, and so in every output."""
