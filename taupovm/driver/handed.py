"""The processor that a user hands to `unfold`: all that it says is used or refused."""

import copy
from typing import Any

from taupovm.errors import InputError
from taupovm.processor import TomographyProcessor

_CHOSEN_BY_UNFOLD = {
    "state": "always starts from the unpolarised state",
    "softness": "chooses the softness from the number of events",
}


def as_processor(handed: Any, tau_mass: float | None = None) -> TomographyProcessor:
    processor = _instance(handed)
    if tau_mass is not None:
        processor.tau_mass = tau_mass
    return processor


def _instance(handed: Any) -> TomographyProcessor:
    """An instance of our own, from an instance, a class or None."""
    handed = TomographyProcessor if handed is None else handed
    if isinstance(handed, TomographyProcessor):
        return copy.copy(handed)
    if not (isinstance(handed, type) and issubclass(handed, TomographyProcessor)):
        raise InputError(f"processor must be a TomographyProcessor or a subclass of it, not {handed!r}.")
    try:
        return handed()
    except TypeError as error:
        raise InputError(
            f"cannot make a processor of the class {handed.__name__} ({error}). "
            f"Give an instance, as {handed.__name__}(...)."
        ) from error


def refuse_unused(processor: TomographyProcessor) -> None:
    for name, reason in _CHOSEN_BY_UNFOLD.items():
        if getattr(processor, f"_{name}") is not None:
            raise InputError(
                f"`unfold` {reason}, so leave `{name}` out of the processor. It is for a Runner of your own."
            )


def agreed_bins(processor: TomographyProcessor, bins: int | None) -> int | None:
    if processor._bins is None:
        return bins
    if bins not in (None, processor._bins):
        raise InputError(
            f"the processor was made with bins={processor._bins}, but the run asks for {bins}. "
            f"Leave `bins` out of the processor, or run with --bins {processor._bins}."
        )
    return processor._bins
