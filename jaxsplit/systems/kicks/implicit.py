"""Solve y = f(y) by iteration, with the derivatives of the solution and not of the iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsplit.tracing import loops
from jaxsplit.tracing.jaxprs import reads_first_input
from jaxsplit.trees import PyTree, added, minus, nan_unless, zeros_like

Map = Callable[[PyTree], PyTree]

_MOST_ITERATIONS = 100
_SETTLED_DIGITS = 0.7  # the share of the digits that must have settled


def _largest(tree: PyTree) -> jax.Array:
    return functools.reduce(jnp.maximum, [a.max(initial=0) for a in jax.tree.leaves(tree)])


def _iterated(update: Map, beside: PyTree) -> PyTree:
    """The fixed point, or NaN. Its digits are counted as in a sum with `beside`.

    Stopping at a tolerance would err the same way at every step, so it goes on until rounding ends
    the progress (Hairer, McLachlan and Razakarivony 2008).
    """
    precision = jnp.finfo(jax.tree.leaves(beside)[0].dtype)
    settled = float(precision.eps) ** _SETTLED_DIGITS

    def iterate(carry: Any) -> Any:
        count, old, _, last_move = carry
        new = update(old)
        sizes = jax.tree.map(lambda a, b: abs(a) + abs(b), new, beside)
        # An entry that is nothing but rounding never settles on its own scale.
        least = precision.eps / settled * _largest(sizes) + precision.tiny
        moves = jax.tree.map(lambda a, b, size: abs(a - b) / (size + least), new, old, sizes)
        return count + 1, new, last_move, _largest(moves)

    def goes_on(carry: Any) -> Any:
        count, _, earlier, move = carry
        return (count < _MOST_ITERATIONS) & (move > 0) & ((move < earlier) | (move > settled))

    unknown = jnp.asarray(jnp.inf, precision.dtype)
    start = jnp.int32(0), zeros_like(beside), unknown, unknown
    _, solution, _, move = loops.while_loop(goes_on, iterate, start)
    return nan_unless(move <= settled, solution)


def _linear_solution(matrix: Map, target: PyTree) -> PyTree:
    """The y with `matrix(y) = target`, for a matrix near 1."""
    return _iterated(lambda y: added(target, minus(y, matrix(y))), target)


def implicit_change(change: Map, start: PyTree) -> PyTree:
    """The d with d = change(start + d). NaN unless `change` draws nearby points together."""
    if len(jax.tree.leaves(start)) == 1 and not reads_first_input(change, start):
        return change(start)
    return lax.custom_root(
        lambda d: minus(d, change(added(start, d))),
        loops.varying(zeros_like(start)),
        lambda *_: _iterated(lambda d: change(added(start, d)), start),
        lambda matrix, target: lax.custom_linear_solve(
            matrix, target, _linear_solution, _linear_solution
        ),
    )
