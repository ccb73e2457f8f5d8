"""The actions of one star, as if the potential separated in spheroids through it (Binney 2012).

The coordinates are R = s σ and z = √(s² + D) c, with σ = sech τ and c = tanh τ, where D is the
square of the focal distance. They become spherical ones at D = 0. The star moves in one well along
ln s and in another along τ: in these, an orbit that nears the centre or the axis is still smooth.
Both wells depend on the energy E, on L_z = L and on a third integral I, as

    W = μ (2 (s² + Dσ²) (E − Φ) + constant) − ν L²,

with μ = s² / (s² + D) and ν = 1 − μ along ln s, and with μ = σ² and ν = 1 along τ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.analysis.actions.wells import Integrals, Well, as_zero, integrals, sign_of
from jaxsplit.arrays import dot, safe_sqrt
from jaxsplit.trees import part_of, select

Depth = Callable[[Array], Array]
"""Φ at one position. It is a pytree, whose leaves are all that has derivatives."""

_MOST_FOCUS = 1e6  # D over r². It has no bound in a harmonic core
_OFF_CENTRE = 1e-12  # where a star at the very origin is taken to be


class _Shape(NamedTuple):
    """The potential about a star: ∂Φ/∂(R²), ∂Φ/∂(z²), the D that suits it, and if it is round."""

    by_radius: Array
    by_height: Array
    focus: Array
    is_round: Array


class _Line(NamedTuple):
    """The coordinate line along which a well is taken, by its point that stands for the star.

    The vertical one goes through the star. The radial one lies in the plane, unless Φ is higher
    there, as in a prolate halo: such a line might have no pericentre, so it too takes the star's.

    Attributes:
        kinetic: E − Φ there.
        constant: That in W.
    """

    is_radial: Any
    s: Array
    sine: Array
    cosine: Array
    depth: Array
    kinetic: Array
    constant: Array
    L: Array
    focus: Array
    is_level: Any  # whether Φ is the same all along it, as on a sphere


def _in_meridian(depth: Depth, R: Array, z: Array) -> Array:
    return depth(jnp.stack([R, jnp.zeros_like(R), z]))


def _shape_at(depth: Depth, R: Array, z: Array) -> _Shape:
    """D is that for which the Stäckel condition holds at this place (Sanders 2012)."""
    eps = float(jnp.finfo(R.dtype).eps)
    square = R * R + z * z
    # On the axis and in the plane, the slopes by R² and z² are limits.
    squares = jnp.stack([R * R, z * z]) + eps**0.8 * square
    slopes = jax.grad(lambda squares: _in_meridian(depth, *jnp.sqrt(squares)))
    second, (by_radius, by_height) = jax.jacfwd(lambda a: (slopes(a),) * 2, has_aux=True)(squares)
    is_round = abs(by_radius - by_height) <= eps**0.75 * abs(by_radius)
    above = 2 * (by_radius - by_height) + squares[0] * second[0, 0] - squares[1] * second[1, 1]
    # The mixed derivative from the side on which no small square divides it.
    mixed = jnp.where(z < R, second[1, 0], second[0, 1])
    is_harmonic = abs(mixed) * _MOST_FOCUS * square <= abs(above)
    focus = squares[1] - squares[0] + above / jnp.where(is_harmonic, 1, mixed)
    focus = jnp.where(is_harmonic, (by_height > by_radius) * _MOST_FOCUS * square, focus)
    focus = jnp.where(is_round, as_zero(is_round, focus), jnp.maximum(focus, 0))
    return _Shape(by_radius, by_height, focus, is_round)


def _moved(line: _Line, offset: Array) -> tuple[Array, Array, Array]:
    """s, σ and c, at this offset in ln s or in τ."""
    growth = jnp.exp(offset)
    up = growth * ((1 + line.cosine) / line.sine)
    down = 1 / up
    sech = 2 / (up + down)
    return (
        jnp.where(line.is_radial, line.s * growth, line.s),
        jnp.where(line.is_radial, line.sine, sech),
        jnp.where(line.is_radial, line.cosine, (up - down) / 2 * sech),
    )


def _well(line: _Line, offset: Array, fall: Array) -> tuple[Array, Array]:
    """W, and half of its derivatives by E, I and L, where Φ has dropped by `fall`."""
    (s, sine, _), D, is_radial = _moved(line, offset), line.focus, line.is_radial
    inverse = 1 / (s * s + D)
    mu, nu = jnp.where(is_radial, s * s * inverse, sine**2), jnp.where(is_radial, D * inverse, 1)
    own = jnp.where(is_radial, s * s, D * sine**2)
    energy = 2 * ((s * s + D * sine**2) * fall + own * line.kinetic) + line.constant
    weights = jnp.stack([mu * own, jnp.where(is_radial, -mu, mu), -nu * line.L])
    return mu * energy - nu * line.L**2, weights


def _profile(depth: Depth, line: _Line, offset: Array) -> tuple[Array, Array]:
    # The rounding of a level Φ, or of its slope, would swamp the well of a nearly radial orbit.
    s, sine, cosine = _moved(line, jnp.where(line.is_level, lax.stop_gradient(offset), offset))
    fall = line.depth - _in_meridian(depth, s * sine, jnp.sqrt(s * s + line.focus) * cosine)
    return _well(line, offset, as_zero(line.is_level, fall))


def _from_integrals(radial: Integrals, vertical: Integrals, azimuth: Array) -> tuple[Array, Array]:
    """Frequencies and angles: the derivatives by J of E, and of the generating function."""
    (r_E, r_I, r_L), (z_E, z_I, z_L) = radial.whole, vertical.whole
    determinant = r_E * z_I - r_I * z_E
    frequencies = jnp.stack([z_I, r_I * z_L - z_I * r_L, -r_I]) / determinant
    by_third = jnp.stack([-z_E, z_E * r_L - r_E * z_L, r_E]) / determinant
    # The vertical angle counts from the plane, a quarter of a turn after the lowest point.
    along = radial.so_far + vertical.so_far - np.pi / 2 * vertical.whole
    turned = jnp.where(np.arange(3) == 1, azimuth + along[2], 0)
    return frequencies, along[0] * frequencies + along[1] * by_third + turned


def _at_least(value: Array, least: Array) -> Array:
    """Moved away from 0, with its derivatives as they were."""
    return value + lax.stop_gradient(
        jnp.where(abs(value) < least, sign_of(value) * least - value, 0)
    )


class _Star(NamedTuple):
    """A star above the plane, in the spheroidal coordinates. `radial` and `polar` are momenta."""

    s: Array
    sine: Array
    cosine: Array
    radial: Array
    polar: Array
    L: Array
    kinetic: Array
    constant: Array


def _in_spheroids(R: Array, z: Array, v_R: Array, v_turn: Array, v_z: Array, D: Array) -> _Star:
    excess = R * R + z * z - D
    larger = (abs(excess) + safe_sqrt(excess**2 + 4 * D * R * R)) / 2
    s = jnp.sqrt(jnp.where(excess >= 0, larger, D * R * R / larger))
    major = jnp.sqrt(s * s + D)
    sine, cosine = R / s, z / major
    p_u, p_v = v_R * major * sine + v_z * s * cosine, v_R * s * cosine - v_z * major * sine
    kinetic = (v_R**2 + v_z**2 + v_turn**2) / 2
    constant = 2 * D * sine**2 * kinetic - p_v**2 - (v_turn * s) ** 2
    return _Star(s, sine, cosine, p_u * s / major, -sine * p_v, R * v_turn, kinetic, constant)


def _both_wells(
    depth: Depth, star: _Star, shape: _Shape, scale: Array, in_reverse: bool
) -> tuple[Integrals, Integrals]:
    """The radial and the vertical. `scale` is about the square of the star's speed."""
    (s, sine, cosine, _, _, L, kinetic, constant), D = star, shape.focus
    one, zero, major = jnp.ones_like(s), jnp.zeros_like(s), s * s + D
    (below, here), (outward, _) = lax.map(
        lambda place: jax.jvp(lambda R: _in_meridian(depth, R, place[1]), [place[0]], [s]),
        (jnp.stack([s, s * sine]), jnp.stack([zero, jnp.sqrt(major) * cosine])),
    )
    lift = as_zero(shape.is_round, here - below)
    own_outward = 2 * s * s * (sine**2 * shape.by_radius + cosine**2 * shape.by_height)
    upward = 2 * sine**2 * cosine * (major * shape.by_height - s * s * shape.by_radius)
    *point, outward = select(
        lift >= 0,
        (one, zero, below, kinetic + lift, constant - 2 * s * s * lift, outward),
        (sine, cosine, here, kinetic, constant, own_outward),
    )
    radial = _Line(True, s, *point, L, D, False)  # type: ignore[call-arg]
    vertical = _Line(False, s, sine, cosine, here, kinetic, -constant, L, D, shape.is_round)
    tau = jnp.log1p(cosine * (1 + cosine / (1 + sine)) / sine)
    rows = (
        (radial, star.radial, outward, jnp.full_like(s, np.nan)),
        (vertical, star.polar, as_zero(shape.is_round, upward), -tau),
    )
    # The polynomial errs as the fourth power of its reach, and a difference as the inverse square.
    rounding = jnp.finfo(s.dtype).eps * (1 + abs(here) / scale)
    near = lax.stop_gradient(jnp.minimum(rounding**0.2, 0.1))

    def solved(row: tuple[_Line, Array, Array, Array]) -> Integrals:
        line, momentum, rise, plane = row
        slope = jax.jvp(lambda offset: _well(line, offset, -rise * offset)[0], [zero], [one])[1]
        profile = jax.tree_util.Partial(_profile, depth, line)
        return integrals(Well(momentum, slope, near, plane), profile, in_reverse)

    both = lax.map(solved, jax.tree.map(lambda *pair: jnp.stack(pair), *rows))
    return part_of(both, 0), part_of(both, 1)


def of_star(
    depth: Depth, x: Array, v: Array, focal_distance: Array | None, in_reverse: bool
) -> Array:
    """Three rows: J, the frequencies and the angles. All are NaN unless the star is bound.

    Only with `in_reverse` can it be differentiated in reverse mode, and it is then slower.
    """
    # A star on the axis, or with no L, gets a little of both: its results are then the limits.
    little, r = float(jnp.finfo(x.dtype).eps) ** 0.55, lax.stop_gradient(jnp.sqrt(dot(x, x)))
    least = jnp.where(r == 0, _OFF_CENTRE, little * r)
    across = jnp.where(abs(x[1]) < least, _at_least(x[0], least), x[0])
    R, mirror = jnp.sqrt(across**2 + x[1] ** 2), sign_of(x[2])
    z, v_z, v_R = mirror * x[2], mirror * v[2], (across * v[0] + x[1] * v[1]) / R
    shape = _shape_at(depth, R, z)
    if focal_distance is not None:
        is_round = shape.is_round & (focal_distance == 0)
        shape = shape._replace(focus=focal_distance**2, is_round=is_round)
    scale = dot(v, v) + 2 * abs(R * R * shape.by_radius + z * z * shape.by_height)
    v_turn = _at_least((across * v[1] - x[1] * v[0]) / R, little * jnp.sqrt(scale))

    star = _in_spheroids(R, z, v_R, v_turn, v_z, shape.focus)
    radial, vertical = _both_wells(depth, star, shape, scale, in_reverse)
    frequencies, angles = _from_integrals(radial, vertical, jnp.arctan2(x[1], across))
    angles += jnp.where((np.arange(3) == 2) & (mirror < 0), np.pi, 0).astype(x.dtype)
    angles -= 2 * np.pi * jnp.floor(angles / (2 * np.pi))
    J = jnp.stack([radial.action, x[0] * v[1] - x[1] * v[0], vertical.action])
    rows = jnp.stack([J, frequencies, angles])
    return jnp.where(jnp.isfinite(rows).all(), rows, np.nan)
