"""What tables and figures show of a state, by spin space, and the words that they share."""

from collections.abc import Sequence

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.entanglement.regions import Averages
from taupovm.findings import Findings
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import QUBITS, QUTRITS
from taupovm.spin.states import Estimate

# Of the 81: each particle's helicity, and the correlations on the diagonal that enter the fidelity.
_OF_QUTRITS = ("R", "B+_k", "B-_k", "B+_kk", "B-_kk", "C_k,k", "C_nr,nr", "C_nn-rr,nn-rr", "C_kk,kk")
ROWS = {
    QUBITS: tuple(sorted(QUBITS.components, key=lambda name: ("RBC".index(name[0]), name[1:2] == "-"))),
    QUTRITS: _OF_QUTRITS,
}
"""The components in the printed table."""
PANELS = {QUBITS: tuple(QUBITS.functions), QUTRITS: _OF_QUTRITS}
"""The functions in the figure of the state. Their number is a square."""
LABELS = {"concurrence": "concurrence", "chsh": "CHSH", "D": "D", "fidelity": "fidelity"}
"""Of the quantities that have bounds."""


def title(result: Findings) -> str:
    """As in `pi-pi at 10.58 GeV`."""
    name = result.channel or result.about.get("pairs", result.process)
    return name + f" at {result.sqrt_s:.5g} GeV" * bool(result.sqrt_s)


def selection_note(result: Findings) -> str:
    count, size = len(ROWS[result.space]), result.space.size
    return f"Shown are {count} of the {size} parameters; the result's files hold all." * (count < size)


def edges_of(binning: Binning) -> dict[str, FloatArray]:
    """What `merged` takes to reach these bins."""
    return {axis.name: axis.edges for axis in binning.axes}


def cells(binning: Binning) -> list[dict[str, tuple[float, float]]]:
    return [binning.cell(index) for index in range(binning.bins)]


def along(binning: Binning, *kept: Axis) -> dict[str, FloatArray]:
    """What `merged` takes to sum over all axes but the `kept`."""
    return {axis.name: axis.edges if axis in kept else np.array(axis.ends) for axis in binning.axes}


def held(estimate: Estimate, binning: Binning, functions: Sequence[FloatArray]) -> BoolArray:
    """Which `functions` of the parameters the null moves in each of some wider bins: (bins, functions)."""
    averages, rows = Averages(estimate, estimate.binning.merged(edges_of(binning))[1]), np.array(functions)
    return np.where(rows[:, 0] != 0, averages.share.held, averages.of(rows).held) & averages.measured[:, None]
