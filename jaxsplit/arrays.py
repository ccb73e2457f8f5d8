"""Small array helpers that the formulas of physics share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.state import is_concrete, lists_as_arrays
from jaxsplit.warn import warn_if_cut_to_float32


def as_floats(*values: Any) -> list[jax.Array]:
    """The values as arrays of one floating type, which Python numbers do not widen."""
    arrays = [jnp.asarray(value) for value in values]
    # Once cut to float32, the results would look to `integrate` like the user's own choice.
    warn_if_cut_to_float32(values)
    dtype = jnp.result_type(float, *arrays)
    return [array.astype(dtype) for array in arrays]


def require(holds: Callable[..., Any], message: str, *values: Any) -> None:
    """Raise `ValueError(message)` unless `holds` everywhere. Traced values cannot be checked."""
    if all(is_concrete(leaf) for leaf in jax.tree.leaves(lists_as_arrays(values))) and not np.all(
        holds(*map(np.asarray, values))
    ):
        raise ValueError(message)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """The scalar product along the last axis."""
    return jnp.sum(a * b, axis=-1)


def safe_sqrt(square: jax.Array) -> jax.Array:
    """The square root, with derivatives of 0 rather than NaN at 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))
