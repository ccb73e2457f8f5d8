"""The reciprocal square root, in the form that the processor at hand runs fastest."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.tracing.compiling import is_on_cpu


@jax.custom_jvp
def inverse_root(square: Any) -> jax.Array:
    """1 / √square."""
    if jnp.result_type(square) != jnp.float64 or rsqrt_is_vectorised():
        return lax.rsqrt(square)
    # The two signs keep XLA from turning this back into `rsqrt`.
    return -1 / -lax.sqrt(square)


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # JAX's own rule divides, which costs as much as the root.
    root = inverse_root(*primals)
    return root, tangents[0] * (-0.5 * root * root) * root


@functools.cache
def rsqrt_is_vectorised() -> bool:
    """Without AVX-512, XLA takes a CPU's float64 `rsqrt` one at a time, four times as slowly."""
    if not is_on_cpu():
        return True
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    present = [*simd.get("baseline", []), *simd.get("found", [])]
    return any(name.startswith(("AVX512", "X86_V4")) for name in present)
