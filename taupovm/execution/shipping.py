"""Sending a processor to workers that may not have the file which defines it.

`Runner` would send only the name of its module, which a file given to `--processor` does not have there.
"""

import sys
from pathlib import Path
from typing import Any

import cloudpickle

from taupovm.errors import InputError


def ship(processor: object, *objects: Any) -> bytes:
    """Pickle the `objects`, with the code of those of the `processor`'s classes that no package installed."""
    registered = cloudpickle.list_registry_pickle_by_value()
    names = {kind.__module__ for kind in type(processor).__mro__} - registered
    modules = [sys.modules[name] for name in names if _is_loose(name)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(objects))
    except Exception as error:
        raise InputError(
            f"the processor cannot be sent to workers: {error}. Keep open files, locks and the like "
            "out of it, or use the iterative executor."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_loose(name: str) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None or name.partition(".")[0] in {"taupovm", "coffea", *sys.stdlib_module_names}:
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)
