"""A guess at the solution of Kepler's equation that is close on any arc of any conic.

It is the cubic of Mikkola (1987, Celestial Mechanics 40, 329), in the variables of `two_body`.
"""

import jax.numpy as jnp
from jax import Array

from jaxsplit.orbits.two_body import Conic, stumpff_series


def stumpff_functions(beta: Array, s: Array) -> tuple[Array, Array]:
    """G₂ and G₃ to rounding for any real s, as values only: the derivatives may be NaN."""
    z, k = beta * s * s, jnp.sqrt(jnp.abs(beta))
    half, whole = (jnp.where(beta > 0, jnp.sin(a), jnp.sinh(a)) / k for a in (k * s / 2, k * s))
    g2 = jnp.where(jnp.abs(z) < 4, s * s * stumpff_series(2, z, 12), 2 * half * half)
    g3 = jnp.where(jnp.abs(z) < 4, s * s * s * stumpff_series(3, z, 12), (s - whole) / beta)
    return g2, g3


def guessed_anomaly(conic: Conic, dt: Array) -> Array:
    """The anomaly s after the time dt on a conic that starts at r = 1; NaN past a head-on fall."""
    # In this unit of speed no power below leaves the range of float32.
    speed = jnp.sqrt(conic.gm + jnp.abs(conic.beta))
    gm, x_dot_v, beta = conic.gm / speed**2, conic.x_dot_v / speed, conic.beta / speed**2
    eps, is_bound = jnp.finfo(dt.dtype).eps, beta > 0
    k = jnp.maximum(jnp.sqrt(jnp.abs(beta)), eps)
    h2 = jnp.maximum(2 * gm - beta - x_dot_v**2, 0)
    gm_e = jnp.sqrt(jnp.where(is_bound, (gm - beta) ** 2 + beta * x_dot_v**2, gm**2 - beta * h2))
    pericentre = h2 / (gm + gm_e)

    # From pericentre, the time is pericentre · s + gm e G₃(s).
    angle = jnp.where(is_bound, jnp.atan2(k * x_dot_v, gm - beta), jnp.asinh(k * x_dot_v / gm_e))
    start = angle / k
    t = pericentre * start + gm_e * stumpff_functions(beta, start)[1] + dt * speed
    turns = jnp.where(is_bound, jnp.round(t * k**3 / (2 * jnp.pi * gm)), 0)
    t -= 2 * jnp.pi * gm * turns / k / k / k

    # For w = G₁(s/3) that is nearly w³ + 3 a w = 2 b. This form of Cardano's root cancels nothing.
    a, b = pericentre / (gm / 2 + 4 * gm_e), t / (gm + 8 * gm_e)
    square = jnp.cbrt(jnp.abs(b) + jnp.hypot(b, a * jnp.sqrt(a))) ** 2
    w = 2 * b / (square + a + a * a / square)
    on_ellipse = (beta * t + gm_e * w * (3 - 4 * beta * w * w)) / gm + 2 * jnp.pi * turns / k
    end = jnp.where(is_bound, on_ellipse, 3 * jnp.asinh(k * w) / k)
    falls_in = (h2 <= 4 * eps) & ((start * end < 0) | (is_bound & (abs(k * end) > 2 * jnp.pi)))
    return jnp.where(falls_in, jnp.nan, (end - start) / speed)
