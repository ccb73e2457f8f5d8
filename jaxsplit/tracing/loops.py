"""The loops that the stepping code uses, made to pass `shard_map`'s check on their carries."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxsplit.tracing.compiling import IS_OLD_JAX
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.trees import PyTree


def varying(tree: PyTree) -> PyTree:
    """Inside a `shard_map`, mark every leaf as differing between devices. Elsewhere, do nothing."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def scan(body: Callable[..., Any], carry: PyTree, rows: PyTree, **options: Any) -> Any:
    """`lax.scan`."""

    def turn(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        carry, output = body(carry, row)
        return varying(carry), output

    return lax.scan(turn, varying(carry), rows, **options)


def while_loop(goes_on: Callable[..., Any], body: Callable[..., Any], carry: PyTree) -> Any:
    """`lax.while_loop`."""
    return lax.while_loop(goes_on, lambda carry: varying(body(carry)), varying(carry))


def cond(condition: Any, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> Any:
    """`lax.cond`."""
    return lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))


def repeat(goes_on: Callable[..., Any], body: Callable[..., Any], carry: PyTree, block: int) -> Any:
    """`while_loop`, asking whether to go on only after each `block` of turns.

    A GPU waits for the host on every turn of a loop of unknown length, but not within a block.
    So `body` must leave a finished carry as it is.
    """

    def whole_block(carry: PyTree) -> PyTree:
        return scan(lambda c, _: (body(c), None), carry, None, length=block)[0]

    return while_loop(goes_on, body if block == 1 else whole_block, carry)


def computed_once(tree: PyTree) -> PyTree:
    """`tree`, held in memory. XLA would otherwise compute it again for each array that reads it."""
    # jax 0.10 drops a plain barrier too soon, and would repeat a step's control 18 times.
    return jax.tree.map(stored, tree) if IS_OLD_JAX else lax.optimization_barrier(tree)
