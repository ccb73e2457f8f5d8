"""The centre, size and mass of each cell, and how much an error in its field matters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit.gravity.tree.batches import NOWHERE, columns, rows, updated
from jaxsplit.gravity.tree.build import Tree
from jaxsplit.tracing import loops
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.trees import total

_LEAST_WEIGHT = 1e-18  # of the greatest mass; it gives a centre to a cell without mass
_UNCANCELLED = 0.3  # of the sum of the pulls' sizes, what a leaf is assumed to feel at least


class Cells(NamedTuple):
    """What is known of the cells before any force is summed.

    Attributes:
        centre: The centre of mass, a point as in `expansions`.
        mass: The total mass.
        radius: No body is farther from the centre.
        spread: The root of the mass-weighted mean square distance from the centre.
        bounds: For each leaf, the least and the greatest of each coordinate.
        pull: For each leaf, a rough size of its bodies' accelerations.
    """

    centre: jax.Array
    mass: jax.Array
    radius: jax.Array
    spread: jax.Array
    bounds: jax.Array
    pull: jax.Array

    @property
    def size(self) -> jax.Array:
        """The unit of each cell's expansions: its radius, unless that is 0."""
        least = jnp.min(self.radius, where=self.radius > 0, initial=1)
        return jnp.maximum(self.radius, least)


def _square(offset: Any) -> jax.Array:
    """The squared length of an offset, whose fourth coordinate is an area already."""
    return total([*(c * c for c in offset[:3]), *map(abs, offset[3:])])


def measure_cells(tree: Tree, points: Any, masses: Any, softening2: Any, width: int) -> Cells:
    """The cells, for `points` of shape (leaves, coordinates, bodies) and `masses` to match."""
    weights = masses + _LEAST_WEIGHT
    weight, low, high = weights.sum(1), points.min(2), points.max(2)
    # Taken from a corner, the centre of bodies that coincide is exactly their place.
    centre = low + ((points - low[..., None]) * weights[:, None]).sum(2) / weight[:, None]
    squares = _square(jnp.unstack(points - centre[..., None], axis=1))
    leaf_radius = jnp.sqrt(squares.max(1))
    variance = (squares * weights).sum(1) / weight

    def merge(table: jax.Array, children: jax.Array, parents: jax.Array) -> jax.Array:
        a, b = jnp.split(columns(table, children), 2, axis=1)
        weight, offset = a[0] + b[0], b[2:] - a[2:]
        share_a, share_b = a[0] / weight, b[0] / weight
        variance = share_a * a[1] + share_b * b[1] + share_a * share_b * _square(offset)
        merged = jnp.stack([weight, variance, *(a[2:] + share_b[None] * offset)], 1)
        return updated(table, parents[: len(merged)], merged)

    table = _at_leaves(tree, jnp.column_stack([weight, variance, centre]))
    table = tree.upward(merge, table, 4 * width)
    centre = stored(centre.T)

    # A leaf's sibling, and those of the cells above it, hold all the other bodies.
    def climb(state: Any) -> Any:
        cell, radius, pull, vector = state
        offset = columns(table, cell)[2:] - centre
        radius = updated(radius, cell, jnp.sqrt(_square(offset)) + leaf_radius, "max")
        sibling = columns(table, cell ^ 1)
        toward = sibling[2:5] - centre[:3]
        r2 = _square(toward) + leaf_radius**2
        softened = r2 + total([softening2, *sibling[5:], *centre[3:]])
        counts = (cell > 1) & (cell < NOWHERE) & (r2 > 0)
        pull += jnp.where(counts, sibling[0] / softened * jnp.sqrt(r2 / softened), 0)
        vector += jnp.where(counts, sibling[0] / softened / jnp.sqrt(softened), 0)[None] * toward
        above = jnp.where((cell > 1) & (cell < NOWHERE), rows(tree.parent, cell // 2), NOWHERE)
        return above, radius, pull, vector

    start = tree.leaf_cell, jnp.zeros_like(table[:, 0]), jnp.zeros_like(weight), 0 * centre[:3]
    _, radius, pull, vector = loops.while_loop(lambda s: s[0].min() < NOWHERE, climb, start)
    pull = jnp.hypot(_UNCANCELLED * pull, jnp.sqrt(_square(vector)))
    bounds = jnp.concatenate([low, high], 1)
    return Cells(table[:, 2:], table[:, 0], radius, jnp.sqrt(table[:, 1]), bounds, pull)


def _at_leaves(tree: Tree, values: jax.Array) -> jax.Array:
    blank = jnp.zeros((2 * tree.leaves, *values.shape[1:]), values.dtype)
    return updated(blank, tree.leaf_cell, values)


def sensitivities(tree: Tree, pull: jax.Array, width: int) -> jax.Array:
    """√(Σ pull⁻²) over each cell's leaves: the relative errors from a unit error in its field."""

    def merge(table: jax.Array, children: jax.Array, parents: jax.Array) -> jax.Array:
        merged = jnp.hypot(*jnp.split(rows(table, children), 2))
        return updated(table, parents[: len(merged)], merged)

    return tree.upward(merge, _at_leaves(tree, jnp.where(pull > 0, 1 / pull, 0)), 4 * width)
