"""Potentials of stars, bulges and haloes: per unit mass, and centred on the origin."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.arrays import safe_sqrt, turned
from jaxsplit.models import parameters
from jaxsplit.potentials.incomplete_gamma import incomplete_gamma
from jaxsplit.potentials.potential import (
    Depth,
    Potential,
    cylindrical,
    is_infinite,
    over,
    with_gradient,
    zero_at_infinity,
)
from jaxsplit.tracing.roots import inverse_root


def _radius(square: Array) -> Array:
    """r, for a slope. The centre of a cusp counts as far away, where there is no force."""
    return jnp.sqrt(jnp.where(square == 0, 1e18, square))


def _softened(x: Array, gm: Array, a_squared: Any) -> Depth:
    plane, height = cylindrical(x)
    square = plane + height + a_squared
    inverse = inverse_root(square)
    slope = gm * inverse * inverse * inverse
    return -gm / jnp.sqrt(square), slope, slope


@with_gradient
def _point_mass(x: Array, gm: Array) -> Depth:
    return _softened(x, gm, 0)


def point_mass(gm: Any) -> Potential:
    """Φ = −gm / r, where `gm` is G times the mass.

    Examples:
        >>> print(js.potentials.point_mass(10.0)(0.0, [3.0, 4.0]))
        -2.0
    """
    return Potential._of(_point_mass, gm=gm)


@parameters(not_negative="a")
@with_gradient
def _plummer(x: Array, gm: Array, a: Array) -> Depth:
    return _softened(x, gm, a * a)


def plummer(gm: Any, a: Any) -> Potential:
    """Plummer's sphere of scale length `a`: Φ = −gm / √(r² + a²).

    Examples:
        >>> print(js.potentials.plummer(10.0, 4.0)(0.0, [3.0, 0.0, 0.0]))
        -2.0
    """
    return Potential._of(_plummer, gm=gm, a=a)


@parameters(not_negative="a")
@with_gradient
def _hernquist(x: Array, gm: Array, a: Array) -> Depth:
    plane, height = cylindrical(x)
    r = _radius(plane + height)
    slope = over(gm, r + a, r + a, r)
    return -gm / (safe_sqrt(plane + height) + a), slope, slope


def hernquist(gm: Any, a: Any) -> Potential:
    """Hernquist's sphere of scale length `a`: Φ = −gm / (r + a). The force at r = 0 is 0.

    Examples:
        >>> print(js.potentials.hernquist(10.0, 2.0)(0.0, [3.0, 0.0, 0.0]))
        -2.0
    """
    return Potential._of(_hernquist, gm=gm, a=a)


@parameters(positive="a q")
@with_gradient
def _nfw(x: Array, gm: Array, a: Array, q: Array) -> Depth:
    plane, height = cylindrical(x)
    stretch = 1 / (q * q)
    square = plane + height * stretch
    u = _radius(square) * (1 / a)
    # `log` is twice as fast as `log1p`, and as exact so long as w − 1 has the rounding of w.
    # `abs` keeps XLA from turning that back into u.
    w = abs(1 + u)
    # Deep in the cusp the two terms cancel, and their series takes over.
    series = u * u * (1 / 2 - u * (1 / 6 - u * (1 / 12)))
    is_deep = u < 1.5 * float(jnp.finfo(u.dtype).eps) ** 0.25
    mass = jnp.where(is_deep, series, w * jnp.log(w) - (w - 1))
    slope = mass * over(gm / a * (1 / (a * a)), w, u, u, u)
    return -gm / a * jnp.where(square == 0, 1, jnp.log1p(u) / u), slope, slope * stretch


def nfw(gm: Any, a: Any, *, q: Any = 1.0) -> Potential:
    """The Navarro–Frenk–White halo: Φ = −gm ln(1 + r / a) / r. The force at r = 0 is 0.

    Args:
        gm: 4π G ρ₀ a³, which is G times the virial mass over ln(1 + c) − c / (1 + c) for a
            concentration c.
        a: The scale radius.
        q: The flattening of the potential: r² = R² + z² / q².

    Examples:
        >>> print(js.potentials.nfw(1.0, 1.0)(0.0, [1.0, 0.0, 0.0]).round(4))
        -0.6931
    """
    return Potential._of(_nfw, gm=gm, a=a, q=q)


@parameters(positive="a p q")
@zero_at_infinity
def _triaxial_nfw(t: Any, x: Array, gm: Array, a: Array, p: Array, q: Array, angle: Array) -> Array:
    along, across = turned(x[..., 0], x[..., 1], -angle)
    upright = [x[..., 2]] if x.shape[-1] == 3 else []
    rounded = jnp.stack(jnp.broadcast_arrays(along, across * (1 / p), *upright), axis=-1)
    return _nfw(t, rounded, gm=gm, a=a, q=q)


def triaxial_nfw(gm: Any, a: Any, p: Any, q: Any, *, angle: Any = 0.0) -> Potential:
    """The `nfw` halo with three unequal axes: r² = x² + y² / p² + z² / q².

    The ratios are those of the potential. The density is some three times as far from round, and
    turns negative far out along an axis whose ratio is below about 0.7.

    Args:
        gm: As for `nfw`.
        a: The scale radius along the halo's own x axis.
        p: The ratio of its y axis to that one.
        q: The ratio of its z axis to that one.
        angle: How far the halo is turned about z, from x towards y. A function of t tumbles it.

    Examples:
        >>> print(js.potentials.triaxial_nfw(1.0, 1.0, 0.9, 0.8)(0.0, [0.0, 0.9, 0.0]).round(4))
        -0.6931
    """
    return Potential._of(_triaxial_nfw, gm=gm, a=a, p=p, q=q, angle=angle)


@parameters(below_two="alpha", positive="cutoff")
@with_gradient
def _power_law_cutoff(x: Array, gm: Array, alpha: Array, cutoff: Array) -> Depth:
    plane, height = cylindrical(x)
    s, y = 1.5 - alpha / 2, (plane + height) * (1 / (cutoff * cutoff))
    centre = gm / cutoff * jnp.exp(lax.lgamma(s - 0.5) - lax.lgamma(s))
    outside = centre * (1 - incomplete_gamma(s - 0.5, y))
    r, share = _radius(plane + height), incomplete_gamma(s, y)
    # Only a core, with alpha = 0, has a second derivative at the centre.
    core = jnp.where(alpha == 0, centre / (1.5 * cutoff * cutoff), 0)
    slope = jnp.where(y == 0, core, over(gm * share, r, r, r))
    return -gm * share / r - outside, slope, slope


def power_law_cutoff(gm: Any, alpha: Any, cutoff: Any) -> Potential:
    """A bulge whose density goes as r^−alpha exp(−r² / cutoff²). The force at r = 0 is 0.

    Args:
        gm: G times the whole mass.
        alpha: The inner slope, from 0 to below 2.
        cutoff: The radius beyond which the density dies away.

    Examples:
        >>> print(js.potentials.power_law_cutoff(10.0, 1.8, 0.5)(0.0, [3.0, 4.0, 0.0]).round(6))
        -2.0
    """
    return Potential._of(_power_law_cutoff, gm=gm, alpha=alpha, cutoff=cutoff)


@with_gradient
def _finite_logarithmic(x: Array, speed: Array, core: Array, q: Array) -> Depth:
    plane, height = cylindrical(x)
    stretch = 1 / (q * q)
    square = core * core + plane + height * stretch
    slope = speed * speed / square
    return speed * speed / 2 * jnp.log(square), slope, slope * stretch


@parameters(not_negative="core", positive="q")
def _logarithmic(t: Any, x: Array, speed: Array, core: Array, q: Array) -> Array:
    beyond = speed * speed * jnp.where(is_infinite(x), jnp.inf, 0)
    return _finite_logarithmic(t, x, speed=speed, core=core, q=q) + beyond


def logarithmic(speed: Any, *, core: Any = 0.0, q: Any = 1.0) -> Potential:
    """A halo with a flat rotation curve: Φ = ½ speed² ln(core² + R² + z² / q²).

    Args:
        speed: The circular speed far outside the core.
        core: The core radius.
        q: The flattening of the potential along z.

    Examples:
        >>> print(js.potentials.logarithmic(2.0)(0.0, [jnp.e, 0.0]).round(6))
        4.0
    """
    return Potential._of(_logarithmic, speed=speed, core=core, q=q)


@parameters(positive="radius")
@with_gradient
def _j2(x: Array, gm: Array, radius: Array, j2: Array) -> Depth:
    plane, height = cylindrical(x)
    inverse = inverse_root(plane + height)
    size, sine_squared = gm * inverse * j2 * (radius * inverse) ** 2, height * inverse**2
    slope = size * inverse**2 * (1.5 - 7.5 * sine_squared)
    return size * (1.5 * sine_squared - 0.5), slope, slope + 3 * size * inverse**2


def j2(gm: Any, radius: Any, j2: Any) -> Potential:
    """The bulge of a body that spins about z: Φ = gm J₂ radius² (3z² − r²) / 2r⁵.

    This is the bulge alone: add `point_mass(gm)` for the whole body. It sits at the origin: for one
    of N bodies, use `forces.oblateness`.

    Args:
        gm: G times the body's mass.
        radius: Its equatorial radius.
        j2: Its second zonal harmonic J₂, positive when it is oblate.

    Examples:
        >>> earth = js.potentials.point_mass(398600.4) + js.potentials.j2(398600.4, 6378.1, 1.08e-3)
        >>> print(earth(0.0, [7000.0, 0.0, 0.0]).round(2))
        -56.97
    """
    return Potential._of(_j2, gm=gm, radius=radius, j2=j2)
