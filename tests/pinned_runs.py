"""The runs and the names that tests/data/pinned.json holds. As a script, it prints what the file would hold now."""

import argparse
import dataclasses
import importlib
import inspect
import json

from whole_runs import EXAMPLE, entry

import taupovm
import taupovm.validation
from taupovm.validation import DIPOLE_BENCHMARK, generate

COMMANDS = (
    "unfold",
    "inspect",
    "convert",
    "generate",
    "closure",
    "null",
    "plot",
    "dipole",
    "hepdata",
    "paper",
)
REGIONS = [(-0.5, 0.5)]


def corrected():
    real = {"detector": "belle2", "radiation": True}
    background = generate(20_000, seed=3, channel="pi-rho", reconstruct_as="pi-pi", **real)
    inputs = {
        "data": entry(generate(60_000, seed=1, model=DIPOLE_BENCHMARK, **real)),
        "mc": entry(generate(100_000, seed=2, **real), role="simulation"),
        "other": entry(generate(60_000, seed=4, **real), role="simulation", variation="other"),
        "rho": entry(
            background,
            role="background",
            true_channel=None,
            normalisation=0.02,
            normalisation_uncertainty=0.5,
        ),
    }
    return taupovm.unfold(inputs, bins=4, regions=REGIONS)


def corrected_without_radiation():
    real = {"detector": "belle2", "channel": "pi-rho"}
    inputs = {
        "data": entry(generate(40_000, seed=1, model=DIPOLE_BENCHMARK, **real)),
        "mc": entry(generate(60_000, seed=2, **real), role="simulation"),
        "other": entry(generate(40_000, seed=3, **real), role="simulation", variation="other"),
    }
    return taupovm.unfold(inputs, bins=4, regions=REGIONS)


def combined():
    channels = ("pi-pi", "pi-rho", "a1-rho")
    inputs = {name: entry(generate(15_000, seed=seed, channel=name)) for seed, name in enumerate(channels)}
    return taupovm.unfold(inputs, bins=4, regions=REGIONS)


RUNS = {
    "plain": lambda: taupovm.unfold(EXAMPLE, bins=8, regions=REGIONS),
    "score": lambda: taupovm.unfold(EXAMPLE, bins=8, regions=REGIONS, estimator="score"),
    "paper's iteration": lambda: taupovm.unfold(EXAMPLE, bins=4, regions=REGIONS, solver="plain"),
    "corrected": corrected,
    "corrected without radiation": corrected_without_radiation,
    "combined": combined,
}


def numbers(result):
    bounds = result.regions[0].concurrence, result.regions[0].chsh
    return {
        "parameters": result.parameters.round(7).ravel().tolist(),
        "errors": result.parameter_errors.round(7).ravel().tolist(),
        "flat": result.flat.parameters.round(7).ravel().tolist(),
        "bounds": [end for bound in bounds for end in (bound.lower, bound.upper)],
        "eigenvalues": result.eigenvalues.tolist(),
        "p_value": result.p_value,
        "passes": result.passes,
        "systematics": sorted(result.systematics),
        "cutflow": result.cutflow,
    }


def public_names():
    """Each name, attribute and parameter. One that may be given by position carries its place."""
    names = set()
    for package in taupovm, taupovm.validation:
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            members = {path: value}
            if inspect.isclass(value) and not issubclass(value, Exception):
                members |= {
                    f"{path}.{key}": getattr(value, key) for key in dir(value) if not key.startswith("_")
                }
            if dataclasses.is_dataclass(value):
                names |= {f"{path}.{field.name}" for field in dataclasses.fields(value)}
            names |= members.keys()
            names |= {f"{key}({part})" for key, member in members.items() for part in _parameters(member)}
    return sorted(names)


def _parameters(value):
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return
    for place, parameter in enumerate(parameters):
        yield parameter.name
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{place}: {parameter.name}"


def flags():
    found = []
    for command in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"taupovm.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            for flag in action.option_strings:
                found += [
                    f"{command} {flag}",
                    *(f"{command} {flag} {choice}" for choice in action.choices or ()),
                ]
    return found


if __name__ == "__main__":
    runs = {name: numbers(run()) for name, run in RUNS.items()}
    print(json.dumps({"names": public_names(), "flags": flags(), "runs": runs}))
