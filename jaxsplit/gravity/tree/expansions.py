"""Cartesian Taylor expansions of the softened potential, as in Dehnen (2000, 2002).

A point is (x, y, z), or (x, y, z, s) where s is half the square of its softening. Two points have
the kernel g = (|Δx|² + s + s′)^(−1/2). As s is an area, it counts twice in a term's order.

A cell's moments are Σ q δᵏ / k! and its field is ∂ᵏ Σ q g. Both are kept in units of the cell's
own `size`, so that float32 holds them whatever the range of sizes. A body is a cell of size 1 with
few terms. Arrays are batches, with a row for each term.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.tracing import loops
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.tracing.roots import inverse_root
from jaxsplit.trees import total

Powers = tuple[int, ...]
_WEIGHTS = (1, 1, 1, 2)


class Term(NamedTuple):
    """The powers of each coordinate, in one of several fields that are summed together."""

    field: int
    powers: Powers

    @property
    def rank(self) -> tuple[int, ...]:
        """Sorted by this, the terms of one field and order are neighbours."""
        return self.field, order_of(self.powers), *self.powers[3:], *self.powers[:2]


class Expansion(NamedTuple):
    """Moments or a field about `centre`."""

    terms: Sequence[Term]
    values: Any
    centre: jax.Array
    size: Any = None


def order_of(powers: Powers) -> int:
    """The power of length that a term has."""
    return sum(weight * power for weight, power in zip(_WEIGHTS, powers, strict=False))


def all_powers(variables: int, order: int) -> list[Powers]:
    """Those up to `order`, by rank."""
    every = itertools.product(range(order + 1), repeat=variables)
    return sorted(
        (powers for powers in every if order_of(powers) <= order),
        key=lambda powers: Term(0, powers).rank,
    )


def _plus(a: Powers, b: Powers, sign: int = 1) -> Powers:
    return tuple(i + sign * j for i, j in zip(a, b, strict=True))


def cell_terms(own: Sequence[Term], others: Sequence[Term], order: int) -> list[Term]:
    """The terms of a cell whose bodies have the terms `own`, and meet bodies that have `others`."""

    def is_needed(term: Term) -> bool:
        mine, theirs = (
            [t.powers for t in terms if t.field == term.field] for terms in (own, others)
        )
        return order_of(term.powers) + min(map(order_of, theirs)) <= order and any(
            min(_plus(term.powers, powers, -1)) >= 0 for powers in mine
        )

    fields = sorted({term.field for term in own})
    every = itertools.product(fields, all_powers(len(own[0].powers), order))
    return [term for term in itertools.starmap(Term, every) if is_needed(term)]


def _picked(table: jax.Array, index: Any) -> jax.Array:
    """Rows of a batch. This joins the loop that uses them."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _monomials(vector: jax.Array, every: Sequence[Powers], factors: Sequence[float]) -> jax.Array:
    """A row for each of the powers of a vector's coordinates, times its factor."""
    vector = stored(jnp.concatenate([vector, jnp.ones_like(vector[:1])]))
    axes = [[axis for axis, power in enumerate(powers) for _ in range(power)] for powers in every]
    product: Any = np.array(factors, vector.dtype)[:, None]
    for index in itertools.zip_longest([len(vector) - 1], *axes, fillvalue=len(vector) - 1):
        product = product * _picked(vector, np.array(index[1:], "int32"))
    return stored(product)


def _convolved(
    given: Expansion,
    wanted: Sequence[Term],
    table: dict[Powers, int],
    values: jax.Array,
    signs: tuple[int, int],
    ratios: tuple[Any, Any],
    written_out: bool = False,
) -> jax.Array:
    """Σ given[l] × values[table[±l ± k]] × ratios[0]^|l| × ratios[1]^|k|, for each k wanted.

    Powers that are not in the table take the last row of `values`, which is 0. A sum that is
    `written_out` skips those and runs faster; a loop over l compiles sooner.
    """
    zero, terms = len(values) - 1, stored(_scaled(given.values, given.terms, ratios[0]))

    def place(source: Term, target: Term) -> int:
        key = tuple(np.dot(signs, [source.powers, target.powers]))
        return table.get(key, zero) if source.field == target.field else zero

    def add(sums: jax.Array, row: Any) -> tuple[jax.Array, None]:
        return sums + row[0][None] * _picked(values, row[1]), None

    def block(order: int, places: np.ndarray) -> jax.Array:
        needed = np.flatnonzero((places < zero).any(1))
        sums = total(terms[row : row + 1] * _picked(values, places[row]) for row in needed)
        return stored(sums * ratios[1] ** order)

    places = np.array([[place(one, other) for other in wanted] for one in given.terms], "int32")
    if written_out:
        groups = itertools.groupby(range(len(wanted)), lambda k: wanted[k].rank[:2])
        return stored(jnp.concatenate([block(key[1], places[:, list(ks)]) for key, ks in groups]))
    blank = jnp.zeros((len(wanted), values.shape[1]), values.dtype)
    return stored(_scaled(loops.scan(add, blank, (terms, places))[0], wanted, ratios[1]))


def _scaled(values: jax.Array, terms: Sequence[Term], ratio: Any) -> jax.Array:
    """Each row times the ratio to the power of its term's order."""
    orders = np.array([[order_of(term.powers)] for term in terms])
    for order in range(0 if ratio is None else orders.max()):
        values *= jnp.where(orders > order, ratio, 1)
    return values


def _shift(inner: Expansion, outer: Expansion) -> tuple[dict[Powers, int], jax.Array, jax.Array]:
    """The table of δᵏ / k! from the outer centre to the inner one; and the ratio of the sizes."""
    inverse = stored(1 / outer.size)
    offset = (inner.centre - outer.centre) * inverse
    if len(offset) == 4:
        offset *= jnp.where(np.array(_WEIGHTS)[:, None] == 2, inverse, 1)
    highest = max(
        order_of(a.powers) - order_of(b.powers)
        for a, b in itertools.product(outer.terms, inner.terms)
        if a.field == b.field
    )
    every = all_powers(len(offset), highest)
    factors = [1 / math.prod(map(math.factorial, powers)) for powers in every]
    values = _monomials(offset, [*every, every[0]], [*factors, 0])
    return _numbered(every), values, _over(inner.size, inverse)


def _numbered(every: Sequence[Powers]) -> dict[Powers, int]:
    return {powers: row for row, powers in enumerate(every)}


def _over(size: Any, inverse: jax.Array) -> jax.Array:
    return inverse if size is None else size * inverse


def shifted_moments(child: Expansion, parent: Expansion) -> jax.Array:
    """A child's moments, as its parent's terms."""
    table, values, ratio = _shift(child, parent)
    return _convolved(child, parent.terms, table, values, (-1, 1), (ratio, None))


def shifted_field(parent: Expansion, child: Expansion) -> jax.Array:
    """A parent's field, as its child's terms."""
    table, values, ratio = _shift(child, parent)
    return _convolved(parent, child.terms, table, values, (1, -1), (None, ratio))


def _kernel_derivatives(direction: jax.Array, every: Sequence[Powers]) -> jax.Array:
    """∂ᵏg at a softened distance of 1, and then a row of 0. Each is a short polynomial."""
    table = _numbered(all_powers(3, order_of(every[-1])))
    monomials = _monomials(direction, list(table), [1] * len(table))

    def polynomial(powers: Powers) -> Iterator[tuple[int, float]]:
        spatial = powers[:3]
        for pairs in itertools.product(*(range(power // 2 + 1) for power in spatial)):
            ways = [
                math.comb(k, 2 * j) * _odd_product(j) for k, j in zip(spatial, pairs, strict=True)
            ]
            n = sum(powers) - sum(pairs)
            factor = (-1) ** n * _odd_product(n) * math.prod(ways) / 2 ** sum(powers[3:])
            yield table[_plus(spatial, pairs, -2)], factor

    parts = np.array(list(itertools.zip_longest(*map(polynomial, every), [], fillvalue=(0, 0))))
    return total(
        part[:, 1:].astype(direction.dtype) * _picked(monomials, np.int32(part[:, 0]))
        for part in parts
    )


def _odd_product(count: int) -> int:
    return math.prod(range(1, 2 * count, 2))


def mutual_fields(
    pair: tuple[Expansion, Expansion], wanted: Sequence[Sequence[Term]], softening2: Any, order: int
) -> list[jax.Array]:
    """The terms `wanted` of the field at each of two cells, from the other's moments.

    Both series are cut at the same total order, so the two forces are equal and opposite.
    """
    a, b = pair
    apart = a.centre[:3] - b.centre[:3]
    r2 = total([*(apart * apart), softening2, *a.centre[3:], *b.centre[3:]])
    inverse = stored(inverse_root(r2))[None]
    every = all_powers(len(a.centre), order)
    table, kernel = _numbered(every), _kernel_derivatives(apart * inverse, every)
    # Seen from b, the separation has the other sign. So has an offset within the source.
    parity = np.array([[(-1) ** order_of(powers)] for powers in [*every, every[0]]], kernel.dtype)
    kernel = stored(kernel * inverse)
    kernels = kernel, stored(kernel * parity)
    ratios = _over(a.size, inverse), _over(b.size, inverse)
    are_cells = a.size is not None and b.size is not None
    return [
        _convolved(
            pair[1 - i],
            wanted[i],
            table,
            kernels[i],
            (1, 1),
            (-ratios[1 - i], ratios[i]),
            are_cells,
        )
        for i in (0, 1)
    ]
