"""Adding the sums of a pass over its datasets as they are made, so that many datasets cost the memory of one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import hist
import numpy as np

from taupovm._arrays import FloatArray
from taupovm.inputs.datasets import POOL
from taupovm.preparation import TALLY
from taupovm.unfolding.sums import rescaled

SUMS = frozenset(
    {"observables", "terms", "negative", "derivative", "spread"}
    | {"controls", "control_spread", "control_slope", "control_kept", "control_drifts"}
    | {"seen", "seen_kept", "seen_rate", "seen_rate_squared", "seen_slope", "seen_spread", "seen_drifts"}
    | {"true", "true_slope", "true_spread", "true_drifts", "cross_spread"}
    | {
        "own",
        "own_rate_squared",
        "own_products",
        "own_on_functions",
        "own_by_mass",
        "overlaps",
        "mass_products",
    }
)
"""What the estimators ask for. Whatever else a user's `process` adds to a dataset need not add across datasets."""
BOOKKEEPING = ("cutflow", "totals", "controls", "kinds", "generated_rows", TALLY)
"""How the names start of what a dataset's first pass counts."""
FINGERPRINTS = "fingerprints"


def is_ours(name: object) -> bool:
    """Whether any pass may give a dataset an entry of this name."""
    return isinstance(name, str) and (name in SUMS or name == FINGERPRINTS or name.startswith(BOOKKEEPING))


def require_listed(names: Iterable[str]) -> None:
    """A sum that is not listed would pass for the user's own, and silently never reach the estimators."""
    if unlisted := sorted(set(names) - SUMS):
        raise LookupError(f"the sums {unlisted} are made but not pooled. Add them to `{__name__}.SUMS`.")


@dataclass(frozen=True)
class Contribution:
    """How one dataset enters the pool."""

    factor: float
    """On its event weights."""
    upscales: Mapping[str, float] = field(default_factory=dict)
    """By their names, a further factor on the sums that come from a subsample."""
    kept: tuple[str, ...] = ()
    """The sums that it also keeps for itself, as they are."""

    def scaled(self, name: str, values: FloatArray) -> FloatArray:
        values = rescaled(name, values, self.factor)
        return values * self.upscales[name] if name in self.upscales else values


def pooled(
    output: Mapping[str, Any], parts: Mapping[str, Contribution], apart: tuple[str, ...], leave_names: bool
) -> dict[str, Any]:
    """The `output` with its datasets' sums moved to the `POOL`, but for those whose names start as `apart`.

    With `leave_names`, an empty array in a dataset's entry shows that it had a sum of that name.
    """
    found, pool = dict(output), dict[str, FloatArray]()
    for dataset in (name for name in output if name in parts):
        part, own = parts[dataset], dict(output[dataset])
        for name in [name for name in own if name in SUMS and not name.startswith(apart)]:
            values = own[name] if name in part.kept else own.pop(name)
            numbers: Any = values.values() if isinstance(values, hist.Hist) else values
            scaled = part.scaled(name, numbers)
            pool[name] = pool[name] + scaled if name in pool else scaled
            if leave_names:
                own.setdefault(name, np.empty(0))
        found[dataset] = own
    return found | {POOL: pool}
