"""The shape of the package: who may import whom, and what its public names say of themselves."""

import ast
import dataclasses
import graphlib
import inspect
import re
from collections import Counter

import pytest
from whole_runs import ROOT

import taupovm
import taupovm.plugin
import taupovm.validation
from taupovm.processes import NAMES

PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "taupovm").rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in PATHS.items()}


def imported(node):
    """The modules of ours that run because of this code, in functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.ImportFrom):
        return {
            next((m for m in (f"{node.module}.{a.name}", node.module) if m in PATHS), None)
            for a in node.names
        } - {None}
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names} & PATHS.keys()
    return set().union(*map(imported, ast.iter_child_nodes(node)))


IMPORTS = {name: imported(tree) for name, tree in TREES.items()}


def process_of(module):
    return next((name for name in NAMES if f"{module}.".startswith(f"taupovm.processes.{name}.")), None)


def test_the_engine_imports_no_process_and_no_process_another():
    for module, others in IMPORTS.items():
        if not module.startswith(("taupovm.validation", "taupovm.cli.dipole", "taupovm.cli.paper")):
            assert {process_of(other) for other in others} <= {None, process_of(module)}, module


def test_imports_point_against_the_flow_of_data():
    lower = {"spin": set(), "entanglement": {"spin"}, "unfolding": {"spin"}, "execution": {"inputs"}}
    for module, others in IMPORTS.items():
        if (layer := (module + ".").split(".")[1]) in lower:
            used = {other.split(".")[1] for other in others if not other.startswith("taupovm._")}
            assert used <= lower[layer] | {layer, "errors"}, module


def test_there_is_no_circle_of_imports():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(PATHS)


def test_a_class_name_has_one_meaning():
    engine = [tree for module, tree in TREES.items() if process_of(module) is None]
    names = Counter(node.name for tree in engine for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def public_callables():
    for package in taupovm, taupovm.validation, taupovm.plugin:
        for value in (getattr(package, name) for name in package.__all__):
            if inspect.isfunction(value):
                yield value
            elif inspect.isclass(value) and not issubclass(value, Exception):
                yield value
                members = (getattr(value, name) for name in vars(value) if not name.startswith("_"))
                yield from (
                    member for member in members if inspect.isfunction(member) or inspect.ismethod(member)
                )


@pytest.mark.parametrize("value", dict.fromkeys(public_callables()), ids=lambda value: value.__qualname__)
def test_every_public_parameter_is_documented(value):
    text = inspect.getdoc(value) or ""
    if inspect.isclass(value):
        if not (dataclasses.is_dataclass(value) or "__init__" in vars(value) or hasattr(value, "_fields")):
            return
        # A field may have its words below it, in the class or in a base.
        sources = (inspect.getsource(base) for base in value.__mro__ if base.__module__.startswith("taupovm"))
        text += " ".join(re.findall(r'^    (\w+): .*\n    """', "".join(sources), re.M))
    names = [name for name in inspect.signature(value).parameters if name not in ("self", "args", "kwargs")]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []
