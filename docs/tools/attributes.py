"""Read the annotations and docstrings of a class's attributes. Python keeps neither text, so the source is read."""

import ast
import functools
import inspect
from itertools import pairwise
from typing import NamedTuple


class Attribute(NamedTuple):
    annotation: str
    docstring: str


@functools.cache
def declared_in(kind: type) -> dict[str, Attribute]:
    """Those of the class itself, without its bases. A class of another package has none."""
    if not kind.__module__.startswith("taupovm."):
        return {}
    body = ast.parse(inspect.getsource(kind)).body[0].body
    return {
        ast.unparse(node.target): Attribute(ast.unparse(node.annotation), _docstring(following))
        for node, following in pairwise([*body, None])
        if isinstance(node, ast.AnnAssign)
    }


def _docstring(node: ast.stmt | None) -> str:
    return " ".join(ast.literal_eval(node.value).split()) if isinstance(node, ast.Expr) else ""
