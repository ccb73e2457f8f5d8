"""Kepler motion for the inside of an integrator: little code, and no calls to libm.

The solver walks along the conic in moves short enough for power series. A step of an integrator is
mostly a small part of an orbit, which takes one move and one correction. The cost grows with the
arc, and a head-on fall into the centre ends in NaN; `kepler` has neither limit, but is many times
slower to run and to compile.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.orbits.two_body import Conic, arc_of, stumpff_series

# A period takes 9 moves on a circle, and more as e nears 1.
MAX_MOVES = 4096
# These many terms give Stumpff's functions to rounding for |z| up to the reach.
_TERMS, _REACH = 8, 0.75
# Up to this many orbits fit one vector of a CPU, and are quicker if they fill it.
_VECTOR = 8


def _move(
    conic: Conic, dt: Array, s: Array, g2: Array, g3: Array, done: Array
) -> tuple[Array, Array]:
    """A move from s towards the anomaly at the time dt, and by how much it is too long to be the
    last. Lengths are in units of the starting r, and denominators are cleared to divide once."""
    arc = arc_of(conic, s, g2, g3)
    # An orbit that is done stays put, so that its last bits do not depend on the others.
    late, r, r2 = jnp.where(done, 0, dt - arc.dt), arc.r, arc.r * arc.r
    p, z = arc.x_dot_v * late, conic.beta * late * late
    q = conic.gm * late * late - z * r
    # The square of the small parameter of the series is size / r⁴.
    size, r4 = jnp.abs(p * p) + jnp.abs(q * r) + jnp.abs(z * r2), r2 * r2
    # Kepler's equation, inverted to fourth order. Out of its reach, the move is cut short.
    series = r2 * (r4 + q * r * (1 / 6)) + p * (
        r4 / 2 - z * r2 * (1 / 24) + (p * (p - r2) - q * r) / 4
    )
    move = late * r4 * r / jnp.where(size < abs(r4) / 2, series, r4 * jnp.sqrt(2 * size))
    return move, size - math.sqrt(jnp.finfo(size.dtype).eps) * abs(r4)


def _unit_conic(gm: Array, x_dot_v: Array, beta: Array) -> Conic:
    return Conic(gm, jnp.ones((), gm.dtype), x_dot_v, beta)


@jax.custom_batching.custom_vmap
def _walk(*operands: Array) -> tuple[Array, ...]:
    count = len(operands[0])
    padding = _VECTOR - count if _VECTOR / 2 < count < _VECTOR else 0
    gm, x_dot_v, beta, dt = (jnp.pad(operand, (0, padding)) for operand in operands)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        moves, last_excess, s, g2, g3 = carry
        move, excess = _move(_unit_conic(gm, x_dot_v, beta), dt, s, g2, g3, last_excess < 0)
        z = beta * move * move
        d2 = move * move * stumpff_series(2, z, _TERMS)
        d3 = move * move * move * stumpff_series(3, z, _TERMS)
        # The addition formulas, as for the sine and cosine of a sum of angles.
        g0, g1, d1 = 1 - beta * g2, s - beta * g3, move - beta * d3
        g2, g3 = g2 + (g1 * d1 + g0 * d2), g3 + (g2 * move + g1 * d2 + g0 * d3)
        return moves + 1, excess, s + move, g2, g3

    zero = jnp.zeros_like(beta + dt)
    _, excess, s, g2, g3 = lax.while_loop(
        lambda carry: (carry[0] < MAX_MOVES) & jnp.any(carry[1] >= 0),
        advance,
        (0, zero.real, zero, zero, zero),
    )
    return s[:count], jnp.where(excess < 0, g2, jnp.nan)[:count], g3[:count]


@_walk.def_vmap
def _walk_batch(size: int, _: Any, *operands: Array) -> tuple[Any, Any]:
    """A batch is one longer row of orbits, which fills the vectors without padding."""
    shape = size, operands[0].shape[-1]
    results = _walk(*(jnp.broadcast_to(operand, shape).T.ravel() for operand in operands))
    return tuple(result.reshape(shape[::-1]).T for result in results), (True, True, True)


@jax.custom_jvp
def _functions_after(conic: Conic, dt: Array) -> tuple[Array, ...]:
    """s, G₂ and G₃ after the time dt, on a conic that starts at r = 1."""
    return _walk(conic.gm, conic.x_dot_v, conic.beta, dt)


@_functions_after.defjvp
def _functions_after_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (conic, dt), (conic_dot, dt_dot) = primals, tangents
    s, g2, g3 = _functions_after(conic, dt)
    arc, z = arc_of(conic, s, g2, g3), conic.beta * s * s
    small = jnp.abs(z) < _REACH
    c4, c5 = (stumpff_series(k, jnp.where(small, z, 0), _TERMS) for k in (4, 5))
    inverse = 1 / jnp.where(small, 1, conic.beta)
    g4 = jnp.where(small, s**4 * c4, (s * s / 2 - g2) * inverse)
    g5 = jnp.where(small, s**5 * c5, (s**3 / 6 - g3) * inverse)
    # At a fixed s, ∂Gₖ/∂β = (k Gₖ₊₂ − s Gₖ₊₁) / 2.
    g2_dot, g3_dot = (g4 - s * g3 / 2) * conic_dot.beta, (3 * g5 - s * g4) / 2 * conic_dot.beta
    _, late = jax.jvp(
        lambda conic, g2, g3: arc_of(conic, s, g2, g3).dt,
        (conic, g2, g3),
        (conic_dot, g2_dot, g3_dot),
    )
    s_dot = (dt_dot - late) / arc.r
    return (s, g2, g3), (s_dot, g2_dot + arc.g1 * s_dot, g3_dot + g2 * s_dot)


def kepler_increments(gm: Array, x: Array, v: Array, dt: Array) -> tuple[Array, Array]:
    """What a time dt of two-body motion adds to x and v, which have shape (d, N)."""
    r = jnp.sqrt(jnp.sum(x * x, axis=0))
    inverse = 1 / r
    # Dividing lengths and times by r leaves speeds, β and s as they are.
    gm, dt = gm * inverse, dt * inverse
    x_dot_v, beta = jnp.sum(x * v, axis=0) * inverse, 2 * gm - jnp.sum(v * v, axis=0)
    conic = _unit_conic(gm, x_dot_v, beta)
    arc = arc_of(conic, *_functions_after(conic, dt))
    pull = -gm * (1 / arc.r)
    dx = -gm * arc.g2 * x + r * (dt - gm * arc.g3) * v
    return dx, pull * (inverse * arc.g1 * x + arc.g2 * v)
