"""The Python file of `--processor`."""

import ast
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from taupovm.errors import InputError, TaupovmError
from taupovm.processor import TomographyProcessor

_MODULE = "taupovm_user_processor"


def load_processor(name: str) -> TomographyProcessor:
    """An instance of the subclass that a Python file defines; `FILE:CLASS` picks among several."""
    file, _, wanted = (name, "", "") if Path(name).exists() or ":" not in name else name.rpartition(":")
    found = {
        cls.__name__: cls
        for cls in vars(_import(Path(file))).values()
        if isinstance(cls, type) and issubclass(cls, TomographyProcessor) and cls.__module__ == _MODULE
    }
    chosen = [cls for label, cls in found.items() if wanted in ("", label)]
    if len(chosen) != 1:
        raise InputError(
            f"{file} defines these subclasses of TomographyProcessor: {', '.join(found) or 'none'}. "
            "Define one, or pick one as FILE:CLASS."
        )
    with _loading(Path(file), "The command makes its class without arguments."):
        return chosen[0]()


@contextmanager
def naming_its_errors(processor: TomographyProcessor) -> Iterator[None]:
    """Report an exception that passed through the processor's own file by its line there."""
    try:
        yield
    except (TaupovmError, MemoryError):
        raise
    except Exception as error:
        file = sys.modules[_MODULE].__file__ if type(processor).__module__ == _MODULE else None
        if not (file and (line := _line_in(Path(file), error))):
            raise
        raise InputError(f"the processor {file} failed{line}: {_described(error)}") from error


def _import(file: Path) -> ModuleType:
    specification = importlib.util.spec_from_file_location(_MODULE, file)
    if not file.is_file() or specification is None or specification.loader is None:
        raise InputError(f"the processor {file} is no Python file. Give one such as processors/belle2.py.")
    # Workers inherit the path. The folder comes last, or a script there called hist.py would break them.
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    module = sys.modules[_MODULE] = importlib.util.module_from_spec(specification)
    with _loading(file):
        _warn_of_hidden_neighbours(file.resolve())
        specification.loader.exec_module(module)
    return module


def _warn_of_hidden_neighbours(file: Path) -> None:
    nodes = list(ast.walk(ast.parse(file.read_bytes(), file.name)))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    for name in sorted({name.partition(".")[0] for name in names} - {file.stem}):
        beside = PathFinder.find_spec(name, [str(file.parent)])
        if not (beside and beside.origin and (taken := importlib.util.find_spec(name))):
            continue
        if Path(taken.origin or "").resolve() != Path(beside.origin).resolve():
            print(
                f"WARNING: `import {name}` in {file.name} takes {taken.origin}, not {beside.origin}. "
                "Rename yours if you mean that one.",
                file=sys.stderr,
            )


@contextmanager
def _loading(file: Path, advice: str = "") -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit):
            advice = 'Put what runs it as a script under `if __name__ == "__main__":`.'
        raise InputError(
            f"cannot load the processor {file}{_line_in(file, error)}: {_described(error)} {advice}".rstrip()
        ) from error


def _line_in(file: Path, error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == file.resolve()]
    return f" at line {lines[-1]}" if lines else ""


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".strip().rstrip(".") + "."
