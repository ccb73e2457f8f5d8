"""Gravitational potentials per unit mass, centred on the origin and symmetric about z = 0."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import dot, require, safe_sqrt
from jaxsplit.models import Model


class Potential(Model):
    """A potential per unit mass, called as `potential(t, x)`, for `conservative`.

    x has shape (..., 3), or (..., 2) in the plane z = 0, and the result has shape (...).
    Potentials add with `+`, to each other and to functions of `(t, x)`; a sum lists its parts in
    `.terms`. Each is a pytree with its parameters as leaves, so `jax.grad` and `fit` take it whole.

    Examples:
        >>> galaxy = js.potentials.hernquist(1.0, 1.0) + js.potentials.nfw(10.0, 5.0)
        >>> slopes = jax.grad(lambda model: model(0.0, jnp.array([3.0, 0.0, 0.0])))(galaxy)
        >>> print(slopes.terms[0].gm)
        -0.25
    """

    def __call__(self, t: Any, x: Any) -> Array:
        if jnp.asarray(x).shape[-1:] not in ((2,), (3,)):
            shape = jnp.asarray(x).shape
            raise ValueError(f"a potential needs x of shape (..., 3) or (..., 2), not {shape}")
        return self._evaluate(t, x)


def _cylindrical(x: Array) -> tuple[Array, Array]:
    """R² and z². R itself has no derivative on the z axis."""
    plane = x[..., 0] ** 2 + x[..., 1] ** 2
    return plane, x[..., 2] ** 2 if x.shape[-1] == 3 else jnp.zeros_like(plane)


def _require_lengths(*, zero_allowed: bool, **lengths: Any) -> None:
    for name, length in lengths.items():
        if zero_allowed:
            require(lambda value: value >= 0, f"{name} must be 0 or more", length)
        else:
            require(lambda value: value > 0, f"{name} must be positive", length)


def _point_mass(t: Any, x: Array, gm: Array) -> Array:
    return -gm / jnp.sqrt(dot(x, x))


def point_mass(gm: Any) -> Potential:
    """Φ = −gm / r, where `gm` is G times the mass.

    Examples:
        >>> print(js.potentials.point_mass(10.0)(0.0, [3.0, 4.0]))
        -2.0
    """
    return Potential._of(_point_mass, gm=gm)


def _plummer(t: Any, x: Array, gm: Array, a: Array) -> Array:
    return -gm / jnp.sqrt(dot(x, x) + a * a)


def plummer(gm: Any, a: Any) -> Potential:
    """Plummer's sphere of scale length `a`: Φ = −gm / √(r² + a²).

    Examples:
        >>> print(js.potentials.plummer(10.0, 4.0)(0.0, [3.0, 0.0, 0.0]))
        -2.0
    """
    _require_lengths(a=a, zero_allowed=True)
    return Potential._of(_plummer, gm=gm, a=a)


def _hernquist(t: Any, x: Array, gm: Array, a: Array) -> Array:
    return -gm / (safe_sqrt(dot(x, x)) + a)


def hernquist(gm: Any, a: Any) -> Potential:
    """Hernquist's sphere of scale length `a`: Φ = −gm / (r + a). The force at r = 0 is 0.

    Examples:
        >>> print(js.potentials.hernquist(10.0, 2.0)(0.0, [3.0, 0.0, 0.0]))
        -2.0
    """
    _require_lengths(a=a, zero_allowed=True)
    return Potential._of(_hernquist, gm=gm, a=a)


def _nfw(t: Any, x: Array, gm: Array, a: Array, q: Array) -> Array:
    plane, height = _cylindrical(x)
    r_squared = plane + height / (q * q)
    centre = r_squared == 0
    r = jnp.sqrt(jnp.where(centre, 1, r_squared))
    return -gm * jnp.where(centre, 1 / a, jnp.log1p(r / a) / r)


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
    _require_lengths(a=a, q=q, zero_allowed=False)
    return Potential._of(_nfw, gm=gm, a=a, q=q)


def _miyamoto_nagai(t: Any, x: Array, gm: Array, a: Array, b: Array) -> Array:
    plane, height = _cylindrical(x)
    return -gm / jnp.sqrt(plane + (a + safe_sqrt(height + b * b)) ** 2)


def miyamoto_nagai(gm: Any, a: Any, b: Any) -> Potential:
    """A disc of scale length `a` and height `b`: Φ = −gm / √(R² + (a + √(z² + b²))²).

    Examples:
        >>> print(js.potentials.miyamoto_nagai(10.0, 3.0, 1.0)(0.0, [3.0, 0.0, 0.0]))
        -2.0
    """
    _require_lengths(a=a, b=b, zero_allowed=True)
    return Potential._of(_miyamoto_nagai, gm=gm, a=a, b=b)


def _logarithmic(t: Any, x: Array, speed: Array, core: Array, q: Array) -> Array:
    plane, height = _cylindrical(x)
    return speed * speed / 2 * jnp.log(core * core + plane + height / (q * q))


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
    _require_lengths(core=core, zero_allowed=True)
    _require_lengths(q=q, zero_allowed=False)
    return Potential._of(_logarithmic, speed=speed, core=core, q=q)


def _j2(t: Any, x: Array, gm: Array, radius: Array, j2: Array) -> Array:
    plane, height = _cylindrical(x)
    inverse = 1 / jnp.sqrt(plane + height)
    return gm * inverse * j2 * (radius * inverse) ** 2 * (1.5 * height * inverse**2 - 0.5)


def j2(gm: Any, radius: Any, j2: Any) -> Potential:
    """The bulge of a body that spins about z: Φ = gm J₂ radius² (3z² − r²) / 2r⁵.

    This is the bulge alone: add `point_mass(gm)` for the whole body.

    Args:
        gm: G times the body's mass.
        radius: Its equatorial radius.
        j2: Its second zonal harmonic J₂, positive when it is oblate.

    Examples:
        >>> earth = js.potentials.point_mass(398600.4) + js.potentials.j2(398600.4, 6378.1, 1.08e-3)
        >>> print(earth(0.0, [7000.0, 0.0, 0.0]).round(2))
        -56.97
    """
    _require_lengths(radius=radius, zero_allowed=False)
    return Potential._of(_j2, gm=gm, radius=radius, j2=j2)


def _rotating_bar(
    t: Any, x: Array, gm: Array, a: Array, b: Array, c: Array, omega: Array, angle: Array
) -> Array:
    phase = angle + omega * jnp.asarray(t).astype(x.dtype)
    along = x[..., 0] * jnp.cos(phase) + x[..., 1] * jnp.sin(phase)
    across = x[..., 1] * jnp.cos(phase) - x[..., 0] * jnp.sin(phase)
    off_axis = across**2 + (b + safe_sqrt(_cylindrical(x)[1] + c * c)) ** 2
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
        omega: The pattern speed, in radians per unit time, from x towards y.
        angle: The angle from the x axis to the bar at t = 0.

    Examples:
        >>> bar = js.potentials.rotating_bar(1.0, 3.0, 0.5, 0.5, omega=jnp.pi / 2)
        >>> print(bar(0.0, [2.0, 0.0]).round(4), bar(1.0, [0.0, 2.0]).round(4))
        -0.5323 -0.5323
    """
    _require_lengths(a=a, zero_allowed=False)
    _require_lengths(b=b, c=c, zero_allowed=True)
    return Potential._of(_rotating_bar, gm=gm, a=a, b=b, c=c, omega=omega, angle=angle)
