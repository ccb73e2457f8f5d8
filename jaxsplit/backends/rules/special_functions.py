"""Special functions, from the C library and from SciPy's, with JAX's results at their poles."""

import math
from collections.abc import Callable

from jaxsplit.backends.rules.exponentials import power
from jaxsplit.backends.scalar.formulas import call, where
from jaxsplit.backends.scalar.statements import Value

_TERMS = 12
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798


def _of(name: str) -> Callable[..., Value]:
    return lambda *operands: call(name, *operands)


def _lgamma(x: Value) -> Value:
    return where(abs(x).equals(math.inf), math.inf, call("scipy_gammaln", x))


def _is_pole(x: Value) -> Value:
    return (x <= 0) & x.apply("floor").equals(x)


def _digamma(x: Value) -> Value:
    return where(x.equals(0), -math.inf, where(_is_pole(x), math.nan, call("scipy_psi", x)))


def _igamma(a: Value, x: Value) -> Value:
    return where((a > 0) | (x >= 1), call("scipy_gammainc", a, x), math.nan)


def _zeta(s: Value, q: Value) -> Value:
    """Hurwitz's, Σ (q + k)⁻ˢ: the first terms, and the rest by the Euler–Maclaurin formula."""
    end = q + _TERMS
    rest, factor = end / (s - 1) + 0.5, s / end
    for n, bernoulli in enumerate(_BERNOULLI, 1):
        rest += factor * (bernoulli / math.factorial(2 * n))
        factor *= (s + (2 * n - 1)) * (s + 2 * n) / (end * end)
    last = power(end, -s)
    total = where(last.equals(0), 0, rest * last)
    for k in reversed(range(_TERMS)):
        total += power(q + k, -s)
    is_whole, is_even = (a.apply("floor").equals(a) for a in (s, s / 2))
    total = where(_is_pole(q), where(is_even, s.builder.constant(math.inf, "f8"), math.nan), total)
    return where(s.equals(1), math.inf, where((s < 1) | ((q <= 0) & ~is_whole), math.nan, total))


def _polygamma(order: Value, x: Value) -> Value:
    sign = -power(x.builder.constant(-1, x.type), order)
    higher = sign * call("tgamma", order + 1) * _zeta(order + 1, x)
    return where(order.equals(0), _digamma(x), where(order < 0, math.nan, higher))


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "erf": _of("erf"),
    "erfc": _of("erfc"),
    "erf_inv": _of("scipy_erfinv"),
    "lgamma": _lgamma,
    "digamma": _digamma,
    "polygamma": _polygamma,
    "zeta": _zeta,
    "igamma": _igamma,
    "igammac": _of("scipy_gammaincc"),
    "regularized_incomplete_beta": _of("scipy_betainc"),
    "bessel_i0e": _of("scipy_i0e"),
    "bessel_i1e": _of("scipy_i1e"),
}
