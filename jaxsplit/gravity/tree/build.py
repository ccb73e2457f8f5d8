"""A binary tree over the bodies, whose leaves are all full."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.gravity.tree.batches import NOWHERE, rows, running_sum, updated
from jaxsplit.tracing import loops
from jaxsplit.tracing.passes.barrier import stored

LEAF_SIZE = 16
_SMALLEST_SHARE = 8  # a child has at least this part of its parent's leaves, which bounds the depth


class Tree(NamedTuple):
    """Cell 1 is the root, and the k-th split makes the cells 2k and 2k + 1, level by level.

    Attributes:
        members: The bodies of each leaf, (leaves, `LEAF_SIZE`). Indices from N up are padding.
        leaf_cell: The cell that each leaf is.
        contents: For each cell, its split; for a leaf, −1 − its number.
        parent: For each split, the cell that it divides.
        split_before: For each leaf but the first, the split that parts it from the one before.
    """

    members: jax.Array
    leaf_cell: jax.Array
    contents: jax.Array
    parent: jax.Array
    split_before: jax.Array

    @staticmethod
    def shapes(bodies: int) -> list[tuple[int, ...]]:
        """The shapes of the arrays, which are all int32."""
        leaves = -(-bodies // LEAF_SIZE)
        return [(leaves, LEAF_SIZE), (leaves,), (2 * leaves,), (leaves,), (leaves,)]

    @property
    def leaves(self) -> int:
        return len(self.members)

    @property
    def greatest_depth(self) -> int:
        """No tree of so many leaves has more levels below its root."""
        depth, count = 0, self.leaves
        while count > 1:
            depth, count = depth + 1, count - max(count // _SMALLEST_SHARE, 1)
        return depth

    def upward(self, body: Callable[..., Any], carry: Any, width: int) -> Any:
        """Fold `body(carry, children, parents)` over all splits, each after those below it.

        `children` holds all the first children of a batch, and then all the second ones.
        """

        def batch(last: jax.Array) -> tuple[jax.Array, jax.Array]:
            splits = last - jnp.arange(width // 2, dtype="int32")
            return splits, 2 * splits > self.parent[last]

        return self._sweep(body, carry, batch, self.leaves - 1, -1)

    def downward(self, body: Callable[..., Any], carry: Any, width: int) -> Any:
        """The same, each split after those above it."""

        def batch(first: jax.Array) -> tuple[jax.Array, jax.Array]:
            splits = first + jnp.arange(width // 2, dtype="int32")
            return splits, (splits < self.leaves) & (rows(self.parent, splits) < 2 * first)

        return self._sweep(body, carry, batch, 1, 1)

    def _sweep(self, body: Any, carry: Any, batch: Any, start: int, direction: int) -> Any:
        def turn(state: Any) -> Any:
            splits, ready = batch(state[0])
            splits, both = jnp.tile(splits, 2), jnp.tile(ready, 2)
            children = 2 * splits + np.repeat(np.array([0, 1], "int32"), len(ready))
            cells = (
                stored(jnp.where(both, a, NOWHERE)) for a in (children, rows(self.parent, splits))
            )
            return state[0] + direction * ready.sum(dtype="int32"), body(state[1], *cells)

        def goes_on(state: Any) -> jax.Array:
            return (state[0] > 0) & (state[0] < self.leaves)

        return loops.while_loop(goes_on, turn, (np.int32(start), carry))[1]


class _Level(NamedTuple):
    """For each leaf, its cell on one level, which holds the leaves from `low` to before `high`."""

    low: jax.Array
    high: jax.Array
    cell: jax.Array


def build_tree(points: jax.Array) -> Tree:
    """Cut each cell near the middle of its longest side, between two whole leaves.

    The bodies are sorted along each axis once, and each cut keeps all those orders (Brown 2015).

    Args:
        points: The positions, (N, 3); or (N, 4) with the softening lengths, since bodies that
            differ much in those cannot share an expansion.
    """
    count, axes = points.shape
    leaves = -(-count // LEAF_SIZE)
    padded = leaves * LEAF_SIZE
    coordinates = stored(jnp.pad(points, ((0, padded - count), (0, 0)), "edge").T)
    leaf = jnp.arange(leaves, dtype="int32")
    starts = padded * jnp.arange(axes, dtype="int32")[:, None]

    def split_all(state: tuple[jax.Array, _Level, Tree]) -> Any:
        orders, (low, high, cell), tree = state

        def coordinate(starts: jax.Array, place: jax.Array) -> jax.Array:
            return rows(coordinates.ravel(), starts + rows(orders.ravel(), starts + place))

        least, most = coordinate(
            starts, jnp.stack([LEAF_SIZE * low, LEAF_SIZE * high - 1])[:, None]
        )
        sides, middles = list(most - least), least / 2 + most / 2
        if axes == 4:
            sides[3] = jnp.sqrt(sides[3]) * jnp.sqrt(middles[3])
        axis = stored(lax.argmax(jnp.stack(sides), 0, "int32"))
        below = coordinate(padded * axis, LEAF_SIZE * leaf + LEAF_SIZE // 2) < _of(axis, middles)

        divides = high - low > 1
        counts = _count_before(jnp.stack([below, divides & (leaf == low)])).T
        at_low, at_high = rows(counts, jnp.stack([low, high]))
        margin = jnp.maximum((high - low) // _SMALLEST_SHARE, 1)
        cut = jnp.clip(low + at_high[:, 0] - at_low[:, 0], low + margin, high - margin)
        cut = stored(jnp.where(divides, cut, high))
        second = leaf >= cut
        split = cell.max() // 2 + 1 + at_low[:, 1]
        once = jnp.where(leaf == cut, split, NOWHERE)
        tree = tree._replace(
            parent=updated(tree.parent, once, cell),
            split_before=jnp.where(leaf == cut, split, tree.split_before),
        )
        level = _Level(
            jnp.where(second, cut, low),
            jnp.where(second, high, cut),
            jnp.where(divides, 2 * split + second.astype("int32"), cell),
        )
        return _partitioned(orders, axis, cut), level, tree

    blank = Tree(*(jnp.zeros(shape, "int32") for shape in Tree.shapes(count)))
    root = _Level(0 * leaf, 0 * leaf + leaves, 0 * leaf + 1)
    orders = lax.platform_dependent(coordinates, cpu=_sorted_by_keys, default=_sorted_orders)
    orders, level, tree = loops.while_loop(
        lambda state: (state[1].high - state[1].low).max() > 1,
        split_all,
        (orders.reshape(axes, leaves, LEAF_SIZE), root, blank),
    )
    contents = updated(updated(tree.contents, tree.parent, leaf), level.cell, -1 - leaf)
    return tree._replace(members=orders[0], leaf_cell=level.cell, contents=contents)


def _of(axis: jax.Array, values: jax.Array) -> jax.Array:
    return lax.select_n(jnp.broadcast_to(axis, values.shape[1:]), *values)


def _count_before(flags: jax.Array) -> jax.Array:
    return running_sum(jnp.pad(flags.astype("int32"), ((0, 0), (1, 0))))


def _partitioned(orders: jax.Array, axis: jax.Array, cut: jax.Array) -> jax.Array:
    """The orders, with each cell's bodies parted as the leaf `cut` parts them along `axis`."""
    axes, leaves, _ = orders.shape
    padded = leaves * LEAF_SIZE
    second = jnp.arange(leaves, dtype="int32") >= cut
    bodies = stored(_of(axis[:, None], orders)).ravel()
    sides = updated(jnp.zeros(padded, "int8"), bodies, jnp.repeat(second.astype("int8"), LEAF_SIZE))
    # Each leaf's sides are the bits of one number, in which a running count is a single operation.
    bit = 1 << np.arange(LEAF_SIZE, dtype="int32")[None, None]
    bits = stored((rows(sides, orders) * bit).sum(-1, dtype="int32"))
    moves, in_leaves = bits[..., None] & bit, lax.population_count(bits)
    # Less those that belong in the second leaves, the count starts from 0 in each cell.
    surplus = running_sum(in_leaves - LEAF_SIZE * second[None].astype("int32"))
    belonging = LEAF_SIZE * jnp.maximum(jnp.arange(1, leaves + 1, dtype="int32") - cut, 0)
    before = stored(surplus + belonging[None] - in_leaves)
    moved = before[..., None] + lax.population_count(bits[..., None] & (2 * bit - 1))
    place = jnp.arange(padded, dtype="int32").reshape(1, leaves, LEAF_SIZE)
    place = jnp.where(moves > 0, LEAF_SIZE * cut[None, :, None] + moved - 1, place - moved)
    place = stored(place + padded * jnp.arange(axes, dtype="int32")[:, None, None])
    return updated(jnp.zeros(orders.size, "int32"), place.ravel(), orders.ravel()).reshape(
        orders.shape
    )


def _sorted_orders(coordinates: jax.Array) -> jax.Array:
    places = lax.broadcasted_iota("int32", coordinates.shape, 1)
    return lax.sort_key_val(coordinates, places)[1]


def _sorted_by_keys(coordinates: jax.Array) -> jax.Array:
    """The same by the leading 32 bits or more. A TPU would refuse its bitcast of 64 bits.

    On a CPU, XLA sorts plain integers six times as fast as it sorts pairs. So each key holds
    some bits of a number and then its place, and narrow keys take several passes, as in a radix
    sort.
    """
    width = 8 * jax.dtypes.canonicalize_dtype(np.int64).itemsize
    integer, count = np.dtype(f"int{width}"), coordinates.shape[1]
    bits = lax.bitcast_convert_type(coordinates.astype(f"float{width}"), integer)
    bits = jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)
    place_bits = (count - 1).bit_length()
    place, mask = lax.broadcasted_iota(integer, bits.shape, 1), (1 << place_bits) - 1
    order = None
    for shift in reversed(range(0, 32, width - place_bits)):
        digits = bits if order is None else jnp.take_along_axis(bits, order, 1)
        # All digits but the leading one are unsigned.
        digits = (digits << shift) ^ np.iinfo(integer).min if shift else digits
        moves = (lax.sort(digits & ~mask | place, is_stable=False) & mask).astype("int32")
        order = moves if order is None else jnp.take_along_axis(order, moves, 1)
    assert order is not None
    return order
