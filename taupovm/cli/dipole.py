"""`taupovm dipole`: fit the tau's dipole couplings to a saved result."""

import argparse
import json
from pathlib import Path

from taupovm._atomic import atomic_path
from taupovm._destinations import destination, require_free
from taupovm.cli import _options
from taupovm.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_result(parser)
    parser.add_argument("--out", type=Path, metavar="FILE.json", help="also write the fit here")
    parser.add_argument(
        "--radiation",
        action=argparse.BooleanOptionalAction,
        help="whether the simulation that corrected the result had initial-state radiation",
    )


def run(args: argparse.Namespace) -> int:
    from taupovm.processes.taus.models.dipole import fit_dipoles
    from taupovm.result import Result

    result = Result.load(args.result)
    if result.process != "taus" or result.tau_mass is None:
        raise InputError(f"the dipole fit is for tau pairs, and this result is of {result.process}.")
    if args.out:
        require_free(destination(args.out), _is_fit)
    corrected = any(part.method.startswith("response") for part in result.channels.values() or [result])
    if corrected and args.radiation is None:
        raise InputError(
            "this result is the state of a simulation's generated pairs, whose masses the prediction must "
            "share. Add --radiation if that simulation had initial-state radiation, or else --no-radiation."
        )
    fit = fit_dipoles(
        result, result.sqrt_s, result.tau_mass, radiation=bool(args.radiation), mass_window=result.true_mass
    )
    inherited = list(result.warnings)
    if not result.converged:
        inherited.append("The unfolding did not converge, so neither has this fit. Allow it more passes.")
    assumed = {key: text for key, text in result.about.items() if key == "assumptions"}
    print(
        fit,
        *assumed.values(),
        *(f"WARNING, from the unfolding: {warning}" for warning in inherited),
        sep="\n",
    )
    converged = fit.converged and result.converged
    if args.out:
        content = fit.to_dict() | {"converged": converged, "warnings": fit.warnings + inherited} | assumed
        with atomic_path(args.out, _is_fit) as scratch:
            scratch.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    return 0 if converged else 3


def _is_fit(path: Path) -> bool:
    keys = {"format", "couplings", "values", "errors", "covariance", "chi2", "dof", "p_value", "converged"}
    with path.open("rb") as stream:  # A fit is small, and another file may be huge.
        return bool(json.loads(stream.read(1 << 20)).keys() - {"assumptions"} == keys | {"warnings"})
