"""Kepler motion for the inside of an integrator: little code, and a fixed path through it.

A step of an integrator is mostly a small part of an orbit, which takes one move by power series and
one small correction. For a longer arc a CPU walks along the conic in further moves, so the cost
grows with the arc. An accelerator would wait for the host after each, so it starts from a guess
that is close on any arc, and always makes two. A head-on fall into the centre ends in NaN; `kepler`
has no such limit, but is many times slower to run and to compile.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.orbits.kepler_guess import guessed_anomaly, stumpff_functions
from jaxsplit.orbits.two_body import Conic, arc_of, stumpff_series
from jaxsplit.tracing import loops
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.tracing.routine import Lanes, Operands, Routine, slots_of
from jaxsplit.trees import zeros_like

# A period takes 9 moves on a circle, and more as e nears 1.
MAX_MOVES = 4096
# There is no guess for a complex arc, so an accelerator always makes this many moves on one.
COMPLEX_MOVES = 64
# These many terms give Stumpff's functions to rounding for |z| up to the reach.
_TERMS, _REACH = 8, 0.75


class _Point(NamedTuple):
    """An anomaly s on the conic, with G₂ and G₃ there."""

    s: Array
    g2: Array
    g3: Array


class _Gap(NamedTuple):
    """Kepler's equation about a point. The time left over r there is u, and a move δ must meet
    δ/u + p (δ/u)²/2 + q (δ/u)³/6 − p z (δ/u)⁴/24 + … = 1."""

    u: Array
    p: Array
    q: Array
    z: Array

    @classmethod
    def of(cls, conic: Conic, dt: Array, point: _Point | None = None) -> "_Gap":
        gm, x_dot_v, u = conic.gm, conic.x_dot_v, dt
        if point is not None:
            arc = arc_of(conic, *point)
            # Closer to the centre than this, r is lost in rounding: the fall is head-on.
            inverse = 1 / jnp.where(abs(arc.r) < 64 * jnp.finfo(dt.dtype).eps, jnp.nan, arc.r)
            gm, x_dot_v, u = gm * inverse, arc.x_dot_v * inverse, (dt - arc.dt) * inverse
        return cls(u, x_dot_v * u, (gm - conic.beta) * (u * u), conic.beta * (u * u))

    @property
    def size(self) -> Array:
        """The square of the small parameter of the series."""
        return jnp.abs(self.p * self.p) + (jnp.abs(self.q) + jnp.abs(self.z))

    def move(self, shortening: Any) -> Array:
        """The series inverted to fourth order; out of its reach, u / `shortening`."""
        u, p, q, z = self
        series = (1 + q * (1 / 6)) + p * ((0.5 - z * (1 / 24)) + (p * (p - 1) - q) / 4)
        return u / jnp.where(self.size < 0.5, series, jnp.asarray(shortening, u.dtype))

    def last_move(self) -> Array:
        """The move that closes the gap to rounding, or infinity if the gap is too wide for one."""
        u, p, q, _ = self
        is_wide = self.size >= math.sqrt(jnp.finfo(u.dtype).eps)
        return jnp.where(is_wide, jnp.inf, u + u * (p * (p - 1) / 2 - q * (1 / 6)))


def _from_start(beta: Array, s: Array, terms: int = _TERMS) -> _Point:
    z = beta * (s * s)
    return _Point(s, s * s * stumpff_series(2, z, terms), s * s * s * stumpff_series(3, z, terms))


def _moved(beta: Array, point: _Point, move: Array, terms: int = _TERMS) -> _Point:
    """The addition formulas, as for the sine and cosine of a sum of angles."""
    (s, g2, g3), (_, d2, d3) = point, _from_start(beta, move, terms)
    g0, g1, d1 = 1 - beta * g2, s - beta * g3, move - beta * d3
    return _Point(s + move, g2 + (g1 * d1 + g0 * d2), g3 + (g2 * move + g1 * d2 + g0 * d3))


def _unit_conic(gm: Array, x_dot_v: Array, beta: Array) -> Conic:
    return Conic(gm, jnp.ones((), gm.dtype), x_dot_v, beta)


def _solve(lanes: Lanes, operands: Operands) -> list[Array]:
    return list(_walk(lanes.on_cpu, *operands.own))


def _walk(on_cpu: bool, gm: Array, x_dot_v: Array, beta: Array, dt: Array) -> _Point:
    conic = _unit_conic(gm, x_dot_v, beta)

    def advance(carry: tuple[Any, _Point, Array]) -> tuple[Any, _Point, Array]:
        moves, point, last = carry
        gap, goes_on = _Gap.of(conic, dt, point), last.real == jnp.inf
        # An orbit that is done stays put, so that its last bits do not depend on the others.
        gap = gap._replace(u=jnp.where(goes_on, gap.u, 0))
        point = _moved(beta, point, gap.move(jnp.sqrt(2 * gap.size)))
        return moves + 1, point, jnp.where(goes_on, _Gap.of(conic, dt, point).last_move(), last)

    whole, is_guessed = _Gap.of(conic, dt), not (on_cpu or jnp.iscomplexobj(dt))
    if is_guessed:
        s = jnp.where(whole.size < 0.5, whole.move(1), guessed_anomaly(conic, dt))
        point = _Point(s, *stumpff_functions(beta, s))
    else:
        point = _from_start(beta, jnp.where(whole.size < 0.5, whole.move(1), 0))
    carry = 0, point, _Gap.of(conic, dt, point).last_move()
    if on_cpu:
        carry = loops.while_loop(
            lambda c: (c[0] < MAX_MOVES) & jnp.any(c[2].real == jnp.inf), advance, carry
        )
    elif is_guessed:
        carry = advance(advance(carry))
    else:
        carry = loops.scan(lambda c, _: (advance(c), None), carry, None, length=COMPLEX_MOVES)[0]
    return _moved(beta, carry[1], carry[2], terms=2)


def _functions_after(*operands: Array) -> list[Array]:
    """s, G₂ and G₃ from gm, x·v, β and the time, on a conic that starts at r = 1."""
    # As a routine it is traced only for the device at hand, and only once its shapes are final.
    slots = slots_of(Operands(None, operands))
    solve = Routine(_solve, slots, list(slots.own[:3]), None, jvp=_solve_jvp, name="kepler")
    return solve(Operands(None, operands))


def _solve_jvp(solve: Routine, moving: Moving, tangents: list[Any]) -> tuple[Any, Any]:
    dots = Moving(zeros_like(moving.tree), moving.places).replaced(tangents).own
    conic, dt_dot = _unit_conic(*moving.tree.own[:3]), dots[3]
    conic_dot = Conic(dots[0], jnp.zeros_like(conic.r), *dots[1:3])
    s, g2, g3 = solve(moving.tree)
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
    arc = arc_of(conic, *_functions_after(gm, x_dot_v, beta, dt))
    pull = -gm * (1 / arc.r)
    dx = -gm * arc.g2 * x + r * (dt - gm * arc.g3) * v
    return dx, pull * (inverse * arc.g1 * x + arc.g2 * v)
