"""Compile an entry point."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import find_top_trace

# XLA stops at 256-bit vectors unless asked; where there is AVX-512 this is 1.5 times as fast.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def is_outermost() -> bool:
    """Whether no JAX transformation is under way, so that results can be read at once."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def compiled(function: Callable[..., Any], static_argnums: Any) -> Callable[..., Any]:
    """`jax.jit`, with the CPU's options where JAX allows them: in an outermost call."""
    plain = jax.jit(function, static_argnums=static_argnums)
    tuned = jax.jit(function, static_argnums=static_argnums, compiler_options=CPU_OPTIONS)
    return lambda *args: (tuned if is_outermost() and _on_cpu() else plain)(*args)


@functools.cache
def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"
