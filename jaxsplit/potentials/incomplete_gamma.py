"""The regularised incomplete gamma function P(s, y), for 0 < s ≤ 1.5.

JAX's own loops until it converges, which is slow in a batch and has no second derivative by s.
This sums a fixed number of terms: of the series (DLMF 8.7.1) for small y, and of Legendre's
continued fraction (DLMF 8.9.2) for large y. Both reach the rounding of float64.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsplit.arrays import horner
from jaxsplit.trees import total

_CHANGEOVER, _TERMS, _LEVELS = 10.0, 44, 8
_SATURATED = 50.0  # from here on, P is 1 to rounding


def _weight(s: Array, y: Array) -> Array:
    """yˢ e⁻ʸ / Γ(s)."""
    zero = y == 0
    return jnp.where(zero, 0, jnp.exp(s * jnp.log(jnp.where(zero, 1, y)) - y - lax.lgamma(s)))


def _series(s: Array, y: Array) -> Array:
    """Σ yⁿ / (s (s + 1) … (s + n)), for y up to the changeover."""
    # In powers of y over the changeover, no coefficient leaves the range of float32.
    n = np.arange(_TERMS, dtype=s.dtype).reshape(-1, 4, *[1] * s.ndim)
    within = lax.cumprod(_CHANGEOVER / (s[None, None] + n), 1)
    before = jnp.concatenate([jnp.full_like(s, 1 / _CHANGEOVER)[None, None], within[:-1, 3:]])
    rows = within * lax.cumprod(before, 0)
    # Four series in y⁴ need not wait for each other, as the terms of one would.
    u = y * (1 / _CHANGEOVER)
    square = u * u
    fourth = lax.broadcast(square * square, (4,))
    a, b, c, d = jnp.unstack(horner(jnp.unstack(rows)[::-1], fourth))
    return (a + u * b) + square * (c + u * d)


def _fraction(s: Array, y: Array) -> tuple[Array, Array]:
    """The numerator and the denominator of the continued fraction, from its last level up."""
    k = np.arange(_LEVELS, 0, -1, dtype=s.dtype).reshape(-1, *[1] * s.ndim)
    shifted = y - s
    above, below = jnp.ones_like(shifted), shifted + (2 * _LEVELS + 1)
    levels = map(jnp.unstack, (shifted[None] + (2 * k - 1), k * (k - s[None])))
    for b, a in zip(*levels, strict=True):
        above, below = below, b * below - a * above
    return above, below


@jax.jit  # A potential calls it several times, and it is then traced only once.
def _summed(s: Array, y: Array) -> Array:
    s, y = (jnp.array(a, ndmin=max(s.ndim, y.ndim)) for a in (s, y))
    small = y < _CHANGEOVER
    y = jnp.where(y > _SATURATED, _SATURATED, y)
    above, below = _fraction(s, jnp.where(small, _CHANGEOVER, y))
    ratio = jnp.where(small, _series(s, jnp.where(small, y, 0)), -above)
    ratio /= jnp.where(small, 1, below)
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
