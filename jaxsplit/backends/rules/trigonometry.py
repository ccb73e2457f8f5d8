"""The circular functions and their inverses in float64, within 2 ulp."""

import math
from collections.abc import Callable

from jaxsplit.backends.rules.exponentials import INF, Sum, polynomial, rounding_shift
from jaxsplit.backends.scalar.formulas import call, fma, is_nan, where
from jaxsplit.backends.scalar.statements import Value

_QUARTER_TURN = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33
_ATAN_OF_HALF = 0.4636476090008061, 2.2698777452961687e-17
_FARTHEST = 2.0**36  # beyond this angle, three floats do not hold enough digits of π


def _sine_and_cosine(x: Value) -> tuple[Value, Sum, Sum]:
    """The number of quarter turns in x, in its last bits; and the sine and cosine of the rest."""
    shifted = fma(x, 2 / math.pi, rounding_shift("f8"))
    k = shifted - rounding_shift("f8")
    second = Sum.product(k, -_QUARTER_TURN[1])
    r, low = Sum.of(fma(k, -_QUARTER_TURN[0], x), second.high)
    low += fma(k, -_QUARTER_TURN[2], second.low)
    z = r * r
    odd, even = (
        polynomial([(-1) ** (n // 2) / math.factorial(n) for n in range(first, 18, 2)], z)
        for first in (3, 4)
    )
    sine = Sum(r, fma(r * z, odd, fma(-0.5 * z, low, low)))
    one_less = Sum.ordered(1, -0.5 * z)
    return (
        shifted.view("u8"),
        sine,
        Sum(one_less.high, fma(z * z, even, fma(-r, low, one_less.low))),
    )


def _at_any_angle(name: str, x: Value, near: Value) -> Value:
    """The C library takes over for the rare angles that are too large."""
    builder, is_far = x.builder, abs(x) > _FARTHEST

    def mended() -> list[Value]:
        return [where(is_far, call(name, builder.pinned(x)), near)]

    test = builder.op("any", is_far) if is_far.is_packed else is_far
    return builder.branch(test, mended, lambda: [near])[0]


def _shifted_sine(x: Value, quarters: int) -> Value:
    turns, sine, cosine = _sine_and_cosine(x)
    turns += quarters
    size = where((turns & 1).equals(0), sine.rounded, cosine.rounded)
    return (size.view("u8") ^ ((turns >> 1) << 63)).view("f8")


def sin(x: Value) -> Value:
    """The sine."""
    return _at_any_angle("sin", x, where(x.equals(0), x, _shifted_sine(x, 0)))


def cos(x: Value) -> Value:
    """The cosine."""
    return _at_any_angle("cos", x, _shifted_sine(x, 1))


def tan(x: Value) -> Value:
    """The tangent."""
    turns, *both = _sine_and_cosine(x)
    (sine, cosine), is_even = (Sum.ordered(*parts) for parts in both), (turns & 1).equals(0)
    above = Sum(*(where(is_even, a, -b) for a, b in zip(sine, cosine, strict=True)))
    below = Sum(*(where(is_even, b, a) for a, b in zip(sine, cosine, strict=True)))
    return _at_any_angle("tan", x, where(x.equals(0), x, above.over(below).rounded))


def atan2(y: Value, x: Value, more: Value | float = 0) -> Value:
    """The angle of the point (x, y), whose size is changed by the small number `more`."""
    is_steep = abs(y) > abs(x)
    small, large = where(is_steep, abs(x), abs(y)), where(is_steep, abs(y), abs(x))
    # Only their ratio counts, so they are moved away from the ends of the range.
    scale = where(large > 1e100, large.builder.constant(0.25, "f8"), 2.0**200)
    small = where(large.equals(INF), small.equals(INF).astype("f8"), small * scale)
    large = where(large.equals(INF) | large.equals(0), 1, large * scale)
    # The angle is that of the nearest of the slopes 0, ½ and 1, plus a small one.
    is_low, is_high = small < 0.3 * large, small > 0.72 * large

    def of_slope(half: float, whole: float) -> Value:
        return where(is_low, 0, where(is_high, large.builder.constant(whole, "f8"), half))

    slope = of_slope(0.5, 1)
    t = fma(-slope, large, small) / fma(slope, small, large)
    series = polynomial([(-1) ** n / (2 * n + 1) for n in range(1, 16)], t * t)
    high, low = (of_slope(a, b / 2) for a, b in zip(_ATAN_OF_HALF, _QUARTER_TURN, strict=False))
    high, low = Sum.ordered(high, t).high, fma(t * t * t, series, low) + Sum.ordered(high, t).low

    is_behind = x.view("i8") < 0
    quarters = where(is_steep, 1, 2 * is_behind.astype("f8"))
    sign = where(is_steep ^ is_behind, large.builder.constant(-1, "f8"), 1)
    turned = Sum.ordered(quarters * _QUARTER_TURN[0], sign * high)
    angle = turned.high + (turned.low + fma(sign, low, fma(quarters, _QUARTER_TURN[1], more)))
    return where(is_nan(x) | is_nan(y), math.nan, angle.with_sign_of(y))


def atan(x: Value) -> Value:
    """The inverse tangent."""
    return atan2(x, x.builder.constant(1, "f8"))


def _other_side(x: Value) -> Sum:
    return Sum.ordered(*Sum.product(-x, x).plus(1)).root()


def asin(x: Value) -> Value:
    """The inverse sine."""
    side = _other_side(x)
    return atan2(x, side.high, -abs(x) * side.low)


def acos(x: Value) -> Value:
    """The inverse cosine."""
    side = _other_side(x)
    return atan2(side.high, x, x * side.low)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    f.__name__: f for f in (sin, cos, tan, asin, acos, atan, atan2)
}
