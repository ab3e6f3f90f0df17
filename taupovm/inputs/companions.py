"""The modules beside a process's own that serve the commands. No unfolding has to load them."""

import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any


def module_in(package: str, module: str) -> ModuleType | None:
    """A `module` that a process's `package` need not have, such as `conversion` or `models.commands`."""
    for part in module.split("."):
        package = f"{package}.{part}"
        if importlib.util.find_spec(package) is None:
            return None
    return importlib.import_module(package)


def companion(process: type, module: str, name: str) -> Any:
    """What the `module` in the package of a process, or of a base class, holds under this `name`; or None."""
    for base in process.__mro__:
        package = getattr(sys.modules.get(base.__module__), "__package__", None)
        if package and (found := getattr(module_in(package, module), name, None)) is not None:
            return found
    return None
