"""All that a process of your own needs. docs/contributing.md walks through one."""

from taupovm.inputs.batch import Rows
from taupovm.inputs.beams import Frame
from taupovm.inputs.columns import Columns
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.momenta import momentum_of
from taupovm.processes.protocol import Process, Reference
from taupovm.spin.binning import Axis, Binning
from taupovm.spin.spaces import QUBITS, QUTRITS
from taupovm.spin.states import State
from taupovm.unfolding.controls import Variable
from taupovm.unfolding.folds import Folds, Status
from taupovm.unfolding.requests import Production

__all__ = [
    "QUBITS",
    "QUTRITS",
    "Axis",
    "Binning",
    "Columns",
    "Folds",
    "Frame",
    "Metadata",
    "Process",
    "Production",
    "Reference",
    "Rows",
    "State",
    "Status",
    "Variable",
    "momentum_of",
]
