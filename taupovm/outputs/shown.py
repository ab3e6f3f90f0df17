"""What tables and figures show of a state, by spin space, and the words that they share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from taupovm._arrays import BoolArray, FloatArray
from taupovm.entanglement.observables import OBSERVABLES
from taupovm.entanglement.regions import Averages
from taupovm.findings import Findings
from taupovm.spin.binning import Axis, Binning, Edges, Range
from taupovm.spin.spaces import QUBITS, QUTRITS, SpinSpace
from taupovm.spin.states import Estimate, State
from taupovm.unfolding.null_limits import is_leak

Merge = Edges | Mapping[str, Edges]
"""Wider bins, as `State.merged` takes them."""

FIRST_PROCESS = "taus"
"""The one that the first release knew."""
_FRACTIONS = [f"f_{helicity}_{side}" for side in ("plus", "minus") for helicity in ("left", "long", "right")]
ROWS = {
    QUBITS: (*sorted(QUBITS.components, key=lambda name: ("RBC".index(name[0]), name[1:2] == "-")), "D"),
    QUTRITS: ("R", *_FRACTIONS, "f_long_long", "fidelity"),
}
"""The components and observables in the printed table."""
PANELS = {QUBITS: tuple(QUBITS.functions), QUTRITS: ("R", "f_long_long", "fidelity", *_FRACTIONS)}
"""The functions and observables in the figure of the state. Their number is a square."""
KEYS = {
    QUBITS: "",
    QUTRITS: "Each f is the fraction of the positive or negative particle with helicity -1 (left), 0 (long) or "
    "+1 (right); long long is both with 0. The result's files hold all 81 parameters.",
}
"""What a reader needs to know of the rows and panels."""
LABELS = {"concurrence": "concurrence", "chsh": "CHSH", "D": "D", "fidelity": "fidelity"}
"""Of the quantities that have bounds."""
THRESHOLDS = {"concurrence": "above 0", "chsh": "above 2", "D": "under -1/3", "fidelity": "above 1/3"}


class Numbers(NamedTuple):
    """Each of shape (bins, names); NaN in a bin that is unmeasured."""

    values: FloatArray
    errors: FloatArray
    held: BoolArray
    """Whether the null moves the value."""

    def column(self, index: int) -> "Numbers":
        return Numbers(self.values[:, index], self.errors[:, index], self.held[:, index])


class BothSigns(NamedTuple):
    """The state in ranges of abs(cos(theta)), where a null that is odd in cos(theta) cancels."""

    edges: FloatArray
    weights: FloatArray
    """Of the result's bins in each range. They are a half, so that R is the mean of the two sides."""
    found: Numbers

    def expected(self, prediction: State, names: Sequence[str]) -> FloatArray:
        """For a `prediction` in the result's own bins."""
        return values(State(self.edges, self.weights @ prediction.y), names)


def has_first_layout(result: Findings) -> bool:
    """Whether the first release could have made it. Users' scripts read such outputs, so they keep their layout."""
    is_plain = len(result.binning.axes) == 1 and result.binning.is_uniform and result.space is QUBITS
    return is_plain and result.process == FIRST_PROCESS


def decays(result: Findings) -> str:
    """The channel, unless the process has only one."""
    return "" if result.channel == result.process else result.channel


def title(result: Findings) -> str:
    """As in `pi-pi at 10.58 GeV`."""
    name = result.about.get("pairs", result.process)
    if channel := decays(result):
        name = channel if result.process == FIRST_PROCESS else f"{name} ({channel})"
    return name + f" at {result.sqrt_s:.5g} GeV" * bool(result.sqrt_s)


def remarks(result: Findings) -> list[str]:
    """The process's sentences that belong beside its numbers."""
    return [result.about[key] for key in ("assumptions", "signs") if key in result.about]


def window_notes(result: Findings) -> list[str]:
    return [
        f"The state is that of pairs with {_window_words(name)} of {low:g} to {f'{high:g} {unit(name)}'.rstrip()}."
        for name, (low, high) in result.windows.items()
    ]


def _window_words(name: str) -> str:
    return "an absolute true rapidity" if name == "true_rapidity" else f"a {name.replace('_', ' ')}"


def sentences(*parts: str | None) -> str:
    return " ".join(filter(None, parts))


def unit(name: str) -> str:
    """Of an axis or a window."""
    return "GeV" * name.endswith("mass")


def axis_words(axis: Axis) -> str:
    """Its label, with its unit."""
    return axis.label + f" [{unit(axis.name)}]" * (unit(axis.name) not in axis.label)


def is_open_end(axis: Axis, edge: float) -> bool:
    """Whether the bin that ends at this edge holds everything beyond it too."""
    return not axis.per_unit and edge == axis.ends[1]


def edges_of(binning: Binning) -> dict[str, FloatArray]:
    """What `merged` takes to reach these bins."""
    return {axis.name: axis.edges for axis in binning.axes}


def cells(binning: Binning) -> list[dict[str, Range]]:
    return [binning.cell(index) for index in range(binning.bins)]


def along(binning: Binning, *kept: Axis) -> dict[str, FloatArray]:
    """What `merged` takes to sum over all axes but the `kept`."""
    return {axis.name: axis.edges if axis in kept else np.array(axis.ends) for axis in binning.axes}


def profile(binning: Binning) -> Binning:
    """The bins of the first axis, each summed over the others."""
    return binning.merged(along(binning, binning.axes[0]))[0]


def distinct(regions: Iterable[Mapping[str, Range]]) -> list[Mapping[str, Range]]:
    return list({tuple(sorted(region.items())): region for region in regions}.values())


def values(state: State, names: Sequence[str]) -> FloatArray:
    """Of some components, functions or observables: (bins, names)."""
    found = state.coefficients @ _functions(state.space, names).T
    return np.where(_is_rate(names), state.R[:, None], found)


def numbers(estimate: Estimate, binning: Binning, names: Sequence[str]) -> Numbers:
    """The same with errors, in a `binning` that may be wider."""
    wider = edges_of(binning)
    return _numbers(estimate, estimate.merged(wider), estimate.binning.merged(wider)[1], names)


def both_signs(result: Findings, binning: Binning, names: Sequence[str]) -> BothSigns | None:
    """Only values that escape the null this way: the others are NaN. None if there are no such values."""
    axis = binning.axes[0]
    if len(binning.axes) > 1 or axis.ends != (-1, 1) or not len(result.null) or has_first_layout(result):
        return None
    edges = np.array([0, *(edge for edge in axis.edges if edge > 0 and axis.has_edges((-edge, edge)))])
    ranges = np.arange(1, len(edges))[:, None]
    members, drawn = (np.digitize(abs(own), edges) == ranges for own in (result.centres, _centres(axis)))
    whole = members * (members @ ~result.measured == 0)[:, None] / 2
    found = _numbers(result, result.grouped(Binning.in_angle(edges), whole), members, names)
    is_freed = (drawn @ numbers(result, binning, names).held) & ~found.held & np.isfinite(found.values)
    if not is_freed.any():
        return None
    return BothSigns(edges, whole, found._replace(values=np.where(is_freed, found.values, np.nan)))


def _centres(axis: Axis) -> FloatArray:
    return (axis.edges[1:] + axis.edges[:-1]) / 2


def _numbers(estimate: Estimate, merged: Estimate, members: BoolArray, names: Sequence[str]) -> Numbers:
    is_rate, functions = _is_rate(names), _functions(estimate.space, names)
    averages = Averages(estimate, members)
    held = np.where(is_rate, averages.share.held, averages.of(functions).held)
    # The first parameter is R, where the first coefficient is a constant without error.
    functions[:, 0] = is_rate
    slopes, bins = functions @ merged.parameter_jacobian, np.arange(merged.bins)
    variances = np.vecdot(slopes @ merged.covariance.reshape(merged.y.shape * 2)[bins, :, bins], slopes)
    errors = np.where(merged.measured[:, None], np.sqrt(variances.clip(min=0)), np.nan)
    return Numbers(values(merged, names), errors, held & averages.measured[:, None])


def _is_rate(names: Sequence[str]) -> BoolArray:
    return np.asarray(np.array(names) == "R")


def _functions(space: SpinSpace, names: Sequence[str]) -> FloatArray:
    known = (
        dict(zip(space.components, np.eye(space.size), strict=True)) | space.functions | OBSERVABLES[space]
    )
    return np.array([known[name] for name in names])


def is_of_null(result: Findings, name: str) -> bool:
    """Whether a systematic is reported as part of the null's range: that range itself, or its leak."""
    return result.is_null_range(name) or is_leak(name)
