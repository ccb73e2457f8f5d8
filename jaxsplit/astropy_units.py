"""Compare and convert the units of astropy quantities, through their own methods alone.

Numbers are integrated as they are, so all that meet in one call must be in one system of units.
A bare number is taken to be in that system.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsplit.trees import PyTree

_TIME = {"s": 1.0}
# Until a unit has been met, a call need not search its arguments for one.
_units_met: set[Any] = set()


def unit_of(value: Any, name: str = "the input") -> Any:
    """The unit of a `Quantity` or of a table's column; `None` for bare numbers."""
    if hasattr(type(value), "units") or "units" in getattr(value, "__dict__", ()):
        raise TypeError(
            f"{name} is a {type(value).__name__} with units that are not astropy's: convert it to "
            "the units of the run, and give the bare numbers"
        )
    unit = getattr(value, "unit", None)
    if not hasattr(type(unit), "decompose"):
        return None
    if hasattr(unit, "physical_unit") or type(unit).__name__ == "UnrecognizedUnit":
        raise ValueError(
            f"{name} is in {unit}, a logarithmic or unknown unit: give its .physical, or the bare "
            "numbers"
        )
    return unit


@functools.cache
def _in_si(unit: Any) -> tuple[float, dict[str, float]]:
    """The size of a unit, and the powers of the base units in it."""
    si = unit.decompose()
    return si.scale, {base.name: float(p) for base, p in zip(si.bases, si.powers, strict=True)}


def with_unit(array: np.ndarray, unit: Any) -> Any:
    """`array` in `unit`, with angles in radians; bare if no dimension is left."""
    if unit is None:
        return array
    for base, power in zip(unit.bases, unit.powers, strict=True):
        size, powers = _in_si(base)
        if set(powers) == {"rad"}:
            array, unit = array * size ** float(power), unit / base**power
    size, powers = _in_si(unit)
    if not powers:
        return np.asarray(array * size)
    _units_met.add(unit)
    return array * unit


def number_beside(array: Any, given: Any, partners: Any, name: str) -> np.ndarray:
    """The bare numbers of an error or a bound, in the unit of the value that it belongs to.

    `array` has been through `with_unit`. `given` and `partners` are the units in which the user
    gave it and that value, or `None`. A bare number is in its partner's unit.
    """
    one = with_unit(np.ones(()), given if partners is None else partners)
    if given is None:
        return np.asarray(array) * float(np.asarray(one))
    if partners is None and np.asarray(one) != 1:
        raise ValueError(f"{name} is in {given}, but what it belongs to has no unit: give both one")
    if partners is not None and not given.is_equivalent(partners):
        raise ValueError(f"{name} is in {given}, but must be in a unit like {partners}")
    return np.asarray(array if unit_of(one) is None else array.to(one.unit))


def _units_in(named: Mapping[str, PyTree]) -> dict[Any, str]:
    found = ((unit_of(a, name), name) for name in named for a in jax.tree.leaves(named[name]))
    return {unit: name for unit, name in reversed(list(found)) if unit is not None}


@functools.cache
def _are_one_system(units: frozenset[Any]) -> bool:
    """Whether some choice of base units makes each of these, and each named part of it, 1."""
    parts = [_in_si(part) for u in units for part in (u, *(u.bases if u.scale == 1 else ()))]
    bases = sorted({base for _, powers in parts for base in powers})
    powers = np.array([[powers.get(base, 0.0) for base in bases] for _, powers in parts])
    sizes = np.array([math.log(size) for size, _ in parts])
    return bool(np.allclose(powers @ np.linalg.lstsq(powers, sizes)[0], sizes, rtol=0, atol=1e-11))


def require_one_system(named: Mapping[str, PyTree]) -> None:
    """Refuse quantities that measure length, time or mass in more than one unit."""
    units = _units_in(named) if _units_met else {}
    if units and not _are_one_system(frozenset(units)):
        found = ", ".join(f"{name} in {unit}" for unit, name in reversed(units.items()))
        raise ValueError(
            f"the units do not agree ({found}), and which of them the bare numbers and G are in "
            "is unknown: convert all to one unit each of length, time and mass, with "
            "io.from_astropy(value, units) or value.to(unit)"
        )


def times_in_units_of(others: Mapping[str, PyTree], **times: Any) -> list[Any]:
    """The `times`, from `as_array`, in the unit of time that `others` use. All must then agree."""
    if not _units_met:
        return list(times.values())
    used = (base for unit in _units_in(others) for base in unit.bases)
    clock = next((base for base in used if _in_si(base)[1] == _TIME), None)
    for name, value in times.items():
        if (unit := unit_of(value, name)) is None:
            continue
        if _in_si(unit)[1] != _TIME:
            raise ValueError(f"{name} is in {unit}: give a time, or a bare number")
        times[name] = value if clock is None else value.to(clock)
    require_one_system({**others, **times})
    return list(times.values())
