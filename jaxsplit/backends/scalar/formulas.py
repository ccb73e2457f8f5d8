"""What formulas on values use beside Python's operators."""

import math

from jaxsplit.backends.scalar.statements import Value


def where(test: Value, if_true: Value | float, if_false: Value | float) -> Value:
    """`Builder.select`, where one of the two may be a Python number."""
    builder, like = test.builder, if_true if isinstance(if_true, Value) else if_false
    return builder.select(test, *_values(like, if_true, if_false))  # type: ignore[arg-type]


def fma(a: Value | float, b: Value | float, c: Value | float) -> Value:
    """a · b + c, rounded once."""
    like = next(operand for operand in (a, b, c) if isinstance(operand, Value))
    return like.builder.op("fma", *_values(like, a, b, c))


def is_nan(value: Value) -> Value:
    """Whether a float is NaN."""
    return value.differs(value)


def is_finite(value: Value) -> Value:
    """Whether a float is neither NaN nor infinite."""
    return abs(value) < math.inf


def call(name: str, *operands: Value) -> Value:
    """The C function `name` of doubles, which is called for one number at a time."""
    doubles = (operand.astype("f8") for operand in operands)
    return operands[0].builder.op("call", *doubles, detail=name).astype(operands[0].type)


def _values(like: Value, *numbers: Value | float) -> list[Value]:
    return [a if isinstance(a, Value) else like.builder.constant(a, like.type) for a in numbers]
