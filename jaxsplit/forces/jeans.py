"""The density of a host galaxy, and the velocity dispersion that holds it up."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import dot
from jaxsplit.potentials.centres import OBLIQUE

Host = Callable[[Any, Array], Array]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(56)
_REACH = 14.0  # the integral runs this many e-folds past where the host pulls hardest
# The logarithms of the radii at which that is looked for, in float64 and in float32. They span a
# host of any size in any usual units.
_SURVEYED = {64: np.arange(-28.0, 66.0, 2.0), 32: np.arange(-16.0, 32.0, 2.0)}
_ROUNDING_OFF = 1e-5  # r = 0 is moved out by this share of a core, so that it has derivatives


def _density_and_slope(host: Host, t: Any, x: Array) -> tuple[Array, Array]:
    """4πGρ, from Poisson's equation, and ∇Φ, at one position in three dimensions."""
    hessian, slope = jax.jacfwd(lambda x: (jax.grad(host, 1)(t, x),) * 2, has_aux=True)(x)
    return jnp.maximum(hessian[0, 0] + hessian[1, 1] + hessian[2, 2], 0), slope


def density(host: Host, t: Any, x: Array) -> Array:
    """4πGρ at one position in three dimensions."""
    return _density_and_slope(host, t, x)[0]


def _scales(host: Host, t: Any, square: Array) -> tuple[Array, Array]:
    """An inner and an outer radius, between which lies most of the Jeans integral from √square.

    In ln r its integrand goes roughly as the square of the pull. So both are near r in a steep
    profile, and near the core's radius inside a core, however deep. They are smooth in r.
    """
    limits = jnp.finfo(square.dtype)
    logs = _SURVEYED[limits.bits].astype(square.dtype)
    radii, ray = jnp.asarray(np.exp(logs)), jnp.asarray(OBLIQUE, square.dtype)
    pull = jax.vmap(lambda x: dot(jax.grad(host, 1)(t, x), ray))(jnp.outer(radii, ray))
    pull = jnp.where((pull > 0) & (pull < np.inf), pull, limits.tiny)
    weights = 2 * jnp.log(pull) + 4 * (2 * logs - jnp.log(radii * radii + square))
    weights = jnp.exp(weights - jax.lax.stop_gradient(weights.max()))
    weights /= weights.sum()
    inner, outer = 1 / dot(weights, 1 / radii), dot(weights, jnp.sqrt(radii)) ** 2
    return jnp.sqrt(inner * inner + square), jnp.sqrt(outer * outer + square)


def density_and_variance(host: Host, t: Any, x: Array) -> tuple[Array, Array]:
    """That, and σ² = ∫ ρ (dΦ/dr) dr / ρ from r outward: Jeans' equation for an isotropic sphere."""
    square = dot(x, x)
    inner, outer = _scales(host, t, square)
    r = jnp.sqrt(square + jnp.where(square == 0, (_ROUNDING_OFF * inner) ** 2, 0))
    reach = _REACH + jnp.log(outer / inner)
    # Nodes are crowded at the start, and far out even in ln r. The first, of no weight, is r.
    u = ((np.r_[-1, _NODES] + 1) / 2).astype(x.dtype)
    growth, ray = jnp.expm1(reach * u * u), jnp.asarray(OBLIQUE, x.dtype)[None]
    weights = np.r_[0, _WEIGHTS].astype(x.dtype) * u * reach * inner * (1 + growth)
    places = jnp.concatenate([x[None], (r + inner * growth)[:, None] * ray])
    densities, slopes = jax.vmap(lambda x: _density_and_slope(host, t, x))(places)
    pressure = jnp.sum(weights * densities[1:] * dot(slopes[1:], ray))
    return densities[0], pressure / jnp.where(densities[1] > 0, densities[1], 1)
