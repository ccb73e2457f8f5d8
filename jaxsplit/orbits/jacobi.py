"""Jacobi coordinates: each body relative to the centre of mass of those before it.

Vectors have shape (d, N). Column 0 of the Jacobi form is the centre of mass of all.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

# Up to this many bodies, a sum over all pairs is quicker than a running sum.
FEW = 16

_Transform = Callable[[Array, Array], Array]


def sum_before(u: Array) -> Array:
    """For each body, the sum of `u` over the bodies before it, along the last axis."""
    count = u.shape[-1]
    if count <= FEW:
        return jnp.sum(u[..., None] * np.tri(count, k=-1, dtype=np.float32).T, axis=-2)
    return jnp.concatenate([jnp.zeros_like(u[..., :1]), jnp.cumsum(u[..., :-1], axis=-1)], axis=-1)


def is_first(masses: Array) -> np.ndarray:
    """A mask that picks out the first body."""
    return np.arange(len(masses)) == 0


def enclosed(masses: Array) -> Array:
    """The mass of each body together with those before it."""
    return masses + sum_before(masses)


def _by_matrix_when_few(transform: _Transform) -> _Transform:
    """The matrix depends on the masses alone, so the compiler lifts it out of a loop of steps."""

    @functools.wraps(transform)
    def apply(masses: Array, u: Array) -> Array:
        if len(masses) > FEW:
            return transform(masses, u)
        matrix = transform(masses, jnp.eye(len(masses), dtype=masses.dtype))
        return jnp.sum(u[:, :, None] * matrix, axis=1)

    return apply


@_by_matrix_when_few
def offsets(masses: Array, u: Array) -> Array:
    """Each vector less the mass-weighted mean of those before it. Column 0 becomes 0."""
    first = is_first(masses)
    masses = masses / masses[0]  # or float32 could overflow
    return jnp.where(first, 0, u - sum_before(masses * u) / jnp.where(first, 1, sum_before(masses)))


@_by_matrix_when_few
def heliocentric(masses: Array, jacobi: Array) -> Array:
    """Vectors relative to the first body, from their Jacobi form."""
    jacobi = jnp.where(is_first(masses), 0, jacobi)
    return jacobi + sum_before(masses / enclosed(masses) * jacobi)


def _mean(masses: Array, u: Array) -> Array:
    return jnp.sum(masses / jnp.sum(masses) * u, axis=-1, keepdims=True)


def to_jacobi(masses: Array, u: Array) -> Array:
    """The Jacobi form of positions, velocities or accelerations in any inertial frame."""
    return jnp.where(is_first(masses), _mean(masses, u), offsets(masses, u - u[:, :1]))


def from_jacobi(masses: Array, jacobi: Array) -> Array:
    """The inverse of `to_jacobi`."""
    relative = heliocentric(masses, jacobi)
    return relative + (jacobi[:, :1] - _mean(masses, relative))
