"""Exponentials, logarithms, powers and hyperbolic functions, with no branch and no table.

Each is within 2 ulp. The series are Taylor's, on a range so narrow that the first term left out is
under a tenth of an ulp. A `Sum` carries the digits that one float would lose. `exp` and `log` serve
both precisions; the rest are for float64.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxsplit.backends.scalar.formulas import fma, is_finite, is_nan, where
from jaxsplit.backends.scalar.statements import Value

INF, NAN = math.inf, math.nan


class _Format(NamedTuple):
    bits: str
    digits: int  # stored in the mantissa
    bias: int
    ln2: tuple[float, float]  # the first has so few digits that its multiples are exact
    exp_terms: int
    log_terms: int


_FORMATS = {
    "f8": _Format("u8", 52, 1023, (0.6931471803691238, 1.9082149292705877e-10), 13, 10),
    "f4": _Format("u4", 23, 127, (0.693145751953125, 1.4286068203094173e-06), 7, 4),
}
_LN2 = math.log(2), 2.3190468138462996e-17
_LOG2_E = 1 / math.log(2), 2.0355273740931033e-17


class Sum(NamedTuple):
    """A number as two floats, the second of which is far smaller."""

    high: Value
    low: Value

    @classmethod
    def of(cls, a: Value, b: Value | float) -> "Sum":
        """a + b, exactly (Knuth's two-sum)."""
        high = a + b
        part = high - a
        return cls(high, (a - (high - part)) + (b - part))

    @classmethod
    def ordered(cls, larger: Value | float, smaller: Value) -> "Sum":
        """The same, where it is known which is the larger."""
        high = larger + smaller
        return cls(high, smaller - (high - larger))

    @classmethod
    def product(cls, a: Value, b: Value | float) -> "Sum":
        """a · b, exactly."""
        high = a * b
        return cls(high, fma(a, b, -high))

    def plus(self, other: "Sum | Value | float") -> "Sum":
        """The sum of the two."""
        if isinstance(other, Sum):
            high, low = Sum.of(self.high, other.high)
            return Sum(high, low + (self.low + other.low))
        high, low = Sum.of(self.high, other)
        return Sum(high, low + self.low)

    def over(self, other: "Sum") -> "Sum":
        """The quotient, by one division."""
        inverse = 1 / other.high
        high = self.high * inverse
        rest = fma(-high, other.low, fma(-high, other.high, self.high) + self.low)
        return Sum(high, rest * inverse)

    def root(self) -> "Sum":
        """The square root."""
        high = self.high.apply("sqrt")
        return Sum(high, where(high > 0, (fma(-high, high, self.high) + self.low) / (2 * high), 0))

    @property
    def rounded(self) -> Value:
        """The nearest float."""
        return self.high + self.low


def polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """Σ coefficients[k] xᵏ. The even and the odd terms are two chains, which run side by side."""

    def horner(terms: Sequence[float], z: Value) -> Value:
        highest = z.builder.constant(terms[-1], z.type)
        return functools.reduce(lambda p, term: fma(p, z, term), terms[-2::-1], highest)

    square = x * x
    return fma(horner(coefficients[1::2], square), x, horner(coefficients[::2], square))


def rounding_shift(type: str) -> float:
    """Added to a float, this rounds it to a whole number, which is then in its last bits."""
    return 1.5 * 2.0 ** _FORMATS[type].digits


def _nearest(x: Value, factor: float) -> Value:
    return fma(x, factor, rounding_shift(x.type)) - rounding_shift(x.type)


def _two_to(k: Value) -> Value:
    bits, digits, bias, *_ = _FORMATS[k.type]
    return ((k + (rounding_shift(k.type) + bias)).view(bits) << digits).view(k.type)


def _reduced(x: Value, low: Value | float = 0) -> tuple[Value, Value, Value]:
    """k, r and a smaller tail, with exp(x + low) = 2ᵏ (1 + r + tail)."""
    form = _FORMATS[x.type]
    k = _nearest(x, _LOG2_E[0])
    r, rest = fma(k, -form.ln2[0], x), fma(k, -form.ln2[1], low)
    whole = r + rest
    series = polynomial([1 / math.factorial(n) for n in range(2, form.exp_terms + 1)], whole)
    return k, r, fma(whole * whole, series, rest)


def exp(x: Value, low: Value | float = 0, doublings: int = 0) -> Value:
    """exp(x + low) · 2 ** doublings."""
    limit = 1.1 * _LN2[0] * _FORMATS[x.type].bias
    k, r, tail = _reduced(x.at_most(limit).at_least(-limit), low)
    # In two factors, 2ᵏ overflows and underflows only where the result does.
    half = _nearest(k, 0.5)
    return (1 + (r + tail)) * _two_to(half) * _two_to(k - half + doublings)


def exp2(x: Value) -> Value:
    """2ˣ, which is exact for a whole number."""
    x = x.at_most(1100).at_least(-1100)
    k = _nearest(x, 1)
    high, low = Sum.product(x - k, _LN2[0])
    half = _nearest(k, 0.5)
    return exp(high, fma(x - k, _LN2[1], low)) * _two_to(half) * _two_to(k - half)


def _expm1(x: Value) -> Sum:
    """For x up to 700."""
    k, r, tail = _reduced(x.at_least(-50))
    scale = _two_to(k)
    return Sum.of(scale, -1).plus(Sum.ordered(scale * r, scale * tail))


def expm1(x: Value) -> Value:
    """eˣ − 1."""
    k, r, tail = _reduced(x.at_most(710).at_least(-50))
    half = _two_to(k - 1)
    return (2 * fma(half, tail, fma(half, r, half - 0.5))).with_sign_of(x)


def logistic(x: Value) -> Value:
    """1 / (1 + e⁻ˣ)."""
    small = exp(-abs(x))
    return Sum(where(x < 0, small, 1), 0 * small).over(Sum.ordered(1, small)).rounded


def sinh(x: Value) -> Value:
    """The hyperbolic sine."""
    t = _expm1(abs(x).at_most(40))
    near = 0.5 * t.plus(t.over(t.plus(1))).rounded
    return where(abs(x) > 40, exp(abs(x), 0, -1), near).with_sign_of(x)


def cosh(x: Value) -> Value:
    """The hyperbolic cosine."""
    half = exp(abs(x), 0, -1)
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    """The hyperbolic tangent."""
    k, r, tail = _reduced(2 * abs(x).at_most(20))
    scale = _two_to(k)
    t = Sum.ordered(fma(scale, r, scale - 1), scale * tail)
    return t.over(t.plus(2)).rounded.with_sign_of(x)


def _split(x: Value) -> tuple[Value, Value]:
    """k and f, with x = 2ᵏ (1 + f) and 1 + f between √½ and √2."""
    bits, digits, bias, *_ = _FORMATS[x.type]
    one, least, shift = (bias << digits, int(2**digits * (bias - 2 + 2**0.5)), 2.0**digits)
    moved = x.view(bits) + (one - least)
    k = ((moved >> digits) | ((bias + digits) << digits)).view(x.type) - (shift + bias)
    return k, ((moved & (2**digits - 1)) + least).view(x.type) - 1


def _at_the_ends(x: Value, logarithm: Value) -> Value:
    return where((x > 0) & (x < INF), logarithm, where(x.equals(0), -INF, where(x < 0, NAN, x)))


def log(x: Value, more: Value | float = 0) -> Value:
    """log(x) + a small number, by log(1 + f) = 2 artanh(f / (2 + f))."""
    form, (k, f) = _FORMATS[x.type], _split(x)
    s, half_square = f / (2 + f), 0.5 * f * f
    series = polynomial([2 / (2 * n + 1) for n in range(1, form.log_terms + 1)], s * s)
    small = fma(s, fma(s * s, series, half_square), fma(k, form.ln2[1], more))
    return _at_the_ends(x, fma(k, form.ln2[0], f - (half_square - small)))


def _log_of(x: Sum) -> Value:
    return log(x.high, x.low / x.high)


def log1p(x: Value) -> Value:
    """log(1 + x)."""
    return where(abs(x) < 1e-17, x, _log_of(Sum.of(x, 1)))


def _long_log(x: Value) -> Sum:
    """log(x) to 20 digits, for a positive, finite x."""
    (k, f), ln2 = _split(x), _FORMATS["f8"].ln2
    s = Sum(f, 0 * f).over(Sum.ordered(2, f))
    square = Sum.product(s.high, s.high)
    cube = Sum.product(square.high, s.high)
    third = Sum.product(cube.high, 2 / 3)
    rest = fma(cube.high, 3.700743415417188e-17, third.low)  # what the float 2/3 lacks
    rest = fma(fma(square.low, s.high, cube.low), 2 / 3, rest)
    series = polynomial([2 / (2 * n + 1) for n in range(2, 13)], square.high)
    rest = fma(2 * s.low, fma(square.high, 1 + square.high, 1), rest)
    small = Sum(third.high, fma(cube.high * square.high, series, fma(k, ln2[1], rest)))
    return Sum.ordered(*Sum.of(k * ln2[0], 2 * s.high).plus(small))


def log2(x: Value) -> Value:
    """The logarithm to the base 2, which is exact for a power of 2."""
    high, low = _long_log(x)
    return _at_the_ends(x, fma(high, _LOG2_E[0], fma(high, _LOG2_E[1], low * _LOG2_E[0])))


def power(x: Value, y: Value) -> Value:
    """xʸ, with C's results where either is 0, infinite or NaN."""
    logarithm = _long_log(abs(x))
    high, low = Sum.product(y, _at_the_ends(abs(x), logarithm.high))
    size = exp(high, where(abs(high) < 1e3, fma(y, logarithm.low, low), 0))
    is_whole = y.apply("floor").equals(y)
    is_odd = is_whole & (0.5 * y).apply("floor").differs(0.5 * y)
    size = where(abs(x).equals(1) & (x.equals(1) | ~is_nan(y)) | y.equals(0), 1, size)
    signed = where(is_odd, size.with_sign_of(x), size)
    return where((x < 0) & is_finite(x) & ~is_whole, NAN, signed)


def cbrt(x: Value) -> Value:
    """The real cube root: a guess, and one step of Newton's method."""
    guess = exp(log(abs(x)) * (1 / 3))
    root = fma(abs(x) / (guess * guess) - guess, 1 / 3, guess)
    return where(x.equals(0) | ~is_finite(x), x, root.with_sign_of(x))


def _log_of_sum_with_root(x: Value, shift: float) -> Value:
    """log(x + √(x² + shift)). Far out, x² would overflow, and the sum is 2x."""
    is_far = x > 1e9
    high, low = Sum.ordered(*Sum.product(x, x).plus(shift)).root().plus(x)
    return log(where(is_far, x, high), where(is_far, _LN2[0], low / high))


def asinh(x: Value) -> Value:
    """The inverse hyperbolic sine."""
    return where(abs(x) < 1e-8, x, _log_of_sum_with_root(abs(x), 1).with_sign_of(x))


def acosh(x: Value) -> Value:
    """The inverse hyperbolic cosine."""
    return where(x < 1, NAN, _log_of_sum_with_root(x, -1))


def atanh(x: Value) -> Value:
    """The inverse hyperbolic tangent."""
    ratio = Sum.ordered(*Sum.ordered(1, abs(x)).over(Sum.ordered(1, -abs(x))))
    size = where(abs(x).equals(1), INF, 0.5 * _log_of(ratio))
    return where(abs(x) < 1e-8, x, where(abs(x) > 1, NAN, size.with_sign_of(x)))


FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{f.__name__: f for f in (exp2, expm1, log2, log1p, logistic, cbrt)},
    **{f.__name__: f for f in (sinh, cosh, tanh, asinh, acosh, atanh)},
    "pow": power,
}
