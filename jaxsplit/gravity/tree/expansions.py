"""Cartesian Taylor expansions of the softened potential, as in Dehnen (2000, 2002).

A point is (x, y, z), or (x, y, z, s) where s is half the square of its softening. Two points have
the kernel g = (|Δx|² + s + s′)^(−1/2). As s is an area, it counts twice in a term's order.

A cell's moments are Σ q δᵏ / k! and its field is ∂ᵏ Σ q g. Both are kept in units of the cell's
own `size`, so that float32 holds them whatever the range of sizes. A body is a cell of size 1 with
few terms. Arrays are batches, with a row for each term.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsplit.gravity.tree.batches import stored, total
from jaxsplit.tracing.roots import inverse_root

Powers = tuple[int, ...]
_WEIGHTS = (1, 1, 1, 2)


class Term(NamedTuple):
    """The powers of each coordinate, in one of several fields that are summed together."""

    field: int
    powers: Powers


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
    """Those up to `order`, each after all that divide it."""
    every = itertools.product(range(order + 1), repeat=variables)
    return sorted((powers for powers in every if order_of(powers) <= order), key=order_of)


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


def _monomials(vector: Sequence[Any], order: int, factorials: bool) -> dict[Powers, Any]:
    constant, *others = all_powers(len(vector), order)
    values = {constant: jnp.ones_like(vector[0])}
    for powers in others:
        axis = max(i for i, power in enumerate(powers) if power)
        lower = (*powers[:axis], powers[axis] - 1, *powers[axis + 1 :])
        factor = vector[axis] * (1 / powers[axis]) if factorials else vector[axis]
        values[powers] = values[lower] * factor
    return values


def _table(values: dict[Powers, Any]) -> dict[Powers, Any]:
    return dict(zip(values, stored(jnp.stack(list(values.values()))), strict=True))


def _shift(inner: Expansion, outer: Expansion) -> tuple[dict[Powers, Any], jax.Array]:
    """δᵏ / k! from the outer centre to the inner one, and the ratio of their sizes."""
    inverse = 1 / outer.size
    offset = [
        (a - b) * inverse**weight
        for a, b, weight in zip(inner.centre, outer.centre, _WEIGHTS, strict=False)
    ]
    *offset, ratio = stored(jnp.stack([*offset, _over(inner.size, inverse)]))
    highest = max(
        order_of(a.powers) - order_of(b.powers)
        for a, b in itertools.product(outer.terms, inner.terms)
        if a.field == b.field
    )
    return _table(_monomials(offset, highest, factorials=True)), ratio


def _over(size: Any, inverse: jax.Array) -> jax.Array:
    return inverse if size is None else size * inverse


def _times_power(value: jax.Array, ratio: jax.Array, power: int) -> jax.Array:
    return lax.mul(value, lax.integer_pow(ratio, power)) if power else value


def _series(products: list[tuple[Powers, jax.Array]], ratio: jax.Array) -> jax.Array:
    """Σ ratio^order(powers) × value, by Horner's rule."""
    orders = sorted({order_of(powers) for powers, _ in products}, reverse=True)
    result: list[jax.Array] = []
    for order, lower in zip(orders, [*orders[1:], 0], strict=True):
        result += [value for powers, value in products if order_of(powers) == order]
        result = [_times_power(total(result), ratio, order - lower)]
    return result[0]


def shifted_moments(child: Expansion, parent: Expansion) -> jax.Array:
    """A child's moments, as its parent's terms."""
    shift, ratio = _shift(child, parent)
    moments = list(zip(child.terms, child.values, strict=True))

    def moment(term: Term) -> jax.Array:
        steps = [
            (t, m, _plus(term.powers, t.powers, -1)) for t, m in moments if t.field == term.field
        ]
        return _series([(t.powers, lax.mul(m, shift[k])) for t, m, k in steps if k in shift], ratio)

    return stored(jnp.stack([moment(term) for term in parent.terms]))


def shifted_field(parent: Expansion, child: Expansion) -> jax.Array:
    """A parent's field, as its child's terms."""
    shift, ratio = _shift(child, parent)
    field = list(zip(parent.terms, parent.values, strict=True))

    def derivative(term: Term) -> jax.Array:
        steps = [(f, _plus(t.powers, term.powers, -1)) for t, f in field if t.field == term.field]
        value = total(lax.mul(f, shift[k]) for f, k in steps if k in shift)
        return _times_power(value, ratio, order_of(term.powers))

    return stored(jnp.stack([derivative(term) for term in child.terms]))


def _kernel_derivative(powers: Powers, monomials: dict[Powers, Any]) -> jax.Array:
    """∂ᵏg at a softened distance of 1, from the monomials of the separation."""
    spatial, by_s = powers[:3], sum(powers[3:])
    terms = []
    for pairs in itertools.product(*(range(power // 2 + 1) for power in spatial)):
        n = sum(powers) - sum(pairs)
        ways = math.prod(
            math.comb(k, 2 * j) * _odd_product(j) for k, j in zip(spatial, pairs, strict=True)
        )
        factor = (-1) ** n * _odd_product(n) * ways / 2**by_s
        terms.append(factor * monomials[_plus(spatial, pairs, -2)])
    return total(terms)


def _odd_product(count: int) -> int:
    return math.prod(range(1, 2 * count, 2))


def mutual_fields(
    pair: tuple[Expansion, Expansion], wanted: Sequence[Sequence[Term]], softening2: Any, order: int
) -> list[jax.Array]:
    """The terms `wanted` of the field at each of two cells, from the other's moments.

    Both series are cut at the same total order, so the two forces are equal and opposite.
    """
    a, b = pair
    apart = list(a.centre[:3] - b.centre[:3])
    r2 = total([*(c * c for c in apart), softening2, *a.centre[3:], *b.centre[3:]])
    inverse = stored(inverse_root(r2))
    scaled = [*(c * inverse for c in apart), _over(a.size, inverse), _over(b.size, inverse)]
    *direction, ratio_a, ratio_b = stored(jnp.stack(scaled))
    monomials = _monomials(direction, order, factorials=False)
    kernel = _table({k: _kernel_derivative(k, monomials) for k in all_powers(len(a.centre), order)})

    def field(terms: Sequence[Term], source: Expansion, ratios: Any, at_a: bool) -> jax.Array:
        moments = list(zip(source.terms, source.values, strict=True))

        def derivative(term: Term) -> jax.Array:
            products = []
            for (which, powers), moment in moments:
                if which == term.field and (both := _plus(powers, term.powers)) in kernel:
                    product = lax.mul(moment, kernel[both])
                    is_odd = sum((powers if at_a else term.powers)[:3]) % 2
                    products.append((powers, lax.neg(product) if is_odd else product))
            value = lax.mul(_series(products, ratios[1]), inverse)
            return _times_power(value, ratios[0], order_of(term.powers))

        return stored(jnp.stack([derivative(term) for term in terms]))

    return [
        field(wanted[0], b, (ratio_a, ratio_b), True),
        field(wanted[1], a, (ratio_b, ratio_a), False),
    ]
