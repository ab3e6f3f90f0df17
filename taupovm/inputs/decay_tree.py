"""One generated event, whatever the format of its file."""

import math
from dataclasses import dataclass

Four = tuple[float, ...]
Beam = tuple[int, Four]
"""A PDG code and a momentum."""

BEAM_MASSES = {11: 0.000510999, 13: 0.105658, 2212: 0.938272}
HISTORY_STATUS = 3


@dataclass(frozen=True)
class Record:
    """Momenta are (px, py, pz, E) in GeV, children are indices, and the status is the file's own."""

    pdg: list[int]
    status: list[int]
    momenta: list[Four]
    children: list[list[int]]
    beams: list[Beam]
    """Before they radiate, and empty if the file has none."""
    weight: float
    run: int
    """Counts the files that were joined into this one."""
    beams_restored: bool = False
    """Whether the event held only what radiation left of its beams, so that the header's energies serve."""

    def __post_init__(self) -> None:
        if not math.isfinite(self.weight + sum(map(sum, self.momenta))):
            raise ValueError("a weight or a momentum is not finite")

    def decaying(self, code: int) -> list[int]:
        """The copies of a particle that turn into something else. They need not come last in the record."""
        return [
            index
            for index, pdg in enumerate(self.pdg)
            if pdg == code
            and (children := self.children[index])
            and all(self.pdg[i] != code for i in children)
        ]

    def products(self, index: int) -> list[int]:
        """The children, without the copies that Photos keeps of them as they were before radiation.

        The status alone does not tell, because KKMCee gives it to real particles.
        """
        children = self.children[index]
        real = {self.pdg[i] for i in children if self.status[i] != HISTORY_STATUS}
        return [i for i in children if self.status[i] != HISTORY_STATUS or self.pdg[i] not in real]


def total(*momenta: Four) -> Four:
    return tuple(map(sum, zip(*momenta, strict=True)))


def mass(momentum: Four) -> float:
    x, y, z, energy = momentum
    return math.sqrt(max(energy * energy - x * x - y * y - z * z, 0))
