"""Call Python from a compiled program. Unlike `jax.debug.callback`, it needs no CPU device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir


def tell_host(callback: Callable[..., None], *numbers: Any) -> None:
    """Call `callback` with the numbers, which have no batch and no derivatives."""
    _tell_p.bind(*numbers, callback=callback)


@functools.cache
def _effects() -> Any:
    """JAX's own for such a call, which every loop and branch allows."""
    return jax.make_jaxpr(lambda: jax.debug.callback(print))().effects


def _call(*numbers: Any, callback: Callable[..., None]) -> tuple[()]:
    callback(*numbers)
    return ()


def _lower(context: Any, *operands: Any, callback: Callable[..., None]) -> Any:
    axes = context.module_context.axis_context
    mesh = getattr(axes, "mesh", None)
    is_manual = mesh is not None and set(axes.manual_axes) == set(mesh.axis_names)
    if not is_manual and (mesh is not None or getattr(axes, "num_devices", 1) > 1):
        # Where XLA shares out the work, only JAX's own call can name the device that makes it.
        return mlir.lower_fun(lambda *a: jax.debug.callback(callback, *a) or ())(context, *operands)
    call = functools.partial(_call, callback=callback)
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(context, call, None, operands, *types, has_side_effect=True)[0]


_tell_p = Primitive("jaxsplit_tell_host")
_tell_p.multiple_results = True
_tell_p.def_impl(_call)
_tell_p.def_effectful_abstract_eval(lambda *types, callback: ([], _effects()))
mlir.register_lowering(_tell_p, _lower, cacheable=False)
