"""The keys that W pairs add to a dataset's metadata."""

from typing import ClassVar, Self

import pydantic
from pydantic import Field

from taupovm.inputs.metadata import LEPTON_COLLIDER_REACH
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.metadata_values import Mass
from taupovm.processes.bosons import W_MASS
from taupovm.processes.dileptons import metadata as shared

MANY_TRACKS = "too many tracks"


class WCollections(shared.LeptonCollections):
    tracks: Collection | None = None
    """All charged particles, the leptons among them. They are only counted, for `most_tracks`. Give `charge`
    if the list has neutral particles too. It needs leptons beside it, and takes no `pdg`.
    """

    @pydantic.model_validator(mode="after")
    def _tracks_with_leptons(self) -> Self:
        if self.tracks and (self.tracks.pdg or not self.has_leptons):
            raise ValueError("tracks are only counted, so they need leptons beside them, and take no `pdg`")
        return self


class WPicking(shared.LeptonPicking):
    """The cuts, in the ntuple's frame. docs/reference/metadata.md lists them."""

    dilepton_mass: float = Field(default=10, ge=0)
    z_window: float = Field(default=5, ge=0)
    lepton_p: float = Field(default=5, ge=0)
    """The least momentum of a lepton, in GeV."""
    lepton_cos: float = Field(default=0.98, gt=0, le=1)
    """The largest size of the cosine of a lepton's angle to the z axis."""
    missing_pt: float = Field(default=10, ge=0)
    """The least transverse momentum of the two leptons together, in GeV."""
    most_tracks: int = Field(default=4, ge=2)
    """The most tracks that an event may have, with the leptons. It needs the collection `tracks`."""


class WMetadata(shared.LeptonMetadata):
    """The keys of W pairs. docs/reference/metadata.md lists them."""

    collections: WCollections = Field(default_factory=WCollections)
    picking: WPicking = Field(default_factory=WPicking)
    w_mass: Mass | None = Field(default=None, gt=70, lt=90)
    """The mass of the W, with which the neutrinos are solved for. A true W that has no energy or mass in the
    ntuple gets it too.
    """

    true_particles: ClassVar[tuple[str, ...]] = ("wp", "wm", *shared.TRUE_LEPTONS)
    mappable: ClassVar[frozenset[str] | None] = shared.with_components(*shared.LEPTONS, *true_particles)
    alike_in_a_channel: ClassVar[tuple[str, ...]] = ("picking",)
    own_losses: ClassVar[tuple[str, ...]] = (
        shared.NO_PAIR,
        MANY_TRACKS,
        shared.DILEPTON_MASS,
        shared.MISSING_MOMENTUM,
    )
    stand_in_energy: ClassVar[float | str] = 240.0
    needs_energy: ClassVar[bool] = True
    highest_energy: ClassVar[float] = LEPTON_COLLIDER_REACH
    pair_name: ClassVar[str] = "W pair"

    @property
    def threshold(self) -> float:
        return 2 * (self.w_mass or W_MASS)

    @pydantic.model_validator(mode="after")
    def _one_energy(self) -> Self:
        if self.nominal_sqrt_s is None:
            raise ValueError(
                "W pairs need one collision energy, since their null depends on it: give sqrt_s or the beams "
                "as numbers. A simulation corrects for the spread"
            )
        return self
