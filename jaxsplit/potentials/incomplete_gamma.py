"""The regularised incomplete gamma function P(s, y), for 0 < s ≤ 1.5.

JAX's own loops until it converges, which is slow in a batch and has no second derivative by s.
This sums a fixed number of terms: of the series (DLMF 8.7.1) for small y, and of Legendre's
continued fraction (DLMF 8.9.2) for large y. Both reach the rounding of float64.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsplit.trees import total

_CHANGEOVER, _TERMS, _LEVELS = 10.0, 44, 8
_SATURATED = 50.0  # from here on, P is 1 to rounding


def _weight(s: Array, y: Array) -> Array:
    """yˢ e⁻ʸ / Γ(s)."""
    zero = y == 0
    return jnp.where(zero, 0, jnp.exp(s * jnp.log(jnp.where(zero, 1, y)) - y - lax.lgamma(s)))


def _summed(s: Array, y: Array) -> Array:
    small = y < _CHANGEOVER
    y = jnp.where(y > _SATURATED, _SATURATED, y)
    n = np.arange(_TERMS)
    # In powers of y over the changeover, no coefficient leaves the range of float32.
    factors = _CHANGEOVER / (s[..., None, None] + jnp.array(n, s.dtype, ndmin=s.ndim + 2))
    is_factor = np.array(n <= n[:, None], ndmin=s.ndim + 2)
    coefficients = jnp.where(is_factor, factors, 1).prod(-1) / _CHANGEOVER
    # Summed in pairs (Estrin's scheme), the terms need not wait for each other as in Horner's.
    terms, power = (
        list(jnp.unstack(coefficients, axis=-1)),
        jnp.where(small, y, 0) * (1 / _CHANGEOVER),
    )
    while len(terms) > 1:
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, power = [a if b is None else a + power * b for a, b in pairs], power * power
    # The fraction, from its last level up, as a numerator and a denominator.
    shifted = jnp.where(small, _CHANGEOVER, y) - s
    above, below = jnp.ones_like(shifted), shifted + (2 * _LEVELS + 1)
    for k in range(_LEVELS, 0, -1):
        above, below = below, (shifted + (2 * k - 1)) * below - k * (k - s) * above
    ratio = jnp.where(small, terms[0], -above) / jnp.where(small, 1, below)
    return jnp.where(small, 0, 1).astype(y.dtype) + _weight(s, y) * ratio


@jax.custom_jvp
def incomplete_gamma(s: Array, y: Array) -> Array:
    """P(s, y) = γ(s, y) / Γ(s), for y ≥ 0."""
    return _summed(s, y)


@functools.partial(incomplete_gamma.defjvp, symbolic_zeros=True)
def _incomplete_gamma_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (s, y), (ds, dy) = primals, tangents
    parts = []
    if not isinstance(dy, SymbolicZero):
        parts.append(_weight(s, y) / jnp.where(y == 0, 1, y) * dy)
    if not isinstance(ds, SymbolicZero):
        parts.append(jax.jvp(lambda s: _summed(s, y), [s], [ds])[1])
    return incomplete_gamma(s, y), total(parts)
