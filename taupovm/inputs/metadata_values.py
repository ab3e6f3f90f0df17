"""The kinds of value in a dataset's metadata, each taken as people type it."""

import math
import numbers
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from taupovm.inputs import expressions

_ROLES = {"mc": "simulation", "sim": "simulation", "bkg": "background"}


def _parsed(text: str) -> str:
    expressions.parse(text)
    return text


def _in_gev(value: Any) -> Any:
    match = re.fullmatch(r"\s*(-?\d+\.?\d*)\s*([gm])ev\s*", str(value).lower())
    return float(match[1]) / (1000 if match[2] == "m" else 1) if match else value


def _quantity(value: Any) -> float | str:
    """A number, even one in quotes or with its unit, or else an expression."""
    if isinstance(value, bool) or not (isinstance(value, str) or hasattr(value, "__float__")):
        raise ValueError(f"give a number or a branch, not {value!r}")
    try:
        number = float(_in_gev(value))
    except ValueError:
        return str(value)
    if not math.isfinite(number):
        raise ValueError(f"give a finite number, not {value!r}")
    return number


def _ascending(window: tuple[float, float]) -> tuple[float, float]:
    if window[0] >= window[1]:
        raise ValueError("give the lower end first")
    return window


def _units(value: Any) -> Any:
    return {"gev": "GeV", "mev": "MeV"}.get(str(value).strip().lower().partition("/c")[0], value)


def _role(value: Any) -> Any:
    return _ROLES.get(word := value.strip().lower(), word) if isinstance(value, str) else value


def _number_as_text(value: Any) -> Any:
    """A bare number is an expression too."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    if not math.isfinite(value):
        raise ValueError(f"give a finite number, not {value!r}")
    return str(value)


def _joined(value: Any, operator: str) -> Any:
    if isinstance(value, list | tuple) and value:
        return f" {operator} ".join(f"({part})" for part in value)
    return _number_as_text(value)


def _all_of(value: Any) -> Any:
    return "1" if value is True else _joined(value, "and")


def _any_of(value: Any) -> Any:
    return _joined(value, "or")


def _product(value: Any) -> Any:
    return _joined(value, "*")


Text = Annotated[str, Field(min_length=1), BeforeValidator(_number_as_text)]
Condition = Annotated[str, AfterValidator(_parsed), BeforeValidator(_all_of)]
Veto = Annotated[str, AfterValidator(_parsed), BeforeValidator(_any_of)]
Weight = Annotated[Text, BeforeValidator(_product)]
Role = Annotated[Literal["data", "simulation", "background"], BeforeValidator(_role)]
Units = Annotated[Literal["GeV", "MeV"], BeforeValidator(_units)]
Mass = Annotated[float, BeforeValidator(_in_gev)]
Quantity = Annotated[float | str, PlainValidator(_quantity, json_schema_input_type=float | str)]
FourVector = tuple[Quantity, Quantity, Quantity, Quantity]
Window = Annotated[tuple[float, float], AfterValidator(_ascending)]
