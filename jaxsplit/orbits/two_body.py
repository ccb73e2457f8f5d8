"""Two-body motion in universal variables.

The anomaly s obeys ds = dt / r. With β = 2 gm / r − v² and Stumpff's functions cₖ, the functions
Gₖ = sᵏ cₖ(β s²) give the motion on every kind of conic, and Kepler's equation reads
dt = r G₁ + (x·v) G₂ + gm G₃.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.arrays import as_floats, dot, guarded
from jaxsplit.tracing.compiling import compiled, own_settings

MAX_ITERATIONS = 100


class Conic(NamedTuple):
    """The scalars that fix an orbit and a starting point on it. Only long hyperbolas need h²."""

    gm: Array
    r: Array
    x_dot_v: Array
    beta: Array
    h_squared: Any = None


class Arc(NamedTuple):
    """Where an anomaly s leads: the time taken, r and x·v at the end, and G₁ to G₃."""

    dt: Array
    r: Array
    x_dot_v: Array
    g1: Array
    g2: Array
    g3: Array


def stumpff_series(k: int, z: Array, terms: int) -> Array:
    """cₖ(z) from the first `terms` terms of its power series."""
    total: Any = 1 / math.factorial(k + 2 * terms - 2)
    for power in reversed(range(terms - 1)):
        total = 1 / math.factorial(k + 2 * power) - z * total
    return total


def stumpff(z: Array) -> tuple[Array, Array]:
    """c₂(z) and c₃(z) to rounding, for |z| up to (2π)²."""
    z = z / 16
    c2, c3 = stumpff_series(2, z, 11), stumpff_series(3, z, 11)
    for _ in range(2):
        c2, c3 = (1 - z * c3) ** 2 / 2, (c2 + (1 - z * c2) * c3) / 4
        z = 4 * z
    return c2, c3


def arc_of(conic: Conic, s: Array, g2: Array, g3: Array) -> Arc:
    """The arc with these values of s, G₂ and G₃."""
    gm, r, x_dot_v, beta, _ = conic
    g0, g1, zeta = 1 - beta * g2, s - beta * g3, gm - beta * r
    dt = r * g1 + x_dot_v * g2 + gm * g3
    return Arc(dt, r + x_dot_v * g1 + zeta * g2, x_dot_v * g0 + zeta * g1, g1, g2, g3)


def _arc_by_series(conic: Conic, s: Array) -> Arc:
    c2, c3 = stumpff(conic.beta * s * s)
    return arc_of(conic, s, s * s * c2, s * s * s * c3)


def _arc_by_exponentials(conic: Conic, s: Array) -> Arc:
    """A long hyperbolic arc, on which r + |a| is a rising plus a falling exponential."""
    k = jnp.sqrt(-conic.beta)
    a = conic.gm / k**2
    # Far from pericentre one amplitude is a difference of large numbers. Their product is not.
    outward = conic.x_dot_v >= 0
    large = (conic.r + a + jnp.where(outward, conic.x_dot_v, -conic.x_dot_v) / k) / 2
    small = (a * a + conic.h_squared / k**2) / (4 * large)
    rising, falling = jnp.where(outward, large, small), jnp.where(outward, small, large)
    up, down = jnp.exp(k * s), jnp.exp(-k * s)
    g1 = (up - down) / (2 * k)
    return Arc(
        dt=(rising * (up - 1) - falling * (down - 1)) / k - a * s,
        r=rising * up + falling * down - a,
        x_dot_v=k * (rising * up - falling * down),
        g1=g1,
        g2=((up + down) / 2 - 1) / k**2,
        g3=(g1 - s) / k**2,
    )


@jax.jit
def _arc(conic: Conic, s: Array) -> Arc:
    long = conic.beta * s * s < -4
    # The form that is not used gets harmless input, or its NaN would leak into derivatives.
    series = _arc_by_series(conic, jnp.where(long, 0, s))
    hyperbola = conic._replace(beta=jnp.where(long, conic.beta, -1))
    exponentials = _arc_by_exponentials(hyperbola, jnp.where(long, s, 0))
    return jax.tree.map(lambda a, b: jnp.where(long, a, b), exponentials, series)


def _anomaly_bound(conic: Conic, dt: Array) -> Array:
    """A bound on |s|: no arc gains s faster than a radial one centred on its collision."""
    k = jnp.sqrt(jnp.abs(conic.beta))
    cubic = jnp.cbrt(48 * jnp.abs(dt) / conic.gm)
    hyperbolic = 2 * jnp.arcsinh(k * (k * k * jnp.abs(dt) / conic.gm + cubic) / 2)
    return jnp.fmin(cubic, jnp.where(conic.beta > 0, 2 * jnp.pi, hyperbolic) / k)


@jax.custom_jvp
def _anomaly(conic: Conic, dt: Array) -> Array:
    """Solve Kepler's equation by Laguerre's iteration, kept inside a bracket by bisection."""
    eps = jnp.finfo(dt.dtype).eps

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, done, s, low, high, last_move = carry
        arc = _arc(conic, s)
        # Overflow means that s is too far from 0.
        miss = jnp.where(jnp.isfinite(arc.dt), arc.dt - dt, s * jnp.inf)
        low, high = jnp.where(miss < 0, s, low), jnp.where(miss > 0, s, high)
        newton = miss / arc.r
        move = -5 * newton / (1 + jnp.sqrt(jnp.abs(16 - 20 * newton * (arc.x_dot_v / arc.r))))
        inside = (low <= s + move) & (s + move <= high)
        # Convergence is cubic, so what is left after a move this small is below rounding.
        reach = jnp.fmin(jnp.abs(s), jnp.abs(arc.r / arc.x_dot_v))
        close = inside & (jnp.abs(newton) <= jnp.sqrt(eps) * reach)
        trusted = close | (inside & (jnp.abs(move) <= jnp.abs(last_move) / 2))
        better = jnp.where(trusted, s + move, (low + high) / 2)
        solved = close | ~(high - low > 2 * eps * jnp.abs(s))
        return count + 1, done | solved, jnp.where(done, s, better), low, high, better - s

    bound = jnp.sign(dt) * _anomaly_bound(conic, dt)
    low, high = jnp.minimum(bound, 0), jnp.maximum(bound, 0)
    guess = jnp.clip(dt / conic.r, low, high)
    start: Any = (0, jnp.isnan(guess), guess, low, high, 4 * bound)
    _, done, s, *_ = lax.while_loop(
        lambda carry: (carry[0] < MAX_ITERATIONS) & ~jnp.all(carry[1]), improve, start
    )
    return jnp.where(done & (conic.gm > 0), s, jnp.nan)


@_anomaly.defjvp
@own_settings()
def _anomaly_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (conic, dt), (conic_dot, dt_dot) = primals, tangents
    s = _anomaly(conic, dt)
    arc, arc_dot = jax.jvp(lambda conic: _arc(conic, s), (conic,), (conic_dot,))
    return s, (dt_dot - arc_dot.dt) / arc.r


def arc_after(conic: Conic, dt: Array) -> Arc:
    """The arc that takes the time `dt`, less any whole periods."""
    turns = jnp.abs(dt) * jnp.maximum(conic.beta, 0) ** 1.5 / (2 * jnp.pi * conic.gm)
    beta = jnp.where(turns > 0.5, conic.beta, 1)
    period = 2 * jnp.pi * conic.gm / (beta * jnp.sqrt(beta))
    rest = jnp.fmod(dt, period)
    dt = jnp.where(turns > 0.5, rest - jnp.round(rest / period) * period, dt)
    return _arc(conic, _anomaly(conic, dt))._replace(dt=dt)


def _lagrange_coefficients(conic: Conic, arc: Arc) -> tuple[Array, Array, Array, Array]:
    """f − 1, g, f′ and g′ − 1, where the arc ends at f x + g v with velocity f′ x + g′ v."""
    gm, r = conic.gm, conic.r
    return -gm / r * arc.g2, arc.dt - gm * arc.g3, -gm / r * arc.g1 / arc.r, -gm * arc.g2 / arc.r


@compiled
def _kepler(gm: Array, x: Array, v: Array, dt: Array) -> tuple[Array, Array]:
    r = jnp.sqrt(dot(x, x))
    wedge = x[..., :, None] * v[..., None, :] - v[..., :, None] * x[..., None, :]
    conic = Conic(gm, r, dot(x, v), 2 * gm / r - dot(v, v), jnp.sum(wedge**2, axis=(-2, -1)) / 2)
    f, g, f_dot, g_dot = (c[..., None] for c in _lagrange_coefficients(conic, arc_after(conic, dt)))
    return x + (f * x + g * v), v + (f_dot * x + g_dot * v)


def if_attracted(value: Array, gm: Array) -> Array:
    """`value`, guarded against a `gm` that is not positive."""
    message = "gm must be positive: it is G times the sum of both masses"
    return guarded(value, lambda gm: gm > 0, message, gm)


def if_in_orbit(x: Array, gm: Array) -> Array:
    """A relative position, guarded against being zero, and against a `gm` that is not positive."""
    message = "x is 0, on the central body: leave that body out"
    x = if_attracted(x, gm[..., None])
    return guarded(x, lambda x: (x != 0).any(-1, keepdims=True), message, x)


def kepler(gm: Any, x: Any, v: Any, dt: Any) -> tuple[Array, Array]:
    """Move along the exact two-body orbit: an ellipse, parabola, hyperbola or radial line.

    The cost does not grow with `dt`. A radial orbit rebounds from the centre, as the limit of
    ever narrower ellipses does. Leading axes broadcast, and derivatives of any order are exact.

    Args:
        gm: G times the sum of both masses, positive, of shape (...).
        x: The position relative to the other body, of shape (..., d).
        v: The relative velocity, of shape (..., d).
        dt: The time to move by, of either sign, of shape (...).

    Returns:
        `(x, v)` after `dt`.

    Examples:
        >>> x, v = js.orbits.kepler(1.0, [1.0, 0.0], [0.0, 1.0], jnp.pi / 3)
        >>> print(x.round(3))
        [0.5   0.866]
    """
    gm, x, v, dt = as_floats(gm=gm, x=x, v=v, dt=dt)
    if x.ndim == 0 or x.shape[-1:] != v.shape[-1:]:
        raise ValueError(f"x and v must both have shape (..., d), not {x.shape} and {v.shape}")
    return _kepler(gm, if_in_orbit(x, gm), v, dt)
