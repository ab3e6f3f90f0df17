"""The spin space of a pair: its operators, and the functions of a decay's direction that measure them.

A state is `y`, the expectations of the products `T_A x T_B`, stored flat with the first index for the positive
particle. A pair decays with the density `h . y`, where `h = h(a) x h(b)` (Eqs. 1 and 2 of the paper).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from taupovm._arrays import ComplexArray, FloatArray
from taupovm.errors import InputError, suggest

AXES = "nrk"


@dataclass(frozen=True, eq=False, repr=False)
class SpinSpace:
    """Two particles of the same spin. `QUBITS` is that of spin 1/2, and `QUTRITS` that of spin 1."""

    name: str
    labels: tuple[str, ...]
    """Of one particle's operators, after the identity."""
    operators: ComplexArray
    """`T_A` of one particle, the identity first. The trace of `T_A T_B` is the dimension if A = B, else 0."""
    analyse: Callable[[FloatArray], FloatArray]
    """From unit vectors (3, ...) in (n, r, k) to the functions `h_A` of the `labels`, (labels, ...)."""
    side_duals: FloatArray
    """One over the mean square of each `h_A`, the identity's first, over isotropic unit vectors."""

    @property
    def dimension(self) -> int:
        """Of one particle."""
        return len(self.operators[0])

    @property
    def size(self) -> int:
        """The number of components of a state in one bin."""
        return len(self.operators) ** 2

    @cached_property
    def components(self) -> tuple[str, ...]:
        comma = "," * (self.dimension > 2)
        rows = ((f"B+_{i}", *(f"C_{i}{comma}{j}" for j in self.labels)) for i in self.labels)
        return ("R", *(f"B-_{j}" for j in self.labels), *(name for row in rows for name in row))

    @cached_property
    def functions(self) -> dict[str, FloatArray]:
        """The components, with C off the diagonal as sums and differences. The pions' null is one of them."""
        unit: dict[str, FloatArray] = dict(zip(self.components, np.eye(self.size), strict=True))
        names = np.reshape(self.components, (len(self.operators), -1))
        functions: dict[str, FloatArray] = {
            str(name): unit[name] for name in (*names[:, 0], *names[0, 1:], *np.diag(names)[1:])
        }
        for symbol, sign in ("+", 1), ("-", -1):
            for i, j in zip(*np.triu_indices(len(self.labels), 1), strict=True):
                upper, lower = names[i + 1, j + 1], names[j + 1, i + 1]
                functions[f"{upper} {symbol} {lower}"] = unit[upper] + sign * unit[lower]
        return functions

    def function(self, name: str) -> FloatArray:
        if name not in self.functions:
            raise InputError(f"there is no function {name!r}. {suggest(name, self.functions)}")
        return self.functions[name]

    @cached_property
    def duals(self) -> FloatArray:
        """The mean of `duals * h` over fully known events with unit analysers is `y`."""
        return np.outer(self.side_duals, self.side_duals).ravel()

    @cached_property
    def products(self) -> ComplexArray:
        return np.array([np.kron(first, second) for first in self.operators for second in self.operators])

    def __repr__(self) -> str:
        return self.name.upper()

    def __reduce__(self) -> tuple[Any, ...]:
        return space_of, (self.size,)


def _tensor_functions(a: FloatArray) -> FloatArray:
    n, r, k = a
    vector_and_tensor = n, r, k, n * r, n * k, r * k, (n * n - r * r) / 2, (3 * k * k - 1) / np.sqrt(12)
    return np.asarray(np.sqrt(1.5) * np.array(vector_and_tensor))


def _spin_one_operators() -> ComplexArray:
    """In the basis of linear polarisations along (n, r, k), where `(S_i)_jk = -i eps_ijk`."""
    n, r, k = -1j * np.cross(np.eye(3)[:, None], np.eye(3))
    tensor = (
        n @ r + r @ n,
        n @ k + k @ n,
        r @ k + k @ r,
        n @ n - r @ r,
        (3 * k @ k - 2 * np.eye(3)) / np.sqrt(3),
    )
    return np.array([np.eye(3), *(np.sqrt(1.5) * operator for operator in (n, r, k, *tensor))])


_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

QUBITS = SpinSpace("qubits", tuple(AXES), _PAULI, np.asarray, np.array([1.0, 3, 3, 3]))
QUTRITS = SpinSpace(
    "qutrits",
    (*AXES, "nr", "nk", "rk", "nn-rr", "kk"),
    _spin_one_operators(),
    _tensor_functions,
    np.array([1.0, 2, 2, 2, 10, 10, 10, 10, 10]),
)
"""Its analyser is that of a decay to a massless pair of opposite helicities, as of a W to leptons."""


def space_of(components: int) -> SpinSpace:
    for space in QUBITS, QUTRITS:
        if space.size == components:
            return space
    raise InputError(f"a state has 16 components in a bin for spin 1/2, or 81 for spin 1, not {components}.")


def density_matrix(coefficients: FloatArray) -> ComplexArray:
    """The matrix of (..., components) coefficients; its trace is the first of them (Eq. 1)."""
    space = space_of(coefficients.shape[-1])
    return np.asarray(np.tensordot(coefficients, space.products, axes=1) / space.dimension**2)


def expectations(matrix: ComplexArray) -> FloatArray:
    """The inverse of `density_matrix`, on the Hermitian part of `matrix`."""
    space = space_of(matrix.shape[-1] ** 2)
    flat = matrix.reshape(*matrix.shape[:-2], space.size)
    return np.asarray((flat @ space.products.conj().reshape(space.size, space.size).T).real)
