"""The modules beside a process's own that serve `convert` and `inspect`. No unfolding has to load them."""

import importlib
import importlib.util
import sys
from typing import Any


def companion(process: type, module: str, name: str) -> Any:
    """What the `module` in the package of a process, or of a base class, holds under this `name`; or None."""
    for base in process.__mro__:
        package = getattr(sys.modules.get(base.__module__), "__package__", None)
        if package and importlib.util.find_spec(f"{package}.{module}"):
            found = getattr(importlib.import_module(f"{package}.{module}"), name, None)
            if found is not None:
                return found
    return None
