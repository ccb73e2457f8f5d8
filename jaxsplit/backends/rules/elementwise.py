"""Rules for the operations that work entry by entry."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import lax

from jaxsplit.backends.rules import (
    complex_functions,
    exponentials,
    special_functions,
    trigonometry,
)
from jaxsplit.backends.scalar.entries import (
    Complex,
    Entry,
    chosen,
    constant_entry,
    part_types,
    partwise,
)
from jaxsplit.backends.scalar.formulas import call, fma, is_finite, is_nan, where
from jaxsplit.backends.scalar.mapping import mapped
from jaxsplit.backends.scalar.statements import BOOL, Unsupported, Value
from jaxsplit.backends.scalar.translation import Operation, Rule
from jaxsplit.backends.scalar.views import View, is_small


class Product(NamedTuple):
    """Two arrays that the sums which read their product are to multiply, as part of adding.

    Which products those are follows from the jaxpr alone. So the bits of a result are the same
    however wide the vectors are, as they would not be if the compiler chose.
    """

    left: View
    right: View

    @property
    def depth(self) -> int:
        """As that of a `View`."""
        return max(self.left.depth, self.right.depth)


def product(a: Entry, b: Entry) -> Entry:
    """a · b."""
    return a * b if a is not b or type(a) is Complex else operator.mul(*_factors(a, a))


def added_product(a: Entry, b: Entry, c: Entry) -> Entry:
    """a · b + c."""
    return fma(*_factors(a, b), c) if type(a) is Value and a.type[0] == "f" else a * b + c


def _factors(a: Value, b: Value) -> tuple[Value, Value]:
    return (a.builder.up_to_sign(a),) * 2 if a is b else (a, b)


def _multiply(op: Operation, a: View, b: View) -> View | Product:
    if (
        op.is_only_summed
        and a.type == b.type == op.type
        and a.type[0] == "f"
        and is_small(op.shape)
    ):
        return Product(*(factor.detached().broadcast(op.shape) for factor in (a, b)))
    return mapped(
        lambda *both: product(*(converted(e, op.type) for e in both)), op.type, op.shape, a, b
    )


def _sum(sign: int) -> Rule:
    def signed(entry: Entry) -> Entry:
        return entry if sign > 0 else -entry

    def rule(op: Operation, a: Any, b: Any) -> View:
        if isinstance(b, Product):
            a = mapped(product, op.type, op.shape, *a) if isinstance(a, Product) else a
            if sign > 0:
                return mapped(added_product, op.type, op.shape, *b, a)
            return mapped(lambda p, q, r: fma(-p, q, r), op.type, op.shape, *b, a)
        if isinstance(a, Product):
            return mapped(lambda p, q, r: added_product(p, q, signed(r)), op.type, op.shape, *a, b)
        plus = operator.or_ if op.type == BOOL else operator.add
        return mapped(plus if sign > 0 else operator.sub, op.type, op.shape, a, b)

    return rule


def _whole_power(x: Entry, n: int) -> Entry:
    if n < 0:
        return 1 / _whole_power(x, -n)
    if n == 1:
        return x
    half = _whole_power(x, n // 2)
    return product(half, half) * x if n % 2 else product(half, half)


def _integer_pow(op: Operation, x: View) -> View | Product:
    n = op.params.get("y", 2)
    if n == 0:
        return mapped(lambda _: constant_entry(op.builder, 1, op.type), op.type, op.shape, x)
    return (
        _multiply(op, x, x)
        if n == 2
        else mapped(lambda a: _whole_power(a, n), op.type, op.shape, x)
    )


def converted(entry: Entry, type: str) -> Entry:
    """The entry in another type."""
    parts = part_types(type)
    if not isinstance(entry, Complex):
        real = entry.astype(parts[0])
        return Complex(real, entry.builder.constant(0, parts[0])) if len(parts) == 2 else real
    if type == BOOL:
        return entry.real.differs(0) | entry.imag.differs(0)
    return (
        partwise(lambda a: a.astype(parts[0]), entry)
        if len(parts) == 2
        else entry.real.astype(type)
    )


def _convert(op: Operation, x: View) -> View:
    return x if x.type == op.type else mapped(lambda a: converted(a, op.type), op.type, op.shape, x)


def _bitcast(op: Operation, x: View) -> View:
    if x.shape != op.shape or "c" in (x.type[0], op.type[0]):
        raise Unsupported("there is no rule for a bitcast between numbers of different sizes")
    return mapped(lambda a: a.view(op.type), op.type, op.shape, x)


def _extreme(name: str) -> Callable[[Value, Value], Value]:
    def function(a: Value, b: Value) -> Value:
        if a.type == BOOL:
            return a | b if name == "max" else a & b
        a, b = (b, a) if b.op == "constant" else (a, b)
        # The instruction passes on a NaN only from its second operand.
        picked = a.builder.op(name, a, b)
        return where(is_nan(a), a, picked) if a.type[0] == "f" else picked

    return function


maximum, minimum = _extreme("max"), _extreme("min")


def _select(which: Value, *cases: Entry) -> Entry:
    if which.type == BOOL:
        return chosen(which, cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = chosen(which >= number, case, result)
    return result


def _equal(a: Entry, b: Entry) -> Value:
    return a.real.equals(b.real) & a.imag.equals(b.imag) if type(a) is Complex else a.equals(b)


def in_total_order(x: Value) -> Value:
    """An integer that orders floats as sorting does: −0 before 0, and NaN at the ends."""
    if x.type[0] != "f":
        return x.astype("i4") if x.type == BOOL else x
    bits = x.view("i" + x.type[1])
    return where(bits < 0, bits ^ (2 ** (8 * int(x.type[1]) - 1) - 1), bits)


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x))


def _round(op: Operation, x: View) -> View:
    def away_from_zero(a: Value) -> Value:
        whole = a.apply("trunc")
        return where(abs(a - whole) >= 0.5, whole + _sign(a), whole)

    is_even = op.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return mapped(
        (lambda a: a.apply("roundeven")) if is_even else away_from_zero, op.type, op.shape, x
    )


def _shift(name: str) -> Callable[[Value, Value], Value]:
    def function(x: Value, by: Value) -> Value:
        bits, unsigned = 8 * int(x.type[1]), by.view("u" + by.type[1])
        shifted = x.builder.op(name, x, unsigned.at_most(bits - 1).view(x.type))
        return shifted if name == "ashr" else where(unsigned < bits, shifted, 0)

    return function


def _remainder(a: Value, b: Value) -> Value:
    return call("fmod", a, b) if a.type[0] == "f" else a.builder.op("rem", a, b)


def _next_after(x: Value, toward: Value) -> Value:
    bits = x.view("i" + x.type[1])
    moved = where((x < toward).equals(x > 0), bits + 1, bits - 1).view(x.type)
    moved = where(
        x.equals(0), bits.builder.constant(1, bits.type).view(x.type).with_sign_of(toward), moved
    )
    return where(is_nan(x) | is_nan(toward), x + toward, where(x.equals(toward), toward, moved))


def _polynomial(x: Entry, *coefficients: Entry) -> Entry:
    return functools.reduce(lambda p, c: added_product(p, x, c), coefficients[::-1])


def _in_doubles(function: Callable[..., Entry], type: str) -> Callable[..., Entry]:
    wide = "c16" if type[0] == "c" else "f8"

    def widened(*entries: Entry) -> Entry:
        return function(*(converted(entry, wide) for entry in entries))

    return widened


_OF_ANY_NUMBERS: dict[str, Callable[..., Entry]] = {
    "neg": operator.neg,
    "div": operator.truediv,
    "eq": _equal,
    "ne": lambda a, b: ~_equal(a, b),
    "select_n": _select,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "complex": Complex,
    "conj": lambda z: (
        Complex(z.real, -z.imag) if type(z) is Complex else converted(z, f"c{2 * int(z.type[1])}")
    ),
    "one_minus_square": lambda x: (x + 1) * (1 - x),
    "polynomial": _polynomial,
    "fma": added_product,
    "fmuladd": added_product,
}
_OF_REAL_NUMBERS: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "abs", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq_to": lambda a, b: in_total_order(a).equals(in_total_order(b)),
    "lt_to": lambda a, b: in_total_order(a) < in_total_order(b),
    "le_to": lambda a, b: in_total_order(a) <= in_total_order(b),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "rem": _remainder,
    "nextafter": _next_after,
    "is_finite": is_finite,
    "shift_left": _shift("shl"),
    "shift_right_logical": _shift("lshr"),
    "shift_right_arithmetic": _shift("ashr"),
    "population_count": lambda x: x.apply("ctpop"),
    **{name: operator.methodcaller("apply", name) for name in ("sqrt", "floor", "ceil")},
    **dict.fromkeys(("rsqrt", "jaxsplit_rsqrt"), lambda x: 1 / x.apply("sqrt")),
    "exp": exponentials.exp,
    "log": exponentials.log,
}
_OF_DOUBLES: dict[str, Callable[..., Value]] = {
    **exponentials.FUNCTIONS,
    **trigonometry.FUNCTIONS,
    **special_functions.FUNCTIONS,
}


def _entrywise(op: Operation, *arrays: View) -> View:
    name, kind = op.eqn.primitive.name, arrays[0].type
    if name in _OF_ANY_NUMBERS or (name in _OF_REAL_NUMBERS and kind[0] != "c"):
        function = _OF_ANY_NUMBERS.get(name) or _OF_REAL_NUMBERS[name]
        return mapped(function, op.type, op.shape, *arrays)
    table = complex_functions.FUNCTIONS if kind[0] == "c" else _OF_DOUBLES
    if name not in table:
        raise Unsupported(f"there is no rule for '{name}' of complex numbers")
    wide = _in_doubles(table[name], kind)
    return mapped(lambda *entries: converted(wide(*entries), op.type), op.type, op.shape, *arrays)


RULES: dict[str, Rule] = {
    **dict.fromkeys([*_OF_ANY_NUMBERS, *_OF_REAL_NUMBERS, *_OF_DOUBLES], _entrywise),
    "add": _sum(1),
    "add_any": _sum(1),
    "sub": _sum(-1),
    "mul": _multiply,
    "square": _integer_pow,
    "integer_pow": _integer_pow,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "round": _round,
}
