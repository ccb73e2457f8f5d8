"""Orbital elements, to and from positions and velocities."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import as_floats, dot, guarded, safe_sqrt, turned
from jaxsplit.orbits.two_body import (
    Conic,
    arc_after,
    if_attracted,
    if_in_orbit,
    stumpff,
)
from jaxsplit.state import State
from jaxsplit.tracing.compiling import compiled, compiled_for
from jaxsplit.trees import exportable


@exportable
class Elements(NamedTuple):
    """The six elements of an orbit, with angles in radians and the xy plane as reference.

    Attributes:
        a: The semi-major axis, negative for a hyperbola.
        e: The eccentricity.
        inc: The inclination, in [0, π].
        node: The longitude of the ascending node from the x axis, in [0, 2π).
        peri: The argument of pericentre from the node, in [0, 2π).
        mean_anomaly: Negative before pericentre: in [−π, π], or e sinh H − H on a hyperbola.

    Examples:
        >>> orbit = js.orbits.Elements(a=2.0, e=0.5, inc=0.0, node=0.0, peri=0.0, mean_anomaly=0.0)
        >>> print(js.orbits.from_elements(1.0, *orbit)[0])
        [1. 0. 0.]
    """

    a: Any
    e: Any
    inc: Any
    node: Any
    peri: Any
    mean_anomaly: Any


@compiled
def _from_elements(gm: Array, elements: Elements) -> tuple[Array, Array]:
    gm, a, e, inc, node, peri, mean_anomaly = jnp.broadcast_arrays(gm, *elements)
    # In units where gm = |a| = 1, the time since pericentre is the mean anomaly.
    beta = jnp.sign(a)
    q = beta * (1 - e)
    h = jnp.sqrt(q * (1 + e))
    arc = arc_after(Conic(jnp.ones_like(q), q, jnp.zeros_like(q), beta, h * h), mean_anomaly)

    def in_space(along: Array, across: Array) -> Array:
        along, across = turned(along, across, peri)
        across, z = across * jnp.cos(inc), across * jnp.sin(inc)
        return jnp.stack([*turned(along, across, node), z], axis=-1)

    size = jnp.abs(a)
    speed = jnp.sqrt(gm / size) / arc.r
    return (
        in_space(size * (q - arc.g2), size * h * arc.g1),
        in_space(-speed * arc.g1, speed * h * (1 - beta * arc.g2)),
    )


def _if_conic(a: Array, e: Array) -> Array:
    """`a`, guarded against an `e` that fits no orbit of that size."""
    return guarded(
        guarded(a, lambda e: e >= 0, "the eccentricity e must be 0 or more", e),
        lambda a, e: a * (1 - e) > 0,
        "a and e fit no orbit: give a > 0 with e < 1, or a < 0 with e > 1. For a parabola with "
        "pericentre distance q, take e just off 1 and a = q / (1 - e)",
        a,
        e,
    )


def from_elements(
    gm: Any, a: Any, e: Any, inc: Any, node: Any, peri: Any, mean_anomaly: Any
) -> tuple[Array, Array]:
    """The position and velocity, relative to the central body, on an orbit with these elements.

    All arguments broadcast to one shape (...). Derivatives are finite at e = 0 and inc = 0 too.

    Args:
        gm: G times the sum of both masses.
        a: The semi-major axis: positive with e < 1, negative with e > 1.
        e: The eccentricity, which cannot be exactly 1.
        inc: The inclination to the xy plane, in radians like the angles below.
        node: The longitude of the ascending node, from the x axis.
        peri: The argument of pericentre, from the node.
        mean_anomaly: The time since pericentre times √(gm / |a|³).

    Returns:
        `(x, v)`, each of shape (..., 3).

    Examples:
        >>> x, v = js.orbits.from_elements(1.0, 1.0, 0.6, 0.0, 0.0, 0.0, 0.0)
        >>> print(x.round(6), v.round(6) + 0)
        [0.4 0.  0. ] [0. 2. 0.]
    """
    gm, *elements = as_floats(gm=gm, **Elements(a, e, inc, node, peri, mean_anomaly)._asdict())
    a = if_attracted(_if_conic(*elements[:2]), gm)
    return _from_elements(gm, Elements(a, *elements[1:]))


def _shape(x: Array, v: Array, p: Array) -> tuple[Array, Array]:
    """a and e for gm = 1, rounded so that together they still give the state when e is near 1."""
    eps = jnp.finfo(x.dtype).eps
    r = jnp.sqrt(dot(x, x))
    inverse_a = 2 / r - dot(v, v)
    e_squared = 1 - p * inverse_a
    e = safe_sqrt(
        jnp.where(e_squared > 0.5, e_squared, (p / r - 1) ** 2 + p * (dot(x, v) / r) ** 2)
    )
    off_one = jnp.where(inverse_a > 0, jnp.minimum(e, 1 - eps), jnp.maximum(e, 1 + eps))
    e = e + jax.lax.stop_gradient(off_one - e)
    # Near pericentre the state depends on a (1 − e²), and far from it on a alone.
    radial = p < eps ** (2 / 3) * r
    near = ~radial & ((r * inverse_a) ** 2 * r < p / 100)
    inverse_a = jnp.where(near, (1 - e) * (1 + e) / jnp.where(near, p, 1), inverse_a)
    # No elements describe a radial orbit at the speed of escape; these come closest.
    least = jnp.where(radial, eps ** (1 / 3) / r, 0)
    return 1 / jnp.where(jnp.abs(inverse_a) < least, jnp.sign(1 - e) * least, inverse_a), e


def _plane(x: Array, h: Array) -> tuple[Array, Array, Array]:
    """The inclination, the node, and the angle from the node to x."""
    eps = jnp.finfo(x.dtype).eps
    # On a radial orbit h is rounding noise, which need not be perpendicular to x.
    h = jnp.cross(x, jnp.cross(h, x))
    # Such an orbit lies in many planes: with no h at all, take the least inclined.
    least = jnp.cross(x, jnp.cross(jnp.array([0, 0, 1], x.dtype), x))
    for fallback in (least, jnp.array([0, -1, 0], x.dtype)):
        h = jnp.where(jnp.all(h == 0, axis=-1, keepdims=True), fallback, h)
    hx, hy, hz = jnp.unstack(h / jnp.max(jnp.abs(h), axis=-1, keepdims=True), axis=-1)
    tilt = safe_sqrt(hx * hx + hy * hy)
    flat = tilt <= 4 * eps
    inc = jnp.arctan2(tilt, hz)
    node = jnp.arctan2(jnp.where(flat, 0, hx), jnp.where(flat, 1, -hy))
    along, across = turned(x[..., 0], x[..., 1], -node)
    return inc, node, jnp.arctan2(across * jnp.cos(inc) + x[..., 2] * jnp.sin(inc), along)


def _anomalies(e: Array, e_cos: Array, e_sin: Array) -> tuple[Array, Array]:
    """The true and mean anomalies, from e cos E and e sin E, or e cosh H and e sinh H."""
    bound = e < 1
    anomaly = jnp.where(
        bound, jnp.arctan2(e_sin, e_cos), jnp.arcsinh(e_sin / jnp.where(bound, 1, e))
    )
    half, gap = anomaly / 2, jnp.abs(1 - e)
    true = 2 * jnp.arctan2(
        jnp.sqrt(1 + e) * jnp.where(bound, jnp.sin(half), jnp.tanh(half)),
        jnp.sqrt(gap) * jnp.where(bound, jnp.cos(half), 1),
    )
    # Kepler's equation, in a form that does not cancel near the pericentre of a near-parabola.
    _, c3 = stumpff(jnp.where(bound, anomaly**2, -(anomaly**2)))
    mean = gap * anomaly + e * anomaly**3 * c3
    return true, jnp.where(bound | (jnp.abs(anomaly) < 2), mean, e_sin - anomaly)


def _wrap(angle: Array) -> Array:
    angle = angle % (2 * jnp.pi)
    # An angle that is negative by rounding alone should read 0, not 2π.
    full_turn = angle > 2 * jnp.pi - 16 * jnp.finfo(angle.dtype).eps
    return angle - jax.lax.stop_gradient(jnp.where(full_turn, angle, 0))


@compiled
def _to_elements(gm: Array, x: Array, v: Array) -> Elements:
    x, v = (jnp.pad(u, [(0, 0)] * (u.ndim - 1) + [(0, 3 - u.shape[-1])]) for u in (x, v))
    x, v, _ = jnp.broadcast_arrays(x, v, gm[..., None])
    # Units in which gm is 1 and r is near 1 keep float32 in range.
    length = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=-1))
    x, v = x / length[..., None], v * jnp.sqrt(length / gm)[..., None]
    h = jnp.cross(x, v)
    a, e = _shape(x, v, dot(h, h))
    inc, node, latitude = _plane(x, h)
    circular = e <= 16 * jnp.finfo(e.dtype).eps
    e_cos = jnp.where(circular, 1, 1 - jnp.sqrt(dot(x, x)) / a)
    true, mean = _anomalies(e, e_cos, dot(x, v) / jnp.sqrt(jnp.abs(a)))
    peri = jnp.where(circular, 0, latitude - true)
    mean = jnp.where(circular, latitude, mean)
    return Elements(a * length, e, inc, _wrap(node), _wrap(peri), mean)


def to_elements(gm: Any, x: Any, v: Any) -> Elements:
    """The elements of the two-body orbit through a position and velocity.

    Where an angle is undefined it is 0, and the next one takes its place: at inc = 0 or π the node
    is 0, and at e = 0 `peri` is 0. Such angles have no derivatives there. A parabola or a radial
    orbit gets an e just off 1, so that `from_elements` still returns the state: a parabola to
    rounding, a radial orbit to 1e-7, and one that is both to 1e-4.

    Args:
        gm: G times the sum of both masses, of shape (...).
        x: The position relative to the central body, of shape (..., 3) or (..., 2).
        v: The relative velocity, shaped like `x`.

    Returns:
        `Elements`, each of shape (...).

    Examples:
        >>> orbit = js.orbits.to_elements(1.0, [0.4, 0.0, 0.0], [0.0, 2.0, 0.0])
        >>> print(orbit.a.round(6), orbit.e.round(6))
        1.0 0.6
    """
    gm, x, v = as_floats(gm=gm, x=x, v=v)
    if x.shape[-1:] not in ((2,), (3,)) or x.shape[-1:] != v.shape[-1:]:
        raise ValueError(
            f"x and v must both have shape (..., 3) or (..., 2), not {x.shape} and {v.shape}"
        )
    return _to_elements(gm, if_in_orbit(x, gm), v)


def about_barycentre(masses: Array, u: Array, jacobi: bool) -> Array:
    """The star's and planets' vectors, from the planets' Jacobi or heliocentric ones."""
    if jacobi:
        shifts = (masses / jnp.cumsum(masses, axis=-1))[..., 1:, None] * u
        u = u + (jnp.cumsum(shifts, axis=-2) - shifts)
    u = jnp.concatenate([jnp.zeros_like(u[..., :1, :]), u], axis=-2)
    weights = (masses / jnp.sum(masses, axis=-1, keepdims=True))[..., None]
    return u - jnp.sum(weights * u, axis=-2, keepdims=True)


def checked_masses(masses: Array, G: Array, elements: dict[str, Array]) -> Array:
    """The masses of a star and its planets, guarded against each other, G and the elements."""
    if masses.ndim == 0 or masses.shape[-1] < 2:
        raise ValueError("masses must list the star and then at least one planet")
    planets = masses.shape[-1] - 1
    for name, value in elements.items():
        if value.shape[-1:] not in ((), (planets,)):
            raise ValueError(
                f"{name} has shape {value.shape}, but masses lists a star and {planets} planet(s): "
                "give one value for each planet and none for the star"
            )
    masses = guarded(masses, lambda m: m >= 0, "masses must be 0 or more", masses)
    message = "the star comes first, and its mass must be positive"
    masses = guarded(masses, lambda m: m > 0, message, masses[..., :1])
    return guarded(masses, lambda G: G > 0, "G must be positive", G[..., None])


@compiled_for(3)
def _from_planets(masses: Array, G: Array, elements: Elements, jacobi: bool) -> list[Array]:
    star, planets = masses[..., :1], masses[..., 1:]
    gm = G[..., None] * (star + (jnp.cumsum(planets, axis=-1) if jacobi else planets))
    return [about_barycentre(masses, u, jacobi) for u in _from_elements(gm, elements)]


def from_planets(
    masses: Any,
    a: Any,
    e: Any = 0.0,
    inc: Any = 0.0,
    node: Any = 0.0,
    peri: Any = 0.0,
    mean_anomaly: Any = 0.0,
    *,
    G: Any = 1.0,
    coordinates: Literal["jacobi", "heliocentric"] = "jacobi",
) -> State:
    """A star and its planets at t = 0, with their centre of mass at rest at the origin.

    Each element is one number for all planets, or has shape (..., N − 1).

    Args:
        masses: The star's and then each planet's, of shape (..., N). A test particle has mass 0.
        a: Semi-major axes.
        e: Eccentricities.
        inc: Inclinations, in radians like the angles below.
        node: Longitudes of the ascending nodes.
        peri: Arguments of pericentre.
        mean_anomaly: Mean anomalies.
        G: The constant of gravity; see `orbits.G`.
        coordinates: With `"jacobi"`, as in REBOUND, each planet orbits the centre of mass of all
            bodies before it, so list them from the inside out. With `"heliocentric"` it orbits
            the star, with gm = G (star + planet).

    Returns:
        A `State` with x and v of shape (..., N, 3).

    Examples:
        >>> state = js.orbits.from_planets([1.0, 1e-3, 3e-4], a=[5.2, 9.6], e=0.05)
        >>> state.x.shape
        (3, 3)
    """
    if coordinates not in ("jacobi", "heliocentric"):
        raise ValueError(f"coordinates must be 'jacobi' or 'heliocentric', not {coordinates!r}")
    elements = Elements(a, e, inc, node, peri, mean_anomaly)
    masses, G, *values = as_floats(masses=masses, G=G, **elements._asdict())
    masses = checked_masses(masses, G, dict(zip(Elements._fields, values, strict=True)))
    elements = Elements(_if_conic(*values[:2]), *values[1:])
    return State(*_from_planets(masses, G, elements, coordinates == "jacobi"))
