"""The reciprocal square root, in the form that the processor at hand runs fastest."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@jax.custom_jvp
def inverse_root(square: Any) -> jax.Array:
    """1 / √square."""
    return _root_p.bind(square) if jnp.result_type(square) == jnp.float64 else lax.rsqrt(square)


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # JAX's own rule divides, which costs as much as the root.
    root = inverse_root(*primals)
    return root, tangents[0] * (-0.5 * root * root) * root


@functools.cache
def rsqrt_is_vectorised() -> bool:
    """Without AVX-512, XLA takes a CPU's float64 `rsqrt` one at a time, four times as slowly."""
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    present = [*simd.get("baseline", []), *simd.get("found", [])]
    return any(name.startswith(("AVX512", "X86_V4")) for name in present)


def _on_cpu(square: Any) -> jax.Array:
    if square.dtype != jnp.float64 or rsqrt_is_vectorised():
        return lax.rsqrt(square)
    # The two signs keep XLA from turning this back into `rsqrt`.
    return -1 / -lax.sqrt(square)


_root_p = Primitive("jaxsplit_rsqrt")
_root_p.def_impl(lambda square: _on_cpu(jnp.asarray(square)))
_root_p.def_abstract_eval(lambda square: square)
batching.defvectorized(_root_p)
ad.defjvp2(_root_p, lambda dot, root, _: dot * (-0.5 * root * root) * root)
mlir.register_lowering(_root_p, mlir.lower_fun(lax.rsqrt, multiple_results=False))
mlir.register_lowering(_root_p, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
