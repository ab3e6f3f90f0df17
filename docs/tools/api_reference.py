"""The page on the Python API, made from the signatures and docstrings."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import Any

from attributes import declared_in
from prose import table

import taupovm
import taupovm.plugin
import taupovm.validation
from taupovm.entanglement.bounds import Bound, Observable, RegionBounds
from taupovm.spin.states import Coefficients
from taupovm.unfolding.null import NullSpace

INTRODUCTION = """\
# Python API

This page lists every public function and class, with its parameters. For examples, see
[Working in Python](../python.md). In Python, `help(name)` shows the same text.
Modules that are not listed here may change.
"""
PURPOSES = {
    taupovm: "These names are all that you need to measure a spin state. Start with `unfold`.",
    taupovm.validation: "These names make toy events of tau pairs, predict their state, and compare a result with it. "
    "[Theory and generator](../generator.md) shows how.",
    taupovm.plugin: "You need these names only to add [a process of your own](../contributing.md#a-process).",
}
FIRST = ["unfold", "Result", "Estimate", "State", "generate", "Process"]
CONSTANTS = {
    "DIPOLE_BENCHMARK": "The `Electroweak` model with the dipole couplings that the method's paper uses.",
    "QUBITS": "The spin space of two particles of spin 1/2, whose state has 16 parameters.",
    "QUTRITS": "The spin space of two particles of spin 1, whose state has 81 parameters.",
}
RETURNED = [RegionBounds, Bound, Observable, Coefficients, NullSpace]
# Users receive these and never make them, so their fields are shown as attributes.
NOT_CALLED = [*RETURNED, taupovm.Result, taupovm.plugin.Metadata]
NOT_CALLED += [taupovm.validation.Closure, taupovm.validation.DipoleFit, taupovm.validation.Sample]
PUBLIC = {name: getattr(package, name) for package in PURPOSES for name in package.__all__ if name[0] != "_"}
PARAMETER = re.compile(r"^(\w+(?:, \w+)*): (.*(?:\n    .*)*)", re.M)
WIDTH = 80


def page() -> str:
    parts = [INTRODUCTION]
    for package, purpose in PURPOSES.items():
        names = sorted(set(package.__all__) & set(PUBLIC), key=_place)
        parts += [f"## {package.__name__}", purpose, ", ".join(map(_link, names))]
        parts += [part for name in names for part in _entry(package, name)]
    parts += ["## Objects that you get back", "The functions and attributes above return these objects."]
    for kind in RETURNED:
        parts += [f"### {kind.__name__}", *_class(kind, kind.__name__)]
    return _with_class_links("\n\n".join(part.strip() for part in parts if part) + "\n")


def _link(name: str) -> str:
    """`Closure` comes after the function of the same name, so its anchor has a number."""
    repeated = name != name.lower() and name.lower() in PUBLIC
    return f"[`{name}`](#{name.lower()}{'-1' * repeated})"


def _with_class_links(text: str) -> str:
    classes = [kind.__name__ for kind in [*PUBLIC.values(), *RETURNED] if inspect.isclass(kind)]
    return re.sub(rf"(?<!\[)`({'|'.join(classes)})`", lambda match: _link(match[1]), text)


def _place(name: str) -> tuple[int, bool, bool, str]:
    """The main names come first, then the functions, the classes and the errors."""
    return FIRST.index(name) if name in FIRST else len(FIRST), name.endswith("Error"), name[0].isupper(), name


def _entry(package: ModuleType, name: str) -> Iterator[str]:
    value, called = PUBLIC[name], f"{package.__name__}.{name}"
    yield f"### {name}"
    if package is not taupovm and name in taupovm.__all__:
        yield f"This is [`taupovm.{name}`](#{name.lower()})."
    elif name in CONSTANTS:
        yield CONSTANTS[name]
    elif inspect.isclass(value):
        yield from _class(value, called)
    else:
        text, parameters = _split(value.__doc__)
        yield from (_call(called, value), text, table(["parameter", "meaning"], _rows(parameters)))


def _class(kind: type, called: str) -> Iterator[str]:
    text, described = _split(vars(kind)["__doc__"])
    attributes, methods = _members(kind)
    made = dataclasses.is_dataclass(kind) or "__init__" in vars(kind) or hasattr(kind, "_fields")
    own = {name for names in described for name in names.split(", ")}
    attributes = described | {name: words for name, words in attributes.items() if name not in own}
    parameters = {}
    if made and kind not in NOT_CALLED and not getattr(kind, "_is_protocol", False):
        yield _call(called, kind)
        taken = inspect.signature(kind).parameters
        parameters = {key: attributes.pop(key) for key in list(attributes) if key.split(", ")[0] in taken}
    yield text
    if base := next((base for base in kind.__mro__[1:] if base in PUBLIC.values()), None):
        yield f"It is a kind of `{base.__name__}`, and has all that is listed there."
    yield table(["parameter", "meaning"], _rows(parameters))
    yield table(["attribute", "meaning"], _rows(attributes))
    if methods:
        yield "**Methods**"
        yield "\n".join(_method(name, method) for name, method in methods.items())


def _members(kind: type) -> tuple[dict[str, str], dict[str, Any]]:
    """The words for each attribute, and each method, with those of bases that have no entry of their own."""
    attributes, methods = {}, {}
    for base in kind.__mro__:
        if not base.__module__.startswith("taupovm") or (base is not kind and base in PUBLIC.values()):
            break
        attributes |= {name: attribute.docstring for name, attribute in declared_in(base).items()}
        for name, member in vars(base).items():
            if isinstance(member, property | cached_property):
                attributes[name] = member.__doc__ or ""
            # Libraries such as pydantic add methods of their own, which are left out.
            elif inspect.isroutine(member) and getattr(member, "__module__", None) == base.__module__:
                methods[name] = getattr(kind, name)
    # The keys of a dataset have a page of their own.
    keys = getattr(kind, "model_fields", ())
    return tuple(
        {name: value for name, value in members.items() if name[0] != "_" and name not in keys}
        for members in (attributes, methods)
    )


def _method(name: str, method: Any) -> str:
    text, parameters = _split(method.__doc__)
    lines = [f"- **`{name}({', '.join(_arguments(method))})`** {_required(name, text)}"]
    return "\n".join(lines + [f"  - {names}: {words}" for names, words in _rows(parameters, as_cells=False)])


def _split(docstring: str | None) -> tuple[str, dict[str, str]]:
    """Part a docstring into its text and its `name: words` lines."""
    text = inspect.cleandoc(docstring or "")
    return PARAMETER.sub("", text).strip(), dict(PARAMETER.findall(text))


def _rows(described: dict[str, str], as_cells: bool = True) -> list[list[str]]:
    rows = []
    for names, words in described.items():
        words = _required(names, words)
        rows.append(
            [f"`{names.replace(', ', '`, `')}`", words[:1].upper() + words[1:] if as_cells else words]
        )
    return rows


def _required(name: str, words: str) -> str:
    if not words:
        raise ValueError(f"{name} is public, so it needs a docstring.")
    return " ".join(words.split())


def _call(name: str, function: Any) -> str:
    arguments = ", ".join(_arguments(function))
    if len(name + arguments) > WIDTH:
        lines = textwrap.fill(arguments, WIDTH, initial_indent="    ", subsequent_indent="    ")
        arguments = f"\n{lines},\n"
    return f"```python\n{name}({arguments})\n```"


def _arguments(function: Any) -> Iterator[str]:
    """Types are left out, since how they print depends on the versions of Python and numpy."""
    starred = False
    for name, parameter in inspect.signature(function).parameters.items():
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            yield "*"
        starred |= bool(stars) or parameter.kind is parameter.KEYWORD_ONLY
        if name != "self":
            yield (
                stars
                + name
                + ("" if parameter.default is parameter.empty else f"={_default(parameter.default)}")
            )


def _default(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({','.join(map(_default, value))})"
    if isinstance(value, float):
        return repr(round(float(value), 6))
    if value is None or isinstance(value, int | complex | str):
        return repr(value).replace("'", '"')
    return next((name for name in CONSTANTS if PUBLIC[name] is value), "...")
