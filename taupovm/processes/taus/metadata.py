"""The keys that tau pairs add to a dataset's metadata."""

from typing import Annotated, ClassVar, Self

import pydantic
from pydantic import AfterValidator, Field

from taupovm.inputs.metadata import LEPTON_COLLIDER_REACH, Metadata
from taupovm.inputs.metadata_sections import Collection, Collections, Section
from taupovm.inputs.metadata_values import Mass, Text, Window
from taupovm.inputs.momenta import COMPONENTS
from taupovm.processes.taus.channels import CHANNELS, Channel
from taupovm.processes.taus.constants import TAU_MASS

_PRODUCTS = {product.name for name in CHANNELS for product in Channel.named(name).products}
_PARTICLES = _PRODUCTS | {f"gen_{name}" for name in _PRODUCTS} | {"taup", "taum", "gen_nup", "gen_num"}
_PARTS = (*COMPONENTS, "ipx", "ipy", "ipz", "vx", "vy", "vz")

LEPTON_LISTS = {"e": "electrons", "mu": "muons"}

ChannelName = Annotated[str, AfterValidator(lambda name: Channel.measurable(name).name)]
TrueChannelName = Annotated[str, AfterValidator(lambda name: Channel.named(name).name)]


class Flight(Section):
    """Resolutions in mm, which turn on the fold likelihood from impact parameters and vertices."""

    impact_resolution: float = Field(gt=0)
    """The resolution of the impact parameter of a decay with one track, in mm."""
    vertex_resolution: float | None = Field(default=None, gt=0)
    """The resolution of the vertex of a decay with three tracks, in mm. Without it, vertices are not used."""


class TauCollections(Collections):
    """The lists from which the decay products, and the truth of a simulation, are picked."""

    tracks: Collection | None = None
    """The charged pions. It needs `charge` or `pdg`. With `charge` its neutral entries are overlooked, and
    with `pdg` all but the pions.
    """
    pi0s: Collection | None = None
    """The neutral pions. With `charge` only its neutral entries count, and with `pdg` only pi0s. It needs
    `tracks` beside it, and takes no `veto`.
    """
    photons: Collection | None = None
    """The photons, which are paired into neutral pions. Give this or `pi0s`; the same rules hold."""
    electrons: Collection | None = None
    """The electrons, for a channel with `e`. It needs `charge` or `pdg`, and `tracks` beside it. In such a
    channel its `veto`, if it has one, replaces that of the tracks.
    """
    muons: Collection | None = None
    """The muons, for a channel with `mu`. The rules are those of `electrons`."""

    def veto_for(self, channel: Channel) -> str | None:
        """That of a lepton's list, if it has one, takes the place of the tracks' in this lepton's channels."""
        side = channel.leptonic_side
        own: Collection | None = getattr(self, LEPTON_LISTS[side.decay]) if side else None
        return (own.veto if own else None) or (self.tracks.veto if self.tracks else None)

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        for name in "tracks", *LEPTON_LISTS.values():
            if (charged := getattr(self, name)) and not (charged.charge or charged.pdg):
                raise ValueError(f"{name} need `charge` or `pdg`")
        if any(other and other.veto for other in (self.pi0s, self.photons)):
            raise ValueError("only tracks take a `veto`, and electrons and muons")
        if self.pi0s and self.photons:
            raise ValueError("give pi0s or photons, not both")
        if (self.pi0s or self.photons) and not self.tracks:
            raise ValueError("pi0s and photons need tracks beside them")
        if (self.electrons or self.muons) and not self.tracks:
            raise ValueError("electrons and muons need tracks beside them")
        return self


class TauMetadata(Metadata):
    """The keys of tau pairs. docs/reference/metadata.md lists them."""

    channel: ChannelName = "pi-pi"
    """The decay of the tau+, then that of the tau-, as `pi-rho`. Each is `pi`, `rho`, `a1`, `e` or `mu`, and
    at most one may be a lepton.
    """
    tau_mass: Mass | None = Field(default=None, gt=1.5, lt=2.0)
    """The mass of the tau. For generated events, give the generator's."""
    collections: TauCollections = Field(default_factory=TauCollections)
    charge: Text | None = None
    """The branch with the charge of the tau whose products are mapped to the names that end in `p`. Where it
    is negative, the two sides swap. It cannot stand beside the collection `tracks`.
    """
    flight: Flight | None = None
    """The resolutions of impact parameters and vertices. With it, the taus' flight helps to tell which fold
    is true. All datasets of a channel must give the same.
    """
    true_channel: TrueChannelName | None = None
    true_charge: Text | None = None
    """For a simulation: as `charge`, for true particles that are stored as signal and tag too."""
    true_mass: Window | None = None
    """For a simulation: the window of the true pair's mass, in GeV, that the result refers to."""

    mappable: ClassVar[frozenset[str] | None] = frozenset(
        _PARTICLES | {f"{name}_{part}" for name in _PARTICLES for part in _PARTS}
    )
    alike_in_a_channel: ClassVar[tuple[str, ...]] = ("flight",)
    for_simulations: ClassVar[tuple[str, ...]] = (*Metadata.for_simulations, "true_mass")
    # `flight` turns a method on. Whether to use it is for the analysis to say.
    not_inherited: ClassVar[tuple[str, ...]] = (*Metadata.not_inherited, "flight")
    needs_energy: ClassVar[bool] = True
    highest_energy: ClassVar[float] = LEPTON_COLLIDER_REACH
    pair_name: ClassVar[str] = "tau pair"

    @property
    def threshold(self) -> float:
        return 2 * (self.tau_mass or TAU_MASS)

    @property
    def serves_any_channel(self) -> bool:
        return bool(self.charge or self.collections.tracks)

    @property
    def cuts(self) -> dict[str, str]:
        cuts = super().cuts
        if Channel.named(self.channel).leptonic_side is None:  # Then a lepton list with a veto is not read.
            unread = tuple(f"{name}." for name in LEPTON_LISTS.values() if f"{name}.veto" in cuts)
            cuts = {place: text for place, text in cuts.items() if not place.startswith(unread)}
        return cuts | ({"charge": self.charge} if self.charge else {})

    @property
    def never_zero(self) -> dict[str, bool]:
        # Neutral particles are rare in a clean sample without a rho, so their codes may all be zero.
        neutral = {"photons.pdg": False, "pi0s.pdg": False} if "rho" in self.channel else {}
        return super().never_zero | neutral | {"charge": False, "tracks.charge": False, "tracks.pdg": True}

    @pydantic.model_validator(mode="after")
    def _one_source_of_charges(self) -> Self:
        if self.charge and self.collections.tracks:
            raise ValueError("give `charge` or the collection `tracks`, not both")
        return self
