"""Potentials of discs and bars: per unit mass, and symmetric about z = 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import horner, safe_sqrt, turned
from jaxsplit.models import parameters
from jaxsplit.potentials.potential import (
    Depth,
    Potential,
    cylindrical,
    over,
    with_gradient,
    zero_at_infinity,
)
from jaxsplit.tracing.roots import inverse_root
from jaxsplit.trees import total

# Smith et al. (2015), as gala lists them for a density that stays positive: the masses and lengths
# of three discs, and their common thickness, as polynomials with the highest power first.
_MASSES = (
    (0.0036, -0.0330, 0.1117, -0.1335, 0.1749),
    (-0.0131, 0.1090, -0.3035, 0.2921, -5.7976),
    (-0.0048, 0.0454, -0.1425, 0.1012, 6.7120),
)
_LENGTHS = (
    (-0.0158, 0.0993, -0.2070, -0.7089, 0.6445),
    (-0.0319, 0.1514, -0.1279, -0.9325, 2.6836),
    (-0.0326, 0.1816, -0.2943, -0.6329, 2.3193),
)
_THICKNESS = (-0.033, 0.262, 0.659, 0.0)


def _disc(x: Array, gm: Array, a: Array, b: Array) -> Depth:
    plane, height = cylindrical(x)
    thickness = height + b * b
    inverse = inverse_root(jnp.where(thickness == 0, 1, thickness))
    square = plane + (a + thickness * inverse) ** 2
    slope = over(gm, square, jnp.sqrt(square))
    depth = -gm / jnp.sqrt(plane + (a + safe_sqrt(thickness)) ** 2)
    return depth, slope, slope * (1 + a * inverse)


@parameters(not_negative="a b")
@with_gradient
def _miyamoto_nagai(x: Array, gm: Array, a: Array, b: Array) -> Depth:
    return _disc(x, gm, a, b)


def miyamoto_nagai(gm: Any, a: Any, b: Any) -> Potential:
    """A disc of scale length `a` and height `b`: Φ = −gm / √(R² + (a + √(z² + b²))²).

    Examples:
        >>> print(js.potentials.miyamoto_nagai(10.0, 3.0, 1.0)(0.0, [3.0, 0.0, 0.0]))
        -2.0
    """
    return Potential._of(_miyamoto_nagai, gm=gm, a=a, b=b)


@parameters(positive="length height")
@with_gradient
def _exponential_disc(x: Array, gm: Array, length: Array, height: Array) -> Depth:
    b = horner(_THICKNESS, height / length)
    discs = [
        _disc(x, gm * horner(mass, b), length * horner(a, b), length * b)
        for mass, a in zip(_MASSES, _LENGTHS, strict=True)
    ]
    return jax.tree.map(lambda *parts: total(parts), *discs)


def exponential_disc(gm: Any, length: Any, height: Any) -> Potential:
    """A disc whose density is near exp(−R / length) sech²(z / height), out to five lengths.

    It is the sum of three `miyamoto_nagai` discs that Smith et al. (2015) fitted, and `gm` is G
    times the mass of the exponential disc that they stand for.

    Examples:
        >>> print(f"{js.potentials.exponential_disc(1.0, 2.6, 0.3)(0.0, [8.0, 0.0]):.3f}")
        -0.144
    """
    return Potential._of(_exponential_disc, gm=gm, length=length, height=height)


@parameters(positive="a", not_negative="b c", functions="omega")
@zero_at_infinity
def _rotating_bar(
    t: Any, x: Array, gm: Array, a: Array, b: Array, c: Array, omega: Array, angle: Array
) -> Array:
    if callable(omega):
        raise TypeError(
            "the bar's angle is the integral of omega, which a function does not tell: give "
            "omega=0, and that integral as the function angle=lambda t: ..."
        )
    along, across = turned(x[..., 0], x[..., 1], -(angle + omega * jnp.asarray(t).astype(x.dtype)))
    off_axis = across**2 + (b + safe_sqrt(cylindrical(x)[1] + c * c)) ** 2
    # The published logarithm, rewritten with the summed distance to both ends: it does not cancel.
    ends = jnp.sqrt((along - a) ** 2 + off_axis) + jnp.sqrt((along + a) ** 2 + off_axis)
    return -gm / (2 * a) * jnp.log1p(4 * a / (ends - 2 * a))


def rotating_bar(gm: Any, a: Any, b: Any, c: Any, omega: Any, *, angle: Any = 0.0) -> Potential:
    """The bar of Long & Murali (1992), turning about z: a needle softened as a disc is.

    Positions are in the inertial frame, so an orbit keeps E − omega L_z rather than its energy E.

    Args:
        gm: G times the bar's mass.
        a: Its half-length.
        b: The softening that widens it in the plane.
        c: The softening that thickens it.
        omega: The pattern speed, in radians per unit time, from x towards y. For a bar that
            slows down, give 0 here and a function of t as `angle`.
        angle: The angle from the x axis to the bar at t = 0.

    Examples:
        >>> bar = js.potentials.rotating_bar(1.0, 3.0, 0.5, 0.5, omega=jnp.pi / 2)
        >>> print(bar(0.0, [2.0, 0.0]).round(4), bar(1.0, [0.0, 2.0]).round(4))
        -0.5323 -0.5323
    """
    return Potential._of(_rotating_bar, gm=gm, a=a, b=b, c=c, omega=omega, angle=angle)
