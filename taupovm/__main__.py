"""The `taupovm` program."""

import gc

from taupovm._resources import on_roomy_stack, take_over_process
from taupovm.cli import main


def program() -> int:
    take_over_process()
    try:
        return on_roomy_stack(main)
    finally:
        gc.freeze()  # Else Python would search all objects for cycles as it exits.


if __name__ == "__main__":
    raise SystemExit(program())
