"""Arithmetic on branches, for selections, weights and mappings.

The text is parsed into a syntax tree, of which only the nodes named here are understood. Nothing in it is
ever run as Python.
"""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import awkward as ak
import numpy as np

from taupovm.errors import InputError, suggest

Lookup = Callable[[str], Any]
_Term = Callable[[Lookup], Any]
_LONGEST = 4000


def truth(values: Any) -> Any:
    """True where a number is neither zero nor NaN."""
    return (values != 0) & (values == values)


def _negate(values: Any) -> Any:
    return np.logical_not(truth(values))


def _number(values: Any) -> Any:
    """As float64, so that unsigned counters and flags add and subtract as numbers do."""
    return values * np.float64(1)


def element(values: Any, index: int) -> Any:
    """One entry of each row's list; NaN where the list is too short."""
    if isinstance(values, np.ndarray) and values.ndim > 1 and index < values.shape[1]:
        return values[:, index]
    if values.ndim < 2:
        raise ValueError("a branch with one number a row takes no index")
    if getattr(values, "fields", None):
        raise ValueError(f"its entries are records, so name a member, as [{index}].{values.fields[0]}")
    picked = ak.pad_none(values, index + 1, axis=1)[:, index]
    return ak.fill_none(picked, np.nan if picked.ndim == 1 else [], axis=0)


def _kind(values: Any) -> str:
    """numpy's letter for the type of the numbers."""
    return str(np.asarray(ak.ravel(values[:0]) if isinstance(values, ak.Array) else values).dtype.kind)


def _mask(value: Any) -> Any:
    """A constant as Python's int, which suits a branch of any width and sign."""
    is_constant = isinstance(value, np.number | float) and float(value).is_integer()
    return int(value) if is_constant else value


def _invert(values: Any) -> Any:
    """Alone, `~` flips the bits of a constant and negates a branch, which may well be a flag."""
    return ~mask if type(mask := _mask(values)) is int else _negate(values)


def _all_of(inverted: Sequence[bool], *operands: Any) -> Any:
    """`a & ~b & ...`: whole numbers share their bits, and conditions must hold beside any bit that is left."""
    pairs = list(zip(inverted, map(_mask, operands), strict=True))
    numbers = [values for flip, values in pairs if not flip and _kind(values) != "b"]
    bits: Any = _mask(functools.reduce(np.bitwise_and, numbers)) if numbers else None
    conditions = []
    for flip, values in pairs:
        if flip and numbers and _kind(values) in "iu":
            bits = np.bitwise_xor(
                bits, np.bitwise_and(bits, values)
            )  # No negative mask: branches may be unsigned.
        elif flip or _kind(values) == "b":
            conditions.append(_negate(values) if flip else values)
    masks = [values for flip, values in pairs if type(values) is int and (flip or values > 1)]
    if masks and all(type(values) is int for values in numbers) and conditions:
        raise ValueError(f"a condition has no bits to test with {masks[0]}")
    if not conditions:
        return bits
    return functools.reduce(np.logical_and, conditions + ([truth(bits)] if numbers else []))


def _over_list(reducer: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda values: reducer(values, axis=1)


_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_BITS = {ast.BitOr: np.bitwise_or, ast.LShift: np.left_shift, ast.RShift: np.right_shift}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_UNARY: dict[type, Callable[[Any], Any]] = {
    ast.USub: lambda values: -_number(values),
    ast.UAdd: _number,
    ast.Not: _negate,
    ast.Invert: _invert,
}
_PLAIN_FUNCTIONS = ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "acos", "isfinite")
# By name: the number of arguments, and the function.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _PLAIN_FUNCTIONS},
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, lambda condition, yes, no: ak.where(truth(condition), yes, no)),
    "len": (1, _over_list(ak.num)),
    "sum": (1, _over_list(ak.sum)),
    "any": (1, _over_list(ak.any)),
    "all": (1, _over_list(ak.all)),
}


def evaluate(text: str, lookup: Lookup) -> Any:
    """The value of an expression, with `lookup` giving each branch that it names."""
    term = parse(text)
    try:
        with np.errstate(all="ignore"):
            return term(lookup)
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError, RecursionError) as error:
        cause = next(iter(str(error).strip().splitlines()), "")
        raise InputError(f"cannot compute {text!r} from these branches: {cause}") from error


@functools.lru_cache(maxsize=512)
def parse(text: str) -> _Term:
    """Check an expression, and return a function that computes it."""
    if len(text) > _LONGEST:
        raise InputError(f"an expression may have {_LONGEST} characters; {text[:40]!r}... has {len(text)}.")
    try:
        return _Parser(text).whole()
    except (SyntaxError, RecursionError, MemoryError, UnicodeError) as error:
        raise InputError(
            f"cannot understand {text!r}: {getattr(error, 'msg', 'it is too involved')}. Write branches, "
            "numbers, arithmetic, comparisons, and, or, not; put an unusual branch name between backticks."
        ) from None


@functools.lru_cache(maxsize=4096)
def branches_in(text: str) -> tuple[str, ...] | None:
    """The branches that an expression names; None for one word that is no expression, so a mere name."""
    try:
        parse(text)
    except InputError:
        if re.fullmatch(r"[\w./#:@{}]+", text):
            return None
        raise
    parser = _Parser(text)
    parser.whole()
    return tuple(parser.branches)


def compared_with(text: str) -> list[tuple[str, float, bool]]:
    """Each test of a branch for equality with a number: the two, and whether the branch's sign is dropped."""
    parser, found = _Parser(text), []
    for node in ast.walk(ast.parse(parser.source, mode="eval")):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            for branch, other in itertools.permutations([node.left, node.comparators[0]]):
                number = other.operand if isinstance(other, ast.UnaryOp) else other
                parser.branches.clear()
                parser.term(branch)
                if isinstance(number, ast.Constant) and isinstance(number.value, int | float):
                    unsigned = ast.unparse(branch).startswith("abs(")
                    found += [(name, float(number.value), unsigned) for name in parser.branches]
    return found


def _factors(node: ast.expr) -> list[tuple[bool, ast.expr]]:
    """The operands of a chain of `&`, each with whether a `~` stood before it."""
    match node:
        case ast.BinOp(left=left, op=ast.BitAnd(), right=right):
            return _factors(left) + _factors(right)
        case ast.UnaryOp(op=ast.Invert(), operand=operand) if not isinstance(operand, ast.UnaryOp):
            return [(True, operand)]
    return [(False, node)]


def _index_last(node: ast.expr) -> ast.Subscript | None:
    """`tracks[0].px` as `tracks.px[0]`, which needs only that member, however the list is stored."""
    if isinstance(node, ast.Attribute) and (inner := _index_last(node.value)):
        return ast.Subscript(ast.Attribute(inner.value, node.attr), inner.slice)
    return node if isinstance(node, ast.Subscript) else None


class _Parser:
    def __init__(self, text: str) -> None:
        self.branches: list[str] = []
        self.quoted: dict[str, str] = {}
        source = re.sub(r"`([^`]+)`", self._stand_in, text)
        # `!` binds as tightly as `~`. The plus marks it as never meant for bits.
        source = re.sub(r"!(?!=)", "~+", source.replace("&&", " and ").replace("||", " or "))
        self.source = " ".join(source.split())

    def _stand_in(self, match: re.Match[str]) -> str:
        name = f"_quoted_{len(self.quoted)}_"
        self.quoted[name] = match[1]
        return name

    def whole(self) -> _Term:
        return self.term(ast.parse(self.source, mode="eval").body)

    def term(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(value=int() | float() as number):
                return lambda _: number
            case ast.Attribute() if indexed := _index_last(node):
                return self.term(indexed)
            case ast.Name() | ast.Attribute():
                name = self.name(node)
                self.branches.append(name)
                return lambda lookup: lookup(name)
            case ast.Subscript(value=values, slice=ast.Constant(value=int() as index)) if index < 10_000:
                return self.call(lambda array: element(array, index), values)
            case ast.UnaryOp(op=ast.Invert(), operand=ast.UnaryOp(op=ast.UAdd(), operand=operand)):
                return self.call(_negate, operand)
            case ast.UnaryOp(op=unary, operand=operand):
                return self.call(_UNARY[type(unary)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return self.call(lambda a, b: _ARITHMETIC[type(op)](_number(a), b), left, right)
            case ast.BinOp(op=ast.BitAnd()):
                inverted, operands = zip(*_factors(node), strict=True)
                return self.call(functools.partial(_all_of, inverted), *operands)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _BITS:
                return self.call(lambda a, b: _BITS[type(op)](_mask(a), _mask(b)), left, right)
            case ast.BinOp(op=ast.BitXor()):
                raise SyntaxError("write a power as **")
            case ast.BoolOp(op=joint, values=parts):
                join = np.logical_and if isinstance(joint, ast.And) else np.logical_or
                return self.call(lambda *values: functools.reduce(join, map(truth, values)), *parts)
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                return self.comparison(node)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise SyntaxError(f"there is no function {name}. {suggest(name, _FUNCTIONS)[:-1]}")
                count, function = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise SyntaxError(f"{name} takes {count} argument{'s' * (count > 1)}")
                return self.call(function, *arguments)
        raise SyntaxError(f"{ast.unparse(node)} is not allowed")

    def call(self, function: Callable[..., Any], *nodes: ast.expr) -> _Term:
        terms = [self.term(node) for node in nodes]
        return lambda lookup: function(*(term(lookup) for term in terms))

    def name(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute):
            return f"{self.name(node.value)}.{node.attr}"
        if isinstance(node, ast.Name):
            return self.quoted.get(node.id, node.id)
        raise SyntaxError(f"{ast.unparse(node)} is no branch")

    def comparison(self, node: ast.Compare) -> _Term:
        operands = [node.left, *node.comparators]
        source = self.source.encode()
        for operand in operands:
            # `a > 1 & b < 2` would mean `a > (1 & b) < 2`, which nobody intends.
            if isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr):
                before, after = source[: operand.col_offset], source[operand.end_col_offset :]
                if not (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")):
                    raise SyntaxError("& and | bind tighter than a comparison, so add brackets")
        tests = [_COMPARISONS[type(op)] for op in node.ops]

        def chain(*values: Any) -> Any:
            results = (test(values[i], values[i + 1]) for i, test in enumerate(tests))
            return functools.reduce(np.logical_and, results)

        return self.call(chain, *operands)
