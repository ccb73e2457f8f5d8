"""An operation on arrays of one shape, with one form for a CPU and another for accelerators.

`lax.platform_dependent` would trace both forms, and again for each transformation. Here only the
form that is wanted is traced, when the program is lowered and the shapes are final.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.loops import varying


def elementwise(function: Callable[..., Sequence[Any]], results: int, *operands: Any) -> list[Any]:
    """`function(on_cpu, *operands)`, which gives this many arrays like each of the operands.

    Each entry of a result must depend only on that entry of the operands: under `vmap`, the
    function gets them with a further, last axis. It has no derivative; give it a `custom_jvp`.
    """
    return _elementwise_p.bind(*varying(operands), function=function, results=results)


@own_settings()
def _run(on_cpu: bool, *operands: Any, function: Any, results: int) -> Sequence[Any]:
    return function(on_cpu, *operands)


def _at_once(*operands: Any, **params: Any) -> Sequence[Any]:
    return _run(jax.default_backend() == "cpu", *operands, **params)


def _batch(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    pairs = list(zip(operands, axes, strict=True))
    shape = next(jnp.moveaxis(a, axis, -1).shape for a, axis in pairs if axis is not None)
    rank = len(shape) - 1
    moved = [
        lax.broadcast_in_dim(a, shape, range(rank)) if axis is None else jnp.moveaxis(a, axis, -1)
        for a, axis in pairs
    ]
    return _elementwise_p.bind(*moved, **params), [rank] * params["results"]


_elementwise_p = Primitive("jaxsplit_elementwise")
_elementwise_p.multiple_results = True
_elementwise_p.def_impl(_at_once)
_elementwise_p.def_abstract_eval(lambda first, *_, function, results: [first] * results)
mlir.register_lowering(_elementwise_p, mlir.lower_fun(functools.partial(_run, False)))
mlir.register_lowering(_elementwise_p, mlir.lower_fun(functools.partial(_run, True)), "cpu")
batching.primitive_batchers[_elementwise_p] = _batch
