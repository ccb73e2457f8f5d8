"""Operations whose results are known without running them. No result changes, but a zero's sign."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsplit.backends.scalar.statements import BOOL, Value

_OF_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs")},
    **{op: getattr(operator, op) for op in ("lt", "le", "eq", "ne", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "max": lambda a, b: a if a > b else b,
    "min": lambda a, b: a if a < b else b,
    "sqrt": np.sqrt,
}
_NEUTRAL = {"add": 0, "mul": 1, "or": 0, "xor": 0}
_NEUTRAL_ON_THE_RIGHT = {"sub": 0, "div": 1, "shl": 0, "lshr": 0, "ashr": 0}


def folded(op: str, type: str, operands: tuple[Value, ...]) -> Value | None:
    """The result, if it is a constant or an operand. At least one operand is a constant."""
    builder, first, last = operands[0].builder, operands[0], operands[-1]
    if op == "select":
        return _selected(*operands)
    if op == "fma":
        return _without_product(*operands)
    if first.op == last.op == "constant":
        function = operator.truediv if op == "div" and type[0] == "f" else _OF_CONSTANTS.get(op)
        if function is not None:
            with np.errstate(all="ignore"):
                number = function(*(np.dtype(a.type).type(a.detail) for a in operands))
            return builder.constant(number, type)
    if len(operands) != 2:
        return None
    known, other = (last, first) if last.op == "constant" else (first, last)
    if known.detail == _NEUTRAL.get(op) or (
        known is last and known.detail == _NEUTRAL_ON_THE_RIGHT.get(op)
    ):
        return other
    if type == BOOL and op in ("and", "or"):
        return other if op == "and" and known.detail else known
    if type == BOOL and op == "xor" and other.op == "xor" and other.operands[1] is known:
        return other.operands[0]
    if op == "mul" and type[0] != "f" and known.detail == 0:
        return known
    if op == "mul" and type[0] == "f" and known.detail == -1:
        return -other
    if op == "div" and known is first and other.op == "neg":
        return -known / other.operands[0]
    if op == "div" and type[0] == "f" and known is last and _is_power_of_two(known.detail):
        return first * (1 / known.detail)
    return None


def _is_power_of_two(number: float) -> bool:
    mantissa, exponent = np.frexp(number)
    return bool(abs(mantissa) == 0.5 and abs(exponent) < 100)


def _selected(test: Value, if_true: Value, if_false: Value) -> Value | None:
    if test.op == "constant":
        return if_true if test.detail else if_false
    if if_true.type != BOOL:
        return None
    if if_true.op == "constant":
        return test | if_false if if_true.detail else ~test & if_false
    return ~test | if_true if if_false.detail else test & if_true


def _without_product(a: Value, b: Value, c: Value) -> Value | None:
    for factor, other in ((a, b), (b, a)):
        if factor.op == "constant" and abs(factor.detail) == 1:
            return c + other if factor.detail > 0 else c - other
    return a * b if c.op == "constant" and c.detail == 0 else None
