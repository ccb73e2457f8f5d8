"""One sum over all pairs of bodies by the fast multipole method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.gravity.tree.batches import NOWHERE, Widths, columns, in_batches, rows, with_columns
from jaxsplit.gravity.tree.build import LEAF_SIZE, Tree
from jaxsplit.gravity.tree.cells import Cells
from jaxsplit.gravity.tree.expansions import (
    Expansion,
    cell_terms,
    mutual_fields,
    shifted_field,
    shifted_moments,
)
from jaxsplit.gravity.tree.quantities import Field
from jaxsplit.gravity.tree.walk import Criterion, over_pairs
from jaxsplit.tracing import loops
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.tracing.roots import inverse_root
from jaxsplit.trees import total


class _Sums(NamedTuple):
    """The field of each cell, and the results of each leaf's bodies."""

    fields: jax.Array
    results: jax.Array


class Summation:
    """The sum of a quantity, with the tree and its cells' centres held still.

    Args:
        quantity: What to sum.
        bodies: Its rows for each body, (leaves, rows, `LEAF_SIZE`).
        softening2: What all pairs add to their squared distance.
        tree: The tree.
        cells: Its cells.
        order: The total order of the expansions.
        widths: The sizes of the batches.
    """

    def __init__(
        self,
        quantity: Field,
        bodies: jax.Array,
        softening2: jax.Array,
        tree: Tree,
        cells: Cells,
        order: int,
        widths: Widths,
    ) -> None:
        self.quantity, self.bodies, self.softening2 = quantity, stored(bodies), softening2
        self.tree, self.order, self.widths = tree, order, widths
        self.frames = stored(jnp.column_stack([cells.centre, cells.size]))
        self.moment_terms = cell_terms(quantity.sources, quantity.wanted, order)
        self.field_terms = cell_terms(quantity.wanted, quantity.sources, order)
        self.moments = self._gather_moments()

    def __call__(self, criterion: Criterion, share: tuple[Any, int], is_finite: Any) -> jax.Array:
        """This device's share of the results, (leaves, results, `LEAF_SIZE`)."""
        sums = _Sums(
            self._zeros(len(self.frames), len(self.field_terms)),
            self._zeros(self.tree.leaves, self.quantity.results, LEAF_SIZE),
        )
        actions = self._two_cells, self._leaf_and_cell, self._two_leaves
        sums = over_pairs(self.tree, criterion, actions, sums, self.widths, share, is_finite)
        return self._spread_fields(sums)

    def _zeros(self, *shape: int) -> jax.Array:
        return jnp.zeros(shape, self.bodies.dtype)

    def _cell(self, index: jax.Array, terms: Any, table: jax.Array | None = None) -> Expansion:
        frame = columns(self.frames, index)
        return Expansion(
            terms, None if table is None else columns(table, index), frame[:-1], frame[-1:]
        )

    def _body(self, body: jax.Array, terms: Any) -> Expansion:
        return Expansion(terms, body[self.quantity.variables :], body[: self.quantity.variables])

    def _members(self, leaves: jax.Array) -> jax.Array:
        """The leaves' bodies, (`LEAF_SIZE`, rows, leaves)."""
        return stored(rows(self.bodies, leaves).T)

    def _add_to_members(self, results: jax.Array, leaves: jax.Array, more: jax.Array) -> jax.Array:
        return with_columns(results, leaves, more.swapaxes(0, 1))

    def _cell_of(self, leaves: jax.Array) -> jax.Array:
        return stored(jnp.where(leaves < NOWHERE, rows(self.tree.leaf_cell, leaves), NOWHERE))

    def _gather_moments(self) -> jax.Array:
        terms, width = self.moment_terms, self.widths.cells

        def from_bodies(moments: jax.Array, leaves: jax.Array) -> jax.Array:
            index = self._cell_of(leaves)
            cell = self._cell(index, terms)

            def add(sums: jax.Array, body: jax.Array) -> tuple[jax.Array, None]:
                return sums + shifted_moments(self._body(body, self.quantity.sources), cell), None

            sums = loops.scan(add, self._zeros(len(terms), width), self._members(leaves))[0]
            return with_columns(moments, index, sums)

        def from_children(moments: jax.Array, children: jax.Array, parents: jax.Array) -> jax.Array:
            more = shifted_moments(self._cell(children, terms, moments), self._cell(parents, terms))
            return with_columns(moments, parents, more)

        moments = self._zeros(len(self.frames), len(terms))
        moments = in_batches(from_bodies, moments, self.tree.leaves, width)
        return self.tree.upward(from_children, moments, width)

    def _spread_fields(self, sums: _Sums) -> jax.Array:
        terms, width = self.field_terms, self.widths.cells

        def to_children(fields: jax.Array, children: jax.Array, parents: jax.Array) -> jax.Array:
            more = shifted_field(self._cell(parents, terms, fields), self._cell(children, terms))
            return with_columns(fields, children, more)

        def to_bodies(results: jax.Array, leaves: jax.Array) -> jax.Array:
            cell = self._cell(self._cell_of(leaves), terms, fields)

            def at(_: None, body: jax.Array) -> tuple[None, jax.Array]:
                derivatives = shifted_field(cell, self._body(body, self.quantity.wanted))
                return None, self.quantity.result(body, derivatives)

            return self._add_to_members(
                results, leaves, loops.scan(at, None, self._members(leaves))[1]
            )

        fields = self.tree.downward(to_children, sums.fields, width)
        return in_batches(to_bodies, sums.results, self.tree.leaves, width)

    def _two_cells(self, sums: _Sums, first: jax.Array, second: jax.Array) -> _Sums:
        a, b = (self._cell(index, self.moment_terms, self.moments) for index in (first, second))
        at_a, at_b = mutual_fields((a, b), [self.field_terms] * 2, self.softening2, self.order)
        return sums._replace(
            fields=with_columns(with_columns(sums.fields, first, at_a), second, at_b)
        )

    def _leaf_and_cell(self, sums: _Sums, leaves: jax.Array, index: jax.Array) -> _Sums:
        cell = self._cell(index, self.moment_terms, self.moments)
        wanted = self.quantity.wanted, self.field_terms

        def meet(field: jax.Array, body: jax.Array) -> tuple[jax.Array, jax.Array]:
            pair = self._body(body, self.quantity.sources), cell
            at_body, at_cell = mutual_fields(pair, wanted, self.softening2, self.order)
            return field + at_cell, self.quantity.result(body, at_body)

        blank = self._zeros(len(self.field_terms), len(index))
        field, results = loops.scan(meet, blank, self._members(leaves))
        return _Sums(
            with_columns(sums.fields, index, field),
            self._add_to_members(sums.results, leaves, results),
        )

    def _two_leaves(self, sums: _Sums, first: jax.Array, second: jax.Array) -> _Sums:
        a, b = columns(self.bodies, first), columns(self.bodies, second)
        is_own = np.eye(LEAF_SIZE, dtype=bool)[..., None] & (first == second)[None, None]
        tables = self._tables(a, b, is_own)
        results = with_columns(sums.results, first, self._from_near(a, b, tables, 0))
        second = stored(jnp.where(first == second, NOWHERE, second))
        return sums._replace(
            results=with_columns(results, second, self._from_near(b, a, tables, 1))
        )

    def _tables(self, a: jax.Array, b: jax.Array, is_own: Any) -> list[jax.Array]:
        """The quantity's tables for two batches of leaves, (bodies of b, bodies of a, leaves)."""
        n, a, b = self.quantity.variables, a[:, None], b[:, :, None]
        r2 = total([*((b[:3] - a[:3]) ** 2), self.softening2, *a[3:n], *b[3:n]])
        # A body without mass, such as padding, may lie on another.
        r2 = jnp.where(is_own | (r2 + a[n] * b[n] == 0), jnp.inf, r2)
        return self.quantity.tables(a, b, inverse_root(r2))

    def _from_near(self, targets: Any, sources: Any, tables: list[Any], axis: int) -> jax.Array:
        """The targets' results from the sources, which run along `axis` of the tables."""
        parts = [
            self.quantity.pair(targets, sources[:, j : j + 1], entries)
            for j, entries in enumerate(
                zip(*(jnp.unstack(t, axis=axis) for t in tables), strict=True)
            )
        ]
        return jnp.concatenate([stored(total(block)) for block in zip(*parts, strict=True)])

    def directly(self, leaves: jax.Array, places: jax.Array, share: tuple[Any, int]) -> jax.Array:
        """This device's share of the exact accelerations of a few bodies, (3, bodies)."""
        (device, devices), width = share, self.widths.leaves
        # Without mass, a target does not pull itself.
        targets = stored(self.bodies[leaves, :, places].at[:, -1].set(0).T[..., None])

        def add(sums: jax.Array, index: jax.Array) -> jax.Array:
            sources = columns(self.bodies, device + devices * jnp.minimum(index, self.tree.leaves))
            more = self._from_near(targets, sources, self._tables(targets, sources, False), 0)
            return sums + jnp.where((index < NOWHERE)[None, None], more, 0)

        mine = (self.tree.leaves - device + devices - 1) // devices
        return in_batches(add, self._zeros(3, len(leaves), width), mine, width).sum(2)
