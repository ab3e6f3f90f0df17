"""The `taupovm` program."""

import gc

from taupovm.cli import main


def program() -> int:
    # The libraries make a million long-lived objects as they load. Searching those for cycles, as they
    # appear and again at exit, would take over a second.
    gc.set_threshold(100_000)
    try:
        return main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    raise SystemExit(program())
