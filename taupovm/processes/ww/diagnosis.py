"""Telling a wrong unit, energy, charge or truth from the events themselves."""

from collections.abc import Iterator

import numpy as np

from taupovm.errors import InputError
from taupovm.inputs.batch import Rows
from taupovm.inputs.frames import mass_squared, on_shell
from taupovm.processes.dileptons.mistakes import ordered_by_momentum

_FEWEST_EVENTS, _MOST_EVENTS = 200, 4000
# A lepton has about a quarter of the collision energy; a wrong unit moves that a thousandfold.
_USUAL_ENERGIES = (0.005, 10.0)
# Width, resolution and some background may pass the end point, and radiation may keep the leptons from it.
_ABOVE_END_POINT, _BELOW_END_POINT = (0.9, 1.02), (0.998, 0.95)
_SIGMAS = 6
# Of a neutrino's squared mass in units of the W's: far above what photons give, and below a wrong mapping.
_MASS_TOLERANCE = 0.15


def diagnose(visible: Rows, sqrt_s: float, w_mass: float) -> Iterator[str]:
    if len(visible) < _FEWEST_EVENTS:
        return
    leptons = np.array([visible.momenta[name][:, :_MOST_EVENTS] for name in ("lp", "lm")], float)
    energies = np.linalg.norm(leptons, axis=1).clip(min=1e-100)
    if not _USUAL_ENERGIES[0] < (typical := np.median(energies)) / sqrt_s < _USUAL_ENERGIES[1]:
        units = "MeV" if typical > sqrt_s else "GeV"
        yield f'a typical lepton has {typical:.3g} GeV at sqrt_s = {sqrt_s:g} GeV. Set "units": "{units}".'
        return
    yield from ordered_by_momentum(visible)
    # The hardest lepton of a W has the energy (E + p) / 2.
    reach = 2 * np.quantile(energies, [_ABOVE_END_POINT[0], _BELOW_END_POINT[0], 0.99]).clip(min=w_mass / 2)
    bulk, hardest, likely = reach + w_mass**2 / reach
    if bulk > _ABOVE_END_POINT[1] * sqrt_s or hardest < _BELOW_END_POINT[1] * sqrt_s:
        yield (
            f"the leptons' energies end as those of W pairs at about {likely:.0f} GeV, not {sqrt_s:g} GeV. "
            "Check sqrt_s, and that these are W pairs."
        )
    forward = np.subtract(*(leptons[:, 2] / energies))
    if forward.mean() > _SIGMAS * forward.std() / np.sqrt(len(forward)):
        yield (
            "the l+ follows the electron, where neutrino exchange sends the l-. Check that `lp` and `lm` are not "
            "swapped; if the electron runs towards -z, give the `beams`."
        )


def check_decays(visible: Rows, truth: Rows) -> None:
    """Each true lepton must leave its W a massless neutrino, and be the measured lepton of its charge."""
    true = truth.take(np.flatnonzero(np.ones(len(truth)) if truth.kinds is None else truth.kinds == 0))
    if len(true) < _FEWEST_EVENTS:
        return
    for boson, lepton in ("wp", "gen_lp"), ("wm", "gen_lm"):
        w = np.asarray(true.momenta[boson][:, :_MOST_EVENTS], float)
        missing = mass_squared(w - on_shell(true.momenta[lepton][:, :_MOST_EVENTS], 0.0))
        if not np.median(np.abs(missing)) < _MASS_TOLERANCE * np.median(mass_squared(w)):
            raise InputError(
                f"the true lepton `{lepton}` does not come from the W `{boson}`: it leaves no massless neutrino. "
                "Check the mapping of the truth, its charges, its frame and its units."
            )
    measured = visible.momenta["lp"] - visible.momenta["lm"]
    agreement = np.sum(measured * (truth.momenta["gen_lp"] - truth.momenta["gen_lm"]), axis=0)
    if np.mean(agreement < 0) > 0.75:
        raise InputError("the measured l+ looks like the true l-. Check the mapping of the leptons' charges.")
