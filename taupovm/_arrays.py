"""Array types, and the one way in which this package compiles kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def last_axis(array: NDArray[Any], events: slice | IntArray) -> NDArray[Any]:
    """Some of the `events`. Plain indexing by numbers would be slower, and would leave the axes transposed."""
    return array[..., events] if isinstance(events, slice) else array.take(events, axis=-1)


def kernel(function: Function) -> Function:
    """Compile with numba on first use, and keep the machine code on disk if there is a place for it.

    numba notices a change to the kernel's own file only, so a kernel calls no kernel of another file.
    """
    import numba

    from taupovm._kernel_cache import load_quickly

    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to.
        return cast(Function, numba.njit(**options)(function))
    load_quickly(compiled)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A helper of a kernel, compiled into its caller so that the caller's loop can be vectorised."""
    import numba

    return cast(Function, numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function))
