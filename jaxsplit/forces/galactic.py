"""Forces on a body that moves through a galaxy."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import dot, safe_sqrt
from jaxsplit.forces.formulas import Force, for_each_particle
from jaxsplit.models import parameters
from jaxsplit.potentials.galaxies import is_moving
from jaxsplit.potentials.incomplete_gamma import incomplete_gamma
from jaxsplit.potentials.potential import require_potential

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_REACH = 14.0  # the Jeans integral runs out to this many e-folds of the radius
_OBLIQUE = np.array([0.5, 0.5, math.sqrt(0.5)])  # off every axis and out of any disc, as in galpy


def _on_rows(function: Callable[[Array], Array], x: Array) -> Array:
    """`function` of each position, since a user's potential need only take one."""
    return function(x) if x.ndim == 1 else jax.vmap(lambda row: _on_rows(function, row))(x)


@parameters(functions="potential")
def _from_potential(t: Any, x: Array, v: Array, potential: Callable[..., Array]) -> Array:
    return -_on_rows(jax.grad(lambda x: potential(t, x)), x)


def from_potential(potential: Callable[..., Any]) -> Force:
    """a = −∇Φ, so that a potential can be added to other forces.

    Examples:
        >>> pull = js.forces.from_potential(js.potentials.plummer(8.0, 0.0))
        >>> print((pull + js.forces.linear_drag(1.0))(0.0, [2.0, 0.0], [0.0, 1.0]).round(6))
        [-2. -1.]
    """
    require_potential(potential, "potential")
    return Force._of(_from_potential, potential=potential)


def _density_and_slope(host: Callable[..., Array], t: Any, x: Array) -> tuple[Array, Array]:
    """4πGρ, from Poisson's equation, and ∇Φ, at one position in three dimensions."""
    hessian, slope = jax.jacfwd(lambda x: (jax.grad(host, 1)(t, x),) * 2, has_aux=True)(x)
    return jnp.maximum(hessian[0, 0] + hessian[1, 1] + hessian[2, 2], 0), slope


def _jeans_variance(host: Callable[..., Array], t: Any, r: Array) -> Array:
    """σ² = ∫ ρ (dΦ/dr) dr / ρ from r outward: the Jeans equation of an isotropic sphere."""
    # In ln r, with the nodes crowded towards the start. The first, of no weight, is r itself.
    u = (np.r_[-1, _NODES] + 1) / 2
    weights = jnp.asarray(np.r_[0, _WEIGHTS] * _REACH * u, r.dtype)
    places = r * jnp.asarray(np.outer(np.exp(_REACH * u * u), _OBLIQUE), r.dtype)
    density, slope = jax.vmap(lambda x: _density_and_slope(host, t, x))(places)
    return jnp.sum(weights * density * dot(slope, places)) / jnp.where(density > 0, density, 1)[0]


@parameters(not_negative="gm radius coulomb_log", functions="host dispersion")
def _dynamical_friction(
    t: Any,
    x: Array,
    v: Array,
    gm: Array,
    host: Callable[..., Array],
    radius: Array,
    coulomb_log: Array | None,
    dispersion: Any,
) -> Array:
    if x.shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"dynamical friction needs x of shape (..., 3) or (..., 2), not {x.shape}")
    in_space = x if x.shape[-1] == 3 else jnp.concatenate([x, jnp.zeros_like(x[..., :1])], -1)
    density = _on_rows(lambda x: _density_and_slope(host, t, x)[0], in_space)[..., None]
    if dispersion is None:
        variance = _on_rows(lambda x: _jeans_variance(host, t, safe_sqrt(dot(x, x))), x)[..., None]
    else:
        sigma = _on_rows(lambda x: dispersion(t, x), x) if callable(dispersion) else dispersion
        variance = for_each_particle("dispersion", jnp.asarray(sigma, x.dtype), v) ** 2
    gm, radius = for_each_particle("gm", gm, v), for_each_particle("radius", radius, v)
    # A host with no dispersion is a cold one, in which every particle is slower than the body.
    variance = jnp.where(variance == 0, jnp.finfo(x.dtype).eps * dot(v, v)[..., None], variance)
    variance = jnp.where(variance == 0, 1, variance)
    # At rest the force is linear in v, which a floor on the speed keeps from being 0 / 0.
    squared = jnp.maximum(dot(v, v)[..., None], jnp.finfo(x.dtype).eps * variance)
    if coulomb_log is None:
        nearest = jnp.maximum(radius, gm / squared)
        logarithm = jnp.log1p(dot(x, x)[..., None] / jnp.where(nearest == 0, 1, nearest) ** 2) / 2
    else:
        logarithm = for_each_particle("coulomb_log", coulomb_log, v)
    # erf(X) − 2X exp(−X²) / √π, the share of the host's particles that are slower, is P(3/2, X²).
    slower = incomplete_gamma(jnp.asarray(1.5, x.dtype), squared / (2 * variance))
    return -gm * density * logarithm * slower / (squared * jnp.sqrt(squared)) * v


def dynamical_friction(
    gm: Any,
    host: Callable[..., Any],
    *,
    radius: Any = 0.0,
    coulomb_log: Any = None,
    dispersion: Any = None,
) -> Force:
    """Chandrasekhar's drag on a massive body from its wake in a galaxy at rest at the origin.

    a = −4π G²Mρ ln Λ (erf X − 2X exp(−X²) / √π) v / |v|³, with X = |v| / (√2 σ). This is the drag
    alone: add `from_potential(host)` for the galaxy's pull.

    Args:
        gm: G times the body's mass M.
        host: The galaxy's potential, from which the density ρ follows.
        radius: The body's half-mass radius; 0 for a black hole.
        coulomb_log: ln Λ. By default it is ½ ln(1 + Λ²) with Λ = r / max(radius, gm / v²).
        dispersion: σ, the host's velocity dispersion along one axis, as a number or a function of
            `(t, x)`. By default it solves the Jeans equation for an isotropic sphere.

    Examples:
        >>> halo = js.potentials.logarithmic(1.0)
        >>> drag = js.forces.dynamical_friction(1.0, halo, coulomb_log=1.0)
        >>> print(jax.jit(drag)(0.0, jnp.array([1.0, 0, 0]), jnp.array([0, 1.0, 0]))[1].round(3))
        -0.428
    """
    require_potential(host, "host")
    if is_moving(host):
        raise ValueError("the host must be at rest at the origin: leave out its moving parts")
    options = {"radius": radius, "coulomb_log": coulomb_log, "dispersion": dispersion}
    return Force._of(_dynamical_friction, gm=gm, host=host, **options)
