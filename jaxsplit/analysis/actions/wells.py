"""Motion along one coordinate ξ, whose momentum p is given by p² = W(ξ), from a start at ξ = 0.

This finds the two turning points, and the integrals of p and of g / p between them and up to the
start. Near the start W is a difference of nearly equal energies, so there a polynomial stands for
it. That keeps every digit for an orbit of any width, and for a start on a turning point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.arrays import horner
from jaxsplit.tracing import loops

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_MOST_PANELS = 15  # in each half of a well
_PANEL_WIDTH = 1.2  # in ξ. The coordinates keep smooth potentials analytic within π/2 of it
_CENTRAL_PANEL_WIDTH = 0.125  # across a plane of symmetry, where a thin disc may lie
_MOST_ITERATIONS = 80
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
# From what W has at the stencil beyond its tangent, to its next four Taylor coefficients.
_TO_POWERS = np.linalg.inv(_STENCIL[:, None] ** np.arange(2, 6))


class Well(NamedTuple):
    """What is known of W without a search.

    Attributes:
        momentum: p at the start.
        slope: dW/dξ there.
        near: How far from the start the polynomial is to serve.
        plane: The ξ, not above 0, about which W is even; NaN if there is none.
    """

    momentum: Array
    slope: Array
    near: Array
    plane: Array


class Integrals(NamedTuple):
    """Those of a well.

    Attributes:
        action: ∮ p dξ / 2π. It is NaN if the well is open.
        whole: ∮ g dξ / 2πp, for each g.
        so_far: ∫ g dξ / p along the motion, from the nearest passage of the lower turning point.
    """

    action: Array
    whole: Array
    so_far: Array


Profile = Callable[[Array], tuple[Array, Array]]
"""Gives W and three functions g at one ξ. It is a pytree of all that has derivatives."""


def as_zero(condition: Array, value: Array) -> Array:
    """0 in place of a value that is only rounding, with the derivatives of that value."""
    return value - lax.stop_gradient(jnp.where(condition, value, 0))


def sign_of(value: Array) -> Array:
    """±1. As a factor it gives a size whose derivative at 0 is that from above."""
    return jnp.where(value < 0, -1, 1).astype(value.dtype)


@functools.partial(jax.checkpoint, prevent_cse=False)  # so that loops keep little for reverse mode
def _mended(profile: Profile, powers: list[Array], near: Array, place: Array) -> Any:
    square, weights = profile(place)
    is_near = abs(place) < near
    return jnp.where(is_near, horner(powers[::-1], jnp.where(is_near, place, 0)), square), weights


def _value_and_slope(profile: Profile, place: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda place: profile(place)[0], [place], [jnp.ones_like(place)])


def _distance_to_zero(profile: Profile, side: Array, guess: Array, beyond: Array) -> Array:
    """How far W stays positive on one side: by Newton's method, held within a bracket.

    The zero is known to lie short of `beyond`, which may be infinite. If that is 0, so is this.
    """
    limits = jnp.finfo(guess.dtype)
    farthest, settled = 0.18 * np.log(limits.max).item(), float(limits.eps) ** 0.28

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, at, low, high, last_step, _ = carry
        value, slope = _value_and_slope(profile, side * at)
        low, high = jnp.where(value > 0, at, low), jnp.where(value > 0, high, at)
        step = -side * value / slope
        has_bracket = high < np.inf
        is_good = (side * slope < 0) & (at + step >= low) & (at + step <= jnp.minimum(high, 3 * at))
        # Down an exponential, Newton's steps are all of one length.
        is_good &= abs(step) < 0.7 * abs(last_step)
        step = jnp.where(is_good, step, jnp.where(has_bracket, (low + high) / 2 - at, at))
        is_found = is_good & (abs(step) <= settled * jnp.minimum(at, 1))
        is_open = (low >= farthest) | jnp.isnan(value)
        following = jnp.where(is_open, np.nan, jnp.minimum(at + step, farthest))
        return count + 1, following, low, high, step, is_found | is_open

    start = jnp.minimum(guess, beyond), 0 * guess, beyond, jnp.full_like(guess, np.inf)
    return loops.while_loop(
        lambda carry: ~carry[-1] & (carry[0] < _MOST_ITERATIONS),
        iterate,
        (np.int32(0), *start, beyond == 0),
    )[1]


def _turning_points(
    profile: Profile, powers: list[Array], plane: Array, crosses: Array
) -> tuple[Array, Array]:
    """The lower and the upper. If the motion `crosses` the plane, one mirrors the other."""
    value, slope, curve = lax.stop_gradient(powers[:3])
    curve = jnp.maximum(abs(curve), jnp.finfo(curve.dtype).tiny)
    half = jnp.sqrt((slope / (2 * curve)) ** 2 + value / curve)
    lowest = jnp.where(crosses, 0, jnp.where(plane <= 0, -lax.stop_gradient(plane), np.inf))

    def polished(place: Array, _: None) -> tuple[Array, None]:
        value, slope = _value_and_slope(profile, place)
        return place - value / jnp.where(slope == 0, 1, slope), None

    def zero(_: None, side: Array) -> tuple[None, Array]:
        # The parabola's zero, but not the start itself, where W may have no sign.
        guess = jnp.clip(side * slope / (2 * curve) + half, 1e-3 * jnp.minimum(half, 1e-3), 1)
        beyond = jnp.where(side < 0, lowest, np.inf)

        def found() -> Array:
            # Two more of Newton's steps carry the derivatives of the zero, up to the third.
            distance = _distance_to_zero(lax.stop_gradient(profile), side, guess, beyond)
            return loops.scan(polished, side * distance, None, length=2)[0]

        return None, loops.cond(beyond == 0, lambda: jnp.zeros_like(guess), found)

    lower, upper = loops.scan(zero, None, np.array([-1, 1], value.dtype))[1]
    return jnp.where(crosses, 2 * plane - upper, lower), upper


def _phase(speed: Array, powers: list[Array], near: Array, lower: Array, upper: Array) -> Array:
    """The φ of the start, where ξ = middle + half sin φ. |p| tells it best near an end."""
    is_lower = -lower < upper
    nearer, farther = jnp.where(is_lower, lower, upper), jnp.where(is_lower, upper, lower)
    is_near = abs(nearer) < near
    secant = horner(powers[:0:-1], jnp.where(is_near, nearer, 0))
    secant = jnp.where(is_near, secant, -powers[0] / jnp.where(is_near, 1, nearer))
    cosine = speed * jnp.sqrt(abs(farther / secant))
    return jnp.arctan2(-(lower + upper) / 2, cosine)


def _summed(term: Callable[[Array], Array], count: Array, zero: Array, in_reverse: bool) -> Array:
    """Σ `term(k)` for k below `count`. Reverse mode needs a loop whose length is fixed."""
    if not in_reverse:
        return loops.while_loop(
            lambda carry: carry[0] < count,
            lambda carry: (carry[0] + 1, carry[1] + term(carry[0])),
            (0 * count, zero),
        )[1]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def term_if_any(k: Array) -> Array:
        return loops.cond(k < count, lambda: term(jnp.minimum(k, count - 1)), lambda: zero)

    numbers = np.arange(2 * _MOST_PANELS + 1, dtype=count.dtype)
    return loops.scan(lambda so_far, k: (so_far + term_if_any(k), None), zero, numbers)[0]


def _quadrature(
    profile: Profile, lower: Array, upper: Array, phase: Array, is_even: Array, in_reverse: bool
) -> tuple[Array, Array]:
    """The integrals of p and of each g / p: over the well, and from its lower end to the start.

    With ξ = middle + half (3u − u³) / 2 they are smooth in u, from −1 to 1. Each half has its own
    panels, and one more panel reaches the start from the last edge before it.
    """
    middle, half, real = (upper + lower) / 2, (upper - lower) / 2, lower.dtype
    start, width = 2 * jnp.sin(phase / 3), lax.stop_gradient(half)
    side, size = sign_of(start), lax.stop_gradient(abs(start))
    wanted = jnp.where(is_even, jnp.sqrt(width / _CENTRAL_PANEL_WIDTH), width / _PANEL_WIDTH)
    panels = jnp.where(wanted > 1, jnp.minimum(jnp.ceil(wanted), _MOST_PANELS), 1)
    passed = jnp.minimum(jnp.floor(jnp.where(is_even, jnp.sqrt(size), size) * panels), panels - 1)

    def edge(k: Array) -> Array:
        return jnp.where(is_even, k / panels, 1) * (k / panels)

    def panel(k: Array) -> Array:
        is_last, is_opposite = k == 0, k > panels
        k = jnp.where(is_last, passed, k - 1 - is_opposite * panels)
        first, length = edge(k), jnp.where(is_last, side * start, edge(k + 1)) - edge(k)
        reach = jnp.where(is_opposite, -side, side) * half

        def add(sums: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            u = first + length * node[0]
            square, weights = profile(middle + reach * u * (1.5 - 0.5 * u * u))
            inverse = jnp.where(square <= 0, 0, lax.rsqrt(jnp.where(square <= 0, 1, square)))
            return sums + node[1] * (1 - u * u) * inverse * jnp.append(square, weights), None

        nodes = ((_NODES + 1) / 2).astype(real), (0.75 * _WEIGHTS).astype(real)
        sums = loops.scan(add, jnp.zeros(4, real), nodes)[0] * (length * half)
        # Its shares in the whole, in the lower half, and in the way from the middle to the start.
        whole = jnp.where(is_last, 0, 1 + is_even)
        below = jnp.where(is_even, ~is_last, whole * (reach < 0))
        so_far = (is_last | (~is_opposite & (k < passed))) * side
        return jnp.stack([whole, below + so_far]).astype(real)[:, None] * sums

    count = 1 + jnp.where(is_even, panels, 2 * panels)
    whole, so_far = _summed(panel, count, jnp.zeros((2, 4), real), in_reverse)
    return whole, so_far


def integrals(well: Well, profile: Profile, in_reverse: bool) -> Integrals:
    """Those of a well. Only `in_reverse` can they be differentiated in reverse mode."""
    real = well.slope.dtype
    value, places = well.momentum**2, well.near * _STENCIL.astype(real)
    plane = jnp.where(well.plane <= 0, well.plane, 0)
    samples = lax.map(lambda place: profile(place)[0], jnp.append(places, plane))
    rest = _TO_POWERS.astype(real) @ (samples[:-1] - value - well.slope * places)
    curve, *higher = (c / well.near**n for n, c in enumerate(jnp.unstack(rest), 2))
    # A well of no width gets a little, so that its frequency is that of small oscillations.
    least = lax.stop_gradient(jnp.finfo(real).eps * abs(curve))
    is_point = (value - least) * 4 * abs(curve) + well.slope**2 < 0
    powers = [value + jnp.where(is_point, least, 0), well.slope, curve, *higher]
    profile = jax.tree_util.Partial(_mended, profile, powers, well.near)

    # The polynomial is even only to rounding, so a well that it serves alone is not mirrored.
    is_narrow = powers[0] + well.slope**2 / (4 * abs(curve)) < -curve * well.near**2
    at_plane = jnp.where(-plane < well.near, horner(powers[::-1], plane), samples[-1])
    plane = jnp.where(is_narrow, np.nan, well.plane)
    crosses = (plane <= 0) & (at_plane >= 0)
    lower, upper = _turning_points(profile, powers, plane, crosses)
    speed = sign_of(well.momentum) * well.momentum
    speed = jnp.where(is_point, jnp.sqrt(jnp.where(is_point, powers[0], 1)), speed)
    phase = _phase(speed, powers, well.near, lower, upper)
    whole, so_far = _quadrature(profile, lower, upper, phase, crosses, in_reverse)
    action = as_zero(is_point, whole[0] / np.pi)
    return Integrals(action, whole[1:] / np.pi, sign_of(well.momentum) * so_far[1:])
