"""Forces on a body that moves through a galaxy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import dot
from jaxsplit.forces import jeans
from jaxsplit.forces.bodies import PresentBodies
from jaxsplit.forces.formulas import Force, for_each_particle
from jaxsplit.models import parameters, terms_with
from jaxsplit.potentials.centres import Component, components_of
from jaxsplit.potentials.incomplete_gamma import incomplete_gamma
from jaxsplit.potentials.potential import (
    gradient_of,
    in_space,
    is_infinite,
    on_rows,
    require_potential,
)


@parameters(functions="potential")
def _from_potential(t: Any, x: Array, v: Array, potential: Callable[..., Array]) -> Array:
    return -on_rows(lambda t, x: gradient_of(potential, t, x)(x), t, x)


def from_potential(potential: Callable[..., Any]) -> Force:
    """a = −∇Φ, so that a potential can be added to other forces.

    Examples:
        >>> pull = js.forces.from_potential(js.potentials.plummer(8.0, 0.0))
        >>> print((pull + js.forces.linear_drag(1.0))(0.0, [2.0, 0.0], [0.0, 1.0]).round(6))
        [-2. -1.]
    """
    require_potential(potential, "potential")
    return Force._of(_from_potential, potential=potential)


def potentials_in(force: Any) -> list[Any]:
    """Those whose pull is a term of `force`."""
    return [term.potential for term in terms_with(_from_potential, force)]


def without_friction(force: Any) -> Any:
    """`force`, less its terms of `dynamical_friction`. It is the same object if it has none."""
    drags = list(terms_with(_dynamical_friction, force))
    rest = [term for term in force._terms() if all(term is not a for a in drags)] if drags else []
    return sum(rest, Force._of(_no_force)) if drags else force


def _no_force(t: Any, x: Array, v: Array) -> Array:
    return jnp.zeros_like(x)


def _in_hosts_frame(t: Any, x: Array, v: Array, host: Any) -> tuple[Array, Array, jeans.Host]:
    """x and v relative to the host's centre, and the host at rest there."""
    first, *others = components = components_of(host)
    if not (first.centres or others):
        return x, v, host
    place, speed = first.motion(t, x)
    for other in others:
        # What would have been refused, had it not been traced, must not give a result.
        speed = jnp.where(other.motion(t, x)[0] == place, speed, jnp.nan)
    terms = tuple(term for component in components for term in component.terms)
    return x - place, v - speed, Component(terms, ()).at_rest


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
    bodies: PresentBodies | None,
) -> Array:
    if x.shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"dynamical friction needs x of shape (..., 3) or (..., 2), not {x.shape}")
    x, v, host = _in_hosts_frame(t, x, v, host)
    is_far = is_infinite(x)[..., None]
    x = jnp.where(is_far, 1, x)
    if dispersion is None:
        density, variance = on_rows(partial(jeans.density_and_variance, host), t, in_space(x))
        variance = variance[..., None]
    else:
        density = on_rows(partial(jeans.density, host), t, in_space(x))
        sigma = on_rows(dispersion, t, x) if callable(dispersion) else dispersion
        variance = for_each_particle("dispersion", jnp.asarray(sigma, x.dtype), v) ** 2
    gm, radius = for_each_particle("gm", gm, v), for_each_particle("radius", radius, v)
    if bodies is not None:
        gm = bodies.summed(gm.reshape(-1))[:, None]
    density = jnp.where(is_far, 0, density[..., None])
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
    """Chandrasekhar's drag on a massive body from its wake in a galaxy.

    a = −4π G²Mρ ln Λ (erf X − 2X exp(−X²) / √π) v / |v|³, with X = |v| / (√2 σ). This is the drag
    alone: add `from_potential(host)` for the galaxy's pull. x and v are measured from the host's
    centre, which is at rest at the origin unless the host is `potentials.moving`.

    Args:
        gm: G times the body's mass M. Among N bodies, those that merge add up theirs.
        host: The galaxy's potential, from which the density ρ follows.
        radius: The body's half-mass radius; 0 for a black hole.
        coulomb_log: ln Λ. By default it is ½ ln(1 + Λ²) with Λ = r / max(radius, gm / v²).
        dispersion: σ, the host's velocity dispersion along one axis, as a number or a function of
            `(t, x)`, with x from the centre. By default it solves the Jeans equation for an
            isotropic sphere.

    Examples:
        >>> halo = js.potentials.logarithmic(1.0)
        >>> drag = js.forces.dynamical_friction(1.0, halo, coulomb_log=1.0)
        >>> print(jax.jit(drag)(0.0, jnp.array([1.0, 0, 0]), jnp.array([0, 1.0, 0]))[1].round(3))
        -0.428
    """
    require_potential(host, "host")
    if len(components_of(host)) > 1:
        raise ValueError(
            "the host's parts have different centres: give one galaxy, at rest at the origin or "
            "as moving(disc + halo, centre), and add a dynamical_friction for each other one"
        )
    options = {"radius": radius, "coulomb_log": coulomb_log, "dispersion": dispersion}
    return Force._of(_dynamical_friction, gm=gm, host=host, **options)
