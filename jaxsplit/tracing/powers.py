"""Give the ways that people write r⁻³ one fast form.

XLA calls a scalar `pow` for `s ** 1.5`, at twenty times the cost of a square root, and divides
each component of a vector on its own. Here both become products of one reciprocal root.
Results change by a few units in the last place.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxsplit.state import is_concrete
from jaxsplit.tracing.jaxprs import as_written, evaluate, trace
from jaxsplit.tracing.roots import inverse_root

_LARGEST_POWER = 8


def with_fast_powers(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with its half-integer powers and its divisions by roots rewritten."""

    def rewritten(*inputs: Any) -> Any:
        program, structure = trace(function, *inputs)
        return structure.unflatten(evaluate(program, jax.tree.leaves(inputs), _Powers().rule))

    return rewritten


class _Powers:
    """Remembers which values are powers of a square root. XLA drops those that go unused."""

    def __init__(self) -> None:
        # Keyed by id; each entry holds its value, so that no id is reused.
        self._known: dict[int, tuple[Any, Any, int]] = {}

    def rule(self, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        rewrite = getattr(self, f"_{eqn.primitive.name}", None)
        is_real = rewrite and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]
        result = rewrite(eqn, *inputs) if rewrite and is_real else None
        return as_written(eqn, inputs) if result is None else [result]

    def _root_power(self, square: Any, n: int) -> Any:
        """√square to the power n."""
        value = (lax.sqrt(square) if n > 0 else inverse_root(square)) ** abs(n)
        self._known[id(value)] = (value, square, n)
        return value

    def _sqrt(self, eqn: JaxprEqn, square: Any) -> Any:
        return self._root_power(square, 1)

    def _rsqrt(self, eqn: JaxprEqn, square: Any) -> Any:
        return self._root_power(square, -1)

    def _integer_pow(self, eqn: JaxprEqn, base: Any) -> Any:
        if id(base) not in self._known or eqn.params["y"] == 0:
            return None
        _, square, n = self._known[id(base)]
        return self._root_power(square, n * eqn.params["y"])

    def _pow(self, eqn: JaxprEqn, base: Any, exponent: Any) -> Any:
        if not is_concrete(exponent) or np.ndim(exponent):
            return None
        twice = 2 * float(exponent)
        if not twice.is_integer() or not 0 < abs(twice) <= 2 * _LARGEST_POWER:
            return None
        if twice % 2:
            return self._root_power(base, int(twice))
        whole = eqn.replace(params={"y": int(twice) // 2})
        value = self._integer_pow(whole, base)
        return lax.integer_pow(base, int(twice) // 2) if value is None else value

    def _div(self, eqn: JaxprEqn, numerator: Any, denominator: Any) -> Any:
        if id(denominator) in self._known:
            _, square, n = self._known[id(denominator)]
            return numerator * self._root_power(square, -n)
        if not is_concrete(denominator) and jnp.size(denominator) < jnp.size(numerator):
            return numerator * (1 / denominator)
        return None

    def _broadcast_in_dim(self, eqn: JaxprEqn, value: Any, *_: Any) -> Any:
        if id(value) not in self._known:
            return None
        reshape = functools.partial(as_written, eqn)
        _, square, n = self._known[id(value)]
        (result,) = reshape([value])
        if jnp.size(result) == jnp.size(value):
            self._known[id(result)] = (result, reshape([square])[0], n)
        return result
