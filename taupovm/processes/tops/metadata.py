"""The keys that top pairs add to a dataset's metadata."""

from numbers import Real
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from taupovm.inputs.metadata import Metadata
from taupovm.inputs.metadata_values import Mass, Window
from taupovm.inputs.momenta import COMPONENTS
from taupovm.processes.tops.constants import TOP_MASS, W_MASS

LEPTONS, JETS = ("lp", "lm"), ("b", "bbar")
TOPS, TRUE_LEPTONS = ("t", "tbar"), ("gen_lp", "gen_lm")
_PARTICLES = (*LEPTONS, *JETS, *TOPS, *TRUE_LEPTONS)


def _of_size(window: Any) -> Any:
    """1.5 and [-1.5, 1.5] both mean [0, 1.5]."""
    if isinstance(window, Real):
        return 0, window
    if isinstance(window, list | tuple) and len(window) == 2 and all(isinstance(w, Real) for w in window):
        if window[0] < 0 and window[0] != -window[1]:
            raise ValueError("it is a window on the size of the rapidity, such as [0, 1.5]")
        return max(window[0], 0), window[1]
    return window


class TopMetadata(Metadata):
    """docs/tops.md describes each key."""

    top_mass: Mass = Field(default=TOP_MASS, gt=150, lt=200)
    w_mass: Mass = Field(default=W_MASS, gt=70, lt=90)
    true_rapidity: Annotated[Window, BeforeValidator(_of_size)] | None = None

    mappable: ClassVar[frozenset[str] | None] = frozenset(
        {*_PARTICLES, "met_px", "met_py"}
        | {f"{name}_{part}" for name in _PARTICLES for part in (*COMPONENTS, "mass")}
    )
    alike_in_a_channel: ClassVar[tuple[str, ...]] = ("top_mass", "w_mass")
    for_simulations: ClassVar[tuple[str, ...]] = (*Metadata.for_simulations, "true_rapidity")
    highest_energy: ClassVar[float] = 200_000.0  # No proton collider is planned above this.
    pair_name: ClassVar[str] = "top pair"

    @property
    def threshold(self) -> float:
        return 2 * self.top_mass

    def _check_energy(self) -> None:
        if not isinstance(self.sqrt_s, float):
            raise ValueError(
                "give the protons' collision energy in GeV as sqrt_s (or --sqrt-s), such as 13000"
            )
        super()._check_energy()
