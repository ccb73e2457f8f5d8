"""Find the pairs of cells that act on each other, by a dual walk of the tree (Dehnen 2002)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.gravity.tree.batches import (
    NOWHERE,
    Widths,
    columns,
    in_batches,
    rows,
    running_sum,
    updated,
)
from jaxsplit.gravity.tree.build import Tree
from jaxsplit.gravity.tree.cells import Cells, sensitivities
from jaxsplit.tracing import loops
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.tracing.roots import inverse_root
from jaxsplit.trees import total

TWO_CELLS, LEAF_AND_CELL, TWO_LEAVES, _OPENED, _NOTHING = map(np.int32, range(5))
_WIDEST_ANGLE = 0.9  # the series converge below 1


class _Cell(NamedTuple):
    radius: jax.Array
    source_radius: jax.Array
    mass: jax.Array
    sensitivity: jax.Array
    centre: Any


class Criterion(NamedTuple):
    """Decides whether the expansion between two cells is good enough.

    The error of a force is about m/d² ((r + r′)/d)^order. A pair is accepted by what that adds to
    the sum of all bodies' squared relative errors. So large cells, which are few, are held to
    small errors, and the work goes where it lowers the rms error most.
    """

    table: jax.Array
    bounds: jax.Array
    softening2: jax.Array
    allowed: float
    order: int

    @classmethod
    def of(
        cls, tree: Tree, cells: Cells, softening2: Any, allowed: float, order: int, width: int
    ) -> "Criterion":
        """The criterion for these cells, where `allowed` is the error of one pair."""
        # This bounds the mean of |δ|^order over a cell's mass.
        source_radius = cells.radius ** (1 - 2 / order) * cells.spread ** (2 / order)
        sensitivity = sensitivities(tree, cells.pull, width)
        table = jnp.column_stack(
            [cells.radius, source_radius, cells.mass, sensitivity, cells.centre]
        )
        table = jnp.pad(table, ((0, 0), (0, 8 - table.shape[1])))  # whole vectors transpose faster
        return cls(stored(table), cells.bounds, softening2, allowed, order)

    def _accepts(self, a: _Cell, b: _Cell, d2: jax.Array) -> jax.Array:
        inverse = inverse_root(d2)

        def error(source: _Cell, sink: _Cell) -> jax.Array:
            angle = (source.source_radius + sink.radius) * inverse
            return source.mass * inverse * inverse * sink.sensitivity * angle**self.order

        angle = (a.radius + b.radius) * inverse
        return (angle < _WIDEST_ANGLE) & (error(a, b) + error(b, a) < self.allowed)

    def sort(self, tree: Tree, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What to do with each pair of cells, and its entry for the list of that kind."""
        one, other = columns(self.table, first), columns(self.table, second)
        swap = other[0] > one[0]
        large, small = (
            stored(jnp.where(swap, second, first)),
            stored(jnp.where(swap, first, second)),
        )
        a, b = (
            _Cell(*values[:4], values[4 : 4 + self.bounds.shape[1] // 2])  # type: ignore[call-arg]
            for values in (jnp.where(swap[None], other, one), jnp.where(swap[None], one, other))
        )
        in_a, in_b = rows(tree.contents, large), rows(tree.contents, small)
        a_is_leaf, are_leaves = in_a < 0, (in_a < 0) & (in_b < 0)
        softening2 = total([self.softening2, *b.centre[3:]])
        d2 = total([*((a.centre[:3] - b.centre[:3]) ** 2), softening2, *a.centre[3:]])
        is_far = self._accepts(a, b, d2)

        # A wide leaf beside a small cell: its bodies may each be far enough.
        low, high = jnp.split(columns(self.bounds, -1 - in_a), 2)
        gap = jnp.maximum(jnp.maximum(low[:3] - b.centre[:3], b.centre[:3] - high[:3]), 0)
        body = a._replace(radius=0 * a.radius, source_radius=0 * a.radius)
        gap2 = total([*(gap * gap), softening2, *low[3:]])
        bodies_are_far = a_is_leaf & self._accepts(body, b, gap2)

        # Each leaf's sum with itself has all there is to say about bodies at one point.
        is_void = (first == second) | (second == NOWHERE) | (d2 + a.radius == 0)
        kind = jnp.where(are_leaves, TWO_LEAVES, jnp.where(bodies_are_far, LEAF_AND_CELL, _OPENED))
        kind = stored(jnp.where(is_void, _NOTHING, jnp.where(is_far, TWO_CELLS, kind)))
        opened = jnp.where(a_is_leaf, in_b, in_a), jnp.where(a_is_leaf, large, small)
        choices = (large, small), (-1 - in_a, small), (-1 - in_a, -1 - in_b), opened
        entry = [
            lax.select_n(jnp.minimum(kind, _OPENED), *side) for side in zip(*choices, strict=True)
        ]
        return kind, stored(jnp.stack(entry, 1))


def over_pairs(
    tree: Tree,
    criterion: Criterion,
    actions: Sequence[Callable[[Any, jax.Array, jax.Array], Any]],
    carry: Any,
    widths: Widths,
    share: tuple[Any, int],
    is_finite: Any,
) -> Any:
    """Fold `action(carry, first, second)` over batches of pairs that cover each two bodies once.

    There is an action for two cells, for a leaf and a cell, and for two leaves. Their lists are
    summed and emptied before they can overflow. The fourth list is a stack, whose entry (k, c)
    stands for the cell c with each child of split k. That cannot overflow either: it stays sorted
    by the number of openings behind an entry, so all entries with one such number were pushed in
    one turn; and a pair can be opened at most twice the tree's depth times.

    Args:
        tree: The tree.
        criterion: Which pairs need not be opened.
        actions: The three actions.
        carry: What they add to.
        widths: The sizes of the batches.
        share: This device's number, and the number of devices.
        is_finite: If false, nothing is done, as no pair with a NaN would ever be accepted.
    """
    tested, (device, devices) = widths.tested_pairs, share
    mine = device + devices * jnp.arange(-(-tree.leaves // devices), dtype="int32")
    room = widths.listed_pairs + len(mine)
    starts = room * np.arange(4, dtype="int32")
    lists = jnp.zeros((3 * room + len(mine) + tested * (2 * tree.greatest_depth + 1), 2), "int32")

    # To begin with, each leaf meets itself, and each cell its sibling.
    leaf = jnp.where(mine < tree.leaves, mine, NOWHERE)
    split = rows(tree.split_before, mine)
    sibling = jnp.where((mine > 0) & (mine < tree.leaves), 2 * split + 1, NOWHERE)
    for kind, entries in ((TWO_LEAVES, (leaf, leaf)), (_OPENED, (split, sibling))):
        lists = lists.at[starts[kind] : starts[kind] + len(mine)].set(jnp.stack(entries, 1))
    counts = jnp.where(is_finite, np.array([0, 0, len(mine), len(mine)], "int32"), 0)
    lane = jnp.arange(tested, dtype="int32")

    def test_pairs(state: Any) -> Any:
        lists, counts = state
        kept = jnp.maximum(counts[_OPENED] - tested // 2, 0)
        place = kept + lane // 2
        split, cell = rows(lists, starts[_OPENED] + place).T
        second = stored(jnp.where(place < counts[_OPENED], cell, NOWHERE))
        kind, entries = criterion.sort(tree, stored(2 * split + lane % 2), second)
        ranks = running_sum(
            stored((kind[None] == np.arange(4, dtype="int32")[:, None]).astype("int32"))
        )
        counts = jnp.where(np.arange(4) == _OPENED, kept, counts)
        places = ranks + (starts + counts - 1)[:, None]
        place = lax.select_n(kind, *places, jnp.full_like(kind, NOWHERE))
        return updated(lists, stored(place), entries), counts + ranks[:, -1]

    def has_room(state: Any) -> jax.Array:
        return (state[1][_OPENED] > 0) & (state[1][:_OPENED].max() <= room - tested)

    def fill_and_sum(state: Any) -> Any:
        lists, counts = loops.while_loop(has_room, test_pairs, state[:2])
        carry = state[2]
        for kind, width in enumerate((widths.cells, widths.cells // 2, widths.leaves)):

            def act(carry: Any, index: jax.Array, kind: int = kind) -> Any:
                pairs = rows(lists, starts[kind] + index).T
                return actions[kind](
                    carry, *(stored(jnp.where(index < NOWHERE, a, NOWHERE)) for a in pairs)
                )

            carry = in_batches(act, carry, counts[kind], width)
        return lists, counts.at[:_OPENED].set(0), carry

    return loops.while_loop(lambda state: state[1].any(), fill_and_sum, (lists, counts, carry))[2]
