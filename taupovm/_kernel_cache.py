"""Loading a kernel's machine code from disk without first setting up numba's compiler, which is slow."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# This leans on numba's internals, so any other release takes its usual way.
_TRIED_RELEASES = {(0, 68)}


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """It only saves time, so a file of it that cannot be read or written never stops a run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Machine code needs only numba's runtime. The compiler sets itself up if the cache has no answer."""
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file may raise anything.
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            self._save_overload(sig, data)
        except Exception:
            # The index is written first, and may now name a file that holds an older kernel.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()


def load_quickly(dispatcher: Any) -> None:
    if numba.version_info.short in _TRIED_RELEASES and hasattr(dispatcher, "_cache"):
        dispatcher._cache = _QuickCache(dispatcher.py_func)
        # It would load every package's extensions of numba, which kernels on plain arrays do not need.
        dispatcher._compilation_chain_init_hook = lambda: None
