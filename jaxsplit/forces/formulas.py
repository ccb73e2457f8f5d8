"""The class of forces, the tools that their formulas share, and drag and the Lorentz force."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import dot, safe_sqrt
from jaxsplit.models import Model, parameters


class Force(Model):
    """An acceleration, called as `force(t, x, v)`, for `velocity_dependent` or `extra=`.

    x, v and the result have shape (d,) for one particle or (N, d) for many, and a coefficient is
    one number or has shape (N,). Forces add with `+`, to each other and to functions of
    `(t, x, v)`; a sum lists its parts in `.terms`. Each is a pytree with its parameters as leaves.
    A parameter may be a function of t, and `.replace` gives a copy with other parameters.

    Examples:
        >>> falling = js.forces.linear_drag(0.5) + (lambda t, x, v: jnp.array([0.0, -9.8]))
        >>> print(falling(0.0, [0.0, 0.0], [2.0, 0.0]))
        [-1.  -9.8]
    """

    def __call__(self, t: Any, x: Any, v: Any) -> Array:
        return self._evaluate(t, x=x, v=v)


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


def from_centre(x: Array, v: Array, about_origin: bool) -> tuple[Array, Array]:
    """x and v relative to the central body, which among many is the first."""
    return (x, v) if about_origin or x.ndim < 2 else (x - x[..., :1, :], v - v[..., :1, :])


def inverse_length(vectors: Array) -> Array:
    """1 / |vector|, with a last axis of 1. It is 0 for no length, as from a body to itself."""
    square = dot(vectors, vectors)[..., None]
    zero = square == 0
    return jnp.where(zero, 0, 1 / jnp.sqrt(jnp.where(zero, 1, square)))


def _linear_drag(t: Any, x: Array, v: Array, rate: Array) -> Array:
    return -for_each_particle("rate", rate, v) * v


def linear_drag(rate: Any) -> Force:
    """a = −rate v, where 1 / `rate` is the stopping time.

    Examples:
        >>> print(js.forces.linear_drag(0.5)(0.0, [0.0, 0.0], [2.0, 4.0]))
        [-1. -2.]
    """
    return Force._of(_linear_drag, rate=rate)


def _quadratic_drag(t: Any, x: Array, v: Array, k: Array) -> Array:
    speed = safe_sqrt(dot(v, v)[..., None] if v.ndim else v * v)
    return -for_each_particle("k", k, v) * speed * v


def quadratic_drag(k: Any) -> Force:
    """a = −k |v| v. In a fluid, `k` is density × drag coefficient × area / (2 × mass).

    Examples:
        >>> print(js.forces.quadratic_drag(1.0)(0.0, [0.0, 0.0], [3.0, 4.0]))
        [-15. -20.]
    """
    return Force._of(_quadratic_drag, k=k)


def _field(name: str, field: Any, t: Any, x: Array, shape: tuple[int, ...], wanted: str) -> Array:
    value = jnp.asarray(field(t, x) if callable(field) else field).astype(x.dtype)
    if value.shape not in (shape, x.shape[:-1] + shape):
        raise ValueError(
            f"the {name} field has shape {value.shape} but x has shape {x.shape}: give {wanted}"
        )
    return value


@parameters(functions="electric magnetic")
def _lorentz(
    t: Any, x: Array, v: Array, charge_to_mass: Array, electric: Any, magnetic: Any
) -> Array:
    total = jnp.zeros_like(v)
    if electric is not None:
        total += _field("electric", electric, t, x, x.shape[-1:], "a vector like x")
    if magnetic is not None and x.shape[-1:] == (3,):
        total += jnp.cross(v, _field("magnetic", magnetic, t, x, (3,), "three components"))
    elif magnetic is not None and x.shape[-1:] == (2,):
        b_z = _field("magnetic", magnetic, t, x, (), "its z component alone for motion in a plane")
        total += b_z[..., None] * jnp.stack([v[..., 1], -v[..., 0]], axis=-1)
    elif magnetic is not None:
        raise ValueError(f"a magnetic field needs x of shape (..., 3) or (..., 2), not {x.shape}")
    return for_each_particle("charge_to_mass", charge_to_mass, v) * total


def lorentz(charge_to_mass: Any, *, electric: Any = None, magnetic: Any = None) -> Force:
    """a = charge_to_mass (E + v × B), as in SI units, for speeds far below that of light.

    Args:
        charge_to_mass: The charge over the mass.
        electric: E, as a vector or a function of `(t, x)`.
        magnetic: B, as a vector or a function of `(t, x)`. In two dimensions, its z component.

    Examples:
        >>> print(js.forces.lorentz(1.0, magnetic=2.0)(0.0, [0.0, 0.0], [1.0, 0.0]))
        [ 0. -2.]
    """
    if electric is None and magnetic is None:
        raise ValueError("lorentz needs a field: give electric=, magnetic= or both")
    return Force._of(_lorentz, charge_to_mass=charge_to_mass, electric=electric, magnetic=magnetic)
