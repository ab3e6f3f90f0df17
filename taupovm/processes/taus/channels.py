"""The tau decays, their pairs, and the default names of their particles."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from taupovm.errors import InputError, suggest
from taupovm.processes.taus.constants import CHARGED_PION_MASS, NEUTRAL_PION_MASS


@dataclass(frozen=True)
class Hadron:
    """A visible product of one tau."""

    name: str
    mass: float
    charge: int


@dataclass(frozen=True)
class Side:
    """One tau and its decay."""

    decay: str
    charge: int

    @property
    def hadrons(self) -> tuple[Hadron, ...]:
        """In the order that hadronic currents expect. A name ends in p or m for the charge of its tau."""
        suffix = "p" if self.charge > 0 else "m"
        return tuple(
            Hadron(stem + suffix, CHARGED_PION_MASS if sign else NEUTRAL_PION_MASS, sign * self.charge)
            for stem, sign in _PRODUCTS[self.decay]
        )


# Each product's name stem, and its charge in units of the tau's.
_PRODUCTS = {
    "pi": (("pi", 1),),
    "rho": (("pi", 1), ("pi0", 0)),
    "a1": (("pi1", 1), ("pi2", 1), ("pi3", -1)),
}
DECAYS = tuple(_PRODUCTS)
CHANNELS = tuple(f"{plus}-{minus}" for plus in DECAYS for minus in DECAYS)
_SPELLING = re.compile(r"(pi|rho|a1)[\s,/:_\N{EN DASH}\N{MINUS SIGN}-]*(pi|rho|a1)")
_GREEK = str.maketrans({"\N{GREEK SMALL LETTER PI}": "pi", "\N{GREEK SMALL LETTER RHO}": "rho"})


@dataclass(frozen=True)
class Channel:
    """The decay of the tau+, and that of the tau-."""

    plus: Side
    minus: Side

    @classmethod
    def named(cls, name: str) -> "Channel":
        """`Pi-Rho`, `pi_rho`, `pirho` and the Greek letters all mean pi-rho."""
        plain = unicodedata.normalize("NFKC", str(name)).strip().lower().translate(_GREEK)
        decays = _SPELLING.fullmatch(plain.replace("a_1", "a1"))
        if decays is None:
            raise InputError(f"unknown channel {name!r}. {suggest(plain, CHANNELS)}")
        return cls(Side(decays[1], +1), Side(decays[2], -1))

    @property
    def name(self) -> str:
        return f"{self.plus.decay}-{self.minus.decay}"

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.plus, self.minus

    @property
    def hadrons(self) -> tuple[Hadron, ...]:
        return self.plus.hadrons + self.minus.hadrons


def check_currents(currents: Mapping[str, Any]) -> Mapping[str, Any]:
    """Hadronic currents by decay name, which a single pion does not have."""
    for decay in currents.keys() - set(DECAYS[1:]):
        raise InputError(f"no current can be given for the decay {decay!r}. {suggest(decay, DECAYS[1:])}")
    for decay, current in currents.items():
        if not callable(current):
            raise InputError(
                f"the current of {decay!r} must be a function such as cleo, not {current!r:.60}."
            )
    return currents
