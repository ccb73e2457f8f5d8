"""The one door through which users' numbers enter, and array helpers that formulas share."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.astropy_units import require_one_system, unit_of, with_unit
from jaxsplit.trees import PyTree
from jaxsplit.warn import warn_if_cut_to_float32

_CONCRETE = int, np.ndarray, jax.Array, np.generic, numbers.Number


def is_concrete(value: Any) -> bool:
    """Whether `value` holds numbers that can be read now, rather than a tracer or a placeholder."""
    return not isinstance(value, jax.core.Tracer) and isinstance(value, _CONCRETE)


def as_array(value: Any, name: str = "the input") -> Any:
    """A user's number, sequence, array or column as an array that nobody else can change.

    A JAX array is returned as it is. All else becomes a NumPy copy in the machine's byte order,
    which keeps every digit whatever precision JAX is set to. Masked entries become NaN. Angles
    become radians. Any other `Quantity` stays one, so that its unit can be compared with those it
    meets later; `np.asarray`, `jnp.asarray` and `jit` take its number.
    """
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and not _holds_only_plain_numbers(value):
        return _stacked([as_array(item, name) for item in value], name)
    try:
        array = np.array(value, order="C")
    except ValueError:
        raise _uneven_rows(name) from None
    if array.dtype.kind == "O":
        array = _from_objects(value, array, name)
    if array.dtype.kind in "SUMm" or array.dtype.names:
        raise TypeError(f"{name} must be real numbers, not {array.dtype}: convert it to floats")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if type(value) in (np.ndarray, float, int, list):
        return array
    mask = getattr(value, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        array = np.where(mask, np.nan, array)
    return with_unit(array, unit_of(value, name))


def _holds_only_plain_numbers(items: Any) -> bool:
    return all(
        isinstance(item, numbers.Number)
        or type(item) is np.ndarray
        or (isinstance(item, list | tuple) and _holds_only_plain_numbers(item))
        for item in items
    )


def _uneven_rows(name: str) -> ValueError:
    return ValueError(
        f"the rows of {name}, a nested list, differ in length: give each row as many numbers as "
        "the rest"
    )


def _stacked(items: list[Any], name: str) -> Any:
    if len({item.shape for item in items}) > 1:
        raise _uneven_rows(name)
    if not all(map(is_concrete, items)):
        require_one_system({name: items})
        with jax.numpy_dtype_promotion("standard"):
            return jnp.asarray([a if isinstance(a, jax.Array) else a.tolist() for a in items])
    units = {unit_of(item, name) for item in items} - {None}
    if len(units) > 1:
        raise ValueError(
            f"{name} mixes the units {' and '.join(sorted(map(str, units)))}: convert its entries "
            "to one unit with .to(unit)"
        )
    return with_unit(np.array([np.asarray(item) for item in items]), next(iter(units), None))


def _from_objects(value: Any, array: np.ndarray, name: str) -> np.ndarray:
    """Floats for what NumPy holds as objects: fractions, huge integers, columns with gaps."""
    if hasattr(value, "isna"):
        array = np.where(np.asarray(value.isna()), np.nan, array)
    for item in array.flat:
        if not isinstance(item, numbers.Number):
            raise TypeError(
                f"{name} must be real numbers, not {type(item).__name__}: convert it to floats"
            )
    return array.astype(float)


def as_float_array(value: Any, name: str = "the input") -> Any:
    """`as_array`, with integers and booleans as floats, and complex numbers refused."""
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real numbers, not {array.dtype}: give its real part")
    return array.astype(float) if array.dtype.kind in "biu" else array


def is_list_of_numbers(value: Any) -> bool:
    """Whether `value` is a list, nested or not, that stands for one array."""
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number)
        or getattr(item, "shape", None) == ()
        or is_list_of_numbers(item)
        for item in value
    )


def as_arrays(tree: PyTree, name: str = "the input") -> PyTree:
    """`as_array` for each array, and each list of numbers, in a pytree. Other leaves are kept."""

    def entered(leaf: Any) -> Any:
        if isinstance(leaf, numbers.Number | np.generic | jax.Array) or callable(leaf):
            return leaf
        is_text = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "SU"
        is_array = isinstance(leaf, list) or (hasattr(leaf, "__array__") and not is_text)
        return as_array(leaf, name) if is_array else leaf

    return jax.tree.map(entered, tree, is_leaf=is_list_of_numbers)


def as_floats(**values: Any) -> list[jax.Array]:
    """A formula's arguments as JAX arrays of one floating type, which Python numbers do not widen.

    Their units must agree, and are then dropped.
    """
    entered = {name: as_array(value, name) for name, value in values.items()}
    require_one_system(entered)
    typed = [
        value if type(value) in (int, float) else entered[name] for name, value in values.items()
    ]
    # Once cut to float32, the results would look to `integrate` like the user's own choice.
    warn_if_cut_to_float32(typed)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(float, *typed)
    return [jnp.asarray(array, dtype) for array in entered.values()]


def require(holds: Callable[..., Any], message: str, *values: Any) -> None:
    """Raise `ValueError(message)` unless `holds` everywhere. Traced values cannot be checked."""
    arrays = [as_array(value) for value in values]
    if all(map(is_concrete, arrays)) and not np.all(holds(*map(np.asarray, arrays))):
        raise ValueError(message)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """An argument that decides what is compiled or drawn, and so cannot be traced."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f", {least} or more" if most == math.inf else f" from {least} to {most:,}"
        raise ValueError(f"{name} is {value!r}: give a Python integer{limits}")
    return int(value)


def flags_invalid(invalid: str) -> bool:
    """Whether the argument `invalid` asks for bad rows to be marked, and not refused."""
    if invalid not in ("raise", "flag"):
        raise ValueError(f"invalid is {invalid!r}: give 'raise' or 'flag'")
    return invalid == "flag"


def guarded(value: jax.Array, holds: Callable[..., Any], message: str, *values: Any) -> jax.Array:
    """`value`, after `require`. Where traced `values` would have been refused, it is NaN.

    So a formula gives no answer under `jit`, or in a fit, that it would refuse to give outside.
    """
    if all(map(is_concrete, values)):
        require(holds, message, *values)
        return value
    with jax.numpy_rank_promotion("allow"):
        return value * jnp.where(holds(*values), 1.0, jnp.nan)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """The scalar product along the last axis."""
    return jnp.sum(a * b, axis=-1)


def horner(coefficients: Iterable[Any], z: Any) -> Any:
    """The polynomial with these coefficients, the highest power's first."""
    return functools.reduce(lambda value, coefficient: value * z + coefficient, coefficients)


def turned(x: Any, y: Any, angle: Any) -> tuple[jax.Array, jax.Array]:
    """The point (x, y), turned anticlockwise about the origin."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return x * cos - y * sin, x * sin + y * cos


def safe_sqrt(square: jax.Array) -> jax.Array:
    """The square root, with derivatives of 0 rather than NaN at 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))
