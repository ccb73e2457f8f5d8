"""Work through a last axis of bodies or orbits in tiles of one width."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsplit.tracing import loops
from jaxsplit.trees import PyTree

_TILE_NUMBERS = 768  # with its temporaries, such a tile stays in the first-level cache
_LANE_GROUP = 64  # a whole turn of an unrolled vector loop
_LEAST_TILES = 32


def tile_width(size: int, count: int) -> int:
    """How many of `count` orbits, each a state of `size` numbers, a CPU takes at once."""
    if size > 1024:
        return 1  # a large state fills the vectors by itself
    widest = _LANE_GROUP * max(1, _TILE_NUMBERS // size // _LANE_GROUP)
    number = max(1, math.ceil(count / widest))
    return min(widest, _LANE_GROUP * math.ceil(count / number / _LANE_GROUP))


def packed_width(size: int, count: int) -> int:
    """The same for `in_rounds`. Narrow tiles leave few lanes idle while the slowest orbits end."""
    share = _LANE_GROUP * max(1, count // _LEAST_TILES // _LANE_GROUP)
    return min(tile_width(size, count), share)


def tiled(tree: PyTree, width: int, number: int) -> PyTree:
    """Leaves of shape (number, ..., width). Copies of the last entry fill the end."""

    def cut(leaf: jax.Array) -> jax.Array:
        missing = number * width - leaf.shape[-1]
        if missing:
            filler = jnp.broadcast_to(leaf[..., -1:], (*leaf.shape[:-1], missing))
            leaf = jnp.concatenate([leaf, filler], axis=-1)
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], number, width), -2, 0)

    return jax.tree.map(cut, tree)


def untiled(tree: PyTree, count: int) -> PyTree:
    """The first `count` entries of the tiles, along the last axis."""

    def join(leaf: jax.Array) -> jax.Array:
        length = leaf.shape[0] * leaf.shape[-1]
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], length)[..., :count]

    return jax.tree.map(join, tree)


def map_tiles(function: Callable[..., PyTree], tree: PyTree, width: int, cost: Any) -> PyTree:
    """`function` of each tile in turn. Given a `cost` for each lane, like ones go together."""
    count = jax.tree.leaves(tree)[0].shape[-1]
    order = jnp.argsort(cost) if cost is not None and cost.ndim else None
    if order is not None:
        tree = jax.tree.map(lambda leaf: leaf[..., order], tree)
    results = untiled(lax.map(function, tiled(tree, width, math.ceil(count / width))), count)
    if order is None:
        return results
    place = _inverse(order)
    return jax.tree.map(lambda leaf: leaf[..., place], results)


def _inverse(order: jax.Array) -> jax.Array:
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))


def in_rounds(
    work: Callable[..., tuple[PyTree, PyTree]],
    is_unfinished: Callable[[PyTree], Any],
    constants: PyTree,
    state: PyTree,
    output: PyTree,
    width: int,
) -> tuple[PyTree, PyTree]:
    """Advance lanes that need unequal times, packing the unfinished ones together for each round.

    `work(lanes, constants, state, output) -> (state, output)` does a limited amount of work on the
    tile of those lanes. It must leave a finished lane as it is. `output` is never cut into tiles.
    """
    # With the lanes first, fetching and storing a tile touches nothing else.
    constants, state = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), (constants, state))

    def one_round(carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        left = is_unfinished(carry[0])
        rank = jnp.cumsum(left, dtype="int32")
        after = rank[-1] + jnp.arange(len(left), dtype="int32") - rank
        order = _inverse(jnp.where(left, rank - 1, after))

        def one_tile(tile: Any) -> Any:
            first, state, output = tile
            lanes = lax.dynamic_slice_in_dim(order, first, width)
            parts = jax.tree.map(lambda a: _fetch(a, lanes), (constants, state))
            part, output = work(lanes, *parts, output)
            return (
                first + width,
                jax.tree.map(lambda a, b: _store(a, lanes, b), state, part),
                output,
            )

        return loops.while_loop(lambda tile: tile[0] < rank[-1], one_tile, (jnp.int32(0), *carry))[
            1:
        ]

    state, output = loops.while_loop(
        lambda c: is_unfinished(c[0]).any(), one_round, (state, output)
    )
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), state), output


def _fetch(array: jax.Array, lanes: jax.Array) -> jax.Array:
    return jnp.moveaxis(array.at[lanes].get(mode="promise_in_bounds"), 0, -1)


def _store(array: jax.Array, lanes: jax.Array, tile: jax.Array) -> jax.Array:
    rows = jnp.moveaxis(tile, -1, 0)
    return array.at[lanes].set(rows, mode="promise_in_bounds", unique_indices=True)
