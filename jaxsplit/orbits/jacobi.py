"""Jacobi coordinates: each body relative to the centre of mass of those before it.

Vectors have shape (d, N). Column 0 of the Jacobi form is the centre of mass of all.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Up to this many bodies, a sum over all pairs is quicker than a running sum.
_FEW = 16


def _precedes(count: int) -> np.ndarray:
    return np.tri(count, k=-1, dtype=bool).T


def _sum_before(u: Array) -> Array:
    """For each body, the sum of `u` over the bodies before it, along the last axis."""
    if u.shape[-1] <= _FEW:
        return jnp.sum(jnp.where(_precedes(u.shape[-1]), u[..., None], 0), axis=-2)
    return jnp.concatenate([jnp.zeros_like(u[..., :1]), jnp.cumsum(u[..., :-1], axis=-1)], axis=-1)


def is_first(masses: Array) -> np.ndarray:
    """A mask that picks out the first body."""
    return np.arange(len(masses)) == 0


def enclosed(masses: Array) -> Array:
    """The mass of each body together with those before it."""
    return masses + _sum_before(masses)


def _mixed(u: Array, sent: Array, received: Any, pooled: Any = None, takers: Any = True) -> Array:
    """For body i: uᵢ, or 0 for the first; plus receivedᵢ Σ sentⱼ uⱼ over the bodies before it;
    plus, for the `takers`, Σ pooledⱼ uⱼ over all."""
    others = ~is_first(sent)
    if len(sent) > _FEW:
        mixed = jnp.where(others, u, 0) + received * _sum_before(sent * u)
        return mixed if pooled is None else mixed + takers * jnp.sum(pooled * u, -1, keepdims=True)
    # The matrix depends on the masses alone, so the compiler lifts it out of a loop of steps.
    matrix = jnp.where(_precedes(len(sent)), sent[:, None] * received, np.diag(others))
    matrix = matrix if pooled is None else matrix + takers * pooled[:, None]
    return jnp.sum(u[:, :, None] * matrix, axis=1)


def _weights(masses: Array) -> tuple[Array, Array]:
    """Each mass, and the sum of those before it; in units of the first, for float32's sake."""
    masses = masses / masses[0]
    return masses, _sum_before(masses)


def offsets(masses: Array, u: Array, with_centre: bool = False) -> Array:
    """Each vector less the mass-weighted mean of those before it. Column 0 is 0, or that of all."""
    first, (own, before) = is_first(masses), _weights(masses)
    pooled = own / (own[-1] + before[-1]) if with_centre else None
    return _mixed(u, own, -1 / (before + first), pooled, first)


def _shares(masses: Array) -> Array:
    """How far each body draws the centre of mass along its Jacobi vector."""
    own, before = _weights(masses)
    return jnp.where(is_first(masses), 0, own / (own + before))


def heliocentric(masses: Array, jacobi: Array) -> Array:
    """Vectors relative to the first body, from their Jacobi form."""
    return _mixed(jacobi, _shares(masses), 1)


def to_jacobi(masses: Array, u: Array) -> Array:
    """The Jacobi form of positions, velocities or accelerations in any inertial frame."""
    return offsets(masses, u - u[:, :1], True) + jnp.where(is_first(masses), u[:, :1], 0)


def from_jacobi(masses: Array, jacobi: Array) -> Array:
    """The inverse of `to_jacobi`."""
    shares = _shares(masses)
    return _mixed(jacobi, shares, 1, is_first(masses) - shares)
