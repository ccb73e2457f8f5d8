"""A barrier to XLA's own passes: an array that is computed once, and laid out as it is indexed."""

from typing import Any

import jax
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def stored(array: jax.Array) -> jax.Array:
    """The array itself, kept apart from the operations that use it.

    XLA would fuse it into each of its users, and it does not vectorise a loop with a gather or a
    transposition in it.
    """
    return stored_p.bind(array)


def _in_rows(array: jax.Array) -> jax.Array:
    return lax.optimization_barrier(with_layout_constraint(array, Layout(tuple(range(array.ndim)))))


def _lower_for_cpu(context: Any, array: Any) -> Any:
    # `jax.export` refuses a layout.
    is_exported = context.module_context.lowering_parameters.for_export
    barrier = lax.optimization_barrier if is_exported else _in_rows
    return mlir.lower_fun(barrier, multiple_results=False)(context, array)


stored_p = Primitive("jaxsplit_stored")
stored_p.def_impl(lambda array: array)
stored_p.def_abstract_eval(lambda array: array)
ad.deflinear2(stored_p, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(stored_p)
mlir.register_lowering(stored_p, mlir.lower_fun(lax.optimization_barrier, multiple_results=False))
mlir.register_lowering(stored_p, _lower_for_cpu, "cpu")
