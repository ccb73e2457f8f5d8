"""The direct sum for a CPU, with one root for both bodies of a pair.

The bodies stand in a table. Each column meets every other once, as in a round-robin tournament:
in round k, the column k places to its right. Neighbouring columns are the lanes of a vector, so the
pulls on both sides are sums down the rows, and nothing is transposed or summed across a vector.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import IS_OLD_JAX
from jaxsplit.tracing.roots import rsqrt_is_vectorised
from jaxsplit.trees import added

# The r⁻³ of so many rows against as many, in so many columns, fill the first-level cache.
_ROWS, _LANES = 16, 16
# A body without mass may coincide with another; its zero pull must not be 0 × ∞.
_LEAST_SQUARE = 1e-102


def mutual_accelerations(
    inverse_cube: Callable[[jax.Array], jax.Array],
    axis_name: str | None,
    x: jax.Array,
    gm: jax.Array,
    softening: Any,
    dx: jax.Array | None = None,
) -> jax.Array:
    """The accelerations of N bodies that all pull, in float64. Both they and x are (d, N).

    `dx`, of shape (N, d), is added to the positions after their differences are taken.
    Inside a `shard_map`, `axis_name` gives each device a share of the columns.
    """
    d, count = x.shape
    columns = _LANES * math.ceil(count / _ROWS / _LANES)
    rows, last_round = 2 * math.ceil(count / columns / 2), columns // 2
    half_square = softening**2 / 2 + jnp.where(gm == 0, _LEAST_SQUARE, 0)
    # What fills the table is infinitely soft, and so is a body towards itself.
    bodies = jnp.vstack([x, gm, *([] if dx is None else [dx.T]), half_square])
    filler = np.tile(np.r_[np.zeros(len(bodies) - 1), np.inf][:, None], rows * columns - count)
    table = jnp.block([[bodies, filler]]).reshape(len(bodies), rows, columns)  # type: ignore[arg-type]
    table = jnp.concatenate([table, table[..., : last_round + 1]], axis=-1)
    # XLA gives each array a loop of its own, which would repeat all that the components share. Only
    # a reduction makes several at once. A short one is vectorised, but not by jax 0.10 or with dx.
    is_joint = d <= 3 and not IS_OLD_JAX and dx is None
    height, parts = (2, [slice(i, i + 1) for i in range(d)]) if is_joint else (1, [slice(0, d)])
    # Where a root needs the divider, the divisions are left to the sums, which else leave it idle.
    divides = is_joint and not rsqrt_is_vectorised()
    itself = np.diag(np.full(rows, np.inf))[..., None]

    def window(array: jax.Array, first: Any) -> jax.Array:
        return lax.dynamic_slice_in_dim(array, first, _LANES, axis=-1)

    def with_more(sums: jax.Array, more: jax.Array, first: Any) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(sums, window(sums, first) + more, first, axis=-1)

    def toward(sources: jax.Array, targets: jax.Array, part: slice) -> jax.Array:
        apart, fine = sources[part] - targets[part], slice(d + 1 + part.start, d + 1 + part.stop)
        return apart if dx is None else apart + (sources[fine] - targets[fine])

    def pulls(sources: jax.Array, targets: jax.Array, powers: jax.Array, axis: int) -> list[Any]:
        def pull(row: int) -> list[jax.Array]:
            source = sources[:, row : row + height, None]
            power = lax.slice_in_dim(powers, row, row + height, axis=axis).swapaxes(0, axis)
            weight = (source[d] / power if divides else source[d] * power)[None]
            return [weight * toward(source, targets[:, None], part) for part in parts]

        sums = functools.reduce(added, map(pull, range(0, rows, height)))
        return lax.reduce(sums, [np.zeros(())] * len(sums), added, (1,))

    def play(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        first, ours = state[0], window(table, state[0])

        def one_round(carry: Any, k: Any) -> tuple[Any, None]:
            on_ours, sums = carry
            others = loops.computed_once(window(table, first + k))
            r2 = others[-1, :, None] + jnp.where(k == 0, itself, 0) + ours[-1]
            for axis in range(d):
                r2 += toward(others[:, :, None], ours[:, None], slice(axis, axis + 1))[0] ** 2
            powers = loops.computed_once(r2 * lax.sqrt(r2) if divides else inverse_cube(r2))
            # In the first round and the last, each pair comes up from both sides.
            back = jnp.concatenate(pulls(ours, others, powers, 1))
            sums = with_more(sums, jnp.where(k % last_round == 0, 0, back), first + k)
            return (added(on_ours, pulls(others, ours, powers, 0)), sums), None

        start = [jnp.zeros_like(ours[part]) for part in parts], state[1]
        on_ours, sums = loops.scan(one_round, start, np.arange(last_round + 1))[0]
        return first + _LANES * devices, with_more(sums, jnp.concatenate(on_ours), first)

    device, devices = (lax.axis_index(axis_name), lax.axis_size(axis_name)) if axis_name else (0, 1)
    start = _LANES * device, jnp.zeros_like(table[:d])
    sums = loops.while_loop(lambda state: state[0] < columns, play, start)[1]
    wrapped = jnp.pad(sums[..., columns:], ((0, 0), (0, 0), (0, last_round - 1)))
    sums = (sums[..., :columns] + wrapped).reshape(d, rows * columns)[:, :count]
    return loops.varying(lax.psum(sums, axis_name)) if axis_name else sums
