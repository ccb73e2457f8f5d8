"""Let `jax.vmap` share the single numbers of a record among a batch, where it would refuse them.

JAX lets a leaf of a registered type say how it is mapped, but gives a container no such say. So a
record hands out such leaves while it is `vmap` that takes it apart, and plain ones at other times.
"""

import sys
from typing import Any

import jax
from jax.interpreters.batching import register_vmappable

from jaxsplit.trees import PyTree


class _Shared:
    def __init__(self, value: Any) -> None:
        self.value = value


register_vmappable(
    _Shared,
    int,
    int,
    to_elt=lambda _, __, shared, axis: shared.value,
    from_elt=None,  # type: ignore[arg-type]
    make_iota=None,
)


def shared_if_vmapped(children: list[PyTree]) -> list[PyTree]:
    """The `children`, with their scalars marked if `vmap` called the function that calls this."""
    # The frames are this function's, the record's `flatten`, JAX's `tree_flatten`, and its caller.
    caller = sys._getframe(2).f_back
    if caller is None or caller.f_code.co_name != "vmap_f" or "in_tree" in caller.f_locals:
        return children
    return jax.tree.map(lambda leaf: _Shared(leaf) if _is_scalar(leaf) else leaf, children)


def _is_scalar(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex) or getattr(leaf, "shape", None) == ()
