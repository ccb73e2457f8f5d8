"""The direct sum for a CPU, with one root for both bodies of a pair.

The bodies stand in a table. Each column meets every other once, as in a round-robin tournament:
in round k, the column k places to its right. Neighbouring columns are the lanes of a vector, so the
pulls on both sides are sums down the rows, and nothing is transposed or summed across a vector.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.tracing import loops
from jaxsplit.tracing.tiles import untiled
from jaxsplit.trees import total

# The r⁻³ of so many rows against as many, in so many columns, fill the first-level cache.
_ROWS, _LANES = 16, 16
# A body without mass may coincide with another; its zero pull must not be 0 × ∞.
_LEAST_SQUARE = 1e-102


def mutual_accelerations(
    inverse_cube: Callable[[jax.Array], jax.Array], x: jax.Array, gm: jax.Array, softening: Any
) -> jax.Array:
    """The accelerations of N bodies that all pull, in float64. Both they and x are (d, N)."""
    d, count = x.shape
    columns = _LANES * math.ceil(count / _ROWS / _LANES)
    rows, last_round = math.ceil(count / columns), columns // 2
    half_square = softening**2 / 2 + jnp.where(gm == 0, _LEAST_SQUARE, 0)
    # What fills the table is infinitely soft, and so is a body towards itself.
    filler = np.tile(np.r_[np.zeros(d + 1), np.inf][:, None], rows * columns - count)
    table = jnp.block([[jnp.vstack([x, gm, half_square]), filler]]).reshape(d + 2, rows, columns)  # type: ignore[arg-type]
    table = jnp.concatenate([table, table[..., : last_round + 1]], axis=-1)
    itself = np.diag(np.full(rows, np.inf))[..., None]

    def window(array: jax.Array, first: Any) -> jax.Array:
        return lax.dynamic_slice_in_dim(array, first, _LANES, axis=-1)

    def pulls(sources: jax.Array, targets: jax.Array, weights: jax.Array, axis: int) -> jax.Array:
        def pull(row: int) -> jax.Array:
            source = sources[:, row : row + 1]
            return source[d] * lax.index_in_dim(weights, row, axis, False) * (source[:d] - targets)

        return total(map(pull, range(rows)))

    def play(on_others: jax.Array, first: Any) -> tuple[jax.Array, jax.Array]:
        ours = window(table, first)

        def one_round(carry: Any, k: Any) -> tuple[Any, None]:
            on_ours, on_others, others = carry
            r2 = others[-1, :, None] + jnp.where(k == 0, itself, 0) + ours[-1]
            for axis in range(d):
                r2 += (others[axis, :, None] - ours[axis]) ** 2
            weights = inverse_cube(r2)
            on_ours += pulls(others, ours[:d], weights, 0)
            # In the first round and the last, each pair comes up from both sides.
            back = jnp.where(k % last_round == 0, 0, pulls(ours, others[:d], weights, 1))
            back += window(on_others, first + k)
            on_others = lax.dynamic_update_slice_in_dim(on_others, back, first + k, axis=-1)
            return (on_ours, on_others, window(table, first + k + 1)), None

        start = jnp.zeros_like(ours[:d]), on_others, ours
        on_ours, on_others, _ = loops.scan(one_round, start, np.arange(last_round + 1))[0]
        return on_others, on_ours

    on_others, on_ours = loops.scan(play, jnp.zeros_like(table[:d]), np.arange(0, columns, _LANES))
    wrapped = jnp.pad(on_others[..., columns:], ((0, 0), (0, 0), (0, last_round - 1)))
    both = untiled(on_ours, columns) + on_others[..., :columns] + wrapped
    return both.reshape(d, rows * columns)[:, :count]
