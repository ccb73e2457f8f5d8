"""Work on tables of cells and leaves, a batch of rows at a time.

A table has a row for each cell, so that one is fetched in one piece. A batch has its cells along
the last axis, so that each operation is one vector loop. A batch that is not full is filled with
the index `NOWHERE`, from which any row is read and to which nothing is written.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.tracing import loops
from jaxsplit.tracing.passes.barrier import stored

NOWHERE = np.int32(2**30)


class Widths(NamedTuple):
    """How many go into one batch, and how many pairs a list holds before it is summed."""

    tested_pairs: int
    cells: int
    leaves: int
    listed_pairs: int

    @classmethod
    def for_device(cls, on_cpu: bool, leaves: int) -> "Widths":
        """A CPU's batches stay in its first-level cache. A GPU's must occupy all its threads."""
        if on_cpu:
            return cls(128, 32, 8, 2**14)
        width = min(2**16, max(64, 1 << leaves.bit_length()))
        return cls(4 * width, 2 * width, width // 2, 32 * width)


def rows(table: jax.Array, index: jax.Array) -> jax.Array:
    """`table[index]`."""
    return stored(table.at[index].get(mode="clip", wrap_negative_indices=False))


def columns(table: jax.Array, index: jax.Array) -> jax.Array:
    """`table[index]` as a batch."""
    return stored(jnp.moveaxis(rows(table, index), 0, -1))


def updated(table: jax.Array, index: jax.Array, values: Any, how: str = "set") -> jax.Array:
    """`table.at[index].set(values)`, or another of the methods of `at`."""
    return getattr(table.at[index], how)(values, mode="drop", wrap_negative_indices=False)


def with_columns(table: jax.Array, index: jax.Array, batch: jax.Array, how: str = "add") -> Any:
    """The table with a batch added to the rows `index`."""
    return updated(table, index, stored(jnp.moveaxis(batch, -1, 0)), how)


def in_batches(body: Callable[[Any, jax.Array], Any], carry: Any, count: Any, width: int) -> Any:
    """Fold `body(carry, indices)` over the indices below `count`."""

    def turn(state: Any) -> Any:
        index = state[0] + jnp.arange(width, dtype="int32")
        return state[0] + width, body(state[1], jnp.where(index < count, index, NOWHERE))

    return loops.while_loop(lambda state: state[0] < count, turn, (np.int32(0), carry))[1]


def running_sum(values: jax.Array) -> jax.Array:
    """`cumsum` along the last axis, in whole vectors (Hillis and Steele 1986).

    As a loop, it is compiled once. XLA's own becomes eight operations that each are.
    """
    count = values.shape[-1]
    margin = stored(jnp.zeros_like(values))

    def doubled(sums: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        padded = stored(jnp.concatenate([margin, sums], -1))
        earlier = lax.dynamic_slice_in_dim(padded, start, count, -1, allow_negative_indices=False)
        return sums + earlier, None

    starts = count - 2 ** np.arange((count - 1).bit_length(), dtype="int32")
    return loops.scan(doubled, values, starts)[0]
