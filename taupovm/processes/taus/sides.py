"""Ntuples whose sides are named signal and tag, so that a branch tells which is the tau+."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.inputs.columns import MissingBranchError

Read = Callable[[str], FloatArray]


def mirror(name: str) -> str:
    """The same quantity of the other tau."""
    pattern = r"^((?:gen_)?(?:pi[0-3]?|e|mu|nu|tau))([pm])(?=_|$)"
    return re.sub(pattern, lambda match: match[1] + ("m" if match[2] == "p" else "p"), name)


@dataclass(frozen=True)
class Sides:
    """The rows in which the names ending in p belong to the tau+, and those in which they are swapped."""

    straight: BoolArray | None
    swapped: BoolArray | None

    @classmethod
    def of(cls, charge: Any, read: Read, names: Iterable[str]) -> "Sides":
        """An ntuple with a pion as signal and a rho as tag holds pi-rho one way round and rho-pi the other.

        So a way round for which the branches do not exist just has no rows of this channel.
        """
        faults = []
        ways: list[BoolArray | None] = []
        for rows, rename in ((charge > 0, str), (charge < 0, mirror)):
            try:
                for name in names:
                    read(rename(name))
            except MissingBranchError as fault:
                faults.append(fault)
                rows = None
            ways.append(rows)
        if len(faults) == 2:
            raise faults[0]
        return cls(*ways)

    @property
    def found(self) -> BoolArray:
        return np.asarray(
            np.any([rows for rows in (self.straight, self.swapped) if rows is not None], axis=0)
        )

    def reading(self, read: Read) -> Read:
        """Read by true charge. Rows of neither way round are NaN."""

        def by_charge(name: str) -> FloatArray:
            values: Any = np.nan
            for rows, source in ((self.straight, name), (self.swapped, mirror(name))):
                if rows is not None:
                    values = np.where(rows, read(source), values)
            return np.asarray(values)

        return by_charge
