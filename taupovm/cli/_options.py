"""Options that several commands share."""

import argparse
import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from taupovm.errors import InputError

if TYPE_CHECKING:
    from taupovm.processor import TomographyProcessor
    from taupovm.result import Result

MODEL_HELP = "sm, qed, dipole, dipole:A,D, werner:P, random:SEED or a JSON state"


def add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="a result.json, or its folder")


def add_plot_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--prediction", metavar="MODEL", help=f"draw a prediction too: {MODEL_HELP}")
    parser.add_argument("--merge", type=int, metavar="BINS", help="draw in this many wider bins")


def check_plot_options(args: argparse.Namespace, bins: int) -> None:
    """Fail before the work, not after it."""
    if args.merge is not None:
        from taupovm.physics.states import State

        State.unpolarised(bins).merged(args.merge)
    if args.prediction is not None:
        from taupovm.validation.theory import parse_model

        parse_model(args.prediction)


def plot(result: "Result", folder: Path, args: argparse.Namespace) -> None:
    prediction = None
    if args.prediction is not None:
        from taupovm.validation.theory import parse_model, predict

        prediction = predict(parse_model(args.prediction), result.sqrt_s, result.edges, result.tau_mass)
    figures = result.plot(folder, prediction=prediction, merge=args.merge)
    print(f"Plots:  {', '.join(str(folder / f'{name}.png') for name in figures)} (also as PDF)")


def load_processor(name: str) -> "TomographyProcessor":
    """An instance of the subclass that a Python file defines; `FILE:CLASS` picks among several."""
    from taupovm.processor import TomographyProcessor

    file, _, wanted = (name, "", "") if Path(name).exists() or ":" not in name else name.rpartition(":")
    specification = importlib.util.spec_from_file_location("taupovm_user_processor", file)
    if not Path(file).is_file() or specification is None or specification.loader is None:
        raise InputError(f"the processor {file} is no Python file. Give one such as processors/belle2.py.")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    try:
        specification.loader.exec_module(module)
    except (SyntaxError, ImportError) as error:
        raise InputError(f"cannot load the processor {file}: {error}") from None
    found = {
        cls.__name__: cls
        for cls in vars(module).values()
        if isinstance(cls, type)
        and issubclass(cls, TomographyProcessor)
        and cls.__module__ == module.__name__
    }
    chosen = [cls for label, cls in found.items() if wanted in ("", label)]
    if len(chosen) != 1:
        raise InputError(
            f"{file} defines these subclasses of TomographyProcessor: {', '.join(found) or 'none'}. "
            "Define one, or pick one as FILE:CLASS."
        )
    return chosen[0]()


def count(text: str) -> int:
    """A positive whole number, also as 1e6."""
    number = float(text)
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"give a positive whole number such as 1e6, not {text}")
    return int(number)
