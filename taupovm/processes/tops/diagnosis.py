"""Mistakes in an ntuple of top pairs or in its metadata that the events give away."""

import itertools
from collections.abc import Iterator

import numpy as np

from taupovm._arrays import FloatArray
from taupovm.errors import InputError
from taupovm.inputs.batch import Rows
from taupovm.processes.dileptons.mistakes import ordered_by_momentum
from taupovm.processes.tops.folds import dot, four_momenta
from taupovm.processes.tops.metadata import JETS, LEPTONS, TOPS, TRUE_LEPTONS, TopMetadata

# In GeV. The median transverse momentum of each particle lies well within these at any proton collider.
_LEAST_MOMENTUM, _LARGEST_MOMENTUM = 2.0, 3000.0
_FEWEST_TO_JUDGE, _JUDGED = 20, 2000
_MOST_MASS_SHIFT = 0.15


def visible_mistakes(visible: Rows, metadata: TopMetadata) -> Iterator[str]:
    sizes = {
        name: float(np.median(np.hypot(*visible.momenta[name][:2]))) for name in (*LEPTONS, *JETS, "met")
    }
    if odd := {name: size for name, size in sizes.items() if not _LEAST_MOMENTUM < size < _LARGEST_MOMENTUM}:
        yield _wrong_units(odd, len(odd) == len(sizes), metadata.units)
        return
    for first, second in itertools.combinations((*LEPTONS, *JETS), 2):
        if np.mean(np.all(visible.momenta[first][:3] == visible.momenta[second][:3], axis=0)) > 0.5:
            yield f"{first} and {second} are the same particle. Check their `branches`."
    yield from ordered_by_momentum(visible)
    jets = four_momenta(visible, JETS)
    ratio = np.median(jets[..., 3] / np.linalg.norm(jets[..., :3], axis=-1))
    if not 0.98 < ratio < 1.5:
        yield (
            f"the jets' energies are typically {ratio:.3g} times their momenta. Check the branches and the "
            "units of `b_E` and `bbar_E`, or of `b_mass` and `bbar_mass`."
        )


def _wrong_units(odd: dict[str, float], everywhere: bool, units: str) -> str:
    name, size = next(iter(odd.items()))
    sign = f"the typical transverse momentum of {name} is {size:.3g} GeV"
    meant = "MeV" if size > _LARGEST_MOMENTUM else "GeV"
    if everywhere and meant != units:
        return f'{sign}, so the momenta look like {meant}. Set "units": "{meant}".'
    return f"{sign}. Check the branches of {', '.join(odd)}: all must be filled, and in {units}."


def check_truth(visible: Rows | None, truth: Rows, metadata: TopMetadata) -> None:
    """Swapped charges would turn or erase the spin correlation, and leave every visible distribution alone.

    The rows of a generated tree have nothing `visible`.
    """
    rows = np.flatnonzero(truth.usable if truth.kinds is None else truth.kinds == 0)[:_JUDGED]
    truth = truth.take(rows)
    if len(truth) < _FEWEST_TO_JUDGE:
        return
    tops, leptons = four_momenta(truth, TOPS), four_momenta(truth, TRUE_LEPTONS)
    mass = float(np.median(np.sqrt(dot(tops, tops).clip(min=0))))
    if abs(mass / metadata.top_mass - 1) > _MOST_MASS_SHIFT:
        cure = 'Set "units": "MeV" if all momenta are in MeV. Otherwise check' if mass > 1e4 else "Check"
        raise InputError(
            f"the true tops have a mass of {mass:.4g} GeV, and top_mass is {metadata.top_mass:g}. "
            f"{cure} the branches and the units of `t` and `tbar`, with their energy or mass."
        )
    swapped = [
        visible is not None and _nearer_crossed(four_momenta(visible.take(rows), LEPTONS), leptons),
        _too_hard(tops, leptons) > max(0.1, 2 * _too_hard(tops, leptons[:, ::-1])),
    ]
    if any(swapped):
        pair = "gen_lp and gen_lm" if all(swapped) else "t and tbar"
        if visible is None:
            pair = "t and tbar, or else of gen_lp and gen_lm"
        elif swapped == [True, False]:
            pair = "lp and lm, or else both gen_lp and gen_lm and t and tbar"
        raise InputError(
            f"the charges look swapped in the simulation's truth: exchange the branches of {pair}. The top "
            "`t` decays to the positive lepton `gen_lp` (PDG code -11 or -13), which is measured as `lp`."
        )
    if _too_hard(tops, leptons) > 0.1 or np.median(dot(tops, leptons)) < 0.05 * mass**2:
        raise InputError(
            "the true leptons cannot come from the true tops. Check the branches and the units of gen_lp and gen_lm."
        )


def _nearer_crossed(measured: FloatArray, true: FloatArray) -> bool:
    first, second = (p[..., :3] / p[..., 3:] for p in (measured, true))
    straight, crossed = (np.vecdot(first, other).sum(axis=1) for other in (second, second[:, ::-1]))
    return bool(np.mean(crossed > straight) > 0.7)


def _too_hard(tops: FloatArray, leptons: FloatArray) -> float:
    """The share of leptons with over half the top's mass in its rest frame, which no decay gives."""
    return float(np.mean(dot(tops, leptons) > 0.52 * dot(tops, tops)))
