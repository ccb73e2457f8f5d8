"""The density of a host galaxy, and the velocity dispersion that holds it up."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import dot
from jaxsplit.potentials.centres import OBLIQUE
from jaxsplit.potentials.potential import gradient_of, laplacian_and_gradient
from jaxsplit.tracing import loops

Host = Callable[[Any, Array], Array]
Gradient = Callable[[Array], Array]

# Sums over places are loops that take so many at once. With one long array in their stead, a step
# would be too large for native code.
_AT_ONCE = 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(58)
_REACH = 14.0  # the integral runs this many e-folds past where the host pulls hardest
# The logarithms of the radii at which that is looked for, in float64 and in float32. They span a
# host of any size in any usual units.
_SURVEYED = {64: np.arange(-28.0, 68.0, 2.0), 32: np.arange(-16.0, 32.0, 2.0)}
_ROUNDING_OFF = 1e-5  # r = 0 is moved out by this share of a core, so that it has derivatives


def _density_and_slope(gradient: Gradient, x: Array) -> tuple[Array, Array]:
    """4πGρ, from Poisson's equation, and ∇Φ, at one position in three dimensions."""
    laplacian, slope = laplacian_and_gradient(gradient, x)
    return jnp.maximum(laplacian, 0), slope


def density(host: Host, t: Any, x: Array) -> Array:
    """4πGρ at one position in three dimensions."""
    return _density_and_slope(gradient_of(host, t, x), x)[0]


def _scales(gradient: Gradient, square: Array) -> tuple[Array, Array]:
    """An inner and an outer radius, between which lies most of the Jeans integral from √square.

    In ln r its integrand goes roughly as the square of the pull. So both are near r in a steep
    profile, and near the core's radius inside a core, however deep. They are smooth in r.
    """
    limits = jnp.finfo(square.dtype)
    logs = _SURVEYED[limits.bits].astype(square.dtype).reshape(-1, _AT_ONCE)
    radii, ray = np.exp(logs), jnp.asarray(OBLIQUE, square.dtype)

    def log_pull(radius: Array) -> Array:
        pull = dot(gradient(radius * ray), ray)
        return jnp.log(jnp.where((pull > 0) & (pull < np.inf), pull, limits.tiny))

    def add(sums: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
        """Weighted sums of 1, 1 / radius and √radius, in units of the largest weight so far."""
        (largest, so_far), (radii, log_pulls) = sums, row
        logs = 2 * log_pulls + 8 * jnp.log(radii) - 4 * jnp.log(radii * radii + square)
        now = jax.lax.stop_gradient(jnp.maximum(largest, logs.max()))
        terms = jnp.stack([jnp.ones_like(radii), 1 / radii, jnp.sqrt(radii)])
        return (now, so_far * jnp.exp(largest - now) + dot(terms, jnp.exp(logs - now)[None])), None

    first = jnp.full((), limits.min), jnp.zeros(3, square.dtype)
    (_, sums), _ = loops.scan(add, first, (radii, jax.lax.map(jax.vmap(log_pull), radii)))
    inner, outer = sums[0] / sums[1], (sums[2] / sums[0]) ** 2
    return jnp.sqrt(inner * inner + square), jnp.sqrt(outer * outer + square)


def density_and_variance(host: Host, t: Any, x: Array) -> tuple[Array, Array]:
    """That, and σ² = ∫ ρ (dΦ/dr) dr / ρ from r outward: Jeans' equation for an isotropic sphere."""
    square, gradient = dot(x, x), gradient_of(host, t, x)
    inner, outer = _scales(gradient, square)
    r = jnp.sqrt(square + jnp.where(square == 0, (_ROUNDING_OFF * inner) ** 2, 0))
    reach = _REACH + jnp.log(outer / inner)
    ray = jnp.asarray(OBLIQUE, x.dtype)

    def terms(u: Array, weight: Array, kind: Array) -> Array:
        # Nodes are crowded at the start, and far out even in ln r.
        growth = jnp.expm1(reach * u * u)
        place = jnp.where(kind == 0, x, (r + inner * growth) * ray)
        density, slope = _density_and_slope(gradient, place)
        pressure = weight * u * reach * inner * (1 + growth) * density * dot(slope, ray)
        return jnp.where(
            kind == jnp.arange(3, dtype=x.dtype), jnp.stack([density, density, pressure]), 0
        )

    def add(sums: Array, row: list[Array]) -> tuple[Array, None]:
        return sums + jax.vmap(terms)(*row).sum(0), None

    # Before the nodes come x itself, and the point of the ray that is as far out.
    columns = np.r_[0, 0, (_NODES + 1) / 2], np.r_[0, 0, _WEIGHTS], np.r_[0, 1, 2 + 0 * _NODES]
    rows = [column.astype(x.dtype).reshape(-1, _AT_ONCE) for column in columns]
    at_x, on_ray, pressure = loops.scan(add, jnp.zeros_like(x), rows)[0]
    return at_x, pressure / jnp.where(on_ray > 0, on_ray, 1)
