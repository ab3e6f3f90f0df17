"""The keys that say where an ntuple has the two leptons, and how they are picked from its lists."""

from typing import ClassVar, Self

import pydantic
from pydantic import Field

from taupovm.inputs.metadata import Metadata
from taupovm.inputs.metadata_sections import Collection, Collections, Section
from taupovm.inputs.metadata_values import Text
from taupovm.inputs.momenta import COMPONENTS

LEPTONS, TRUE_LEPTONS = ("lp", "lm"), ("gen_lp", "gen_lm")
NO_PAIR, DILEPTON_MASS, MISSING_MOMENTUM = "no lepton pair", "dilepton mass", "too little missing pT"
_ENTRIES_IN_A_CHUNK = 10_000_000  # Of a generator record. Each takes about 70 bytes while it is read.


def with_components(*particles: str) -> frozenset[str]:
    """The names that `branches` may map for these particles."""
    return frozenset(
        {*particles, *(f"{name}_{part}" for name in particles for part in (*COMPONENTS, "mass"))}
    )


class Leptons(Collection):
    index: Text | None = None
    """The branch that lists the places of the leptons in this collection, if it holds other particles too."""


class LinkedRecord(Collection):
    """A generator record in which each particle names its mother."""

    mother: Text | tuple[Text, Text, Text]
    """The branch with the place of each particle's mother in the list, from 0. Or three branches, as in
    EDM4hep: the begin and the end of a range, and the list of places that it is a range of.
    """
    entries: int = Field(default=300, gt=0)
    """About how many particles an event has. It only sets the size of the chunks."""


class LeptonCollections(Collections):
    truth: LinkedRecord | None = None
    leptons: Leptons | None = None
    """Electrons and muons in one list. It needs `charge` or `pdg`, and only `pdg` tells the flavours apart.
    Give this, or `electrons` and `muons`.
    """
    electrons: Leptons | None = None
    """The electrons. It needs `charge` or `pdg`."""
    muons: Leptons | None = None
    """The muons. It needs `charge` or `pdg`."""

    @property
    def has_leptons(self) -> bool:
        return bool(self.leptons or self.electrons or self.muons)

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        if self.leptons and (self.electrons or self.muons):
            raise ValueError("give leptons, or electrons and muons, not both")
        for name, listed in self:
            if isinstance(listed, Leptons) and not (listed.charge or listed.pdg):
                raise ValueError(f"{name} need `charge` or `pdg`")
            if listed and listed.impact:
                raise ValueError(f"{name} take no `impact`, which is for taus")
        return self


class LeptonPicking(Section):
    """The cuts on particles that are picked from lists. Momenta and masses are in GeV."""

    dilepton_mass: float = Field(default=20, ge=0)
    """The least mass of the two leptons together, in GeV."""
    z_window: float = Field(default=15, ge=0)
    """The least distance of that mass from the Z's, in GeV, for two electrons or two muons."""


class LeptonMetadata(Metadata):
    collections: LeptonCollections = Field(default_factory=LeptonCollections)
    picking: LeptonPicking = Field(default_factory=LeptonPicking)
    """The cuts on particles that are picked from `collections`. All datasets of a channel must give the same.
    """
    charge: Text | None = None
    """The branch with the charge of the lepton that is mapped to `lp`, if the ntuple orders the two by
    something else. Where it is negative, they swap. It cannot stand beside a collection of leptons.
    """

    merged_by_entry: ClassVar[tuple[str, ...]] = (*Metadata.merged_by_entry, "picking")
    lost_rows: ClassVar[str] = "not reconstructed"
    picked_particles: ClassVar[tuple[str, ...]] = LEPTONS
    true_particles: ClassVar[tuple[str, ...]] = TRUE_LEPTONS
    needs_flavours: ClassVar[tuple[str, ...]] = ("z_window",)
    """The cuts of `picking` that are only for two electrons or two muons."""

    @property
    def most_rows(self) -> int:
        record = self.collections.truth if self.role == "simulation" else None
        return max(_ENTRIES_IN_A_CHUNK // record.entries, 1) if record else super().most_rows

    @property
    def cuts(self) -> dict[str, str]:
        return super().cuts | self._must_be_filled

    @property
    def never_zero(self) -> dict[str, bool]:
        charges = (f"{name}.charge" for name, own in self.collections if isinstance(own, Leptons))
        return super().never_zero | dict.fromkeys((*charges, *self._must_be_filled), False)

    @property
    def _must_be_filled(self) -> dict[str, str]:
        """A flag of quality that is never set would leave out one flavour, and the run would still go through."""
        flags = {
            f"{name}.where ({part})": part
            for name, own in self.collections
            if isinstance(own, Leptons) and own.where and " or " not in own.where
            for part in own.where.split(" and ")
            if part.isidentifier()
        }
        return flags | ({"charge": self.charge} if self.charge else {})

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        lists = self.collections
        for name in self.branches.keys() - set(self.columns):
            names = {name, name.rpartition("_")[0]}
            if lists.truth and names & set(self.true_particles):
                raise ValueError(
                    f'give {name} under `branches` or the collection truth, not both ("truth": null)'
                )
            if lists.has_leptons and names & set(self.picked_particles):
                raise ValueError(f"give {name} under `branches` or collections to pick it from, not both")
        return self

    @pydantic.model_validator(mode="after")
    def _no_idle_setting(self) -> Self:
        lists, usual = self.collections, type(self.picking)()
        if lists.has_leptons and self.charge:
            raise ValueError("give `charge` or a collection of leptons, not both")
        if not lists.has_leptons and self.picking != usual:
            raise ValueError("`picking` cuts on a collection of leptons. Without one, cut with `selection`")
        for name in self.needs_flavours if lists.leptons and not lists.leptons.pdg else ():
            if getattr(self.picking, name) not in (0, getattr(usual, name)):
                raise ValueError(
                    f"picking.{name} is for leptons of one flavour, so give the leptons their `pdg`"
                )
        return self
