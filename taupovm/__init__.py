"""Spin tomography of particle pairs with missing neutrinos.

The names in `__all__`, here and in `taupovm.validation`, are the public API.
"""

import importlib
from typing import TYPE_CHECKING, Any

from taupovm._homeless import shelter_caches
from taupovm._version import __version__
from taupovm.errors import ExecutionError, InputError, TaupovmError

if TYPE_CHECKING:
    from taupovm.driver import unfold
    from taupovm.entanglement.bounds import entanglement_bounds
    from taupovm.events import find_folds, find_null
    from taupovm.execution.options import Execution
    from taupovm.processor import TomographyProcessor
    from taupovm.result import Result
    from taupovm.spin.states import Estimate, State

shelter_caches()

# Loaded on first use, so that `taupovm --help` and bad flags do not wait for coffea and numba.
_MODULES = {
    "Estimate": "spin.states",
    "Execution": "execution.options",
    "Result": "result",
    "State": "spin.states",
    "TomographyProcessor": "processor",
    "entanglement_bounds": "entanglement.bounds",
    "find_folds": "events",
    "find_null": "events",
    "unfold": "driver",
}

__all__ = [
    "Estimate",
    "Execution",
    "ExecutionError",
    "InputError",
    "Result",
    "State",
    "TaupovmError",
    "TomographyProcessor",
    "__version__",
    "entanglement_bounds",
    "find_folds",
    "find_null",
    "unfold",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
