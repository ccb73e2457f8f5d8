"""The entries of arrays: real values, and complex ones as pairs of those."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsplit.backends.scalar.builder import Builder
from jaxsplit.backends.scalar.formulas import fma, where
from jaxsplit.backends.scalar.statements import Unsupported, Value

_PARTS = {"c8": "f4", "c16": "f8"}
_NAMES = "b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"
_TYPES = {np.dtype(name): name for name in _NAMES}


@dataclasses.dataclass(frozen=True, slots=True)
class Complex:
    """A complex entry. The other operand of an operator may be real."""

    real: Value
    imag: Value

    def __add__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __sub__(self, other: Any) -> Complex:
        return self + -other

    def __rsub__(self, other: float) -> Complex:
        return -self + other

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: Any) -> Complex:
        a, b = self.real, self.imag
        if not isinstance(other, Complex):
            return Complex(a * other, b * other)
        c, d = other.real, other.imag
        return Complex(fma(a, c, -(b * d)), fma(a, d, b * c))

    def __truediv__(self, other: Complex) -> Complex:
        # Smith's (1962) method, which squares nothing and so does not overflow.
        is_steep = abs(other.real) < abs(other.imag)
        a, b = chosen(is_steep, self.turned(-1), self).parts
        c, d = chosen(is_steep, other.turned(-1), other).parts
        slope = where(c.equals(0), 0, d / c)
        size = fma(d, slope, c)
        return Complex(fma(b, slope, a) / size, fma(-a, slope, b) / size)

    def __rtruediv__(self, other: float) -> Complex:
        builder, type = self.real.builder, self.real.type
        return Complex(builder.constant(other, type), builder.constant(0, type)) / self

    def turned(self, sign: int) -> Complex:
        """Times i or −i."""
        return Complex(-self.imag, self.real) if sign > 0 else Complex(self.imag, -self.real)

    @property
    def parts(self) -> tuple[Value, Value]:
        """The real and the imaginary part."""
        return self.real, self.imag


Entry = Any
"""A `Value` or a `Complex`, as its array's type says."""


def type_of(dtype: Any) -> str:
    """The scalar form's name for a dtype."""
    if dtype not in _TYPES:
        raise Unsupported(f"there is no rule for numbers of the type {dtype}")
    return _TYPES[dtype]


def part_types(type: str) -> tuple[str, ...]:
    """The types of the values in one entry."""
    return (_PARTS[type],) * 2 if type in _PARTS else (type,)


def parts_of(entry: Entry) -> tuple[Value, ...]:
    """The values in an entry."""
    return entry.parts if type(entry) is Complex else (entry,)


def from_parts(parts: Sequence[Value]) -> Entry:
    """The inverse of `parts_of`."""
    return Complex(*parts) if len(parts) == 2 else parts[0]


def partwise(function: Callable[..., Value], *entries: Entry) -> Entry:
    """`function` of real entries, or of the real and of the imaginary parts of complex ones."""
    if type(entries[0]) is Complex:
        return Complex(*map(function, *(entry.parts for entry in entries)))
    return function(*entries)


def chosen(test: Value, if_true: Entry, if_false: Entry) -> Entry:
    """One of two entries."""
    return partwise(lambda a, b: test.builder.select(test, a, b), if_true, if_false)


def constant_entry(builder: Builder, number: Any, type: str) -> Entry:
    """The entry for a number."""
    if type in _PARTS:
        return Complex(*(builder.constant(a, _PARTS[type]) for a in (number.real, number.imag)))
    return builder.constant(number, type)
