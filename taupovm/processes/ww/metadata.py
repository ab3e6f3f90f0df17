"""The keys that W pairs add to a dataset's metadata."""

from typing import ClassVar, Self

import pydantic
from pydantic import Field

from taupovm.inputs.metadata import Metadata
from taupovm.inputs.metadata_values import Mass
from taupovm.inputs.momenta import COMPONENTS
from taupovm.processes.ww.constants import W_MASS

_PARTICLES = {"lp", "lm", "wp", "wm", "gen_lp", "gen_lm"}


class WMetadata(Metadata):
    """docs/ww.md describes each key."""

    w_mass: Mass | None = Field(default=None, gt=70, lt=90)

    mappable: ClassVar[frozenset[str] | None] = frozenset(
        _PARTICLES | {f"{name}_{part}" for name in _PARTICLES for part in COMPONENTS}
    )
    needs_energy: ClassVar[bool] = True
    highest_energy: ClassVar[float] = 3500.0  # No lepton collider is planned above this.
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
