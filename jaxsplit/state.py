"""What goes into a run and what comes out of it."""

import dataclasses
import enum
import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.trees import PyTree

_T = TypeVar("_T")


class Status(enum.IntEnum):
    """Why a run stopped. Under `jit` or in a batch it is an array of these values.

    Examples:
        >>> js.Status(2)
        <Status.COLLISION: 2>
    """

    DONE = 0
    NON_FINITE = 1
    COLLISION = 2
    INVALID_INPUT = 3
    TOO_MANY_CROSSINGS = 4


def _holds_only_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number)
        or getattr(item, "shape", None) == ()
        or _holds_only_numbers(item)
        for item in value
    )


def _list_as_array(value: Any) -> Any:
    if not _holds_only_numbers(value):
        return value
    try:
        # NumPy keeps every digit, whatever precision JAX is set to at this moment.
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError:
        raise ValueError(
            "the rows of a nested list differ in length: give each row as many numbers as the rest"
        ) from None


def lists_as_arrays(tree: PyTree) -> PyTree:
    """Turn each list of numbers in `tree`, nested or not, into one array."""
    return jax.tree.map(_list_as_array, tree, is_leaf=_holds_only_numbers)


def _record(cls: type[_T]) -> type[_T]:
    """Register a dataclass as a pytree that JAX rebuilds without running `__init__`."""
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    keys = [jax.tree_util.GetAttrKey(name) for name in names]

    # A record that an earlier release pickled lacks the newer fields.
    def flatten(record: _T) -> tuple[list[Any], None]:
        return [record.__dict__.get(name) for name in names], None

    def flatten_with_keys(record: _T) -> tuple[list[Any], None]:
        return list(zip(keys, flatten(record)[0], strict=True)), None

    def unflatten(_: None, children: Any) -> _T:
        record = object.__new__(cls)
        record.__dict__.update(zip(names, children, strict=True))
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


@_record
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """Positions and velocities at one time, in any consistent units.

    Attributes:
        x: Positions: a number, an array or a pytree of arrays. A list of numbers is an array.
        v: Velocities (never momenta), shaped like `x`; `None` for a first-order equation.
        t: The time.
        aux: What a run carries beside them. It is opaque: `system.start(state)` and
            `Solution.final` fill it.

    Examples:
        >>> js.State(x=[1.0, 0.0], v=[0.0, 1.0]).x.shape
        (2,)
    """

    x: PyTree
    v: PyTree = None
    t: Any = 0.0
    aux: PyTree = None

    def __post_init__(self) -> None:
        for name in ("x", "v", "t"):
            self.__dict__[name] = lists_as_arrays(self.__dict__[name])

    def replace(self, **changes: Any) -> "State":
        """A copy with the given fields changed, as in `state.replace(v=-state.v)`."""
        return dataclasses.replace(self, **changes)


@_record
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The rows of a run, one for each requested time, in the order asked for.

    `t`, `x`, `v`, `ok` and `saved` have a leading axis over `ts`, or none for a scalar `ts`.
    A batch adds its axis in front of that.

    Attributes:
        t: The requested times.
        x: Positions; `None` when `save=` was given.
        v: Velocities; `None` when `save=` was given or the equation is of first order.
        ok: Whether the run reached the row. Rows that it did not reach hold NaN.
        status: A `Status`: why the run stopped.
        saved: What `save=` returned, or `None`.
        final: The last grid point that the run reached, which is up to one step short of the
            farthest time. `integrate` goes on from it along the same grid, to the same bits.

    Examples:
        >>> spring = js.newtonian(lambda t, x: -x)
        >>> solution = js.integrate(spring, js.State(1.0, 0.0), [0.5, 1.0], dt=0.1)
        >>> solution.x.shape, solution.status
        ((2,), <Status.DONE: 0>)
    """

    t: Any
    x: PyTree
    v: PyTree
    ok: Any
    status: Any
    saved: PyTree = None
    final: Any = None

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        # The stored status is an array, so that it passes through jit and vmap.
        if name == "status" and getattr(value, "shape", None) == () and is_concrete(value):
            return Status(np.asarray(value).item())  # int(value) takes several times as long
        return value

    def state(self, i: Any = None) -> State:
        """The `State` in row `i`, or all rows as one `State` when `i` is left out."""
        if self.x is None:
            raise ValueError(
                "this solution holds no x and v, because save= replaced them: "
                "read .saved or .final, or run without save="
            )
        rows = State(self.x, self.v, self.t)
        if i is None:
            return rows
        count = np.shape(self.t)[0] if np.ndim(self.t) else None
        if count is None and i in (0, -1):
            return rows
        if isinstance(i, int | np.integer) and not -(count or 1) <= i < (count or 1):
            raise IndexError(f"row {i} is out of range: this solution has {count or 1} row(s)")
        return jax.tree.map(lambda leaf: leaf[i], rows)


def is_concrete(value: Any) -> bool:
    """Whether `value` holds numbers that can be read now, rather than a tracer or a placeholder."""
    return isinstance(value, numbers.Number | np.ndarray | np.generic) or (
        isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    )
