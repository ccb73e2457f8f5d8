"""The class of forces, the tools that their formulas share, and drag and the Lorentz force."""

import inspect
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import as_array, dot, safe_sqrt
from jaxsplit.forces.bodies import PresentBodies, are_changes_unseen, bodies_at, called_among
from jaxsplit.models import Model, Option, parameters
from jaxsplit.potentials.centres import as_centre, components_of, motion_of
from jaxsplit.potentials.potential import is_infinite
from jaxsplit.trees import total
from jaxsplit.warn import warn


class Force(Model):
    """An acceleration, called as `force(t, x, v)`, for `velocity_dependent` or `extra=`.

    x, v and the result have shape (d,) for one particle or (N, d) for many, and a coefficient is
    one number or has shape (N,). Forces add with `+`, to each other and to functions of
    `(t, x, v)`; a sum lists its parts in `.terms`. Each is a pytree with its parameters as leaves.
    A parameter may be a function of t, and `.replace` gives a copy with other parameters.
    In `extra=`, a force follows the bodies through mergers and escapes.

    Examples:
        >>> falling = js.forces.linear_drag(0.5) + (lambda t, x, v: jnp.array([0.0, -9.8]))
        >>> print(falling(0.0, [0.0, 0.0], [2.0, 0.0]))
        [-1.  -9.8]
    """

    def __call__(self, t: Any, x: Any, v: Any) -> Array:
        bodies, vectors = bodies_at(x), {"x": x, "v": v}
        if (terms := self._parts()) is not None:
            _warn_if_left_behind(terms, x)
            if bodies is not None:
                return total(as_array(called_among(bodies, term, t, x, v)) for term in terms)
        if "bodies" not in inspect.signature(self._formula).parameters:
            return self._evaluate(t, vectors)
        if bodies is None and "gm" in self._parameters and are_changes_unseen():
            warn(
                f"{self._formula.__name__.lstrip('_')} is not given the x of extra= itself, so it "
                "keeps its gm after a merger or an escape: give it that x, with no jit between, "
                "or write extra(t, x, v, masses) and build it there from those masses"
            )
        return self._evaluate(t, vectors, bodies=bodies)


def _warn_if_left_behind(terms: list[Any], x: Any) -> None:
    """Warn of a term whose source is at the origin, in a sum whose potentials have all left it."""
    if not all(isinstance(term, Force) for term in terms):
        return

    def have_left(*potentials: Any) -> bool:
        return bool(potentials) and all(part.centres for part in components_of(*potentials))

    given = [term._parameters for term in terms]
    for own in given if have_left(*(a["potential"] for a in given if "potential" in a)) else ():
        if "host" in own and not have_left(own["host"]):
            warn(
                "the potential moves, but friction's host is at the origin: give it the moving one"
            )
        is_central = "about_origin" in own and own.get("centre") is None
        if is_central and (own["about_origin"].value or as_array(x).ndim < 2):
            warn(
                "the potential moves, but post_newtonian, migration and outgassing put the central "
                "body at the origin: give them the same centre="
            )


def for_each_particle(name: str, coefficient: Array, v: Array) -> Array:
    """A coefficient in the shape that multiplies the rows of v."""
    if coefficient.ndim == 0:
        return coefficient
    if coefficient.shape != v.shape[:-1]:
        raise ValueError(
            f"{name} has shape {coefficient.shape} but v has shape {v.shape}: "
            "give one number, or one for each particle"
        )
    return coefficient[..., None]


def from_centre(
    t: Any, x: Array, v: Array, about_origin: bool, centre: Any
) -> tuple[Array, Array, Array]:
    """x and v relative to the central body, which among many is the first unless it is given.

    Also whether each is at infinity, with a last axis of 1. Its x is then only its direction.
    """
    if centre is not None:
        place, speed = motion_of(centre, t, x)
        x, v = x - place, v - speed
    elif x.ndim > 1 and not about_origin:
        x, v = x - x[..., :1, :], v - v[..., :1, :]
    is_far = is_infinite(x)[..., None]
    return jnp.where(is_far, jnp.where(abs(x) == jnp.inf, jnp.sign(x), 0), x), v, is_far


def central_options(about_origin: bool, centre: Any) -> dict[str, Any]:
    """The parameters that say where the central body is. With a `centre`, it is in no row."""
    is_outside = bool(about_origin) or centre is not None
    return {"about_origin": Option(is_outside), "centre": as_centre(centre)}


def while_centre_lasts(force: Array, bodies: PresentBodies | None, about_origin: bool) -> Array:
    """A force that comes from the first body ends when that is gone."""
    return force if bodies is None or about_origin else bodies.if_there(0, force)


def inverse_length(vectors: Array) -> Array:
    """1 / |vector|, with a last axis of 1. It is 0 for no length, as from a body to itself."""
    square = dot(vectors, vectors)[..., None]
    zero = square == 0
    return jnp.where(zero, 0, 1 / jnp.sqrt(jnp.where(zero, 1, square)))


def _through(wind: Any, t: Any, x: Array, v: Array) -> Array:
    """The velocity relative to the medium."""
    if wind is None:
        return v
    return v - jnp.broadcast_to(
        _field("wind", wind, t, x, x.shape[-1:], "a vector like v"), v.shape
    )


@parameters(functions="wind")
def _linear_drag(t: Any, x: Array, v: Array, rate: Array, wind: Any = None) -> Array:
    return -for_each_particle("rate", rate, v) * _through(wind, t, x, v)


def linear_drag(rate: Any, *, wind: Any = None) -> Force:
    """a = −rate v, where 1 / `rate` is the stopping time.

    v is relative to the medium, whose velocity `wind` is a vector or a function of `(t, x)`. By
    default it is at rest.

    Examples:
        >>> print(js.forces.linear_drag(0.5)(0.0, [0.0, 0.0], [2.0, 4.0]))
        [-1. -2.]
    """
    return Force._of(_linear_drag, rate=rate, wind=wind)


@parameters(functions="wind")
def _quadratic_drag(t: Any, x: Array, v: Array, k: Array, wind: Any = None) -> Array:
    v = _through(wind, t, x, v)
    speed = safe_sqrt(dot(v, v)[..., None] if v.ndim else v * v)
    return -for_each_particle("k", k, v) * speed * v


def quadratic_drag(k: Any, *, wind: Any = None) -> Force:
    """a = −k |v| v. In a fluid, `k` is density × drag coefficient × area / (2 × mass).

    v is relative to the `wind`, as for `linear_drag`.

    Examples:
        >>> print(js.forces.quadratic_drag(1.0)(0.0, [0.0, 0.0], [3.0, 4.0]))
        [-15. -20.]
    """
    return Force._of(_quadratic_drag, k=k, wind=wind)


def _field(name: str, field: Any, t: Any, x: Array, shape: tuple[int, ...], wanted: str) -> Array:
    value = jnp.asarray(field(t, x) if callable(field) else field).astype(x.dtype)
    if value.shape not in (shape, x.shape[:-1] + shape):
        raise ValueError(
            f"the {name} field has shape {value.shape} but x has shape {x.shape}: give {wanted}"
        )
    return value


@parameters(functions="electric magnetic")
def _lorentz(
    t: Any,
    x: Array,
    v: Array,
    charge_to_mass: Array,
    electric: Any,
    magnetic: Any,
    bodies: PresentBodies | None,
) -> Array:
    field = jnp.zeros_like(v)
    if electric is not None:
        field += _field("electric", electric, t, x, x.shape[-1:], "a vector like x")
    if magnetic is not None and x.shape[-1:] == (3,):
        field += jnp.cross(v, _field("magnetic", magnetic, t, x, (3,), "three components"))
    elif magnetic is not None and x.shape[-1:] == (2,):
        b_z = _field("magnetic", magnetic, t, x, (), "its z component alone for motion in a plane")
        field += b_z[..., None] * jnp.stack([v[..., 1], -v[..., 0]], axis=-1)
    elif magnetic is not None:
        raise ValueError(f"a magnetic field needs x of shape (..., 3) or (..., 2), not {x.shape}")
    each = for_each_particle("charge_to_mass", charge_to_mass, v)
    return field * (
        each if bodies is None or not each.ndim else bodies.averaged(each[:, 0])[:, None]
    )


def lorentz(charge_to_mass: Any, *, electric: Any = None, magnetic: Any = None) -> Force:
    """a = charge_to_mass (E + v × B), as in SI units, for speeds far below that of light.

    Args:
        charge_to_mass: The charge over the mass. Bodies that merge add up their charges.
        electric: E, as a vector or a function of `(t, x)`.
        magnetic: B, as a vector or a function of `(t, x)`. In two dimensions, its z component.

    Examples:
        >>> print(js.forces.lorentz(1.0, magnetic=2.0)(0.0, [0.0, 0.0], [1.0, 0.0]))
        [ 0. -2.]
    """
    if electric is None and magnetic is None:
        raise ValueError("lorentz needs a field: give electric=, magnetic= or both")
    return Force._of(_lorentz, charge_to_mass=charge_to_mass, electric=electric, magnetic=magnetic)
