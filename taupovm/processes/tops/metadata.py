"""The keys that top pairs add to a dataset's metadata."""

from numbers import Real
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import BeforeValidator, Field

from taupovm.inputs.metadata import Metadata
from taupovm.inputs.metadata_sections import Collection
from taupovm.inputs.metadata_values import Mass, Text, Window
from taupovm.processes.bosons import W_MASS
from taupovm.processes.dileptons import metadata as shared
from taupovm.processes.tops.constants import TOP_MASS

LEPTONS, JETS = shared.LEPTONS, ("b", "bbar")
TOPS, TRUE_LEPTONS = ("t", "tbar"), shared.TRUE_LEPTONS
_MET = {"met", "met_px", "met_py", "met_pt", "met_phi"}
FEW_JETS, FEW_TAGS = "too few jets", "too few b tags"


class Jets(Collection):
    btag: Text | None = None
    """The branch with a flag or a score that is higher for b jets. Without one, all count as b jets."""


class TopCollections(shared.LeptonCollections):
    jets: Jets | None = None
    """The jets, with an energy or a mass. Give them together with the leptons. They take no `charge` or
    `pdg`.
    """

    @pydantic.model_validator(mode="after")
    def _leptons_with_jets(self) -> Self:
        if self.has_leptons != bool(self.jets):
            raise ValueError("give both jets and leptons (or electrons and muons), or neither")
        if self.jets and (self.jets.pdg or self.jets.charge):
            raise ValueError("jets take no `pdg` or `charge`. Choose them with `where` or `btag`")
        return self


class TopPicking(shared.LeptonPicking):
    """The cuts, in the ntuple's frame. docs/reference/metadata.md lists them."""

    lepton_pt: float = Field(default=20, ge=0)
    """The least transverse momentum of a lepton, in GeV."""
    leading_lepton_pt: float = Field(default=25, ge=0)
    """The least transverse momentum of the harder lepton, in GeV."""
    lepton_eta: float = Field(default=2.4, gt=0, le=100)
    """The largest size of a lepton's pseudorapidity."""
    jet_pt: float = Field(default=30, ge=0)
    """The least transverse momentum of a jet, in GeV."""
    jet_eta: float = Field(default=2.4, gt=0, le=100)
    """The largest size of a jet's pseudorapidity."""
    jet_lepton_distance: float = Field(default=0.4, ge=0)
    """A jet that is nearer than this to one of the two leptons, in pseudorapidity and azimuth, is overlooked.
    """
    b_tags: int = Field(default=1, ge=0, le=2)
    """The fewest tagged jets that an event may have."""
    btag_above: float = 0.5
    """A jet counts as tagged if its `btag` exceeds this."""
    same_flavour_met: float = Field(default=40, ge=0)
    """The least missing transverse momentum, in GeV, for two electrons or two muons."""


def _of_size(window: Any) -> Any:
    """1.5 and [-1.5, 1.5] both mean [0, 1.5]."""
    if isinstance(window, Real):
        return 0, window
    if isinstance(window, list | tuple) and len(window) == 2 and all(isinstance(w, Real) for w in window):
        if window[0] < 0 and window[0] != -window[1]:
            raise ValueError("it is a window on the size of the rapidity, such as [0, 1.5]")
        return max(window[0], 0), window[1]
    return window


class TopMetadata(shared.LeptonMetadata):
    """The keys of top pairs. docs/reference/metadata.md lists them."""

    collections: TopCollections = Field(default_factory=TopCollections)
    picking: TopPicking = Field(default_factory=TopPicking)
    top_mass: Mass = Field(default=TOP_MASS, gt=150, lt=200)
    """The mass of the top, with which the neutrinos are solved for. All datasets of a channel must give the
    same.
    """
    w_mass: Mass = Field(default=W_MASS, gt=70, lt=90)
    """The mass of the W, with which the neutrinos are solved for. All datasets of a channel must give the
    same.
    """
    true_rapidity: Annotated[Window, BeforeValidator(_of_size)] | None = None
    """For a simulation: the result refers to the true pairs whose rapidity has a size in this window. One
    number, such as 1.5, means `[0, 1.5]`.
    """

    picked_particles: ClassVar[tuple[str, ...]] = (*LEPTONS, *JETS)
    true_particles: ClassVar[tuple[str, ...]] = (*TOPS, *TRUE_LEPTONS)
    mappable: ClassVar[frozenset[str] | None] = (
        shared.with_components(*picked_particles, *true_particles) | _MET
    )
    alike_in_a_channel: ClassVar[tuple[str, ...]] = ("top_mass", "w_mass", "picking")
    own_losses: ClassVar[tuple[str, ...]] = (
        shared.NO_PAIR,
        shared.DILEPTON_MASS,
        FEW_JETS,
        FEW_TAGS,
        shared.MISSING_MOMENTUM,
    )
    needs_flavours: ClassVar[tuple[str, ...]] = ("z_window", "same_flavour_met")
    stand_in_energy: ClassVar[float | str] = 13_000.0
    for_simulations: ClassVar[tuple[str, ...]] = (*Metadata.for_simulations, "true_rapidity")
    highest_energy: ClassVar[float] = 200_000.0  # No proton collider is planned above this.
    pair_name: ClassVar[str] = "top pair"

    @property
    def threshold(self) -> float:
        return 2 * self.top_mass

    @property
    def _must_be_filled(self) -> dict[str, str]:
        tag = self.collections.jets.btag if self.collections.jets and self.picking.b_tags else None
        return super()._must_be_filled | ({"jets.btag": f"({tag}) > 0"} if tag else {})

    def _check_energy(self) -> None:
        if not isinstance(self.sqrt_s, float):
            place = (
                "as sqrt_s (or --sqrt-s)" if self.sqrt_s is None else f"in place of sqrt_s = {self.sqrt_s!r}"
            )
            raise ValueError(f"give the protons' collision energy in GeV {place}, such as 13000")
        super()._check_energy()

    def _check_role(self) -> None:
        super()._check_role()
        if self.true_cos_theta:
            raise ValueError(
                "top pairs take no true_cos_theta, as smooth functions span all angles. Use --region instead"
            )
