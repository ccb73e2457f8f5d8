"""Planets as transit observers describe them. The observer is far away on the +z side."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import as_floats, guarded, turned
from jaxsplit.orbits.elements import about_barycentre, checked_masses
from jaxsplit.orbits.two_body import kepler
from jaxsplit.state import State
from jaxsplit.tracing.compiling import compiled


@compiled
def _from_transits(masses: Array, G: Array, t: Array, elements: list[Array]) -> list[Array]:
    gm = G[..., None] * jnp.cumsum(masses, axis=-1)[..., 1:]
    gm, period, t_transit, ecosw, esinw, inc, node = jnp.broadcast_arrays(gm, *elements)

    def in_space(along: Array, across: Array) -> Array:
        sky = turned(along, across * jnp.cos(inc), node)
        return jnp.stack([*sky, across * jnp.sin(inc)], axis=-1)

    # At conjunction the state is a plain function of e cos ω and e sin ω, smooth at e = 0 too.
    p = jnp.cbrt(gm * (period / (2 * jnp.pi)) ** 2) * (1 - ecosw**2 - esinw**2)
    speed = jnp.sqrt(gm / p)
    x, v = in_space(0 * p, p / (1 + esinw)), in_space(-speed * (1 + esinw), speed * ecosw)
    return [about_barycentre(masses, u, True) for u in kepler(gm, x, v, t[..., None] - t_transit)]


def from_transits(
    masses: Any,
    period: Any,
    t_transit: Any,
    *,
    ecosw: Any = 0.0,
    esinw: Any = 0.0,
    inc: Any = math.pi / 2,
    node: Any = 0.0,
    t: Any = 0.0,
    G: Any = 1.0,
) -> State:
    """A star and its planets at the time `t`, with their centre of mass at rest at the origin.

    The elements are Jacobi ones, osculating at `t`, so list the planets from the inside out. Each
    is one number for all planets, or has shape (..., N − 1). The observer is on the +z side.

    Args:
        masses: The star's and then each planet's, of shape (..., N).
        period: Orbital periods.
        t_transit: For each planet, a time at which its osculating orbit is at inferior
            conjunction, where the true anomaly is π/2 − ω.
        ecosw: e cos ω, where ω is the planet's argument of pericentre.
        esinw: e sin ω.
        inc: Inclinations to the plane of the sky, in radians; π/2 is edge-on.
        node: Longitudes of the ascending nodes in the sky, from the x axis.
        t: The epoch of the elements, and the time of the state.
        G: The constant of gravity; see `orbits.G`.

    Returns:
        A `State` with x and v of shape (..., N, 3).

    Examples:
        >>> state = js.orbits.from_transits([1.0, 0.0], period=2 * jnp.pi, t_transit=0.0)
        >>> print(state.x[1].round(6) + 0)
        [0. 0. 1.]
    """
    named = {"period": period, "t_transit": t_transit, "ecosw": ecosw, "esinw": esinw}
    named |= {"inc": inc, "node": node}
    masses, G, t, *values = as_floats(masses=masses, G=G, t=t, **named)
    masses = checked_masses(masses, G, dict(zip(named, values, strict=True)))
    period = guarded(values[0], lambda period: period > 0, "period must be positive", values[0])
    message = "ecosw² + esinw² is the square of the eccentricity, and must be below 1"
    period = guarded(period, lambda k, h: k * k + h * h < 1, message, *values[2:4])
    x, v = _from_transits(masses, G, t, [period, *values[1:]])
    return State(x, v, t)
