"""The tau decays, their pairs, and the default names of their particles."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from taupovm.errors import InputError, suggest
from taupovm.processes.taus import codes
from taupovm.processes.taus.constants import CHARGED_PION_MASS, ELECTRON_MASS, MUON_MASS, NEUTRAL_PION_MASS


@dataclass(frozen=True)
class Product:
    """A visible product of one tau."""

    name: str
    mass: float
    charge: int
    code: int


@dataclass(frozen=True)
class Side:
    """One tau and its decay."""

    decay: str
    charge: int

    @property
    def suffix(self) -> str:
        """The names of a tau and of its products end in p or m for its charge."""
        return "p" if self.charge > 0 else "m"

    @property
    def is_leptonic(self) -> bool:
        return self.decay in LEPTON_CODES

    @property
    def products(self) -> tuple[Product, ...]:
        """Pions are in the order that hadronic currents expect."""
        if self.is_leptonic:
            code = -self.charge * LEPTON_CODES[self.decay]
            return (Product(self.decay + self.suffix, _LEPTON_MASSES[self.decay], self.charge, code),)
        return tuple(_pion(stem + self.suffix, sign * self.charge) for stem, sign in _PIONS[self.decay])


def _pion(name: str, charge: int) -> Product:
    return Product(
        name, CHARGED_PION_MASS if charge else NEUTRAL_PION_MASS, charge, codes.PIONS_BY_CHARGE[charge]
    )


# Each pion's name stem, and its charge in units of the tau's.
_PIONS = {
    "pi": (("pi", 1),),
    "rho": (("pi", 1), ("pi0", 0)),
    "a1": (("pi1", 1), ("pi2", 1), ("pi3", -1)),
}
LEPTON_CODES = {"e": codes.ELECTRON, "mu": codes.MUON}
_LEPTON_MASSES = {"e": ELECTRON_MASS, "mu": MUON_MASS}
HADRONIC_DECAYS = tuple(_PIONS)
DECAYS = (*HADRONIC_DECAYS, *LEPTON_CODES)


def _pairs(plus: Iterable[str], minus: Iterable[str]) -> tuple[str, ...]:
    return tuple(map("-".join, itertools.product(plus, minus)))


HADRONIC_CHANNELS = _pairs(HADRONIC_DECAYS, HADRONIC_DECAYS)
LEPTONIC_CHANNELS = _pairs(LEPTON_CODES, HADRONIC_DECAYS) + _pairs(HADRONIC_DECAYS, LEPTON_CODES)
CHANNELS = HADRONIC_CHANNELS + LEPTONIC_CHANNELS
"""Those that can be unfolded."""
TRUE_CHANNELS = CHANNELS + _pairs(LEPTON_CODES, LEPTON_CODES)
"""Those whose simulated events have polarimeters."""
_SPELLING = re.compile(r"(pi|rho|a1|e|mu)[\s,/:_\N{EN DASH}\N{MINUS SIGN}-]*(pi|rho|a1|e|mu)")
_GREEK = {ord(unicodedata.lookup(f"greek small letter {name}")): name for name in ("pi", "rho", "mu")}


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

    @classmethod
    def measurable(cls, name: str) -> "Channel":
        """As `named`, for events that are to be unfolded."""
        channel = cls.named(name)
        if channel.name not in CHANNELS:
            raise InputError(
                f"the channel {channel.name} has two leptonic decays. With four neutrinos neither tau is fixed to a "
                "cone, so there are no folds to weight. Choose a channel with a pi, rho or a1 on one side."
            )
        return channel

    @property
    def name(self) -> str:
        return f"{self.plus.decay}-{self.minus.decay}"

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.plus, self.minus

    @property
    def leptonic_side(self) -> Side | None:
        return next((side for side in self.sides if side.is_leptonic), None)

    @property
    def products(self) -> tuple[Product, ...]:
        return self.plus.products + self.minus.products

    @property
    def hadrons(self) -> tuple[Product, ...]:
        return tuple(pion for side in self.sides if not side.is_leptonic for pion in side.products)


def check_currents(currents: Mapping[str, Any]) -> Mapping[str, Any]:
    """Hadronic currents by decay name, which a single pion or a lepton does not have."""
    for decay in currents.keys() - set(HADRONIC_DECAYS[1:]):
        raise InputError(
            f"no current can be given for the decay {decay!r}. {suggest(decay, HADRONIC_DECAYS[1:])}"
        )
    for decay, current in currents.items():
        if not callable(current):
            raise InputError(
                f"the current of {decay!r} must be a function such as cleo, not {current!r:.60}."
            )
    return currents
