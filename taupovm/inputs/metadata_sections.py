"""The parts of a dataset's metadata that have keys of their own: the beams, and lists of particles."""

import math
from collections.abc import Mapping
from typing import Any, Self

import pydantic

from taupovm.errors import suggest
from taupovm.inputs.metadata_values import Condition, FourVector, Text, Veto


class Section(pydantic.BaseModel):
    """Checked values that refuse an unknown key."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}")
        return values


class Beams(Section):
    """Lab four-momenta (px, py, pz, E): numbers in GeV, or branches in the ntuple's units."""

    electron: FourVector
    """The electron beam in the lab. Numbers are in GeV, and branches in the ntuple's `units`."""
    positron: FourVector | None = None
    """The positron beam, in the same way. Give this or `total`."""
    total: FourVector | None = None
    """The sum of the two beams, in place of the positron."""

    @pydantic.model_validator(mode="after")
    def _physical(self) -> Self:
        if (self.positron is None) == (self.total is None):
            raise ValueError("give the electron, and either the positron or the total of the two")
        for name in ("electron", "positron"):
            beam = _fixed(getattr(self, name))
            if beam and not (beam[3] > 0 and math.isclose(math.hypot(*beam[:3]), beam[3], rel_tol=0.01)):
                raise ValueError(f"the {name} {list(beam)} is no beam: give [px, py, pz, E], with E = |p|")
        return self

    @property
    def sqrt_s(self) -> float | None:
        """None where it changes from event to event."""
        total = _fixed(self.total)
        if (electron := _fixed(self.electron)) and (positron := _fixed(self.positron)):
            total = tuple(a + b for a, b in zip(electron, positron, strict=True))
        return math.sqrt(max(total[3] ** 2 - math.hypot(*total[:3]) ** 2, 0)) if total else None


def _fixed(vector: FourVector | None) -> tuple[float, ...] | None:
    fixed = tuple(value for value in vector or () if isinstance(value, float))
    return fixed if len(fixed) == 4 else None


class Collection(Section):
    """Branches that hold a list of particles in each row."""

    momentum: Text | dict[str, Text]
    """Where the momenta are: the start of the branches' names, a pattern such as `Track.{}`, an array branch,
    or an expression for each component, as `{"pt": ..., "eta": ..., "phi": ...}`.
    """
    charge: Text | None = None
    """The branch with each particle's charge."""
    pdg: Text | None = None
    """The branch with each particle's code in the numbering of the Particle Data Group."""
    where: Condition | None = None
    """True for the entries to consider. The other entries are overlooked, and the row stays."""
    impact: tuple[Text, Text, Text] | None = None
    """For the tracks of tau pairs: the branches with the x, y and z of the impact parameter, in mm."""
    veto: Veto | None = None
    """True for the rows to leave out, as `len(Muon.PT) > 0`. A list means any of its conditions."""


class IncomingBeams(Collection):
    """A generator record that begins with the electron and the positron."""

    optional: bool = False
    """Whether a file may lack these branches, as real data do."""


class Collections(Section):
    """The lists from which particles are picked. A process adds those of its measured particles."""

    truth: Collection | None = None
    """The generator record, from which a simulation's true particles are taken. It needs `pdg`, and takes no
    `veto`.
    """
    beams: IncomingBeams | None = None
    """A generator record that begins with the electron and the positron, which gives their order and crossing
    angle. It needs `pdg`, and takes no `veto`.
    """

    @pydantic.model_validator(mode="after")
    def _records_have_codes(self) -> Self:
        for name, record in (("truth", self.truth), ("beams", self.beams)):
            if record and not record.pdg:
                raise ValueError(f"{name} needs `pdg`")
            if record and record.veto:
                raise ValueError(f"{name} takes no `veto`")
        return self
