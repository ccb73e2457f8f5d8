"""Take turns until every orbit has finished, and pay only for those that have not.

An array's length is fixed when it is compiled. So a large batch is taken in parts of one width,
into which the orbits that go on are gathered afresh after each block of turns.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxsplit.backends.accelerator.bundles import Bundle, placed
from jaxsplit.tracing import loops
from jaxsplit.trees import PyTree

# A quarter of this fills an H100's float64 units, so a kernel for fewer would be no quicker.
WIDEST = 2**16

Turns = Callable[[Any, PyTree, PyTree], tuple[Any, PyTree, PyTree]]


def until_finished(
    turns_for: Callable[[Any], Turns], goes_on: Any, own: PyTree, memory: PyTree
) -> tuple[PyTree, PyTree]:
    """The orbits' `own` arrays and the `memory`, once none of them `goes_on`.

    `turns_for(orbits)` gives a block of turns, from these three to the same. It is for the orbits
    with these numbers, or with `None` for all.
    """
    count = goes_on.size
    if count <= WIDEST:
        turns = turns_for(None)
        return loops.while_loop(lambda s: s[0].any(), lambda s: turns(*s), (goes_on, own, memory))[
            1:
        ]
    parts = -(-count // WIDEST)
    width, is_bundle = -(-count // parts), isinstance(own, Bundle)

    def bundled(goes_on: Any, own: PyTree) -> tuple[Any, Bundle]:
        return goes_on, own if is_bundle else Bundle.of(own)

    def one_part(queue: Any, first: Any, state: tuple[Any, Bundle], memory: PyTree) -> Any:
        orbits = lax.dynamic_slice(queue, (first,), (width,))
        own = state[1].picked(orbits)
        *part, memory = turns_for(orbits)(
            orbits < count, own if is_bundle else own.opened(), memory
        )
        goes_on, own = bundled(*part)
        return (
            first + width,
            (placed(state[0], orbits, goes_on), state[1].with_part(orbits, own)),
            memory,
        )

    def one_round(state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        goes_on = state[0][0]
        ranks, queue = jnp.cumsum(goes_on, dtype="int32"), jnp.full(parts * width, count, "int32")
        queue = placed(queue, jnp.where(goes_on, ranks - 1, queue.size), lax.iota("int32", count))
        start = jnp.int32(0), *state
        return loops.while_loop(lambda s: s[0] < ranks[-1], lambda s: one_part(queue, *s), start)[
            1:
        ]

    start = bundled(goes_on, own), memory
    (_, bundle), memory = loops.while_loop(lambda s: s[0][0].any(), one_round, start)
    return bundle if is_bundle else bundle.opened(), memory
