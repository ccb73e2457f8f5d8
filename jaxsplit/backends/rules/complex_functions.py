"""The elementary functions of complex numbers in float64, with the usual branch cuts."""

import math
from collections.abc import Callable

from jaxsplit.backends.rules import exponentials as real, trigonometry as circular
from jaxsplit.backends.scalar.entries import Complex, chosen
from jaxsplit.backends.scalar.formulas import fma, is_nan, where
from jaxsplit.backends.scalar.statements import Value


def _sides(z: Complex) -> tuple[Value, Value]:
    """The larger part's size, and the smaller's over that."""
    a, b = abs(z.real), abs(z.imag)
    large, small = where(a < b, b, a), where(a < b, a, b)
    return large, where(small.equals(large), (large > 0).astype(a.type), small / large)


def modulus(z: Complex) -> Value:
    """|z|, which does not overflow where z² would."""
    large, ratio = _sides(z)
    is_infinite = abs(z.real).equals(math.inf) | abs(z.imag).equals(math.inf)
    return where(is_infinite, math.inf, large * fma(ratio, ratio, 1).apply("sqrt"))


def sqrt(z: Complex) -> Complex:
    """The root whose real part is not negative."""
    large = (0.5 * modulus(z) + 0.5 * abs(z.real)).apply("sqrt")
    small = where(large.equals(0), 0, 0.5 * abs(z.imag) / large)
    is_left = z.real < 0
    return Complex(where(is_left, small, large), where(is_left, large, small).with_sign_of(z.imag))


def _along(size: Value, angle: Value) -> Value:
    """size · sin(angle), which on the real axis is 0 even if the size has overflowed."""
    return where(angle.equals(0), angle, size * circular.sin(angle))


def exp(z: Complex) -> Complex:
    """eᶻ."""
    size = real.exp(z.real)
    return Complex(size * circular.cos(z.imag), _along(size, z.imag))


def expm1(z: Complex) -> Complex:
    """eᶻ − 1."""
    half = circular.sin(0.5 * z.imag)
    return Complex(fma(real.expm1(z.real), circular.cos(z.imag), -2 * half * half), exp(z).imag)


def log(z: Complex) -> Complex:
    """The principal logarithm."""
    large, ratio = _sides(z)
    size = fma(0.5, real.log1p(ratio * ratio), real.log(large))
    return Complex(size, circular.atan2(z.imag, z.real))


def log1p(z: Complex) -> Complex:
    """log(1 + z)."""
    (a, b), plain = z.parts, log(z + 1)
    near = 0.5 * real.log1p(fma(a, 2 + a, b * b))
    return Complex(where((abs(a) < 0.5) & (abs(b) < 0.5), near, plain.real), plain.imag)


def power(z: Complex, w: Complex) -> Complex:
    """zʷ."""
    is_zero = z.real.equals(0) & z.imag.equals(0) & (w.real > 0)
    is_one = w.real.equals(0) & w.imag.equals(0)
    exact = Complex(is_one.astype("f8"), z.real.builder.constant(0, "f8"))
    return chosen(is_zero | is_one, exact, exp(w * log(z)))


def sinh(z: Complex) -> Complex:
    """The hyperbolic sine."""
    return Complex(real.sinh(z.real) * circular.cos(z.imag), _along(real.cosh(z.real), z.imag))


def cosh(z: Complex) -> Complex:
    """The hyperbolic cosine."""
    return Complex(real.cosh(z.real) * circular.cos(z.imag), _along(real.sinh(z.real), z.imag))


def tanh(z: Complex) -> Complex:
    """The hyperbolic tangent, by Kahan's (1987) form."""
    t, s = circular.tan(z.imag), real.sinh(z.real.at_most(300).at_least(-300))
    secant2 = fma(t, t, 1)
    inverse = 1 / fma(secant2 * s, s, 1)
    return Complex(secant2 * fma(s, s, 1).apply("sqrt") * s * inverse, t * inverse)


def _roots_about_one(z: Complex) -> tuple[Value, Value, Value, Value]:
    return *sqrt(1 - z).parts, *sqrt(z + 1).parts


def asin(z: Complex) -> Complex:
    """The inverse sine. This and the next two are Kahan's too."""
    a, b, c, d = _roots_about_one(z)
    return Complex(circular.atan2(z.real, a * c - b * d), real.asinh(a * d - b * c))


def acos(z: Complex) -> Complex:
    """The inverse cosine."""
    a, b, c, d = _roots_about_one(z)
    return Complex(2 * circular.atan2(a, c), real.asinh(c * b - d * a))


def acosh(z: Complex) -> Complex:
    """The inverse hyperbolic cosine."""
    (a, b), (c, d) = sqrt(z - 1).parts, sqrt(z + 1).parts
    return Complex(real.asinh(a * c + b * d), 2 * circular.atan2(b, c))


def atanh(z: Complex) -> Complex:
    """The inverse hyperbolic tangent."""
    a, b = abs(z.real), z.imag
    size = 0.25 * real.log1p(4 * a / fma(1 - a, 1 - a, b * b))
    return Complex(
        size.with_sign_of(z.real), 0.5 * circular.atan2(2 * b, (1 - a) * (1 + a) - b * b)
    )


def sign(z: Complex) -> Complex:
    """z / |z|, or 0."""
    size = modulus(z)
    return chosen((size > 0) | is_nan(size), Complex(z.real / size, z.imag / size), z)


def _on_the_other_axis(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    return lambda z: function(z.turned(1)).turned(-1)


FUNCTIONS: dict[str, Callable[..., Complex | Value]] = {
    "abs": modulus,
    "sign": sign,
    "sqrt": sqrt,
    **dict.fromkeys(("rsqrt", "jaxsplit_rsqrt"), lambda z: 1 / sqrt(z)),
    "exp": exp,
    "exp2": lambda z: exp(z * math.log(2)),
    "expm1": expm1,
    "log": log,
    "log2": lambda z: log(z) * (1 / math.log(2)),
    "log1p": log1p,
    "logistic": lambda z: 1 / (exp(-z) + 1),
    "pow": power,
    "sin": _on_the_other_axis(sinh),
    "cos": lambda z: cosh(z.turned(1)),
    "tan": _on_the_other_axis(tanh),
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "asin": asin,
    "acos": acos,
    "atan": _on_the_other_axis(atanh),
    "asinh": _on_the_other_axis(asin),
    "acosh": acosh,
    "atanh": atanh,
}
