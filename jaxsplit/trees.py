"""Small tools for pytrees, used by every part."""

import dataclasses
import functools
import json
import operator
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

PyTree = Any
_T = TypeVar("_T")


def static(**options: Any) -> Any:
    """A field of a `pytree` class that is part of its structure, not one of its numbers."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[_T]) -> type[_T]:
    """Make `cls` a frozen dataclass that JAX can pass through its transformations."""
    # To JAX, dataclasses with like fields have equal structures whatever their classes. Without
    # this field, a collision of hashes in its cache would run one system's program for another.
    cls.__annotations__["_class"] = type
    cls._class = static(default=cls, kw_only=True, repr=False)  # type: ignore[attr-defined]
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return exportable(jax.tree_util.register_dataclass(cls))


def exportable(cls: type[_T]) -> type[_T]:
    """Let `jax.export` serialize this named tuple, or this pytree class with plain static data."""
    if not cls.__module__.startswith("jaxsplit."):
        return cls  # a user's class may be defined again, as in a notebook, and a name may not
    name = f"jaxsplit.{cls.__qualname__}"
    if issubclass(cls, tuple):
        return jax.export.register_namedtuple_serialization(cls, serialized_name=name)

    def written(value: Any) -> Any:
        if value is not cls:
            raise TypeError(
                f"jax.export cannot store the {type(value).__name__} in a {cls.__name__}: let the "
                "exported function take and return arrays, a State or a Solution"
            )
        return {}

    def read(value: Any) -> Any:
        return tuple(map(read, value)) if isinstance(value, list) else cls if value == {} else value

    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(static, default=written).encode(),
        deserialize_auxdata=lambda text: read(json.loads(bytes(text))),
    )


def total(terms: Iterable[Any]) -> Any:
    """A sum written out. It joins the loop that makes its terms; a reduction would get its own."""
    return functools.reduce(operator.add, terms)


def zeros_like(tree: PyTree) -> PyTree:
    """Zeros in the form of `tree`, whose leaves need only have a shape and a dtype."""
    return jax.tree.map(jnp.zeros_like, tree)


def scaled(factor: Any, tree: PyTree) -> PyTree:
    """`factor` times each leaf."""
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def added(first: PyTree, second: PyTree) -> PyTree:
    """The sum, leaf by leaf."""
    return jax.tree.map(operator.add, first, second)


def minus(first: PyTree, second: PyTree) -> PyTree:
    """The difference, leaf by leaf."""
    return jax.tree.map(operator.sub, first, second)


def dot(first: PyTree, second: PyTree) -> jax.Array:
    """The sum of all products, with no complex conjugate, so that it stays analytic."""
    return total(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), first, second)))


def select(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(is_right: Any, tree: PyTree) -> PyTree:
    """`tree` times 1 or NaN. As a factor, that leaves a derivative linear."""
    return jax.tree.map(lambda a: a * jnp.where(is_right, 1, jnp.nan).astype(a.dtype), tree)


def part_of(tree: PyTree, index: Any) -> PyTree:
    """`leaf[index]` of each leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def row_at(tree: PyTree, index: Any) -> PyTree:
    """The same for one traced index that is within range, which compiles to less."""
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), tree)


def with_row(tree: PyTree, row: PyTree, index: Any) -> PyTree:
    """`leaf.at[index].set(...)` of each leaf, likewise."""
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), tree, row)


def size_of(tree: PyTree) -> int:
    """How many numbers it holds, or 1 if none."""
    return max(1, sum(map(jnp.size, jax.tree.leaves(tree))))


def all_true(checks: PyTree, lanes: tuple[int, ...] = ()) -> Any:
    """Whether all entries are, for each lane. NumPy leaves give an answer even inside `jit`."""
    each = [a.all(tuple(range(a.ndim - len(lanes)))) for a in jax.tree.leaves(checks)]
    return functools.reduce(operator.and_, each) if each else np.True_


def all_finite(tree: PyTree) -> Any:
    """Whether no leaf holds NaN or infinity."""
    return all_true([abs(leaf) < float("inf") for leaf in jax.tree.leaves(tree)])


def shapes(tree: PyTree) -> PyTree:
    """The shape of each leaf, to compare or to print."""
    return jax.tree.map(jnp.shape, tree)
