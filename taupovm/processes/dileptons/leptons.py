"""The two measured leptons of each row, from branches of their own or picked from lists."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.inputs.batch import Rows
from taupovm.inputs.columns import Columns
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.inputs.momenta import momentum_of
from taupovm.inputs.particle_lists import ParticleList, end_to_end, places, read_list
from taupovm.processes.bosons import Z_MASS
from taupovm.processes.dileptons.codes import ELECTRON, MUON
from taupovm.processes.dileptons.metadata import LEPTONS, LeptonMetadata, LeptonPicking, Leptons

_FLAVOURS = {"leptons": (ELECTRON, MUON), "electrons": (ELECTRON,), "muons": (MUON,)}


@dataclass(frozen=True)
class LeptonPair:
    """The momenta are (3, rows), and NaN in the rows that have no pair."""

    plus: FloatArray
    minus: FloatArray
    found: BoolArray
    same_flavour: BoolArray
    """False where the ntuple does not tell."""

    @property
    def momenta(self) -> dict[str, FloatArray]:
        return dict(zip(LEPTONS, (self.plus, self.minus), strict=True))

    def has_allowed_mass(self, picking: LeptonPicking) -> BoolArray:
        mass = np.sqrt(abs(mass_squared(on_shell(self.plus, 0) + on_shell(self.minus, 0))))
        from_z = self.same_flavour & (abs(mass - Z_MASS) < picking.z_window)
        return np.asarray((mass >= picking.dilepton_mass) & ~from_z)


def flat_leptons(columns: Columns, metadata: LeptonMetadata) -> Rows:
    """`lp` and `lm` from branches that hold one particle each."""
    first, second = (momentum_of(columns, name) for name in LEPTONS)
    if metadata.charge is None:
        return Rows({"lp": first, "lm": second})
    charge = columns.number(metadata.charge)
    momenta = {"lp": np.where(charge > 0, first, second), "lm": np.where(charge > 0, second, first)}
    return Rows(momenta, found=abs(charge) > 0)


def pick_leptons(
    columns: Columns, metadata: LeptonMetadata, accepts: Callable[[FloatArray], BoolArray]
) -> LeptonPair:
    """A row has a pair if it holds just two leptons whose momentum it `accepts`, of opposite charge."""
    described = {name: own for name, own in metadata.collections if isinstance(own, Leptons)}
    leptons = _joined([_read(columns, own, _FLAVOURS[name]) for name, own in described.items()])
    accepted = accepts(leptons.values[:3])
    (plus,), has_plus = leptons.exactly(1, accepted & (leptons.charge > 0))
    (minus,), has_minus = leptons.exactly(1, accepted & (leptons.charge < 0))
    return LeptonPair(plus[:3], minus[:3], has_plus & has_minus, plus[3] == minus[3])


def not_vetoed(columns: Columns, metadata: LeptonMetadata) -> BoolArray:
    vetoes = [columns.flag(own.veto) for _, own in metadata.collections if own and own.veto]
    return np.asarray(~np.any([np.zeros(columns.rows, bool), *vetoes], axis=0))


def transverse(momentum: FloatArray) -> FloatArray:
    return np.asarray(np.hypot(momentum[0], momentum[1]))


def _read(columns: Columns, source: Leptons, flavours: tuple[int, ...]) -> ParticleList:
    """Each has a charge, and after its momentum its flavour, or NaN. Other particles get no charge."""
    listed = read_list(columns, source, columns.units, among=_indexed(columns, source))
    flavour = np.full(len(listed.row), flavours[0] if len(flavours) == 1 else np.nan)
    charge = -np.sign(listed.pdg.astype(float)) if listed.charge is None else listed.charge
    if listed.pdg is not None:
        flavour = abs(listed.pdg)
        charge = np.where(np.isin(flavour, flavours), charge, 0)
    return replace(listed, values=np.vstack([listed.values, flavour]), charge=charge)


def _indexed(columns: Columns, source: Leptons) -> BoolArray | None:
    if source.index is None:
        return None
    _, sizes = end_to_end(columns, source.charge or source.pdg or "")
    return np.isin(np.arange(sizes.sum()), places(*end_to_end(columns, source.index), sizes))


def _joined(lists: list[ParticleList]) -> ParticleList:
    row = np.concatenate([own.row for own in lists])
    order = np.argsort(row, kind="stable")
    values = np.hstack([own.values for own in lists])[:, order]
    return ParticleList(
        lists[0].rows, row[order], values, np.hstack([own.charge for own in lists])[order], None
    )
